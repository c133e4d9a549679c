"""Checking the arrays that users give, and those that they get back."""

from __future__ import annotations

import numbers
import sys
from typing import Any, NoReturn

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, is_finite, is_torch, needs_gradient, to_numpy
from hankel_tl.errors import HankelOverflowError, HankelTypeError, HankelValueError, warn
from hankel_tl.limits import check_size

WORKING_DTYPES = ("float32", "float64", "complex64", "complex128")

_KEPT = frozenset(map(np.dtype, WORKING_DTYPES))
_LONG_RANGE = 2**28
"""NumPy lists a range before it converts it, which takes 10 GB at this length."""


def as_array(data: Any, name: str) -> Array:
    """Return `data` in one of the four working dtypes: a torch tensor as such, else NumPy."""
    if type(data) is np.ndarray and data.dtype in _KEPT:
        return data
    if is_torch(data):
        return _checked_torch(data, name)
    if isinstance(data, range) and (count := (data.stop - data.start) // data.step) > _LONG_RANGE:
        check_size(8 * count, f"{name}, a range of {count:,} numbers,", "Take it a part at a time")
    data, masked = unmasked(data, name)
    if masked is not None:
        raise HankelValueError(f"{name} has masked entries. Fill them first, as with .filled(0).")
    try:
        array = np.asarray(data)
        if array.dtype == object and all(_is_number(entry) for entry in array.flat):
            real = not any(isinstance(entry, complex) for entry in array.flat)
            array = array.astype(float if real else complex)
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        if any(type(x).__module__.startswith("jax") for x in (data, error)):  # a traced value
            refuse_jax()
        raise HankelValueError(f"{name} is not a regular array of floats: {error}") from error
    if array.dtype.kind in "iu":
        return array.astype(np.float64)
    native = array.dtype.newbyteorder("=") if array.dtype.kind in "fc" else array.dtype
    if native not in _KEPT:
        raise _bad_dtype(name, array.dtype)
    return array.astype(native, copy=False)


def as_vector(data: Any, name: str) -> Array:
    """Return `data` as a vector with one axis."""
    vector = as_array(data, name)
    if vector.ndim != 1:
        raise HankelValueError(
            f"{name} must be a vector with one axis, but has shape {tuple(vector.shape)}. "
            "Flatten a row or a column with .reshape(-1)."
        )
    return vector


def unmasked(data: Any, name: str) -> tuple[Any, np.ndarray | None]:
    """The bare values, and which of them are masked if any is, which `np.asarray` would forget.

    NumPy, Astropy and Dask all keep a `mask` that is true for a bad entry. Dask's shows only once
    the array is computed. What is no regular array comes back as it is, for the caller to refuse.
    """
    if is_torch(data):
        if hasattr(data, "get_mask"):  # a MaskedTensor, whose mask is true for a good entry
            return to_numpy(data.get_data()), ~to_numpy(data.get_mask())
        return data, None
    mask: Any
    try:
        if isinstance(data, list | tuple) and any(map(_may_hold_a_mask, data)):
            parts = [unmasked(part, name) for part in data]
            values = np.array([part for part, _ in parts])
            mask = [np.zeros(np.shape(x), bool) if own is None else own for x, own in parts]
        else:
            array = np.asanyarray(data.compute() if hasattr(type(data), "compute") else data)
            holder = next(filter(_has_a_mask, (array, data)), None)
            values, mask = np.asarray(array), getattr(holder, "mask", None)
    except (ValueError, TypeError, RuntimeError):
        return data, None
    if mask is None or callable(mask):  # pandas has a method of that name
        return values, None
    flags = np.asarray(mask)
    if flags.dtype != bool or flags.shape not in ((), values.shape):
        warn(f"{name} carries a mask that is not understood, and is ignored. Use NaN for gaps.")
        return values, None
    return values, np.broadcast_to(flags, values.shape) if flags.any() else None


def _has_a_mask(data: Any) -> bool:
    """Test for a masked array. `hasattr` would also accept an xarray's coordinate "mask"."""
    return hasattr(type(data), "mask") or "mask" in getattr(data, "__dict__", ())


def _may_hold_a_mask(part: Any) -> bool:
    if isinstance(part, list | tuple):
        return any(map(_may_hold_a_mask, part))
    return type(part) is not float and (_has_a_mask(part) or hasattr(part, "compute"))


def _is_number(entry: Any) -> bool:
    return isinstance(entry, numbers.Number) and not isinstance(entry, bool)


def _checked_torch(tensor: Array, name: str) -> Array:
    torch = sys.modules["torch"]
    if tensor.layout != torch.strided:
        raise HankelTypeError(f"{name} is a sparse tensor. Convert it with .to_dense().")
    if tensor.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return tensor
    if tensor.dtype in (torch.float16, torch.bfloat16) and arrays.is_autocast_on(tensor):
        return tensor.float()  # the user did not choose half precision: a layer's output has it
    if tensor.dtype == torch.bool or tensor.is_floating_point() or tensor.is_complex():
        raise _bad_dtype(name, tensor.dtype)
    return tensor.to(torch.float32 if arrays.lacks_double(tensor) else torch.float64)


def refuse_jax() -> NoReturn:
    """Refuse JAX's use of our tensors, or ours of its traced values. It would hide a TypeError."""
    raise HankelValueError(
        "JAX is not supported, so a Hankel tensor cannot be used under jax.grad, jax.jit or "
        'TensorLy\'s JAX backend. Call tl.set_backend("numpy") or tl.set_backend("pytorch"), use '
        "torch for gradients, or give JAX the dense form, np.asarray(H)."
    ) from None


def _bad_dtype(name: str, dtype: Any) -> HankelTypeError:
    return HankelTypeError(
        f"{name} has dtype {dtype}, which is not supported. "
        "Convert it to float32, float64, complex64 or complex128."
    )


def check_finite(array: Array, name: str) -> None:
    if not is_finite(array):
        raise HankelValueError(f"{name} contains NaN or infinity. Remove or replace those entries.")


def check_no_overflow(array: Array, what: str) -> Array:
    """Return `array`, a result of finite operands, if it is finite itself."""
    if not is_finite(array):
        raise HankelOverflowError(f"{what} overflows {array.dtype}. Scale the input down.")
    return array


def warn_if_gradient_is_lost(array: Any, function: str) -> None:
    if needs_gradient(array):
        warn(
            f"{function} is not differentiable, so its result carries no gradient. "
            "Detach the input, or call it under torch.no_grad().",
            UserWarning,
        )
