"""The Takagi factorisation of a Hankel matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.compact import CompactMatrix
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.inputs import host_generator
from hankel_tl.errors import HankelValueError, as_integer
from hankel_tl.linalg.svd import truncated_svd
from hankel_tl.progress import Tick, progress

_DENSE_UP_TO = 1000


def takagi(matrix: Any, rank: int | None = None, *, verbose: bool = False) -> tuple[Array, Array]:
    """Factorise a square Hankel matrix as `U @ diag(d) @ U.T`.

    Parameters
    ----------
    matrix : HankelTensor of order 2, or a dense Hankel matrix
    rank : int, optional
        How many of the largest terms to find, from FFT products alone. By default, all that
        stand above rounding error.
    verbose : bool
        Show progress.

    Returns
    -------
    U : array of shape (n, rank)
        Orthonormal columns. They are real if the matrix is real and no term is negative.
    d : array of shape (rank,)
        The singular values, largest first. With a torch generator they are differentiable.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> H = htl.HankelTensor([1, 0, 1, 0, 1, 0, 1, 0, 1], order=4)
    >>> U, d = htl.takagi(H.associated_matrix())
    >>> U.shape, d.round(9)
    ((5, 2), array([3., 2.]))
    """
    if not isinstance(matrix, HankelTensor):
        matrix = HankelTensor.from_dense(matrix)
    if matrix.ndim != 2:
        raise HankelValueError(
            f"takagi takes a matrix, not order {matrix.ndim}. Pass H.associated_matrix()."
        )
    generator = host_generator(matrix, "takagi", real=False, differentiable=True)
    size = matrix.shape[0]
    if rank is not None and (rank := as_integer(rank, "rank")) > size:
        raise HankelValueError(f"rank must be at most the matrix's size, {size}, not {rank}.")
    compact = CompactMatrix(generator, matrix._layout, [0])
    rounding = (
        float(arrays.finfo(matrix.generator).eps) * (4 + size**0.5) + np.finfo(float).eps * size
    )
    with progress(verbose, "Takagi") as tick:
        vectors, values = (
            _terms(compact, rank, tick) if rank else _all_terms(compact, rounding, tick)
        )
    negative = values < -rounding * abs(values).max(initial=0)
    leading = vectors[abs(vectors).argmax(axis=0), np.arange(len(values))]
    vectors = vectors * np.where(leading.real < 0, -1, 1)
    if negative.any():
        vectors = vectors * np.where(negative, 1j, 1)
    with np.errstate(over="ignore"):
        u, d = vectors, abs(values) * compact.scale
    if arrays.needs_gradient(matrix.generator):
        from hankel_tl.core.svd_gradients import with_gradients

        u, d, _ = with_gradients(matrix.generator, compact, (u, d, u.T), vectors_too=False)
    u, d = (arrays.like(factor, matrix.generator) for factor in (u, d))
    return u, arrays.check_no_overflow(d, "A singular value")


def _all_terms(matrix: CompactMatrix, rounding: float, tick: Tick) -> tuple[np.ndarray, np.ndarray]:
    size = matrix.shape[0]
    rank = 16 if size > _DENSE_UP_TO else size
    while True:
        vectors, values = _terms(matrix, rank, tick)
        kept = abs(values) > rounding * abs(values[0])
        if not kept.all() or rank == size:
            return vectors[:, kept], values[kept]
        decaying = abs(values[-1] / values[0]) < 0.9**rank
        rank = 2 * rank if (decaying or rank < 64) and rank < 256 else size


def _terms(matrix: CompactMatrix, rank: int, tick: Tick) -> tuple[np.ndarray, np.ndarray]:
    """The leading columns and values. For a real matrix they are real, and the values signed."""
    found = truncated_svd(matrix, rank, tick=tick)
    return found.left.T, found.values
