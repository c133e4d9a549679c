"""The trajectory matrix: from data to its leading terms, and from terms back to data.

Its columns are the data's windows. Averaging a sum of its terms over the entries that stand for
one sample gives the nearest data, in the Frobenius norm.

Noise adds to every singular value, so the kept terms are too large. Damped rank reduction scales
each by 1 - (σ_next / σ)⁴.

N. Golyandina, V. Nekrutkin and A. Zhigljavsky, Analysis of Time Series Structure: SSA and Related
Techniques, Chapman & Hall/CRC (2001).
W. Huang, R. Wang, Y. Chen, H. Li and S. Gan, "Damped multichannel singular spectrum analysis for
3D random noise attenuation", Geophysics 81 (2016), V261-V270.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hankel_tl.convolution.multilevel import sum_of_convolutions
from hankel_tl.core.layout import Layout
from hankel_tl.errors import HankelValueError, as_integer
from hankel_tl.linalg.batched_svd import BatchTriplets
from hankel_tl.linalg.gram import TOLERANCE, Eigenpairs
from hankel_tl.linalg.operator import Triplets
from hankel_tl.matrix.compact import CompactMatrix
from hankel_tl.matrix.squared import GramForm
from hankel_tl.matrix.stack import HankelStack
from hankel_tl.progress import Tick
from hankel_tl.signal.records.record import Frame

_DAMPING_POWER = 4


def shrunk(values: np.ndarray, following: np.ndarray | float) -> np.ndarray:
    """Singular values, along the last axis, less their share of noise. They may carry signs."""
    sizes, noise = abs(values), np.asarray(following)[..., None]
    ratios = np.divide(noise, sizes, out=np.ones(sizes.shape), where=sizes > noise)
    return values * (1 - ratios**_DAMPING_POWER)


def filtered(
    squared: GramForm, problems: np.ndarray, pairs: Eigenpairs, rank: int, noise: np.ndarray
) -> np.ndarray:
    """Each problem's leading terms, `shrunk` for noise of this singular value, and averaged."""
    values = pairs.values(rank)[0]
    gains = shrunk(values, noise) / np.where(values > 0, values, 1)
    return squared.averaged(problems, pairs.projector(rank, gains[:, None]))


@dataclass(frozen=True)
class Trajectory:
    """The delay matrix of `(channels, *lengths)` data, with the channels side by side."""

    channels: int
    window: tuple[int, ...]
    positions: tuple[int, ...]

    @classmethod
    def of(cls, frame: Frame, window: Any, channels: int) -> Trajectory:
        rows = tuple(n // 2 + 1 for n in frame.lengths) if window is None else frame.window(window)
        return cls(channels, rows, tuple(n - w + 1 for n, w in zip(frame.lengths, rows)))

    @property
    def max_rank(self) -> int:
        return min(math.prod(self.window), self.channels * math.prod(self.positions))

    def checked_rank(self, rank: Any) -> int:
        if (rank := as_integer(rank, "rank")) > self.max_rank:
            message = (
                f"rank {rank} is too high: this signal and window allow at most {self.max_rank}."
            )
            if self.channels > 1 and self.max_rank == math.prod(self.window):
                message += (
                    f" A window that spans the {self.channels} channels allows more: embed their "
                    "axis too, and give the window its whole length there."
                )
            raise HankelValueError(message)
        return rank

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each sample of one channel stands in the matrix."""
        return self._layout(1).multiplicities()

    def matrix(self, data: np.ndarray, columns: np.ndarray | None = None) -> CompactMatrix:
        """Build the delay matrix. Columns outside the mask `columns` count as zero."""
        generator, rows = data[0] if self.channels == 1 else data, range(len(self.window))
        return CompactMatrix(generator, self._layout(self.channels), rows, columns)

    def leading_terms(self, data: np.ndarray, rank: int, tick: Tick) -> Triplets:
        return self.matrix(data).svd(rank, tick, TOLERANCE)

    def stack(self, problems: np.ndarray) -> HankelStack:
        """The matrices of data of shape (batch, channels, *lengths)."""
        layout, rows = self._layout(self.channels), range(len(self.window))
        return HankelStack.of(problems.reshape(-1, *layout.generator_shape), layout, rows)

    def squared(self, rank: int, like: np.ndarray, products: int = 0) -> GramForm | None:
        """The matrices' other form, if it is quicker than Lanczos or than so many products."""
        rows = range(len(self.window))
        return GramForm.if_quicker(self._layout(self.channels), rows, rank, like, products)

    def averaged_stack(
        self, stack: HankelStack, terms: BatchTriplets, values: np.ndarray
    ) -> np.ndarray:
        """`averaged` for the terms of a stack, with these singular values."""
        sums = stack.entry_sums(terms.left * (values * stack.norms)[..., None], terms.right)
        return sums.reshape(len(sums), self.channels, *self.counts.shape) / self.counts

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
