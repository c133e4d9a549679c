"""Standard errors: the fit's response to noise, to first order, times the noise's covariance.

This is the sandwich formula J⁺ Σ J⁺ᴴ for the Jacobian J and the covariance Σ that `noise` finds. In
white noise it is the classical σ² (JᴴJ)⁻¹.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.linalg.projection import Projection
from hankel_tl.signal.fit.model import Model
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import Fit, linearised


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Held in coordinates in which white noise is white, so that nothing is squared that cancels.

    Noise enters twice: into each channel's own coefficients, and into the rates, which all share.
    """

    model: Model
    deviation: float | np.ndarray
    """Of the noise, in each real number."""
    inverse: np.ndarray
    """Of the columns' triangular factor, for each group."""
    coupling: np.ndarray
    """The part of the derivatives that the columns span."""
    response: np.ndarray
    """Of the parameters to the shared noise."""
    slopes: np.ndarray
    """The response of each channel's derivative columns to the shared noise."""
    own: np.ndarray
    """The covariance of a channel's own noise, which is to be scaled by `variances`."""
    variances: np.ndarray
    shared: np.ndarray
    """The covariance of the shared noise."""
    mixed: np.ndarray
    """The covariance of each channel's own noise with the shared noise."""

    @classmethod
    def of(cls, fit: Fit, noise: Noise) -> Uncertainty:
        """For channels that share their rates."""
        model, size, scale = fit.model, fit.model.size, fit.samples.scale
        with np.errstate(all="ignore"):
            response = _inverse(fit.linearised[0])
            covariance = np.nan_to_num(noise.seen_by(fit))
            # Groups are compared entry by entry, so the signs of their bases must agree.
            signs = np.exp(1j * np.angle(fit.triangle.diagonal(0, 1, 2)))
            root = (_root(covariance) * (signs.real if model.real else signs)[:, None])[:, None]
            slopes = model.slopes(fit.coefficients) @ response
            pulls = conjugate(root[:, :, size:]).mT @ fit.projection.jacobian(slopes)
            joint, variances = pulls, np.ones(pulls.shape[:2])
            if (mixing := noise.mixing) is not None:
                flat = pulls.reshape(len(mixing), pulls[0, 0].size)
                joint = (mixing @ (conjugate(mixing).T @ flat)).reshape(pulls.shape)
                variances = (abs(mixing) ** 2).sum(axis=1).reshape(variances.shape)
            return cls(
                model,
                scale * _deviation(model, fit.squares, fit.freedom),
                fit.inverse[:, :size, :size],
                fit.triangle[:, :size, size:],
                response / scale,
                slopes,
                covariance[:, :size, :size],
                variances,
                np.tensordot(conjugate(pulls), joint, ((0, 1, 2), (0, 1, 2))).real,
                root[:, :, :size] @ joint,
            )

    @classmethod
    def of_each(
        cls,
        model: Model,
        projection: Projection,
        covariance: np.ndarray,
        freedom: np.ndarray,
        scales: np.ndarray,
    ) -> Uncertainty:
        """For a batch of models, in which each group is one channel with its own rates.

        `covariance` is that of each one's noise in its orthonormal basis.
        """
        size, triangle = model.size, projection.triangle
        with np.errstate(all="ignore"):
            response = _inverse(linearised(model, projection, pooled=False)[0])[:, None]
            slopes = model.slopes(projection.coefficients) @ response
            pulls = projection.jacobian(slopes)
            joint = covariance[:, None, :, size:] @ pulls
            return cls(
                model,
                (scales * _deviation(model, projection.squares, freedom))[:, None, None],
                np.linalg.inv(triangle[:, :size, :size]),
                triangle[:, :size, size:].copy(),
                response / scales[:, None, None, None],
                slopes,
                covariance[:, :size, :size].copy(),
                np.ones((len(scales), 1)),
                (conjugate(pulls).mT @ joint[:, :, size:]).real,
                joint[:, :, :size].copy(),
            )

    def of_one(self, row: int) -> Uncertainty:
        """One channel's, out of a batch."""
        model, *parts = (getattr(self, field.name) for field in fields(self))
        return Uncertainty(model.with_rates(model.free[row]), *(part[[row]] for part in parts))

    def of_rates(self) -> np.ndarray:
        """Those of each rate's real and imaginary part, as one complex number: (models, terms)."""
        with np.errstate(all="ignore"):
            found = self._deviations((self.response @ self.shared * self.response).sum(axis=-1))
        (terms, directions), models = self.model.parameters, math.prod(found.shape[:-1])
        errors = np.zeros((models, len(self.model.paired), 2))
        errors[:, terms, (directions != 1).astype(int)] = found.reshape(models, len(terms))
        return errors.view(complex)[..., 0]

    def of_sums(self, rows: np.ndarray) -> np.ndarray:
        """Of the real part of each row's sum of the columns, with shape (rows, channels).

        `rows` is a transposed table of the model, or one for each channel.
        """
        size = self.model.size
        with np.errstate(all="ignore"):
            direct = rows[..., :size] @ self.inverse[:, None]
            shared = ((rows[..., size:] - direct @ self.coupling[:, None]) @ self.slopes).real
            own = (direct @ self.own[:, None] * conjugate(direct)).sum(axis=3).real
            through = ((shared @ self.shared + 2 * (direct @ self.mixed).real) * shared).sum(axis=3)
            total = own * self.variances[..., None] + through
            return self._deviations(total).reshape(self.variances.size, rows.shape[-2]).T

    def _deviations(self, variances: np.ndarray) -> np.ndarray:
        errors = np.sqrt(abs(variances)) * self.deviation
        return np.where(np.isnan(errors), np.inf, errors)


def _deviation(model: Model, squares: Any, freedom: Any) -> Any:
    numbers = freedom if model.real else 2 * freedom
    return np.where(numbers > 0, np.sqrt(np.divide(squares, numbers)), np.inf)[()]


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A parameter that changes nothing gets a huge response, and stops nothing."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        left, values, right = np.linalg.svd(matrix)
        return right.mT / np.maximum(values, 1e-100)[..., None, :] @ left.mT


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(abs(values))[:, None] @ conjugate(vectors).mT
