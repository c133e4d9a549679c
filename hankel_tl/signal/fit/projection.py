"""The best coefficients for given rates, in channels that share them: see `linalg.projection`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hankel_tl.linalg.dense import triangular_factor
from hankel_tl.linalg.projection import Projection, by_reflections, solved
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.samples import Samples

RIDGE = 1e-15
"""Keeps the factor invertible when a column lies wholly in a gap."""


@dataclass(frozen=True, eq=False)
class Fit:
    samples: Samples
    model: ExponentialModel
    projection: Projection
    """With a problem for each group of channels."""
    squares: float
    """The weighted sum of squared residuals."""
    floor: float
    """The sum of squares that rounding could leave."""

    @property
    def coefficients(self) -> np.ndarray:
        """The columns' coefficients, of shape (groups, channels, columns)."""
        return self.projection.coefficients

    @property
    def triangle(self) -> np.ndarray:
        return self.projection.triangle

    @property
    def rank(self) -> int:
        return self.model.rank

    @property
    def freedom(self) -> float:
        """The number of samples, less that of the parameters."""
        return self.samples.count - self.coefficients.size - self.model.rate_freedom

    @property
    def is_exact(self) -> bool:
        return self.squares <= self.floor

    @cached_property
    def values(self) -> np.ndarray:
        return self.model.values(self.coefficients, self.samples.blocks(self.model.size))

    @property
    def residual(self) -> np.ndarray:
        """The weighted residual, which is zero in the gaps."""
        return self.samples.weighted(self.samples.data - self.values)

    @cached_property
    def inverse(self) -> np.ndarray:
        return np.linalg.inv(self.triangle)

    @cached_property
    def linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """The real triangular system whose solution is the Gauss-Newton step."""
        system = linearised(self.model, self.projection, pooled=True)
        return system[0][0], system[1][0]


def linearised(
    model: ExponentialModel, projection: Projection, pooled: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss-Newton systems in real parameters: one for each group, or one `pooled` for all."""
    jacobian = projection.jacobian(model.slopes(projection.coefficients))
    groups, channels, rank, count = jacobian.shape
    both = np.concatenate([jacobian, projection.slack[..., None]], axis=3)
    problems = 1 if pooled else groups
    both = both.reshape(problems, groups // problems * channels * rank, count + 1)
    if not model.real:
        both = np.concatenate([both.real, both.imag], axis=1)
    if both.shape[1] != count:  # a square system is as small as it can be
        both = triangular_factor(both)[:, :count]
    return both[..., :count], both[..., count]


def project(samples: Samples, model: ExponentialModel) -> Fit:
    """The best coefficients for the model's rates."""
    parts = (
        (samples.weighted(model.table(rows), rows), samples.weighted(samples.data[..., rows], rows))
        for rows in samples.blocks(model.size + model.rank)
    )
    projection = solved(by_reflections(parts, RIDGE), model.size)
    rounding = float(cancellation_error(projection).sum())
    squares = float(projection.squares.sum()) + rounding
    return Fit(samples, model, projection, squares, samples.floor + 100 * rounding)


def cancellation_error(projection: Projection) -> np.ndarray:
    """The squared error with which terms of these sizes can be added up, for each group."""
    columns = projection.triangle[:, :, : projection.coefficients.shape[-1]].mT
    sizes = abs(projection.coefficients) ** 2 * np.vecdot(columns, columns).real[:, None]
    return 1e-32 * sizes.sum(axis=(1, 2))  # the square of the rounding unit
