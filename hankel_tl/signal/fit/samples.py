"""The samples to be fitted, with their gaps and weights."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.errors import HankelTypeError, HankelValueError
from hankel_tl.hints import ArrayLike
from hankel_tl.linalg.projection import blocks
from hankel_tl.signal.records.gaps import interpolated
from hankel_tl.signal.records.record import Record


@dataclass(frozen=True, eq=False)
class Samples:
    """Channels with equal weights share one factorisation, and make up a group.

    There is either one group, or one channel in each.
    """

    data: np.ndarray
    """Of shape (groups, channels, time), in units of `scale`, with zeros in the gaps."""
    roots: np.ndarray
    """The square roots of the weights, of shape (groups, 1, time). If even, there is one row."""
    is_even: bool
    """Whether there are no gaps or weights."""
    scale: Any
    """One number, or one for each group if they are fitted apart."""
    rounding: float
    floor: float
    """The sum of squares below which a fit is exact."""
    offset: int = 0
    """The number of the first sample."""

    @classmethod
    def together(cls, data: np.ndarray, weights: np.ndarray | None, rounding: float) -> Samples:
        """Prepare one fit of all rows, from the first observed sample to the last."""
        roots = weight_roots(data, weights)
        if not roots.any(axis=1).all():
            raise HankelValueError(
                "A channel of the signal has no observed sample: all are NaN, masked or weightless."
            )
        first, last = map(int, np.flatnonzero(roots.any(axis=0))[[0, -1]])
        data, roots = (x[:, first : last + 1] for x in (np.where(roots > 0, data, 0), roots))
        scale, length = float(abs(data).max()) or 1.0, data.shape[1]
        roots = (roots[:1] if (roots == roots[0]).all() else roots) / roots.max()
        data = (data / scale).reshape(len(roots), -1, length)
        floor = exact_variance(rounding, length) * float((roots**2).sum()) * data.shape[1]
        return cls(data, roots[:, None], bool((roots == 1).all()), scale, rounding, floor, first)

    @classmethod
    def apart(cls, data: np.ndarray, weights: np.ndarray | None, rounding: float) -> Samples:
        """Prepare a fit of each row by itself. None may be empty or zero."""
        length, roots = data.shape[1], np.ones((1, data.shape[1]))
        if weights is not None or np.isnan(data).any():
            roots = weight_roots(data, weights)
            data, roots = np.where(roots > 0, data, 0), roots / roots.max(axis=1, keepdims=True)
        scales, is_even = abs(data).max(axis=1), bool((roots == 1).all())
        data, roots = data / scales[:, None], roots[:1] if is_even else roots
        floor = exact_variance(rounding, length) * length
        return cls(data[:, None], roots[:, None], is_even, scales, rounding, floor)

    def select(self, groups: np.ndarray | slice) -> Samples:
        """Select some of the channels that are fitted apart."""
        if isinstance(groups, np.ndarray) and np.array_equal(groups, np.arange(len(self.data))):
            return self
        roots = self.roots if self.is_even else self.roots[groups]
        return replace(self, data=self.data[groups], roots=roots, scale=self.scale[groups])

    @property
    def channels(self) -> int:
        return len(self.data) * self.data.shape[1]

    @property
    def length(self) -> int:
        return self.data.shape[2]

    @property
    def real(self) -> bool:
        return self.data.dtype.kind == "f"

    @cached_property
    def counts(self) -> np.ndarray:
        """For each group, the number of observed samples in one of its channels."""
        return np.broadcast_to(np.count_nonzero(self.roots[:, 0], axis=1), len(self.data))

    @cached_property
    def count(self) -> int:
        return int(self.counts.sum()) * self.data.shape[1]

    @property
    def has_gaps(self) -> bool:
        return bool(self.count < self.data.size)

    @property
    def observed(self) -> np.ndarray:
        return np.broadcast_to(self.roots > 0, self.data.shape)

    def weighted(self, values: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """Multiply data or a table by the weights' roots. A table gains the axis of groups."""
        if self.is_even:
            return values if values.ndim == 3 else values[None]
        return values * self.roots[..., rows]

    def blocks(self, width: int) -> Iterator[slice]:
        return blocks(self.length, width, len(self.data))

    def first_fills(self) -> list[np.ndarray]:
        """The data with lines across the gaps, which suits slow signals, and with the mean."""
        if not self.has_gaps:
            return [self.data]
        means = self.data.sum(axis=2, keepdims=True) / self.counts[:, None, None]
        return [self.with_lines_across_gaps(), self.filled(means)]

    def with_lines_across_gaps(self) -> np.ndarray:
        if not self.has_gaps:
            return self.data
        gappy = np.where(self.observed, self.data, np.nan)
        return interpolated(gappy.reshape(-1, self.length)).reshape(gappy.shape)

    def filled(self, model: np.ndarray) -> np.ndarray:
        return np.where(self.observed, self.data, model)


def rounding_of(values: Array) -> float:
    """The relative size below which a term may be rounding error.

    Single precision is mostly one rounding of better values. Double has those of its arithmetic.
    """
    return (2 if arrays.is_single(values) else 30) * arrays.eps(values)


def exact_variance(rounding: float, length: int) -> float:
    """The mean square that an exact fit may leave. The angle of a k-th power has k roundings."""
    return (rounding + 1e-16 * length) ** 2


def weight_roots(data: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The square roots of the weights, with 0 in the gaps."""
    return np.where(
        np.isnan(data), 0, 1.0 if weights is None else np.sqrt(abs(weights), dtype=float)
    )


def checked_weights(record: Record, weights: ArrayLike | None) -> np.ndarray | None:
    """Check the weights, and return one for each sample, arranged as the samples are."""
    if weights is None:
        return None
    values = record.frame.per_sample(weights, "weights", 0)
    try:
        values = checks.as_array(values * 1, "weights")
    except TypeError:
        raise HankelTypeError('weights must be numbers, or the one word "poisson".') from None
    used = values[~np.isnan(record.frame.arranged(arrays.to_numpy(record.values), np.nan))]
    if values.dtype.kind == "c" or not (np.isfinite(used) & (used >= 0)).all():
        raise HankelValueError(
            "weights must be finite and not negative: 1 / variance for each sample, or 0 for a gap."
        )
    return values
