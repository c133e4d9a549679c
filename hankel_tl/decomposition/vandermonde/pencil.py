"""Poles from the shift invariance of a Hankel matrix's column space: TLS-ESPRIT.

The columns are sums of vectors (1, p, p², ...), and moving down one row multiplies each by its
pole p. So for any basis U of that space, U less its first row is U less its last times a matrix
whose eigenvalues are the poles.

R. Roy and T. Kailath, "ESPRIT: estimation of signal parameters via rotational invariance
techniques", IEEE Trans. Acoustics, Speech, and Signal Processing 37 (1989), 984-995.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from hankel_tl.linalg.dense import triangular_factor

HUGE = 1e150
"""Stands for infinity among poles. Its square does not overflow."""


def shift_poles(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The poles of a basis whose rows `after` lie one step past its rows `before`.

    Total least squares treats the two alike, so a pole at infinity is no special case.
    """
    rank = before.shape[1]
    if rank == 0:
        return np.zeros(0, complex)
    leading = np.linalg.svd(triangular_factor(np.hstack([before, after])))[2][:rank]
    top, bottom = scipy.linalg.eigvals(
        leading[:, rank:], leading[:, :rank], homogeneous_eigvals=True
    )
    finite = abs(bottom) > abs(top) / HUGE
    return np.where(finite, top / np.where(finite, bottom, 1), np.inf)


def conjugate_partners(poles: np.ndarray) -> np.ndarray:
    """Find the position of each pole's conjugate, in a set that is closed under conjugation."""
    points = np.where(np.isinf(poles), HUGE, poles)
    partners = np.arange(len(poles))
    distances = abs(points[:, None] - points.conj())
    paired = np.zeros(len(poles), bool)
    for pole in np.argsort(-abs(points.imag)):
        if not paired[pole]:
            other = np.where(paired, np.inf, distances[pole]).argmin()
            partners[[pole, other]], paired[[pole, other]] = (other, pole), True
    return partners
