"""Gaps that recur so regularly that no hidden sample can show what they conceal."""

from __future__ import annotations

import numpy as np

from hankel_tl.convolution.correlator import convolve

_LONGEST = 20_000


def skips_every_neighbour(missing: np.ndarray, window: tuple[int, ...]) -> bool:
    lines = (np.moveaxis(~missing, axis, 0) for axis, w in enumerate(window, 1) if w > 1)
    return any(not (seen[1:] & seen[:-1]).any() for seen in lines)


def unseen_cycle(data: np.ndarray) -> int | None:
    """The gaps' period, if a series of unit variance has a cycle of it that they cut into."""
    if data.ndim > 2:
        return None
    data = data[:, :_LONGEST]
    unseen = _unseen_phases(np.isnan(data).all(axis=0))
    if unseen is None or unseen.mean() < 0.1:
        return None
    period, cycles = len(unseen), data.shape[1] // len(unseen)
    folded = np.nan_to_num(data[:, : cycles * period]).reshape(len(data), cycles, period)
    swing = np.std(folded.mean(axis=1)[:, ~unseen], axis=1).max()
    return period if swing > min(2 / cycles**0.5, 0.6) else None


def _unseen_phases(missing: np.ndarray) -> np.ndarray | None:
    """A mask over the shortest period in which most of the gaps recur without fail."""
    length, gaps = len(missing), missing * 1.0
    recurring = convolve(gaps, gaps[::-1], entrywise=False)[length - 1 :]
    for period in np.flatnonzero(recurring[: length // 4 + 1] > gaps.sum() / 3)[1:1000]:
        phases = np.arange(length) % period
        unseen = np.bincount(phases, ~missing, period) == 0
        if 2 * unseen[phases].sum() > gaps.sum() and not unseen.all():
            return unseen
    return None
