"""The protocols through which NumPy, PyTorch and so TensorLy reach the table of operations."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.lazy import (
    OPERATIONS,
    LazyArray,
    accepts,
    densified,
    implements,
    to_host,
)
from hankel_tl.core.stand_ins import with_dense_fallback
from hankel_tl.core.sums import HankelSum
from hankel_tl.dispatch import first_release, torch_names
from hankel_tl.dispatch.elementwise import with_optional
from hankel_tl.dispatch.operations import MOVING_METHODS
from hankel_tl.dispatch.refusals import check_dense_fallback
from hankel_tl.errors import SingularMatrixError

# Operators keep a torch generator in torch when NumPy's side of an expression is asked first.
_OPERATORS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.absolute: operator.abs,
    np.conjugate: arrays.conjugate,
}

_TORCH_OPERATORS = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
"""A torch scalar on the left of a lazy sum calls these."""
_CHECKED_PRODUCTS = ("einsum", "dot")
_NUMPY_ELEMENTWISE = (
    *("round", "around", "fix", "nan_to_num", "sinc", "i0", "angle"),
    *("isclose", "isreal", "iscomplex", "isposinf", "isneginf"),
)
"""Those that are no ufuncs. They keep the structure past the dense limit."""
_METHODS_IN_THE_TABLE = (
    *("sum", "mean", "max", "min", "swapaxes", "copy_", "requires_grad_", "share_memory_"),
    *MOVING_METHODS,
)
_METHODS_AS_FUNCTIONS = (
    *("std", "var", "trace", "diagonal", "diag", "flip"),
    *("any", "all", "allclose", "equal"),
)
_NUMPY_WRITERS = ("copyto", "fill_diagonal", "place", "put", "put_along_axis", "putmask")
_NUMPY_WRITING_METHODS = ("fill", "partition", "put", "resize", "setfield", "setflags", "sort")


def structured(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The result of an operation from the table, or NotImplemented."""
    for argument in args:
        if isinstance(argument, LazyArray):
            argument._check_caller()
    handler = OPERATIONS.get(name)
    if handler is None or not accepts(handler, len(args), tuple(kwargs)):
        return NotImplemented
    return handler(*args, **kwargs)


def _on_dense_forms(
    function: Any, args: Any, kwargs: Any, convert: Callable[[Array], Array], writes: bool = False
) -> Any:
    """The fallback. What it writes, to `out` or else to its first argument, must not be lost."""
    out = kwargs.get("out")
    targets = [*(out if isinstance(out, tuple) else [out]), *(args[:1] if writes else ())]
    target = next((x for x in targets if isinstance(x, LazyArray)), None)
    if target is None:
        return function(*densified(args, convert), **densified(kwargs, convert))

    def change(dense: Array) -> Any:
        def swapped(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(swapped, value))
            return dense if value is target else densified(value, convert)

        return function(*swapped(tuple(args)), **{k: swapped(v) for k, v in kwargs.items()})

    return target._change(change)


@implements("method")
def named_method(array: LazyArray, name: str, args: Any, kwargs: Any) -> Any:
    in_torch = arrays.is_torch(array._template)
    if name in _METHODS_IN_THE_TABLE or (name == "clip" and not in_torch):
        translated = {torch_names.KEYWORDS.get(key, key): value for key, value in kwargs.items()}
        if (result := structured(name, (array, *args), translated)) is not NotImplemented:
            return result
    elif in_torch and name == "flip" and args and isinstance(args[0], int):
        return sys.modules["torch"].flip(array, args, **kwargs)
    elif in_torch and name == "where" and len(args) == 2 and not first_release.all_fit([array]):
        return sys.modules["torch"].where(args[0], array, args[1])
    elif _is_a_function_too(array, name):
        return getattr(sys.modules["torch"] if in_torch else np, name)(array, *args, **kwargs)
    return dense_method(array, name, args, kwargs)


def _is_a_function_too(array: LazyArray, name: str) -> bool:
    """Whether the library has a function with this method's arguments, which we serve."""
    if name in _METHODS_AS_FUNCTIONS:
        return True
    if not arrays.is_torch(array._template):
        return name == "round" and not first_release.all_fit([array])
    return name != "polygamma" and _is_elementwise_in_torch(name, [array])


@implements("dense_method")
def dense_method(array: LazyArray, name: str, args: Any, kwargs: Any) -> Any:
    in_torch = arrays.is_torch(array._template)

    def method(dense: Array, *args: Any, **kwargs: Any) -> Any:
        return getattr(dense.contiguous() if name == "view" and in_torch else dense, name)(
            *args, **kwargs
        )

    check_dense_fallback(name, [array])
    writes = _writes_in_torch(name) if in_torch else name in _NUMPY_WRITING_METHODS
    return _on_dense_forms(method, (array, *args), kwargs, lambda dense: dense, writes)


def _served(
    name: str, args: Any, structured: Callable[[], Any], of_dense_forms: Callable[[], Any]
) -> Any:
    if name in _CHECKED_PRODUCTS:
        of_dense_forms = partial(_without_overflow, name, args, of_dense_forms)
    result = with_dense_fallback(first_release.stand_ins(name, args), structured, of_dense_forms)
    if result is not NotImplemented:
        return result
    check_dense_fallback(name, args)
    return of_dense_forms()


def _without_overflow(name: str, args: Any, of_dense_forms: Callable[[], Any]) -> Any:
    """Refuse an overflow in a dense product, as a structured one does."""
    with np.errstate(over="ignore", invalid="ignore"):
        result = of_dense_forms()
    if str(getattr(result, "dtype", "")).removeprefix("torch.") not in checks.WORKING_DTYPES:
        return result
    if not arrays.is_finite(result) and all(map(_is_finite_operand, args)):
        checks.check_no_overflow(result, f"The result of {name}")
    return result


def _is_finite_operand(operand: Any) -> bool:
    if isinstance(operand, list | tuple):
        return all(map(_is_finite_operand, operand))
    values = operand._template if isinstance(operand, LazyArray) else operand
    if isinstance(values, str) or values is Ellipsis:
        return True
    return arrays.is_finite(values if arrays.is_torch(values) else np.asarray(values))


@implements("__array_function__")
def numpy_function(function: Any, args: Any, kwargs: Any) -> Any:
    name = function.__name__ if function.__module__ in ("numpy", "numpy.linalg") else ""
    if function.__module__ == "numpy.linalg" and name in ("trace", "diagonal"):
        name = f"linalg_{name}"  # these take the last two modes, and their namesakes the first
    args = first_release.arguments(name, args, kwargs, "numpy")
    return _served(
        name,
        args,
        lambda: _structured_in_numpy(name, function, args, kwargs),
        lambda: _on_dense_forms(function, args, kwargs, to_host, name in _NUMPY_WRITERS),
    )


def _structured_in_numpy(name: str, function: Any, args: Any, kwargs: Any) -> Any:
    if name in _NUMPY_ELEMENTWISE and _are_plain(kwargs) and not first_release.all_fit(args):

        def on_host(*operands: Any) -> Array:
            return function(*(to_host(x) if arrays.is_torch(x) else x for x in operands), **kwargs)

        return with_optional(on_host, *args)
    return structured(name, args, kwargs)


def _are_plain(kwargs: dict[str, Any]) -> bool:
    """Whether these keywords of an elementwise function mean the same for a generator."""
    are_scalars = all(value is None or np.isscalar(value) for value in kwargs.values())
    return are_scalars and not kwargs.get("inplace")


@implements("__array_ufunc__")
def numpy_ufunc(ufunc: np.ufunc, method: str, args: Any, kwargs: Any) -> Any:
    return _served(
        "",
        args,
        lambda: _structured_ufunc(ufunc, method, args, kwargs),
        lambda: _on_dense_forms(getattr(ufunc, method), args, kwargs, to_host, method == "at"),
    )


def _structured_ufunc(ufunc: np.ufunc, method: str, args: Any, kwargs: Any) -> Any:
    if method != "__call__" or kwargs or ufunc.nout != 1:
        return NotImplemented
    if ufunc.signature is None:
        return OPERATIONS["elementwise"](_OPERATORS.get(ufunc, ufunc), *args)
    return OPERATIONS["matmul"](*args) if ufunc is np.matmul else NotImplemented


@implements("__torch_function__")
def torch_function(function: Any, args: Any, kwargs: Any) -> Any:
    name = getattr(function, "__name__", "")
    if kwargs and not first_release.all_fit(list(kwargs.values())):
        args, kwargs = torch_names.with_operands_by_position(args, kwargs)
    try:
        return _served(
            name,
            args,
            lambda: _structured_in_torch(name, function, args, kwargs),
            lambda: _on_dense_forms(
                function, args, kwargs, arrays.to_torch, _writes_in_torch(name)
            ),
        )
    except SingularMatrixError as error:
        from hankel_tl.backends.torch_errors import TorchSingularMatrixError

        raise TorchSingularMatrixError(*error.args) from None


def _writes_in_torch(name: str) -> bool:
    return name.endswith("_") and not name.endswith("__")


def _is_elementwise_in_torch(name: str, args: Any) -> bool:
    if name in torch_names.ELEMENTWISE_PAST_THE_LIMIT:
        return not first_release.all_fit(args)
    return name in torch_names.ELEMENTWISE


def _structured_in_torch(name: str, function: Any, args: Any, kwargs: Any) -> Any:
    if name in _TORCH_OPERATORS and not kwargs and any(isinstance(x, HankelSum) for x in args):
        return OPERATIONS["elementwise"](_TORCH_OPERATORS[name], *args)
    of_two = name in ("min", "max") and len(args) == 2 and np.ndim(args[1]) > 0
    if (of_two or _is_elementwise_in_torch(name, args)) and _are_plain(kwargs):

        def in_torch(*operands: Any) -> Array:
            moved = (arrays.to_torch(x) if isinstance(x, np.ndarray) else x for x in operands)
            return function(*moved, **kwargs)

        return with_optional(in_torch, *args)
    translated = {
        torch_names.KEYWORDS.get(key, key): value
        for key, value in kwargs.items()
        if value is not None
    }
    if any(isinstance(x, list | tuple) and not x for x in (*args, *translated.values())):
        name = ""  # no dimensions means all of them to torch, and none to NumPy
    ours = torch_names.FUNCTIONS.get(name, name)
    args = first_release.arguments(ours, args, translated, "pytorch")
    return structured(ours, tuple(args), translated)
