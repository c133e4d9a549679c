"""Gaps that recur so regularly that no hidden sample can show what they conceal."""

from __future__ import annotations

import numpy as np

from hankel_tl.convolution.correlator import convolve

_LONGEST, _MOST_PERIODS = 20_000, 1000
"""The samples and the periods that are examined."""
_LEAST_UNSEEN = 0.1
"""A smaller share of a cycle can be filled from its two sides."""
_CLEAR_SWING = 0.6
"""A cycle with this deviation is real, however few times it repeats."""


def skips_every_neighbour(missing: np.ndarray, window: tuple[int, ...]) -> bool:
    lines = (np.moveaxis(~missing, axis, 0) for axis, w in enumerate(window, 1) if w > 1)
    return any(not (seen[1:] & seen[:-1]).any() for seen in lines)


def unseen_cycle(data: np.ndarray) -> int | None:
    """The gaps' period, if a series of unit variance has a cycle of it that they cut into."""
    if data.ndim > 2:
        return None
    data = data[:, :_LONGEST]
    unseen = _unseen_phases(np.isnan(data).all(axis=0))
    if unseen is None or unseen.mean() < _LEAST_UNSEEN:
        return None
    period, cycles = len(unseen), data.shape[1] // len(unseen)
    folded = np.nan_to_num(data[:, : cycles * period]).reshape(len(data), cycles, period)
    swing = np.std(folded.mean(axis=1)[:, ~unseen], axis=1).max()
    by_chance = 2 / cycles**0.5  # two standard errors of a mean over the cycles
    return period if swing > min(by_chance, _CLEAR_SWING) else None


def _unseen_phases(missing: np.ndarray) -> np.ndarray | None:
    """A mask over the shortest period in which most of the gaps recur without fail."""
    length, gaps = len(missing), missing * 1.0
    recurring, seen = (
        convolve(gaps, gaps[::-1], entrywise=False)[length - 1 :],
        np.flatnonzero(~missing),
    )
    # A period repeats four times, and a third of the gaps have another one period later.
    for period in np.flatnonzero(recurring[: length // 4 + 1] > gaps.sum() / 3)[1:_MOST_PERIODS]:
        phases = np.arange(length) % period
        unseen = np.bincount(phases[seen], minlength=period) == 0
        if 2 * unseen[phases].sum() > gaps.sum() and not unseen.all():
            return unseen
    return None
