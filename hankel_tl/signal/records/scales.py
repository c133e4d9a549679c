"""Channels in different units: putting them on one scale, and noticing one that is swamped."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hankel_tl.signal.records.tables import is_a_series_along

_SWAMPING = 5
"""Noise this many times a cycle's size hides it, in a record of a few hundred samples."""
_MOST_EXAMINED = 20


class Units(NamedTuple):
    """What gives each channel mean 0 and variance 1, in two steps so that no square overflows."""

    peaks: np.ndarray
    means: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> Units:
        """Measure the units of (channels, *lengths) data with NaN in gaps and no empty channel."""
        levels = tuple(range(1, samples.ndim))
        peaks = np.nanmax(abs(samples), axis=levels, keepdims=True)
        data = samples / np.where(peaks > 0, peaks, 1)
        data -= (means := np.nanmean(data, axis=levels, keepdims=True))
        return cls(peaks, means, np.sqrt(np.nanmean(abs(data) ** 2, axis=levels, keepdims=True)))

    @property
    def deviations(self) -> np.ndarray:
        return self.peaks * self.spreads

    def standardised(self, samples: np.ndarray) -> np.ndarray:
        data = samples / np.where(self.peaks > 0, self.peaks, 1) - self.means
        data /= np.where(self.spreads > 0, self.spreads, 1)
        return data

    def restored(self, data: np.ndarray) -> np.ndarray:
        return (data * self.spreads + self.means) * self.peaks


def may_swamp(data: np.ndarray) -> bool:
    """Whether the channels differ enough in size for one to hide another."""
    if len(data) == 1:
        return False
    deviations = Units.of(data).deviations
    return bool(deviations.max() > _SWAMPING * deviations.min())


def swamped_channel(data: np.ndarray, residual: np.ndarray) -> int | None:
    """One with a pattern that a joint model leaves out, beside the far larger residual of others.

    Both arrays have NaN in the gaps.
    """
    given, left = (Units.of(values).deviations.ravel() for values in (data, residual))
    is_ignored = (left > given / 2) & (_SWAMPING * given < left.max()) & (given > 0)
    for channel in np.flatnonzero(is_ignored)[:_MOST_EXAMINED]:
        own = data[channel]
        if is_a_series_along(np.where(np.isnan(own), np.nanmean(own), own), -1):
            return int(channel)
    return None
