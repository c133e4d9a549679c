"""Standard errors: the fit's response to noise, to first order, times the noise's covariance.

This is the sandwich formula J⁺ Σ J⁺ᴴ for the Jacobian J and the covariance Σ that `noise` finds. In
white noise it is the classical σ² (JᴴJ)⁻¹.

Take the QR factorisation of `linalg.projection`, and write one channel's noise in its basis Q as
e₁, on the p columns, and e₂, on their r derivatives. The q real parameters of the rates solve
R₂₂ D δ = e₂ by least squares over all channels, where D turns δ into coefficients of the
derivatives. With T the triangular factor of that system, and P = R₂₂ D T⁻¹ for each channel,

    s = Re Σ Pᴴ e₂      is the shared noise, summed over the channels,
    δ = T⁻¹ s           is the error of the rates, and
    R₁₁⁻¹ (e₁ - R₁₂ D δ)  is that of a channel's coefficients.

So every error is linear in e₁ and s, whose covariances are all that must be kept.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.guards import TINY
from hankel_tl.linalg.dense import back_substituted
from hankel_tl.linalg.projection import Projection
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import Fit, linearised


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Held in coordinates in which white noise is white, so that nothing is squared that cancels.

    The shapes are for g groups of c channels. In a batch, each group has rates of its own, so
    `deviation`, `response` and `shared` gain the leading axes (g, 1).
    """

    model: ExponentialModel
    deviation: float | np.ndarray
    """Of the noise, in each real number."""
    inverse: np.ndarray
    """R₁₁⁻¹, of shape (g, p, p)."""
    coupling: np.ndarray
    """R₁₂, of shape (g, p, r)."""
    response: np.ndarray
    """T⁻¹, of shape (q, q), in the data's units."""
    slopes: np.ndarray
    """D T⁻¹, of shape (g, c, r, q)."""
    own: np.ndarray
    """The covariance of e₁, of shape (g, p, p), which is to be scaled by `variances`."""
    variances: np.ndarray
    """Of each channel's noise, relative to their mean, with shape (g, c)."""
    shared: np.ndarray
    """The covariance of s, of shape (q, q)."""
    mixed: np.ndarray
    """The covariance of e₁ with s, of shape (g, c, p, q)."""

    @classmethod
    def of(cls, fit: Fit, noise: Noise) -> Uncertainty:
        """Estimate the uncertainty of a fit whose channels share their rates."""
        model, size, scale = fit.model, fit.model.size, fit.samples.scale
        with np.errstate(all="ignore"):
            response = _inverse(fit.linearised[0])
            slopes = model.slopes(fit.coefficients) @ response
            covariance = np.nan_to_num(noise.seen_by(fit))
            # (e₁, e₂) is `root` times white noise. Groups are compared entry by entry, so the
            # signs of their bases must agree.
            signs = np.exp(1j * np.angle(fit.triangle.diagonal(0, 1, 2)))
            root = (_root(covariance) * (signs.real if model.real else signs)[:, None])[:, None]
            # What each channel's white noise adds to s, and its covariance with all of s.
            pulls = conjugate(root[:, :, size:]).mT @ fit.projection.jacobian(slopes)
            with_shared, variances = _across_channels(pulls, noise.mixing)
            return cls(
                model=model,
                deviation=scale * _deviation(model, fit.squares, fit.freedom),
                inverse=fit.inverse[:, :size, :size],
                coupling=fit.triangle[:, :size, size:],
                response=response / scale,
                slopes=slopes,
                own=covariance[:, :size, :size],
                variances=variances,
                shared=np.tensordot(conjugate(pulls), with_shared, ((0, 1, 2), (0, 1, 2))).real,
                mixed=root[:, :, :size] @ with_shared,
            )

    @classmethod
    def of_each(
        cls,
        model: ExponentialModel,
        projection: Projection,
        covariance: np.ndarray,
        freedom: np.ndarray,
        scales: np.ndarray,
    ) -> Uncertainty:
        """Estimate the uncertainty of a batch, in which each channel has its own rates.

        `covariance` is that of each one's noise in its orthonormal basis.
        """
        size, triangle = model.size, projection.triangle
        with np.errstate(all="ignore"):
            response = _inverse(linearised(model, projection, pooled=False)[0])[:, None]
            slopes = model.slopes(projection.coefficients) @ response
            pulls = projection.jacobian(slopes)  # P
            with_shared = covariance[:, None, :, size:] @ pulls  # the covariance of (e₁, e₂) with s
            return cls(
                model=model,
                deviation=(scales * _deviation(model, projection.squares, freedom))[:, None, None],
                inverse=back_substituted(triangle[:, :size, :size]),
                coupling=triangle[:, :size, size:].copy(),
                response=response / scales[:, None, None, None],
                slopes=slopes,
                own=covariance[:, :size, :size].copy(),
                variances=np.ones((len(scales), 1)),
                shared=(conjugate(pulls).mT @ with_shared[:, :, size:]).real,
                mixed=with_shared[:, :, :size].copy(),
            )

    def of_one(self, row: int) -> Uncertainty:
        """One channel's, out of a batch."""
        model, *parts = (getattr(self, field.name) for field in fields(self))
        return Uncertainty(model.with_rates(model.free[row]), *(part[[row]] for part in parts))

    def of_rates(self) -> np.ndarray:
        """The rates' standard errors, as real and imaginary parts, of shape (models, terms)."""
        with np.errstate(all="ignore"):
            found = self._deviations((self.response @ self.shared * self.response).sum(axis=-1))
        (terms, directions), models = self.model.parameters, math.prod(found.shape[:-1])
        errors = np.zeros((models, len(self.model.paired), 2))
        errors[:, terms, (directions != 1).astype(int)] = found.reshape(models, len(terms))
        return errors.view(complex)[..., 0]

    def of_sums(self, rows: np.ndarray) -> np.ndarray:
        """Standard errors of Re(row · coefficients), with the shape (rows, channels).

        `rows` is a transposed table of the model, or one for each channel.
        """
        size = self.model.size
        with np.errstate(all="ignore"):
            # The error of a sum is `direct` times e₁, plus `shared` times s.
            direct = rows[..., :size] @ self.inverse[:, None]
            shared = ((rows[..., size:] - direct @ self.coupling[:, None]) @ self.slopes).real
            own = (direct @ self.own[:, None] * conjugate(direct)).sum(axis=3).real
            through = ((shared @ self.shared + 2 * (direct @ self.mixed).real) * shared).sum(axis=3)
            total = own * self.variances[..., None] + through
            return self._deviations(total).reshape(self.variances.size, rows.shape[-2]).T

    def _deviations(self, variances: np.ndarray) -> np.ndarray:
        errors = np.sqrt(abs(variances)) * self.deviation
        return np.where(np.isnan(errors), np.inf, errors)


def _across_channels(pulls: np.ndarray, mixing: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The channels' covariance, given by its root, times `pulls`; and its diagonal."""
    if mixing is None:
        return pulls, np.ones(pulls.shape[:2])
    flat = pulls.reshape(len(mixing), pulls[0, 0].size)
    product = (mixing @ (conjugate(mixing).T @ flat)).reshape(pulls.shape)
    return product, (abs(mixing) ** 2).sum(axis=1).reshape(pulls.shape[:2])


def _deviation(model: ExponentialModel, squares: Any, freedom: Any) -> Any:
    numbers = freedom if model.real else 2 * freedom
    return np.where(numbers > 0, np.sqrt(np.divide(squares, numbers)), np.inf)[()]


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """A parameter that changes nothing gets a huge response, and stops nothing."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        left, values, right = np.linalg.svd(matrix)
        return right.mT / np.maximum(values, TINY)[..., None, :] @ left.mT


def _root(covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(abs(values))[:, None] @ conjugate(vectors).mT
