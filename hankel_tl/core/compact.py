"""The leading singular triplets of an unfolding, from FFT products alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from hankel_tl.backends import arrays
from hankel_tl.backends.blas import one_blas_thread
from hankel_tl.convolution.multilevel import GridCorrelator
from hankel_tl.core.expansion import expand
from hankel_tl.core.layout import Layout
from hankel_tl.limits import check_size
from hankel_tl.linalg.lanczos import leading_eigenpairs, orthonormal
from hankel_tl.progress import Tick, silent

Triplets = tuple[np.ndarray, np.ndarray, np.ndarray]

_DENSE_WORK = 2**19


class CompactMatrix:
    """An unfolding with its repeated rows and columns merged, in double precision on the host.

    Scaling each by the root of its multiplicity keeps the singular values. The matrix is also
    divided by `scale`, so that squaring it cannot overflow.
    """

    def __init__(self, generator: arrays.Array, layout: Layout, rows: Sequence[int]) -> None:
        values = arrays.on_host(generator)
        arrays.check_finite(values, "The generator")
        columns = [mode for mode in range(len(layout.shape)) if mode not in rows]
        self.row_weights, self.column_weights = (
            np.sqrt(layout.multiplicities(modes)) for modes in (rows, columns)
        )
        peak = float(abs(values).max())
        self.is_zero = peak == 0
        self.scale = (peak or 1.0) * float(self.row_weights.max() * self.column_weights.max())
        self._values = values / (peak or 1.0) / (self.row_weights.max() * self.column_weights.max())
        self.shape = (self.row_weights.size, self.column_weights.size)
        self.dtype, self._layout = values.dtype, layout
        self._forward = GridCorrelator(self._values, self.column_weights.shape)
        self._backward = GridCorrelator(self._values, self.row_weights.shape)
        if self.row_weights.shape == self.column_weights.shape:
            self._backward = self._forward

    def times(self, x: np.ndarray) -> np.ndarray:
        """The matrix times each row of `x`."""
        return _product(self._forward, x, self.column_weights, self.row_weights)

    def adjoint_times(self, y: np.ndarray) -> np.ndarray:
        """The conjugate transpose times each row of `y`."""
        product = _product(
            self._backward, arrays.conjugate(y), self.row_weights, self.column_weights
        )
        return arrays.conjugate(product)

    def dense(self) -> np.ndarray:
        spans, levels = (*self.row_weights.shape, *self.column_weights.shape), self._values.ndim
        check_size(
            math.prod(spans) * self.dtype.itemsize,
            f"Factorising a {self.shape[0]} by {self.shape[1]} matrix to this rank",
            "Ask for a lower rank",
        )
        layout = Layout(spans, (*range(levels), *range(levels)))
        matrix = expand(self._values, layout, layout.dense).reshape(self.shape)
        return self.row_weights.reshape(-1, 1) * matrix * self.column_weights.reshape(-1)

    def leaves_room(self, singular_values: np.ndarray) -> bool:
        """Whether the Frobenius norm allows for another singular value above the least of these."""
        squares = singular_values**2
        energy = (self._layout.multiplicities() * abs(self._values) ** 2).sum()
        return bool(energy * (1 + 1e-12) - squares.sum() > squares.min())

    def is_small(self, rank: int) -> bool:
        """Whether a dense factorisation is quicker than Lanczos iterations for this rank."""
        short, long = sorted(self.shape)
        return short * short * long <= _DENSE_WORK or short <= 3 * rank + 10

    def svd(self, rank: int, tick: Tick = silent, tol: float = 0) -> Triplets:
        """The leading `U`, `s` and `Vh`. `tick` is called once for each Lanczos step."""
        if self.is_small(rank):
            u, s, vh = np.linalg.svd(self.dense(), full_matrices=False)
            return u[:, :rank], s[:rank] * self.scale, vh[:rank]
        return self._by_lanczos(rank, tick, tol)

    @one_blas_thread()
    def _by_lanczos(self, rank: int, tick: Tick, tol: float) -> Triplets:
        wide = self.shape[0] <= self.shape[1]
        out, back = (self.adjoint_times, self.times) if wide else (self.times, self.adjoint_times)

        def gram(x: np.ndarray) -> np.ndarray:
            tick()
            return back(out(x))

        check_basis(max(self.shape), rank, self.dtype)
        if self.is_zero:
            u, v = (np.eye(size, rank, dtype=self.dtype) for size in self.shape)
            return u, np.zeros(rank), v.T
        _, basis = leading_eigenpairs(
            gram,
            min(self.shape),
            self.dtype,
            rank,
            tol,
            leaves_room=lambda squares: self.leaves_room(abs(squares) ** 0.5),
        )
        # Squaring blurs the small singular values; a step on the matrix itself restores them.
        far = orthonormal(out(basis.T).T)
        near, s, rotation = scipy.linalg.svd(back(far.T).T, full_matrices=False, check_finite=False)
        far = far @ rotation.conj().T
        u, v = (near, far) if wide else (far, near)
        return u, s * self.scale, v.conj().T


def _product(
    along: GridCorrelator, x: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    batch = x.shape[:-1]
    return (along.unchecked(x.reshape(*batch, *before.shape) * before) * after).reshape(*batch, -1)


def check_basis(size: int, rank: int, dtype: np.dtype) -> None:
    check_size(
        size * rank * dtype.itemsize,
        f"{rank} singular vectors of length {size}",
        "Ask for a lower rank",
    )
