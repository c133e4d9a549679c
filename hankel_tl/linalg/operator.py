"""What the solvers see of a matrix, and what they return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Operator:
    """A matrix known by its products with a vector. Each product returns a fresh array."""

    shape: tuple[int, int]
    dtype: np.dtype
    times: Product
    transpose_times: Product | None = None
    """Nothing is conjugated. None says that the matrix equals its transpose."""
    squared_norm: float = np.inf
    """The squared Frobenius norm, or a bound above it."""
    border: Border | None = None
    """If it, or its transpose, is a symmetric matrix with one more row."""

    @property
    def is_symmetric(self) -> bool:
        return self.transpose_times is None

    @property
    def T(self) -> Operator:
        if self.transpose_times is None:
            return self
        rows, columns = self.shape
        return Operator(
            (columns, rows),
            self.dtype,
            self.transpose_times,
            self.times,
            self.squared_norm,
            self.border,
        )


class Border(NamedTuple):
    square: Operator
    row: np.ndarray
    """The first row. The symmetric matrix lies below it."""


class Triplets(NamedTuple):
    """The terms of `left.T @ diag(values) @ right`, largest first, with orthonormal rows.

    For a symmetric matrix `left` is `right`. The values of a real one then carry signs.
    """

    left: np.ndarray
    values: np.ndarray
    right: np.ndarray

    @property
    def T(self) -> Triplets:
        return Triplets(self.right, self.values, self.left)

    def select(self, which: slice | np.ndarray | list[int]) -> Triplets:
        left = self.left[which]
        return Triplets(
            left, self.values[which], left if self.right is self.left else self.right[which]
        )

    def as_svd(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `U`, `s` and `Vh`, as NumPy's SVD does."""
        negative = self.values < 0
        right = self.right * np.where(negative, -1, 1)[:, None] if negative.any() else self.right
        return self.left.T, abs(self.values), right
