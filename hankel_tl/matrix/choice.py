"""The one place that chooses how a truncated SVD is found, and falls back when a route is inexact.

| Route | Where | Wins for |
| --- | --- | --- |
| Gram matrix of a batch, by filters | `squared` | One short side: see `is_quicker_by_gram` |
| Gram matrix of one matrix | `triplets_of_one` | One short side, with weights or a mask |
| Dense SVD or `eigh` | `linalg.dense` | A small matrix, or a rank above a third of its size |
| Lanczos, bidiagonal | `linalg.lanczos` | One matrix with two long sides |
| Lanczos, tridiagonal | `linalg.lanczos` | The same if symmetric, at one product a step |
| Lanczos, bordered | `linalg.lanczos` | A symmetric matrix and one more row: an even length |
| Batched Lanczos | `linalg.batched_svd` | Many small matrices, or torch: `is_quicker_together` |
| Subspace sweeps | `approximate_terms`, `Eigenpairs.near` | A start, or a slightly changed matrix |

Squaring loses the small singular values, so every Gram route goes through `by_gram_if_accurate`.
The times here are rough, and only their ratios matter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from hankel_tl import limits
from hankel_tl.backends.arrays import Array, is_torch
from hankel_tl.linalg.dense import dense_triplets
from hankel_tl.linalg.gram import Eigenpairs
from hankel_tl.linalg.lanczos import leading_triplets
from hankel_tl.linalg.operator import Operator, Triplets
from hankel_tl.progress import Tick, silent

_ALONE_FROM = 20_000
"""From this many generator entries times the rank, a loop over the matrices is the quicker."""


def by_gram_if_accurate(
    pairs: Eigenpairs,
    rank: int,
    tol: float,
    by_gram: Callable[[], Sequence[Array]],
    otherwise: Callable[[Array], Sequence[Array]],
) -> Sequence[Array]:
    """Return the results of `by_gram`, except for the matrices whose terms squaring has blurred.

    `pairs` are the eigenpairs of a batch's Gram matrices. `otherwise` takes a mask of the blurred
    matrices, and gives their results without squaring. Each result has a row for each matrix.
    """
    blurred = ~pairs.is_accurate(rank, tol)
    if blurred.all():
        return otherwise(blurred)
    results = by_gram()
    if blurred.any():
        for whole, part in zip(results, otherwise(blurred)):
            whole[blurred] = part
    return results


def is_quicker_together(generators: Array, rank: int) -> bool:
    """Whether the batched solver beats a loop. Torch always takes it, to stay on its device."""
    if is_torch(generators):
        return True
    return len(generators) > 1 and generators[0].size * rank < _ALONE_FROM


def is_quicker_by_gram(
    shape: Sequence[int], window: Sequence[int], itemsize: int, rank: int, products: int = 0
) -> bool:
    """Whether the Gram route should cost less than Lanczos, or than `products` products.

    The size of the batch has no say, so that no answer depends on the others.
    """
    short, n_bytes = math.prod(window), math.prod(shape) * itemsize
    by_gram = _eigh_seconds(short, itemsize) + 2 * windows_seconds(shape, window, itemsize)
    return by_gram < (products or _lanczos_steps(rank)) * product_seconds(n_bytes)


def product_seconds(n_bytes: int) -> float:
    """Estimate the time of one matrix-vector product, for a generator of this size."""
    return 3e-5 + 2e-9 * n_bytes


def windows_seconds(shape: Sequence[int], window: Sequence[int], itemsize: int) -> float:
    """Estimate the time of forming the Gram matrix by `convolution.windows`."""
    matrix_bytes = math.prod(window) ** 2 * itemsize
    if not limits.fits(4 * matrix_bytes):
        return math.inf
    levels = sum(1 < w < n for n, w in zip(shape, window))
    return 2**levels * product_seconds(math.prod(shape) * itemsize) + 2e-9 * matrix_bytes


def _eigh_seconds(size: int, itemsize: int) -> float:
    return (1e-7 * size**2 + 6e-11 * size**3) * (itemsize / 8) ** 1.5


def _lanczos_steps(rank: int) -> int:
    return 4 * rank + 20


class Matrix(Protocol):
    """An operator that can also be formed, and knows what each way of using it costs."""

    @property
    def operator(self) -> Operator: ...

    @property
    def product_seconds(self) -> float: ...

    @property
    def gram_seconds(self) -> float: ...

    def dense(self) -> np.ndarray: ...

    def gram(self) -> np.ndarray:
        """`B @ B.conj().T`, where B is the matrix or, if that is tall, its transpose."""

    def combine(self, weights: np.ndarray) -> np.ndarray:
        """`weights @ B`."""


def triplets_of_one(matrix: Matrix, rank: int, tol: float = 0, tick: Tick = silent) -> Triplets:
    """The `rank` largest terms by the quickest accurate method. `tick` counts Lanczos steps."""
    operator = matrix.operator
    short, long = sorted(operator.shape)
    itemsize = operator.dtype.itemsize
    limits.check_vectors(rank, long, itemsize)
    if operator.squared_norm == 0:
        left, right = (np.eye(rank, size, dtype=operator.dtype) for size in operator.shape)
        return Triplets(left, np.zeros(rank), left if operator.is_symmetric else right)

    arithmetic = (itemsize / 8) ** 1.5
    by_eigh = _eigh_seconds(short, itemsize)
    by_dense = 2.5 * by_eigh + (1e-8 * short + 3e-10 * short**2) * long * arithmetic
    step = matrix.product_seconds + 6e-5 + 5e-10 * rank * long * arithmetic
    by_lanczos = _lanczos_steps(rank) * step if short > 3 * rank + 10 else np.inf
    by_gram = by_eigh + matrix.gram_seconds + rank * matrix.product_seconds + 2e-4
    if operator.is_symmetric:  # its two sides must stay the same vectors
        by_lanczos, by_dense, by_gram = by_lanczos / 2, by_eigh * arithmetic, np.inf
    if not limits.fits(short * long * itemsize):
        by_dense = np.inf

    def without_squaring(_: Array = None) -> Triplets:
        if by_dense <= by_lanczos:
            return dense_triplets(matrix.dense(), operator.is_symmetric).select(slice(rank))
        return leading_triplets(operator, rank, tol, tick)

    if by_gram >= min(by_dense, by_lanczos):
        return without_squaring()
    pairs = Eigenpairs.of(matrix.gram()[None])

    def from_pairs() -> Triplets:
        near, values = pairs.vectors[0].T[:rank].copy(), pairs.values(rank)[0][0]
        found = Triplets(near, values, matrix.combine(near.conj() / values[:, None]))
        return found if operator.shape[0] <= operator.shape[1] else found.T

    return Triplets(*by_gram_if_accurate(pairs, rank, tol, from_pairs, without_squaring))
