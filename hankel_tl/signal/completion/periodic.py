"""Gaps that recur so regularly that no hidden sample can show what they conceal."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hankel_tl.backends.transform import spectrum_of
from hankel_tl.convolution.correlator import convolve
from hankel_tl.signal.records.gaps import interpolated

_ALTERNATING = 0.5
"""Gaps alternate if they leave under this share of the neighbours that scattered ones would."""

_LONGEST, _MOST_PERIODS = 20_000, 1000
"""The samples and the periods that are examined."""
_LEAST_UNSEEN = 0.1
"""A smaller share of a cycle can be filled from its two sides."""
_PADDING, _FEWEST_CYCLES, _MARGIN = 16, 2.5, 4
"""For the gaps' periodogram: its fineness, its slowest peak, and a margin over scattered gaps'."""
_CLEAR_SWING = 0.6
"""A cycle with this deviation is real, however few times it repeats."""


def neighbour_share(data: np.ndarray, axis: int) -> float:
    """The observed pairs of neighbours along an axis, over their number for scattered gaps."""
    seen = np.moveaxis(~np.isnan(data), axis, 0)
    if len(seen) == 1:
        return 1.0
    return float((seen[1:] & seen[:-1]).mean() / seen.mean() ** 2)


def first_fill(data: np.ndarray) -> np.ndarray:
    """Fill the gaps with zeros, or with straight lines where the gaps alternate.

    Zeros in every other place are half a slow wave and half its quick alias, and stay so.
    """
    for axis in range(1, data.ndim):
        if neighbour_share(data, axis) < _ALTERNATING:
            lines = np.moveaxis(data, axis, -1)
            steps = abs(np.diff(lines)) ** 2
            steps = steps[~np.isnan(steps)]
            # The few neighbours that were observed may show that the data are not slow.
            if steps.sum() <= 2 * len(steps) * np.nanvar(data):
                filled = interpolated(lines.reshape(-1, lines.shape[-1])).reshape(lines.shape)
                return np.moveaxis(filled, -1, axis)
    return np.nan_to_num(data)


def unseen_cycle(data: np.ndarray) -> float | None:
    """The gaps' period, if a series of unit variance has a cycle of it that they cut into."""
    if data.ndim > 2:
        return None
    data = data[:, :_LONGEST]
    missing = np.isnan(data).all(axis=0)
    # A multiple of the shortest period would match any cycle of the data by chance.
    for periods in _periods(missing):
        period = next((one for one in periods if _phases(missing, one) is not None), None)
        if period and _swings(data, missing, period):
            return period
    return None


def _phases(missing: np.ndarray, period: float) -> np.ndarray | None:
    """Number each sample's phase, if most gaps lie at phases that are never observed."""
    count = math.ceil(period)
    phases = (np.arange(len(missing)) % period * (count / period)).astype(int)
    unseen = np.bincount(phases[~missing], minlength=count) == 0
    return phases if 2 * unseen[phases].sum() > missing.sum() and not unseen.all() else None


def _swings(data: np.ndarray, missing: np.ndarray, period: float) -> bool:
    """Whether the data's mean depends on the phase, and much of that cycle is unseen."""
    phases = np.asarray(_phases(missing, period))
    seen = np.bincount(phases[~missing], minlength=(count := phases.max() + 1))
    if (unseen := seen == 0).mean() < _LEAST_UNSEEN:
        return False
    sums = np.zeros((count, len(data)), data.dtype)
    np.add.at(sums, phases, np.nan_to_num(data).T)
    means = sums[~unseen] / seen[~unseen, None]
    by_chance = 2 / (len(missing) // period) ** 0.5  # two standard errors of a mean over the cycles
    return bool(np.std(means, axis=0).max() > min(by_chance, _CLEAR_SWING))


def _periods(missing: np.ndarray) -> Iterator[list[float]]:
    """Yield the gaps' likely periods: whole ones, shortest first, and then the strongest."""
    length, gaps = len(missing), missing * 1.0
    recurring = convolve(gaps, gaps[::-1], entrywise=False)[length - 1 :]
    # A whole period repeats four times, and a third of the gaps have another one period later.
    yield np.flatnonzero(recurring[: length // 4 + 1] > gaps.sum() / 3)[1:_MOST_PERIODS].tolist()
    # Gaps that the data cause, such as readings below a limit, keep to the data's own period.
    power = abs(spectrum_of(gaps - gaps.mean(), _PADDING * length)) ** 2
    peak = int(power.argmax())
    by_chance = length * gaps.var() * (math.log(length) + _MARGIN)
    if peak >= _FEWEST_CYCLES * _PADDING and power[peak] > by_chance:
        yield [_PADDING * length / peak]
