"""The table of NumPy and PyTorch functions that keep the structure."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import OPERATIONS, LazyArray, densified, implements
from hankel_tl.core.sums import HankelSum
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.core.unfolding import Unfolding, unfolded
from hankel_tl.dispatch import sums
from hankel_tl.dispatch.elementwise import elementwise, with_optional
from hankel_tl.dispatch.sum_views import SumView
from hankel_tl.errors import HankelTypeError, HankelValueError, as_integer, is_sequence, require

implements("shape")(lambda array: array.shape)
implements("ndim")(lambda array: array.ndim)
implements("size", "numel")(lambda array: math.prod(array.shape))
implements("iscomplexobj", "is_complex")(lambda array: arrays.is_complex(array._template))
implements("real")(functools.partial(elementwise, lambda values: values.real))


@implements("elementwise")
def arithmetic(function: Callable[..., Any], *operands: Any) -> Any:
    if any(isinstance(x, sums.SUM_OR_VIEW) or sums.may_be_factorised(x) for x in operands):
        return sums.arithmetic(function, *operands)
    return elementwise(function, *operands)


@implements("imag")
def imag(array: LazyArray) -> Any:
    return elementwise(lambda x: x.imag * 1 if arrays.is_complex(x) else x - x, array)


@implements("copy")
def copy(array: LazyArray) -> Any:
    # TensorLy's to_numpy is numpy.copy too, so a copy is dense whenever that fits.
    return NotImplemented if limits.fits(array._dense_bytes) else array.clone()


@implements("clip")
def clip(
    array: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    a_min, a_max = (new if old is None else old for old, new in ((a_min, min), (a_max, max)))
    return with_optional(
        lambda x, low, high: arrays.namespace(x).clip(x, low, high), array, a_min, a_max
    )


@implements("where")
def where(condition: Any, x: Any, y: Any) -> Any:
    return elementwise(
        lambda *a: arrays.namespace(next(filter(arrays.is_torch, a), None)).where(*a),
        condition,
        x,
        y,
    )


@implements("astype")
def astype(array: LazyArray, dtype: Any) -> Any:
    name = _working_dtype(array, dtype)
    return elementwise(lambda x: arrays.astype(x, getattr(arrays.namespace(x), name)), array)


def _working_dtype(array: LazyArray, dtype: Any) -> str:
    name = (
        str(dtype).removeprefix("torch.") if "torch" in str(type(dtype)) else np.dtype(dtype).name
    )
    if name not in checks.WORKING_DTYPES:
        raise HankelTypeError(
            f"A Hankel tensor holds {', '.join(checks.WORKING_DTYPES)}, not {name}. "
            "Convert H.to_tensor() or H.generator instead."
        )
    if arrays.is_complex(array._template) and name.startswith("float"):
        raise HankelTypeError(f"{name} would lose the imaginary part. Convert H.real instead.")
    return name


@implements("to")
def to(array: LazyArray, args: Any, kwargs: Any) -> Any:
    torch, template = require("torch", "torch"), array._template
    probe = arrays.to_torch(template[(slice(0),) * template.ndim], "cpu").real
    if not arrays.is_torch(template):  # whose float64 the target may lack
        probe = probe.float()
    try:
        target = probe.to(*args, **kwargs)
    except (TypeError, RuntimeError) as error:
        raise HankelTypeError(f"to takes a torch dtype, device or tensor: {error}") from None
    named = any(isinstance(x, torch.dtype | torch.Tensor) for x in (*args, *kwargs.values()))
    if named:
        _working_dtype(array, target.dtype)
    home = target.device if arrays.lacks_double(target) else "cpu"  # where a NumPy one starts
    return elementwise(lambda x: arrays.to_torch(x, home).to(*args, **kwargs), array)


def _moved_by(method: str, array: LazyArray, *args: Any, **kwargs: Any) -> Any:
    """Call a method such as `cuda` on the generator. It was released with a dense result."""
    moved = elementwise(lambda x: getattr(x, method)(*args, **kwargs), array)
    return moved._as_a_stand_in() if isinstance(moved, LazyArray) else moved


MOVING_METHODS = ("cuda", "xpu", "pin_memory")
OPERATIONS.update({method: functools.partial(_moved_by, method) for method in MOVING_METHODS})


def permutation(array: LazyArray, axes: Any) -> list[int]:
    """Validate the `axes` of a transpose."""
    modes = Layout(array.shape, (0,) * array.ndim)
    order = list(range(array.ndim))[::-1] if axes is None else modes.modes(axes)
    if len(order) != array.ndim:
        raise HankelValueError(f"axes {axes} must name each of the {array.ndim} modes once.")
    return order


@implements("transpose")
def transpose(array: LazyArray, axes: Any = None) -> Any:
    order = permutation(array, axes)
    if isinstance(array, HankelTensor):
        return array._viewed(array._layout.select(order))
    if isinstance(array, HankelSum | SumView):
        return array if order == sorted(order) else array._permuted(order)
    if not isinstance(array, Unfolding):
        return arrays.permute(array._dense(), order)
    if order == [0, 1]:
        return array
    return Unfolding(transpose(array.tensor, [*array.columns, *array.rows]), len(array.columns))


@implements("moveaxis")
def moveaxis(array: LazyArray, source: Any, destination: Any) -> Any:
    modes = Layout(array.shape, (0,) * array.ndim)
    sources, destinations = modes.modes(source), modes.modes(destination)
    if len(sources) != len(destinations):
        raise HankelValueError("source and destination must name equally many modes.")
    order = [mode for mode in range(array.ndim) if mode not in sources]
    for place, mode in sorted(zip(destinations, sources)):
        order.insert(place, mode)
    return transpose(array, order)


@implements("swapaxes")
def swapaxes(array: LazyArray, first: int, second: int) -> Any:
    first, second = map(Layout(array.shape, (0,) * array.ndim).mode, (first, second))
    return array if first == second else moveaxis(array, (first, second), (second, first))


@implements("new_mode")  # under its usual names it was released as dense
def new_mode(array: LazyArray, axis: int) -> Any:
    place = Layout((*array.shape, 1), ()).mode(axis)
    return array[(*[slice(None)] * place, None)]


def new_shape(array: LazyArray, shape: Any) -> tuple[int, ...]:
    """Validate the `shape` of a reshape, and work out its -1."""
    sizes = [
        as_integer(size, "Each size", -1) for size in (shape if is_sequence(shape) else [shape])
    ]
    total, known = math.prod(array.shape), abs(math.prod(sizes))
    if sizes.count(-1) == 1 and known and total % known == 0:
        sizes[sizes.index(-1)] = total // known
    if math.prod(sizes) != total or -1 in sizes:
        raise HankelValueError(f"The shape {array.shape} cannot be reshaped to {shape}.")
    return tuple(sizes)


@implements("reshape")
def reshape(array: LazyArray, shape: Any) -> Any:
    sizes = new_shape(array, shape)
    if isinstance(array, HankelSum | SumView):
        view = sums.reshaped(array, sizes)
        return array._dense().reshape(sizes) if view is NotImplemented else view
    tensor = array.tensor if isinstance(array, Unfolding) else array
    if isinstance(tensor, HankelTensor):
        if sizes == tensor.shape:
            return tensor
        for split in range(1, tensor.ndim if len(sizes) == 2 else 0):
            if math.prod(tensor.shape[:split]) == sizes[0]:
                return unfolded(tensor, split)
    return array._dense().reshape(sizes)


def reduced_modes(array: LazyArray, axis: Any) -> tuple[HankelTensor, list[int]] | None:
    """The tensor behind `array` and the modes to reduce, if the reduction is structured."""
    if isinstance(array, HankelTensor):
        return array, list(range(array.ndim)) if axis is None else array._layout.modes(axis)
    if isinstance(array, Unfolding):
        sides = [0, 1] if axis is None else Layout(array.shape, (0, 0)).modes(axis)
        return array.tensor, [m for side in sides for m in (array.rows, array.columns)[side]]
    return None


def _total(average: bool, array: LazyArray, axis: Any = None, *, keepdims: bool = False) -> Any:
    if (reduced := reduced_modes(array, axis)) is None:
        return NotImplemented
    tensor, modes = reduced
    generator = tensor.generator
    if len(modes) == tensor.ndim:
        checks.check_finite(generator, "The generator")
        values = arrays.to_double(generator)
        counts = tensor._layout.multiplicities_like(values)
        with arrays.quietly(generator):
            terms = values * (counts / float(math.prod(tensor.shape)) if average else counts)
            total = checks.check_no_overflow(arrays.like(terms.sum(), generator), "The sum")
    else:
        ones = {
            size: arrays.like(np.ones(size) / (size if average else 1), generator)
            for size in set(tensor.shape)
        }
        total = tensor._mode_products({mode: ones[tensor.shape[mode]] for mode in modes})
    return shaped_as_a_reduction(total, array, modes, keepdims)


def shaped_as_a_reduction(total: Any, array: LazyArray, modes: list[int], keepdims: bool) -> Any:
    """Give a reduction over these modes of the tensor behind `array` the shape that is expected."""
    if isinstance(array, Unfolding):
        if len(modes) < array.tensor.ndim:
            total = densified(total).reshape(-1)
        modes = [side for side, mode in enumerate((0, array.split)) if mode in modes]
    if keepdims:
        return total[tuple(None if mode in modes else slice(None) for mode in range(array.ndim))]
    return total


@implements("sum")
def sum_(array: LazyArray, axis: Any = None, *, keepdims: bool = False) -> Any:
    if isinstance(array, SumView):
        return sums.summed(array, axis, keepdims)
    return _total(False, array, axis, keepdims=keepdims)


implements("mean")(functools.partial(_total, True))


def _extreme(name: str, array: LazyArray, axis: Any = None) -> Any:
    if axis is not None or (reduced := reduced_modes(array, None)) is None:
        return NotImplemented
    checks.check_finite(reduced[0].generator, "The generator")
    return getattr(reduced[0].generator, name)()


implements("max", "amax")(functools.partial(_extreme, "max"))
implements("min", "amin")(functools.partial(_extreme, "min"))


@implements("entrywise_norm")
def entrywise_norm(array: LazyArray, ord: Any = 2, axis: Any = None, keepdims: bool = False) -> Any:
    power = 2 if ord in (None, "fro") else ord
    if isinstance(array, HankelSum) and power == 2 and axis is None and not keepdims:
        return array.norm()
    if (
        isinstance(power, str)
        or not 0 < power < math.inf
        or (reduced := reduced_modes(array, axis)) is None
    ):
        return NotImplemented
    if power == 2 and axis is None and not keepdims:
        return reduced[0].norm()
    return sum_(abs(array) ** power, axis, keepdims=keepdims) ** (1 / power)


def _loss(power: int, a: Any, b: Any, *, reduction: str = "mean") -> Any:
    are_alike = all(isinstance(x, HankelTensor | Unfolding) for x in (a, b)) and a.shape == b.shape
    if not are_alike or reduction not in ("mean", "sum") or arrays.is_complex(a._template):
        return NotImplemented
    return arrays.to_torch(getattr(abs(a - b) ** power, reduction)())


implements("mse_loss")(functools.partial(_loss, 2))
implements("l1_loss")(functools.partial(_loss, 1))
