"""The samples to be fitted, with their gaps and weights."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.errors import HankelValueError
from hankel_tl.signal.completion.blend import interpolated
from hankel_tl.signal.records.record import Record


class Samples:
    """From the first observed sample to the last, in units of `scale`, with zeros in the gaps.

    Channels with equal weights share one factorisation, so arrays have the shape (groups,
    channels, time), with either one group or one channel in each.
    """

    def __init__(self, record: Record, mask: Any, weights: Any) -> None:
        data = record.samples("fit_exponentials", mask)
        roots = np.where(np.isnan(data), 0, 1.0 if weights is None else _roots(record, weights))
        if not roots.any(axis=1).all():
            raise HankelValueError(
                "A channel of the signal has no observed sample: all are NaN, masked or weightless."
            )
        self.offset, last = map(int, np.flatnonzero(roots.any(axis=0))[[0, -1]])
        data, roots = (x[:, self.offset : last + 1] for x in (np.where(roots > 0, data, 0), roots))
        self.channels, self.length = data.shape
        self.count, self.fewest = np.count_nonzero(roots), np.count_nonzero(roots, axis=1).min()
        self.scale, self.real = float(abs(data).max()) or 1.0, data.dtype.kind == "f"
        roots = (roots[:1] if (roots == roots[0]).all() else roots) / roots.max()
        self.roots = roots[:, None]
        """The square roots of the weights."""
        self.is_even = bool((roots == 1).all())
        self.data = (data / self.scale).reshape(len(roots), -1, self.length)
        single = arrays.is_single(record.values)
        self.rounding = (2 if single else 30) * float(arrays.finfo(record.values).eps)
        """The relative size below which a term may be rounding error."""
        total_weight = float((roots**2).sum()) * self.data.shape[1]
        self.floor = (self.rounding + 1e-16 * self.length) ** 2 * total_weight
        """The sum of squares below which a fit is exact."""

    @property
    def observed(self) -> np.ndarray:
        return np.broadcast_to(self.roots > 0, self.data.shape)

    def weighted(self, values: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Of data, or of a table, which gains the axis of groups."""
        if self.is_even:
            return values if values.ndim == 3 else values[None]
        return values * self.roots[..., rows]

    def blocks(self, width: int) -> Iterator[slice]:
        """Runs of samples, short enough that a table of this width stays in cache."""
        step = max(2**16 // max(width * len(self.data), 1), 4 * width, 64)
        starts = range(0, self.length, step)
        return (slice(start, min(start + step, self.length)) for start in starts)

    def first_fills(self) -> list[np.ndarray]:
        """The data with lines across the gaps, which suits slow signals, and with the mean."""
        if self.count == self.data.size:
            return [self.data]
        gappy = np.where(self.observed, self.data, np.nan)
        lines = interpolated(gappy.reshape(-1, self.length)).reshape(gappy.shape)
        return [lines, self.filled(np.nanmean(gappy, axis=2, keepdims=True))]

    def filled(self, model: np.ndarray) -> np.ndarray:
        # A term that grows inside a gap must not swamp the data.
        return np.where(self.observed, self.data, model / np.maximum(abs(model) / 10, 1))


def _roots(record: Record, weights: Any) -> np.ndarray:
    weights = arrays.as_array(record.frame.per_sample(weights, "weights", 0) * 1, "weights")
    used = weights[~np.isnan(record.frame.arranged(arrays.on_host(record.values), np.nan))]
    if weights.dtype.kind == "c" or not (np.isfinite(used) & (used >= 0)).all():
        raise HankelValueError(
            "weights must be finite and not negative: 1 / variance for each sample, or 0 for a gap."
        )
    return np.sqrt(abs(weights), dtype=float)
