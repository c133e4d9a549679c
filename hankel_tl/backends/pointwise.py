"""Arithmetic on spectra, arranged to stay in cache and to allocate little."""

from __future__ import annotations

import math

import numpy as np

from hankel_tl.backends.arrays import Array, einsum, is_torch

IN_CACHE = 8192


def multiply(scratch: Array, factor: Array) -> Array:
    """`scratch * factor`, reusing the memory of `scratch` where NumPy can."""
    if type(scratch) is np.ndarray and (factor.ndim == 1 or factor.shape == scratch.shape):
        scratch *= factor
        return scratch
    return scratch * factor


def power(spectrum: Array, exponent: int) -> Array:
    """An integer power by repeated squaring, which is far quicker than complex `**`."""
    if exponent == 1:
        return spectrum
    if exponent == 2:
        return spectrum * spectrum
    half = power(spectrum, exponent // 2)
    square = half * half if half is spectrum else multiply(half, half)
    return multiply(square, spectrum) if exponent % 2 else square


def times_power(scratch: Array, exponent: int, factor: Array) -> Array:
    """`scratch**exponent * factor` for two spectra, in place where NumPy can."""
    if type(scratch) is not np.ndarray:
        return power(scratch, exponent) * factor
    if exponent > 1:
        scratch *= power(scratch, exponent - 1)
    scratch *= factor
    return scratch


def dot(a: Array, b: Array) -> Array:
    """Sums of products along the last axis, with nothing conjugated."""
    if is_torch(a):
        return einsum("...i,...i->...", a, b)
    if a.shape != b.shape and min(a.size, b.size) > a.shape[-1]:
        return _dot_by_matrices(a, b)
    if a.shape[-1] > IN_CACHE:
        # BLAS would start threads for a long sum, which then spin and starve the transforms'.
        whole = a.shape[-1] - a.shape[-1] % IN_CACHE
        runs = (x[..., :whole].reshape(*x.shape[:-1], whole // IN_CACHE, IN_CACHE) for x in (a, b))
        return dot(*runs).sum(-1) + dot(a[..., whole:], b[..., whole:])
    return np.asarray(b @ a) if a.ndim == 1 else (a[..., None, :] @ b[..., None])[..., 0, 0]


def _dot_by_matrices(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Rows that broadcast against each other, as a stack of matrix products."""
    last = max(a.ndim, b.ndim) - 1
    a, b = (x[(None,) * (last + 1 - x.ndim)] for x in (a, b))
    shared = [axis for axis in range(last) if a.shape[axis] == b.shape[axis]]
    of_a = [axis for axis in range(last) if axis not in shared and b.shape[axis] == 1]
    of_b = [axis for axis in range(last) if axis not in shared + of_a]
    order = shared + of_a + of_b
    shape = [(b if axis in of_b else a).shape[axis] for axis in order]
    stack = math.prod(shape[: len(shared)])
    a, b = (x.transpose(*order, last).reshape(stack, -1, x.shape[-1]) for x in (a, b))
    return (a @ b.mT).reshape(shape).transpose(np.argsort(order))
