"""The step of `reweighting`, for a batch of series that each have their own W."""

from __future__ import annotations

import numpy as np

from hankel_tl.convolution.windows import Windows
from hankel_tl.progress import Tick
from hankel_tl.signal.completion import reweighting
from hankel_tl.signal.completion.bands import Band, diagonal_sums
from hankel_tl.signal.completion.holdout import Holdout
from hankel_tl.signal.completion.path import Filled, LogDetModel, follow_path

_BLOCK_ENTRIES = 2**18
"""Of the bands formed at once, each a window by a series. For a larger one, FFTs are quicker."""


def filled_alone(
    data: np.ndarray, size: int, holdout: Holdout, n_iter_max: int, tick: Tick
) -> Filled:
    """Fill each series from its own windows of this size, with its own ε."""
    length = data.shape[1]
    step = _BLOCK_ENTRIES // (size * length)

    def model_for(missing: np.ndarray) -> LogDetModel:
        if step:
            return OwnPatterns(size, missing)
        return reweighting.Reweighting((1, size), missing)

    blocks = (slice(start, start + max(step, 1)) for start in range(0, len(data), max(step, 1)))
    parts = []
    for rows in blocks:
        own = holdout.select(rows)
        if own.hidden.any():
            parts.append(follow_path(data[rows], model_for, own, n_iter_max, tick, alone=True))
        else:
            parts.append(Filled(data[rows], np.zeros(0)))
    values, errors, converged = zip(*parts)
    return Filled(np.concatenate(values), np.concatenate(errors), all(converged))


class OwnPatterns:
    def __init__(self, size: int, missing: np.ndarray) -> None:
        self.windows = Windows(missing.shape[1:], (size,))
        self.unknown = [np.flatnonzero(row) for row in missing]
        self.bands = [Band.of(row[None], size) for row in missing]

    def step(self, data: np.ndarray, epsilon: np.ndarray, active: np.ndarray) -> np.ndarray:
        rows, windows = np.flatnonzero(active), self.windows
        centred = data[rows] - data[rows].mean(axis=1, keepdims=True)
        weights = reweighting.precision(windows.gram(centred) / windows.positions, epsilon[rows])
        sums, gradients = diagonal_sums(weights), windows.weighting(weights)(centred)
        changes = np.zeros(len(data))
        for row, own, gradient in zip(rows, sums, gradients):
            if band := self.bands[row]:
                places = self.unknown[row]
                if (change := band.solve(own, -gradient[places])) is None:
                    changes[row] = np.nan
                else:
                    data[row, places] += change
                    changes[row] = np.linalg.norm(change) / len(change) ** 0.5
        return changes
