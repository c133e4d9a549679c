"""Standard errors: the fit's response to noise, to first order, times the noise's covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.signal.fit.model import Model
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import Fit


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Held in coordinates in which white noise is white, so that nothing is squared that cancels.

    Noise enters twice: into each channel's own coefficients, and into the rates, which all share.
    """

    model: Model
    deviation: float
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
        model, size, matrix = fit.model, fit.model.size, fit.linearised[0]
        parts = 1 if model.real else 2
        deviation = (fit.squares / fit.freedom / parts) ** 0.5 if fit.freedom > 0 else np.inf
        with np.errstate(all="ignore"):
            response = np.linalg.inv(matrix + 1e-100 * np.diag(abs(matrix.diagonal()) < 1e-100))
            # Groups are compared entry by entry, so the signs of their bases must agree.
            signs = np.exp(1j * np.angle(fit.triangle.diagonal(0, 1, 2)))
            covariance = np.nan_to_num(noise.seen_by(fit))
            values, vectors = np.linalg.eigh(covariance)
            root = vectors * np.sqrt(abs(values))[:, None] @ conjugate(vectors).swapaxes(1, 2)
            root = (root * (signs.real if model.real else signs)[:, None])[:, None]
            pulls = conjugate(root[:, :, size:]).swapaxes(2, 3) @ (fit.jacobian @ response)
            joint, variances = pulls, np.ones(pulls.shape[:2])
            if (mixing := noise.mixing) is not None:
                flat = pulls.reshape(len(mixing), pulls[0, 0].size)
                joint = (mixing @ (conjugate(mixing).T @ flat)).reshape(pulls.shape)
                variances = (abs(mixing) ** 2).sum(axis=1).reshape(variances.shape)
            return cls(
                model,
                deviation * fit.samples.scale,
                fit.inverse[:, :size, :size],
                fit.triangle[:, :size, size:],
                response / fit.samples.scale,
                model.slopes(fit.coefficients) @ response,
                covariance[:, :size, :size],
                variances,
                np.tensordot(conjugate(pulls), joint, ((0, 1, 2), (0, 1, 2))).real,
                root[:, :, :size] @ joint,
            )

    def of_rates(self) -> np.ndarray:
        """For each term, those of its real and its imaginary part, as one complex number."""
        with np.errstate(all="ignore"):
            found = self._deviations((self.response @ self.shared * self.response).sum(axis=1))
        (terms, directions), errors = self.model.parameters, np.zeros((len(self.model.rates), 2))
        errors[terms, (directions != 1).astype(int)] = found
        return errors.view(complex)[:, 0]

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
