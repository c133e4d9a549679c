"""Deciding, from norms that are already at hand, whether an FFT product can be trusted."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hankel_tl.backends.arrays import Array, all_true, astype, detach, finfo, is_torch, namespace
from hankel_tl.backends.pointwise import IN_CACHE, dot

_NEIGHBOURS = 8
_SAMPLE = 8192  # entries of a long vector that usually show it to be spread out


def tolerance(array: Array) -> float:
    """The relative error that `method="auto"` accepts in results of this precision."""
    return 1e-4 if finfo(array).bits == 32 else 1e-10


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


def trough(array: Array) -> Array:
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


@dataclass(frozen=True)
class Profile:
    """What the accuracy of products depends on in the signal.

    A signal is `level` when no stretch of it is far below its mean size. It may still have
    `holes`: single entries that are too small for an FFT to resolve. Its FFT products are about
    as accurate as direct sums, provided that the other operands bridge the holes.
    """

    norm: Array
    level: bool
    holes: Array
    lowest_safe: Array
    highest_safe: Array

    @classmethod
    def of(cls, signal: Array) -> Profile:
        xp, info, length = namespace(signal), finfo(signal), signal.shape[-1]
        norm = row_norms(signal)
        low, high = (
            math.sqrt(float(info.tiny) / float(info.eps) * length),
            math.sqrt(float(info.max)) / 4,
        )
        silent = peak(signal) == 0
        usable = ((norm > low) & (norm < high)) | silent
        # The root mean square may be 4 sqrt(length) times the trough, for direct sums lose
        # about as much to the rounding of their many terms.
        level = all_true(norm <= 4 * length * trough(signal))
        resolution = norm * (8 * float(info.eps) / tolerance(signal) / math.sqrt(length))
        holes = astype(xp.sum(abs(detach(signal)) < resolution[..., None], axis=-1), norm.dtype)
        lowest = xp.where(usable, xp.full_like(norm, low), xp.full_like(norm, math.inf))
        return cls(norm, level, holes, lowest, xp.full_like(norm, high / math.sqrt(length)))

    @cached_property
    def _as_floats(self) -> tuple[float, float, float]:
        lowest = float(self.lowest_safe) if self.level else math.inf
        return lowest, float(self.highest_safe), float(self.holes)

    def bridged_by(self, kernel: Array, norm: Array) -> Array:
        """Whether a kernel of this norm is too spread out for its weight to fall in the holes."""
        # Its q largest entries add up to at most sqrt(q) times its norm. Convolving it with
        # other kernels only spreads it further.
        return abs(detach(kernel)).sum(-1) >= (1 + self.holes**0.5) * norm

    def admits(self, vector: Array, count: int) -> bool:
        """Whether a lone signal is level, bridged, and in range with `count` copies of `vector`."""
        size = len(vector)
        if type(vector) is np.ndarray and size <= IN_CACHE:
            norm = math.sqrt(abs(np.vdot(vector, vector)))
        else:
            with np.errstate(all="ignore"):
                norm = float(row_norms(vector))
        # No frequency exceeds sqrt(size) times the norm, and their root mean square equals it.
        low, high, holes = self._as_floats
        high = (high / (4 * count * size)) ** (1 / count) / math.sqrt(size)
        return low ** (1 / count) < norm < high and (
            not holes
            or bool(self.bridged_by(vector[:_SAMPLE], norm) or self.bridged_by(vector, norm))
        )

    def in_range(self, spectrum_norm: Array) -> Array:
        """Whether a product with a spectrum of this norm is clear of overflow and underflow."""
        return (spectrum_norm > self.lowest_safe) & (spectrum_norm < self.highest_safe)

    def error(self, spectrum_norm: Array, length: int, count: int, scalar: bool) -> Array:
        """The error of a product of `count` operands, from the norm of their joint spectrum."""
        # Rounding averages out in a level signal's total; else it may all fall on one entry.
        spread = length if self.level and scalar else math.sqrt(length)
        return self.norm * spectrum_norm * (2 * count * float(finfo(self.norm).eps) / spread)
