"""Factorising a matrix that is small enough to form."""

from __future__ import annotations

import numpy as np

from hankel_tl.linalg.operator import Triplets


def dense_triplets(matrix: np.ndarray, symmetric: bool) -> Triplets:
    """All the terms. Those of a symmetric matrix are its Takagi factors."""
    if not symmetric:
        tall = len(matrix) >= matrix.shape[1]  # LAPACK is the quicker this way up
        u, s, vh = _svd(matrix if tall else matrix.T)
        return Triplets(u.T, s, vh) if tall else Triplets(vh, s, u.T)
    if matrix.dtype.kind == "f":
        values, vectors = np.linalg.eigh(matrix)
        return Triplets(rows := vectors.T, values, rows).select(np.argsort(-abs(values)))
    # On real and imaginary parts, x -> A conj(x) is symmetric, with the eigenvalues +d and -d.
    # Its eigenvectors are Takagi vectors even where d repeats.
    size, real, imaginary = len(matrix), matrix.real, matrix.imag
    values, vectors = np.linalg.eigh(np.block([[real, imaginary], [imaginary, -real]]))
    values, vectors = values[: size - 1 : -1], vectors[:, : size - 1 : -1]
    # Where d is zero, both x and ix may have been found.
    basis, triangle = np.linalg.qr(vectors[:size] + 1j * vectors[size:])
    rows = (basis * np.where(triangle.diagonal().real < 0, -1, 1)).T
    return Triplets(rows, abs(values), rows)


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on some clustered spectra
        import scipy.linalg

        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
