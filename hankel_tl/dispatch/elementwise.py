"""Functions applied entry by entry, which act on generators."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array, is_torch
from hankel_tl.core.expansion import along_edges, expand, strided_view
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import LazyArray, densified
from hankel_tl.core.tensor import HankelTensor, assemble, from_terms
from hankel_tl.core.unfolding import Unfolding, unfolded
from hankel_tl.dispatch.conditions import Condition, as_condition
from hankel_tl.errors import HankelTypeError, HankelValueError, warn
from hankel_tl.limits import STRUCTURED_CURE, check_size, fits

_NORM_HINT = "For a norm, H.norm() is safe at any scale."


def elementwise(function: Callable[..., Array], *given: Any) -> Any:
    """`function` of the operands. Modes keep sharing an axis if they do so in every operand."""
    operands = [as_operand(operand) for operand in given]
    lead = next(operand for operand in operands if isinstance(operand, LazyArray))
    if (tensors := _as_tensors(operands, lead)) is not None:
        result = _checked_result(function, *_generators(tensors))
        return as_condition(unfolded(result, lead.split) if isinstance(lead, Unfolding) else result)
    shapes = [tuple(getattr(operand, "shape", ())) for operand in operands]
    entries = 1
    for sizes in zip(*((1,) * (max(map(len, shapes)) - len(shape)) + shape for shape in shapes)):
        if len(set(sizes) - {1}) > 1:
            raise HankelValueError(f"The shapes {shapes} do not broadcast together.")
        entries *= max(sizes)
    check_size(entries * lead.dtype.itemsize, f"Broadcasting the shapes {shapes}", STRUCTURED_CURE)
    return function(*_in_one_library(densified(operands)))


def distinct_values(function: Callable[..., Array], *given: Any) -> Array | None:
    """The generator of `function` of the operands, or None if they share no structure."""
    operands = [as_operand(operand) for operand in given]
    lead = next((operand for operand in operands if isinstance(operand, LazyArray)), None)
    if (tensors := _as_tensors(operands, lead)) is None:
        return None
    with np.errstate(all="ignore"):
        return function(*_generators(tensors)[0])


def with_optional(function: Callable[..., Array], *given: Any) -> Any:
    """`elementwise`, for a function such as `clip` that takes None for some operands."""

    def call(*operands: Any) -> Array:
        rest = iter(operands)
        return function(*(None if x is None else next(rest) for x in given))

    return elementwise(call, *(x for x in given if x is not None))


def _vanished(base: Any, result: Array) -> bool:
    """Whether a power lost a nonzero base. TensorLy's NumPy backend squares entries for a norm."""
    if not isinstance(base, np.ndarray):
        return False
    return bool(abs(result).max() < arrays.finfo(result).tiny and base.any())


def as_operand(value: Any) -> Any:
    """A lazy array, a Python number or a checked array, from whatever the user gave."""
    if isinstance(value, np.number):
        return value.item()  # a scalar does not change the precision
    if isinstance(value, Condition):
        return value.booleans
    if isinstance(value := from_terms(value), LazyArray | int | float | complex):
        return value
    if hasattr(value, "factors"):
        raise HankelTypeError(
            f"Arithmetic with a {type(value).__name__} would make it dense. For the size of the "
            "difference call hankel_tl.relative_error(H, other), or else pass other.to_tensor()."
        )
    if arrays.is_boolean(value):  # a mask
        return value
    return checks.as_array(value, "The other operand")


def _as_tensors(operands: list[Any], lead: LazyArray | None) -> list[Any] | None:
    """The operands in the shape of the Hankel tensor behind `lead`, if all broadcast to that."""
    if isinstance(lead, HankelTensor) and all(_fits(x, lead) for x in operands):
        return [_compressed(operand, lead) for operand in operands]
    if isinstance(lead, Unfolding):
        folded = [_folded(operand, lead) for operand in operands]
        if not any(operand is NotImplemented for operand in folded):
            return folded
    return None


def _compressed(operand: Any, tensor: HankelTensor) -> Any:
    """Find the structure again in a comparison of a tensor that is past the dense limit.

    Booleans are so small that such a comparison may still have been a plain array.
    """
    if isinstance(operand, LazyArray) or not arrays.is_boolean(operand):
        return operand
    if tuple(operand.shape) != tensor.shape or fits(tensor._dense_bytes):
        return operand
    generator = along_edges(operand, tensor._layout)
    if not arrays.all_true(strided_view(generator, tensor._layout) == operand):
        return operand
    return HankelTensor._of(generator, tensor._layout)


def _fits(operand: Any, tensor: HankelTensor) -> bool:
    if isinstance(operand, LazyArray):
        return isinstance(operand, HankelTensor) and operand.shape == tensor.shape
    shape = getattr(operand, "shape", ())
    pairs = zip(reversed(shape), reversed(tensor.shape))
    return len(shape) <= tensor.ndim and all(size in (1, full) for size, full in pairs)


def _folded(operand: Any, matrix: Unfolding) -> Any:
    """An operand of `matrix` as an operand of its tensor."""
    shape = matrix.tensor.shape
    if isinstance(operand, Unfolding) and (operand.split, operand.tensor.shape) == (
        matrix.split,
        shape,
    ):
        return operand.tensor
    if isinstance(operand, LazyArray):
        return NotImplemented
    if getattr(operand, "shape", ()) == ():
        return operand
    if tuple(operand.shape) == matrix.shape and arrays.is_boolean(operand):
        compressed = _compressed(operand.reshape(shape), matrix.tensor)
        return compressed if isinstance(compressed, HankelTensor) else NotImplemented
    if tuple(operand.shape) == (matrix.shape[0], 1):
        return operand.reshape(*shape[: matrix.split], *[1] * len(matrix.columns))
    return NotImplemented


def _in_one_library(values: list[Any]) -> list[Any]:
    template = next(filter(is_torch, values), None)
    return [arrays.in_library_of(x, template) if isinstance(x, np.ndarray) else x for x in values]


def _generators(operands: list[Any]) -> tuple[list[Any], Layout]:
    """The operands' generators in the coarsest layout that holds them all, and that layout."""
    layout = next(x._layout for x in operands if isinstance(x, HankelTensor))
    order = len(layout.shape)
    operands = [
        x[(None,) * (order - x.ndim)]
        if getattr(x, "ndim", 0) and not isinstance(x, LazyArray)
        else x
        for x in operands
    ]
    for operand in operands:
        if isinstance(operand, HankelTensor):
            if operand.axes != layout.axes:
                layout = layout.refined(operand.axes)
        elif getattr(operand, "ndim", 0):
            layout = layout.refined(m if size > 1 else -1 for m, size in enumerate(operand.shape))

    def stored(operand: Any) -> Any:
        if isinstance(operand, HankelTensor):
            return expand(operand.generator, operand._layout, layout)
        if getattr(operand, "ndim", 0):
            grouped = arrays.permute(operand, [mode for group in layout.groups for mode in group])
            return grouped.reshape([operand.shape[group[0]] for group in layout.groups])
        return operand

    return _in_one_library([stored(operand) for operand in operands]), layout


def _checked_result(function: Callable[..., Array], inputs: list[Any], layout: Layout) -> Any:
    """The tensor whose generator is `function` of these generators, if that is finite."""
    if isinstance(function, np.ufunc) and any(map(is_torch, inputs)):
        for value in inputs:
            checks.warn_if_gradient_is_lost(value, f"numpy.{function.__name__}")
        inputs = [arrays.to_numpy(x) if is_torch(x) else x for x in inputs]
    with np.errstate(all="ignore"):
        values = function(*inputs)
    if arrays.is_boolean(values):
        return assemble(values, layout)
    if not str(values.dtype).removeprefix("torch.").startswith(("float", "complex")):
        return expand(values, layout, layout.dense)  # a Hankel tensor holds no integers
    if not arrays.is_finite(values):
        raise HankelValueError(
            "This elementwise operation gives NaN or infinity: it overflows, is undefined for some "
            f"entry, or has an operand that is not finite. {_NORM_HINT}"
        )
    if function is operator.pow and _vanished(inputs[0], values):
        warn(f"This power underflows {values.dtype} in every entry. {_NORM_HINT}")
    return assemble(values, layout)
