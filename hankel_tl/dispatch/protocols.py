"""The protocols through which NumPy, PyTorch and so TensorLy reach the table of operations."""

from __future__ import annotations

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.lazy import OPERATIONS, LazyArray, densified, implements, to_host
from hankel_tl.dispatch import torch_names
from hankel_tl.dispatch.elementwise import with_optional
from hankel_tl.errors import HankelTypeError

# Operators keep a torch generator in torch when NumPy's side of an expression is asked first.
_OPERATORS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.absolute: operator.abs,
    np.conjugate: arrays.conjugate,
}


@functools.cache
def _accepts(handler: Callable[..., Any], n_args: int, keywords: tuple[str, ...]) -> bool:
    try:
        inspect.signature(handler).bind(*range(n_args), **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


def structured(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The result of an operation from the table, or NotImplemented."""
    for argument in args:
        if isinstance(argument, LazyArray):
            argument._check_caller()
    handler = OPERATIONS.get(name)
    if handler is None or not _accepts(handler, len(args), tuple(kwargs)):
        return NotImplemented
    return handler(*args, **kwargs)


@implements("method")
def array_method(array: LazyArray, name: str, args: Any, kwargs: Any) -> Any:
    translated = {torch_names.KEYWORDS.get(key, key): value for key, value in kwargs.items()}
    result = structured(name, (array, *args), translated)
    return getattr(array._dense(), name)(*args, **kwargs) if result is NotImplemented else result


@implements("__array_function__")
def numpy_function(function: Any, args: Any, kwargs: Any) -> Any:
    known = function.__module__ in ("numpy", "numpy.linalg")
    result = structured(function.__name__ if known else "", args, kwargs)
    if result is NotImplemented:
        return function(*densified(args, to_host), **densified(kwargs, to_host))
    return result


@implements("__array_ufunc__")
def numpy_ufunc(ufunc: np.ufunc, method: str, args: Any, kwargs: Any) -> Any:
    if any(isinstance(x, LazyArray) for x in kwargs.get("out", args[:1] * (method == "at"))):
        raise HankelTypeError("A Hankel tensor cannot be changed in place. Make a new one.")
    if method == "__call__" and not kwargs and ufunc.nout == 1:
        if ufunc.signature is None:
            function = _OPERATORS.get(ufunc, ufunc)
            return OPERATIONS["elementwise"](function, *args)
        if ufunc is np.matmul:
            return OPERATIONS["matmul"](*args)
    return getattr(ufunc, method)(*densified(args, to_host), **densified(kwargs, to_host))


@implements("__torch_function__")
def torch_function(function: Any, args: Any, kwargs: Any) -> Any:
    name = getattr(function, "__name__", "")
    of_two = name in ("min", "max") and len(args) == 2 and np.ndim(args[1]) > 0
    if (of_two or name in torch_names.ELEMENTWISE) and all(
        v is None or (np.isscalar(v) and v is not True) for v in kwargs.values()
    ):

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
    result = structured(torch_names.FUNCTIONS.get(name, name), tuple(args), translated)
    if result is NotImplemented:
        return function(*densified(args, arrays.to_torch), **densified(kwargs, arrays.to_torch))
    return result
