"""Sizes of arrays along their last axis, taken without a gradient."""

from __future__ import annotations

import numpy as np

from hankel_tl.backends.arrays import Array, detach, is_torch, namespace
from hankel_tl.backends.pointwise import IN_CACHE, dot

_NEIGHBOURS = 8


def row_norms(array: Array) -> Array:
    """Norms along the last axis, which may overflow or underflow."""
    if is_torch(array):
        return namespace(array).linalg.vector_norm(detach(array), axis=-1)
    if array.shape[-1] <= IN_CACHE or array.strides[-1] != array.itemsize:
        return np.sqrt(np.vecdot(array, array).real)
    parts = array.view(array.real.dtype)
    return np.sqrt(dot(parts, parts))


def peak(array: Array) -> Array:
    """The largest size along the last axis."""
    return namespace(array).max(abs(detach(array)), axis=-1)


def least(array: Array) -> Array:
    """The smallest size along the last axis."""
    return namespace(array).min(abs(detach(array)), axis=-1)


def quietest_stretch(array: Array) -> Array:
    """The size of the quietest stretch of the last axis. Isolated zeros do not count."""
    xp, sizes = namespace(array), abs(detach(array))
    length = sizes.shape[-1]
    last = xp.max(sizes[..., -_NEIGHBOURS:], axis=-1)
    if length <= _NEIGHBOURS:
        return last
    whole = sizes[..., : length - length % _NEIGHBOURS]
    for _ in range(_NEIGHBOURS.bit_length() - 1):
        whole = xp.maximum(whole[..., ::2], whole[..., 1::2])
    return xp.minimum(xp.min(whole, axis=-1), last)
