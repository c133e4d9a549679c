"""Lanczos iterations on many small matrices at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hankel_tl.backends.arrays import conjugate

_TOLERANCE = 1e-9


def leading_subspaces(
    gram: Callable[[np.ndarray, np.ndarray], np.ndarray],
    count: int,
    size: int,
    rank: int,
    dtype: np.dtype,
) -> tuple[np.ndarray, np.ndarray]:
    """Leading left singular vectors, of shape (count, rank, size), and which have converged.

    `gram(x, which)` multiplies the rows of `x[i]` by A Aᴴ for the matrix `which[i]`. Each matrix
    is iterated from two starts, and has converged when they agree. They do not if a repeated
    value hides a copy, or if squaring has blurred a small one.
    """
    random, capacity = np.random.default_rng(0), min(size, 6 * rank + 60)
    found, done = np.zeros((count, rank, size), dtype), np.zeros(count, bool)
    basis, projection = np.empty((count, 2, 0, size), dtype), np.zeros((count, 2, 0, 0), dtype)
    which, x = np.arange(count), np.tile(random.standard_normal((2, size)), (count, 1, 1))
    while len(which) and (known := basis.shape[2]) < capacity:
        more = min(max(known // 3, rank + 6 - known, 4), capacity - known)
        basis = np.concatenate([basis, np.empty((len(which), 2, more, size), dtype)], axis=2)
        projection = np.pad(projection, [(0, 0), (0, 0), (0, more), (0, more)])
        for step in range(known, known + more):
            basis[:, :, step] = x / np.sqrt(np.vecdot(x, x).real)[..., None]
            x, rows = gram(basis[:, :, step], which), basis[:, :, : step + 1]
            projection[:, :, : step + 1, step] = _project_out(x, rows)
            x += 1e-30 * random.standard_normal(size)  # a way on from an invariant subspace
            _project_out(x, rows)
        squares, vectors = np.linalg.eigh(projection, UPLO="U")
        ritz = vectors[..., -rank:].swapaxes(-1, -2) @ basis
        first, second = ritz[:, 0], ritz[:, 1]
        apart = np.linalg.norm(first - first @ conjugate(second).swapaxes(1, 2) @ second, axis=2)
        sizes = np.sqrt(abs(squares[:, 0, -rank:]))
        agreed = (apart * sizes).max(axis=1) < _TOLERANCE * sizes[:, -1]
        agreed &= sizes[:, 0] > 1e-6 * sizes[:, -1]
        found[which[agreed]], done[which[agreed]] = first[agreed], True
        going = ~agreed & (sizes[:, 0] > 1e-6 * sizes[:, -1])
        which, x, basis, projection = (kept[going] for kept in (which, x, basis, projection))
    return found, done


def _project_out(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    overlaps = conjugate((rows @ conjugate(x)[..., None])[..., 0])
    x -= (overlaps[..., None, :] @ rows)[..., 0, :]
    return overlaps
