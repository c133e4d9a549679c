"""Standard errors of a fit, from its Jacobian and white noise of the residual's size."""

from __future__ import annotations

import numpy as np

from hankel_tl.decomposition.pencil import conjugate_partners, triangular_factor
from hankel_tl.decomposition.refine import Fit
from hankel_tl.signal.samples import Samples


def logarithmic_errors(fit: Fit, samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors of `log(pole)` and `log(coefficient)`, for real and imaginary part each.

    The two are returned as the real and imaginary part of one complex number.
    """
    rank, terms = fit.terms.count, fit.terms
    of_coefficients = np.full(fit.coefficients.shape, complex(np.inf, np.inf))
    freedom = int(samples.observed.sum()) - rank * (samples.data.shape[1] + 1)
    if rank == 0 or freedom <= 0:
        return of_coefficients[:, 0].copy(), of_coefficients
    partners = conjugate_partners(terms.poles) if samples.is_real else None

    def errors(response: np.ndarray) -> np.ndarray:
        """From the response of each parameter to each independent unit of noise."""
        total = (abs(response) ** 2).sum(axis=1)
        # Real noise moves a pole and its conjugate together, which favours one direction.
        skew = 0 if partners is None else (response * response[partners].conj()).sum(axis=1).real
        parts = np.sqrt(np.maximum([total + skew, total - skew], 0) / (2 * freedom)) * fit.cost
        return np.ascontiguousarray(np.where(np.isnan(parts), np.inf, parts).T).view(complex)[:, 0]

    with np.errstate(all="ignore"):
        of_bases = _inverse(triangular_factor(fit.jacobian))
        of_logs = of_bases / terms.bases[:, None]
        for group, triangle in zip(samples.problem().groups, fit.triangles):
            direct = _inverse(triangle[:rank, :rank])
            for channel in group.channels:
                own = fit.coefficients[:, channel]
                through_poles = -(direct @ triangle[:rank, rank:] * own) @ of_bases / own[:, None]
                through_poles += (terms.length - 1) * terms.mirrored[:, None] * of_logs
                of_coefficients[:, channel] = errors(
                    np.hstack([direct / own[:, None], through_poles])
                )
        return errors(of_logs), of_coefficients


def _inverse(triangle: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(triangle)
    except np.linalg.LinAlgError:  # the data do not determine some parameter
        return np.full(triangle.shape, np.nan)
