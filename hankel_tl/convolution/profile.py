"""What can be said of a signal's FFT products from its sizes alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from hankel_tl.backends.arrays import Array, all_true, astype, detach, finfo, namespace
from hankel_tl.backends.pointwise import IN_CACHE
from hankel_tl.convolution.magnitudes import peak, quietest_stretch, row_norms

_SAMPLE = 8192  # entries of a long vector that usually show it to be spread out


def tolerance(array: Array) -> float:
    """The relative error that `method="auto"` accepts in results of this precision."""
    return 1e-4 if finfo(array).bits == 32 else 1e-10


@dataclass(frozen=True)
class Profile:
    """What the accuracy of products depends on in the signal.

    A signal is `uniform` when no stretch of it is far below its mean size. It may still have
    single entries that are too small for an FFT to resolve. Its FFT products are about as
    accurate as direct sums, provided that a kernel's weight cannot all fall on those entries.
    """

    norm: Array
    uniform: bool
    n_tiny: Array
    lowest_safe: Array
    highest_safe: Array
    _safe_norms: dict[tuple[int, int], tuple[float, float, float]] = field(default_factory=dict)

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
        # The root mean square may be 4 sqrt(length) times the quietest stretch, for direct sums
        # lose about as much to the rounding of their many terms.
        uniform = all_true(norm <= 4 * length * quietest_stretch(signal))
        resolution = norm * (8 * float(info.eps) / tolerance(signal) / math.sqrt(length))
        n_tiny = astype(xp.sum(abs(detach(signal)) < resolution[..., None], axis=-1), norm.dtype)
        lowest = xp.where(usable, xp.full_like(norm, low), xp.full_like(norm, math.inf))
        return cls(norm, uniform, n_tiny, lowest, xp.full_like(norm, high / math.sqrt(length)))

    def _norms_for(self, size: int, count: int) -> tuple[float, float, float]:
        # No frequency exceeds sqrt(size) times the norm, and their root mean square equals it.
        low = float(self.lowest_safe) ** (1 / count) if self.uniform else math.inf
        high = (float(self.highest_safe) / (4 * count * size)) ** (1 / count) / math.sqrt(size)
        return self._safe_norms.setdefault((size, count), (low, high, float(self.n_tiny)))

    def is_spread_out(self, kernel: Array, norm: Array) -> Array:
        """Whether a kernel of this norm is too spread out to weigh the tiny entries alone."""
        # Its q largest entries add up to at most sqrt(q) times its norm. Convolving it with
        # other kernels only spreads it further.
        return abs(detach(kernel)).sum(-1) >= (1 + self.n_tiny**0.5) * norm

    def admits(self, vector: Array, count: int) -> bool:
        """Whether a lone signal's product with `count` copies of `vector` must be accurate."""
        size = len(vector)
        if type(vector) is np.ndarray and size <= IN_CACHE:
            norm = math.sqrt(abs(np.vdot(vector, vector)))
        else:
            with np.errstate(all="ignore"):
                norm = float(row_norms(vector))
        low, high, n_tiny = self._safe_norms.get((size, count)) or self._norms_for(size, count)
        return low < norm < high and (
            not n_tiny
            or bool(self.is_spread_out(vector[:_SAMPLE], norm) or self.is_spread_out(vector, norm))
        )

    def in_range(self, spectrum_norm: Array) -> Array:
        """Whether a product with a spectrum of this norm is clear of overflow and underflow."""
        return (spectrum_norm > self.lowest_safe) & (spectrum_norm < self.highest_safe)

    def error(self, spectrum_norm: Array, length: int, count: int, scalar: bool) -> Array:
        """The error of a product of `count` operands, from the norm of their joint spectrum."""
        # Rounding averages out in a uniform signal's total; else it may all fall on one entry.
        spread = length if self.uniform and scalar else math.sqrt(length)
        return self.norm * spectrum_norm * (2 * count * float(finfo(self.norm).eps) / spread)
