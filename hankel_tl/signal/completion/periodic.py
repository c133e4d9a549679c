"""Gaps that recur so regularly that no hidden sample can show what they conceal."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hankel_tl.backends.transform import spectrum_of
from hankel_tl.convolution.correlator import convolve

_LONGEST, _MOST_PERIODS = 20_000, 1000
"""The samples and the periods that are examined."""
_LEAST_UNSEEN = 0.1
"""A smaller share of a cycle can be filled from its two sides."""
_PADDING, _FEWEST_CYCLES, _MARGIN = 16, 2.5, 4
"""For the gaps' periodogram: its fineness, its slowest peak, and a margin over scattered gaps'."""
_CLEAR_SWING = 0.6
"""A cycle with this deviation is real, however few times it repeats."""


def skips_every_neighbour(missing: np.ndarray, window: tuple[int, ...]) -> bool:
    lines = (np.moveaxis(~missing, axis, 0) for axis, w in enumerate(window, 1) if w > 1)
    return any(not (seen[1:] & seen[:-1]).any() for seen in lines)


def unseen_cycle(data: np.ndarray) -> float | None:
    """The gaps' period, if a series of unit variance has a cycle of it that they cut into."""
    if data.ndim > 2:
        return None
    data = data[:, :_LONGEST]
    missing = np.isnan(data).all(axis=0)
    for period in _periods(missing):
        count = math.ceil(period)
        phases = (np.arange(len(missing)) % period * (count / period)).astype(int)
        unseen = np.bincount(phases[~missing], minlength=count) == 0
        if 2 * unseen[phases].sum() > missing.sum() and not unseen.all():
            break
    else:
        return None
    if unseen.mean() < _LEAST_UNSEEN:
        return None
    sums = np.zeros((count, len(data)), data.dtype)
    np.add.at(sums, phases, np.nan_to_num(data).T)
    means = sums[~unseen] / np.bincount(phases, minlength=count)[~unseen, None]
    by_chance = 2 / (len(missing) // period) ** 0.5  # two standard errors of a mean over the cycles
    return period if np.std(means, axis=0).max() > min(by_chance, _CLEAR_SWING) else None


def _periods(missing: np.ndarray) -> Iterator[float]:
    """Those with which the gaps may recur: whole ones, shortest first, and then their strongest."""
    length, gaps = len(missing), missing * 1.0
    recurring = convolve(gaps, gaps[::-1], entrywise=False)[length - 1 :]
    # A whole period repeats four times, and a third of the gaps have another one period later.
    yield from np.flatnonzero(recurring[: length // 4 + 1] > gaps.sum() / 3)[
        1:_MOST_PERIODS
    ].tolist()
    # Gaps that the data cause, such as readings below a limit, keep to the data's own period.
    power = abs(spectrum_of(gaps - gaps.mean(), _PADDING * length)) ** 2
    peak = int(power.argmax())
    by_chance = length * gaps.var() * (math.log(length) + _MARGIN)
    if peak >= _FEWEST_CYCLES * _PADDING and power[peak] > by_chance:
        yield _PADDING * length / peak
