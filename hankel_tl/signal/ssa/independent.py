"""Truncating many unrelated series at once, where a loop would spend its time in Python."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hankel_tl.backends.arrays import conjugate
from hankel_tl.backends.transform import covering
from hankel_tl.linalg.batched import leading_subspaces
from hankel_tl.progress import Tick
from hankel_tl.signal.ssa.trajectory import Trajectory

_LONGEST = 3000
"""Beyond this the FFTs dominate, and the engine for one matrix needs fewer of them."""
_BATCH_ENTRIES = 2**16


def truncate_each(parts: np.ndarray, trajectory: Trajectory, rank: int, tick: Tick) -> np.ndarray:
    """One step of singular spectrum analysis on each of `parts`, which are about 1 in size."""
    result, done = np.empty_like(parts), np.zeros(len(parts), bool)
    if len(parts) >= 4 and parts.ndim == 3 and parts.shape[2] * max(rank / 4, 1) <= _LONGEST:
        window = min(*trajectory.window, *trajectory.positions)
        for start in range(0, len(parts), step := _BATCH_ENTRIES // parts.shape[2]):
            batch = slice(start, start + step)
            sums, done[batch] = _Batch(parts[batch, 0], window).truncated(rank)
            result[batch, 0] = sums / trajectory.counts
            tick()
    for i in np.flatnonzero(~done):
        result[i] = trajectory.averaged(trajectory.leading_terms(parts[i], rank, tick))
    return result


class _Batch:
    def __init__(self, series: np.ndarray, window: int) -> None:
        self.series, self.window, self.length = series, window, series.shape[1]
        self.transform = covering(self.length, series)
        self.spectra = self.transform.forward(series)[:, None]

    def truncated(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The antidiagonal sums of each truncated matrix, and which of them are accurate."""
        series, forward = self.series, self.transform.forward
        if self.window <= 10 * rank + 10:
            columns = sliding_window_view(series, self.window, 1).copy()
            squares, vectors = np.linalg.eigh(columns.swapaxes(1, 2) @ conjugate(columns))
            left = vectors[..., -rank:].swapaxes(1, 2)
            done = squares[:, -rank] > 1e-8 * squares[:, -1]
        else:
            left, done = leading_subspaces(self._gram, len(series), self.window, rank, series.dtype)
        spectra = forward(left) * forward(self._times(conjugate(left), slice(None)))
        return self.transform.inverse(spectra.sum(axis=1), 0, self.length), done

    def _gram(self, x: np.ndarray, which: np.ndarray) -> np.ndarray:
        return self._times(conjugate(self._times(conjugate(x), which)), which)

    def _times(self, x: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        product = self.transform.forward(x[..., ::-1])
        product *= self.spectra[which]
        return self.transform.inverse(product, x.shape[-1] - 1, self.length)
