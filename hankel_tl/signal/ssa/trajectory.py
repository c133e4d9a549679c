"""The trajectory matrix: from data to its leading terms, and from terms back to data."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hankel_tl.convolution.multilevel import sum_of_convolutions
from hankel_tl.core.compact import CompactMatrix
from hankel_tl.core.layout import Layout
from hankel_tl.errors import HankelValueError, as_integer
from hankel_tl.linalg.operator import Triplets
from hankel_tl.progress import Tick
from hankel_tl.signal.completion import fill
from hankel_tl.signal.records.record import Frame

_LARGEST_FILLING_WINDOW = 200


@dataclass(frozen=True)
class Trajectory:
    """For data of shape `(channels, *lengths)`. The channels' matrices stand side by side."""

    channels: int
    window: tuple[int, ...]
    positions: tuple[int, ...]

    @classmethod
    def of(cls, frame: Frame, window: Any, channels: int) -> Trajectory:
        rows = tuple(n // 2 + 1 for n in frame.lengths) if window is None else frame.window(window)
        return cls(channels, rows, tuple(n - w + 1 for n, w in zip(frame.lengths, rows)))

    def checked_rank(self, rank: Any) -> int:
        most = min(math.prod(self.window), self.channels * math.prod(self.positions))
        if (rank := as_integer(rank, "rank")) > most:
            raise HankelValueError(
                f"rank {rank} is too high: this signal and window allow at most {most}."
            )
        return rank

    def filled(self, samples: np.ndarray, tick: Tick) -> np.ndarray:
        if not np.isnan(samples).any():
            return samples
        usable = min(map(math.prod, (self.window, self.positions))) > 1
        usable &= math.prod(self.window) <= _LARGEST_FILLING_WINDOW
        return fill(samples, self.window if usable else None, tick=tick)[0]

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each sample of one channel stands in the matrix."""
        return self._layout(1).multiplicities()

    def leading_terms(self, data: np.ndarray, rank: int, tick: Tick) -> Triplets:
        generator = data[0] if self.channels == 1 else data
        matrix = CompactMatrix(generator, self._layout(self.channels), range(len(self.window)))
        return matrix.svd(rank, tick, tol=1e-10)

    def averaged(self, terms: Triplets) -> np.ndarray:
        """The data whose matrix is nearest to the sum of these terms."""
        if not len(terms.values):
            return np.zeros((self.channels, *self.counts.shape), terms.left.dtype)
        left = terms.left.reshape(-1, 1, *self.window)
        right = terms.right.reshape(-1, self.channels, *self.positions)
        if self.channels == 1:
            left, right = left[:, 0], right[:, 0]
        total = sum_of_convolutions(
            terms.values, left, left if terms.right is terms.left else right
        )
        return (total / self.counts).reshape(self.channels, *self.counts.shape)

    def _layout(self, channels: int) -> Layout:
        modes, levels = self.window + self.positions, tuple(range(len(self.window)))
        if channels == 1:  # which lets a square matrix be seen as symmetric
            return Layout(modes, 2 * levels)
        return Layout((*modes, channels), (*(level + 1 for level in 2 * levels), 0))
