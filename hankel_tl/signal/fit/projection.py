"""The best coefficients for given rates: the linear half of variable projection.

One triangular factor of the columns and their derivatives, built from blocks of samples, gives
the coefficients, the cost and Kaufman's approximation of the Jacobian.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.decomposition.pencil import triangular_factor
from hankel_tl.signal.fit.model import Model
from hankel_tl.signal.fit.samples import Samples

_RIDGE = 1e-15
"""Keeps the factor invertible when a column lies wholly in a gap."""
_GRAM_FROM = 200_000

Reduction = tuple[np.ndarray, np.ndarray, float]
"""The factor R, the data in the basis Q, and the squared norm of the rest of the data."""


@dataclass(frozen=True, eq=False)
class Fit:
    samples: Samples
    model: Model
    coefficients: np.ndarray
    """Of shape (groups, channels, columns)."""
    squares: float
    """The weighted sum of squared residuals."""
    floor: float
    """The sum of squares that rounding could leave."""
    triangle: np.ndarray
    """R, for each group."""
    slack: np.ndarray
    """The part of the residual that the derivatives span, in the basis Q."""

    @property
    def rank(self) -> int:
        return self.model.rank

    @property
    def freedom(self) -> float:
        """The number of samples, less that of the parameters."""
        nonlinear = len(self.model.parameters[0]) / (1 if self.model.real else 2)
        return self.samples.count - self.coefficients.size - nonlinear

    @property
    def is_exact(self) -> bool:
        return self.squares <= self.floor

    @cached_property
    def values(self) -> np.ndarray:
        blocks = self.samples.blocks(self.model.size)
        tables = (self.model.table(rows, derivatives=False) for rows in blocks)
        return np.concatenate([self.coefficients @ table for table in tables], axis=2)

    @property
    def residual(self) -> np.ndarray:
        """Weighted, so with zeros in the gaps."""
        return self.samples.weighted(self.samples.data - self.values)

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.triangle)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """Of `slack`, with a last axis for the parameters."""
        size = self.model.size
        return self.triangle[:, None, size:, size:] @ self.model.slopes(self.coefficients)

    @cached_property
    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """The real triangular system whose solution is the Gauss-Newton step."""
        count = self.jacobian.shape[-1]
        both = np.concatenate([self.jacobian, self.slack[..., None]], axis=3).reshape(-1, count + 1)
        parts = [both] if self.model.real else [both.real, both.imag]
        triangle = triangular_factor(np.vstack([*parts, np.zeros((count, count + 1))]))
        return triangle[:count, :count], triangle[:count, count]


def project(samples: Samples, model: Model, near: Fit | None = None) -> Fit:
    """`near` is a fit with about the same rates, which saves work."""
    size, width = model.size, model.size + model.rank
    guess = np.zeros((*samples.data.shape[:2], size), samples.data.dtype)
    if samples.length * len(guess) * width**2 >= _GRAM_FROM:
        start = guess if near is None else near.coefficients
        for _ in range(2 if near is None or _condition(near.triangle) < 1e5 else 0):
            reduction = _by_gram(samples, model, start)
            if reduction is None or (condition := _condition(reduction[0])) > 1e5:
                break
            fit = _solved(samples, model, start, *reduction)
            if 1e-6 * condition**2 * _squared(reduction[1][:, :size]) <= fit.squares:
                return fit
            start = fit.coefficients  # the sum of squares was a difference of large numbers
    return _solved(samples, model, guess, *_by_reflections(samples, model))


def _solved(
    samples: Samples,
    model: Model,
    guess: np.ndarray,
    triangle: np.ndarray,
    projected: np.ndarray,
    rest: float,
) -> Fit:
    size = model.size
    own, slack = triangle[:, :size, :size], projected[:, size:].swapaxes(1, 2)
    coefficients = guess + np.linalg.solve(own, projected[:, :size]).swapaxes(1, 2)
    # Terms that cancel cannot be added up any more accurately than this.
    rounding = _squared(1e-16 * coefficients * np.linalg.norm(own, axis=1)[:, None])
    squares, floor = rest + _squared(slack) + rounding, samples.floor + 100 * rounding
    return Fit(samples, model, coefficients, squares, floor, triangle, slack)


def _by_reflections(samples: Samples, model: Model) -> Reduction:
    (groups, channels, _), width = samples.data.shape, model.size + model.rank
    triangle, rest = np.tile(_RIDGE * np.eye(width), (groups, 1, 1)), 0.0
    projected = np.zeros((groups, width, channels))
    for rows in samples.blocks(width):
        table, data = (
            np.concatenate([old.swapaxes(1, 2), samples.weighted(new, rows)], axis=2)
            for old, new in ((triangle, model.table(rows)), (projected, samples.data[..., rows]))
        )
        if channels <= width:  # Q is not needed, which halves the work
            both = triangular_factor(np.concatenate([table, data], axis=1).swapaxes(1, 2))
            triangle, projected = both[:, :width, :width], both[:, :width, width:]
            rest += _squared(both[:, width:])
        else:
            basis, triangle = np.linalg.qr(table.swapaxes(1, 2))
            projected = (data @ conjugate(basis)).swapaxes(1, 2)
            rest += _squared(data.swapaxes(1, 2) - basis @ projected)
    return triangle, projected, rest


def _by_gram(samples: Samples, model: Model, guess: np.ndarray) -> Reduction | None:
    """Of the residual of `guess`. Several times quicker, for columns far from dependent."""
    gram, overlaps, total = np.zeros(()), np.zeros(()), 0.0
    for rows in samples.blocks(model.size + model.rank):
        table = samples.weighted(model.table(rows), rows)
        residual = samples.weighted(samples.data[..., rows], rows) - guess @ table[:, : model.size]
        adjoint = conjugate(table)
        gram = gram + adjoint @ table.swapaxes(1, 2)
        overlaps, total = overlaps + adjoint @ residual.swapaxes(1, 2), total + _squared(residual)
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:
        return None
    projected = np.linalg.solve(lower, overlaps)
    return conjugate(lower).swapaxes(1, 2), projected, max(total - _squared(projected), 0)


def _condition(triangle: np.ndarray) -> float:
    """About the condition number, with columns of equal size."""
    return float(abs(np.linalg.inv(triangle / np.linalg.norm(triangle, axis=1)[:, None])).max())


def _squared(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
