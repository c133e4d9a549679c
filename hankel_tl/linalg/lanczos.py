"""Lanczos iterations for the leading singular triplets of one matrix.

A symmetric matrix, real or complex, is tridiagonalised at one product a step. Any other is
bidiagonalised at two. Neither squares the matrix, so a small singular value is right to the
rounding of the largest. A full basis is restarted from its best Ritz vectors. The sources are those
of `batched_svd`.

A symmetric matrix with one more row r needs only one product a step too. If the square part is
tridiagonalised starting from r, the whole projects to that tridiagonal matrix with the row |r| e₁
added. That is our own.
"""

from __future__ import annotations

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.errors import warn
from hankel_tl.linalg.basis import Basis, project_out
from hankel_tl.linalg.dense import dense_triplets
from hankel_tl.linalg.multiplicity import may_hide_a_copy, may_hide_a_value
from hankel_tl.linalg.operator import Border, Operator, Triplets
from hankel_tl.progress import Tick, silent

MAX_RESTARTS = 300
_CHECK_COST = 60
"""A check costs about so many entries of a step's vectors, for each entry of the projection."""
_BASIS_BYTES = 2**28
_EPS = float(np.finfo(float).eps)


def leading_triplets(matrix: Operator, rank: int, tol: float = 0, tick: Tick = silent) -> Triplets:
    """The `rank` largest terms, each with a residual below `tol` times its value, or rounding.

    Both sides of the matrix must exceed three times the rank.
    """
    if matrix.shape[0] < matrix.shape[1]:  # start on the short side, which has no null space
        return leading_triplets(matrix.T, rank, tol, tick).T
    random = np.random.default_rng(0)
    bordered = _Bordered(matrix.border, rank, tol, random).found(tick) if matrix.border else None
    # Its start is not random, so any value may have been missed.
    if bordered and not may_hide_a_value(matrix, bordered, bordered.values[-1], tol, random, tick):
        return bordered
    left, right = (np.empty((0, size), matrix.dtype) for size in matrix.shape)
    found = _Lanczos(matrix, rank, Triplets(left, np.empty(0), right), tol, random).run(tick)
    # One start sees one copy of a repeated value, so the rest of the space is searched as well.
    for _ in range(rank):
        if not may_hide_a_copy(matrix, found, tol, random, tick):
            break
        more = _Lanczos(matrix, rank, found, tol, random).run(tick)
        left, values = np.vstack([found.left, more.left]), np.append(found.values, more.values)
        right = left if matrix.is_symmetric else np.vstack([found.right, more.right])
        found = Triplets(left, values, right).select(np.argsort(-abs(values), kind="stable")[:rank])
    return found


def largest_value(matrix: Operator, restarts: int) -> float | None:
    """The 2-norm of a matrix with sides of at least 4, or None if it needs more restarts."""
    if matrix.shape[0] < matrix.shape[1]:
        matrix = matrix.T
    left, right = (np.empty((0, size), matrix.dtype) for size in matrix.shape)
    lanczos = _Lanczos(matrix, 1, Triplets(left, np.empty(0), right), 0, np.random.default_rng(0))
    found, error = lanczos.iterated(silent, restarts)
    return None if error else float(abs(found.values[0]))


class _Lanczos:
    """Bases with `A @ right.conj().T = left.T @ projection`, clear of the `locked` terms."""

    def __init__(
        self, matrix: Operator, rank: int, locked: Triplets, tol: float, random: np.random.Generator
    ) -> None:
        self.matrix, self.rank, self.tol, self.steps = matrix, rank, tol, 0
        affordable = _BASIS_BYTES // (sum(matrix.shape) * matrix.dtype.itemsize)
        wanted = min(self._wanted_steps(affordable), max(2 * affordable, 2 * rank, rank + 10))
        self.capacity = min(wanted, matrix.shape[1] - len(locked.values) - 1)
        # Orthogonality need only match the tolerance, and half of the digits are always enough.
        loss = min(max(10 * tol, 1e-13), 1e-8)
        self.right = Basis(self.capacity + 1, locked.right, loss, random)
        self.left = (
            self.right if matrix.is_symmetric else Basis(self.capacity, locked.left, loss, random)
        )
        dtype = matrix.dtype if matrix.is_symmetric else float
        self.projection = np.zeros((self.capacity, self.capacity + 1), dtype)
        self.scale = float(abs(locked.values).max(initial=0))
        self._start()

    def _wanted_steps(self, affordable: int) -> int:
        """A larger basis needs fewer restarts, but each of its steps and checks costs more."""
        most = min(5 * self.rank + 60, affordable, self.matrix.shape[1] // 30)
        return max(2 * self.rank + 20, most)

    def _start(self) -> None:
        self.least_steps = self.rank
        self.right.append_random()

    def run(self, tick: Tick) -> Triplets:
        found, error = self.iterated(tick, MAX_RESTARTS)
        if error:
            warn(
                "The singular values are too close for Lanczos iterations to separate, so they are "
                f"right only to {error:.0e} of the largest. A higher rank may reach a gap."
            )
        return found

    def iterated(self, tick: Tick, restarts: int) -> tuple[Triplets, float]:
        """The terms, and their residual over the largest value, or 0 if they have converged."""
        rank, pending = self.rank, self.rank
        for restarts_left in reversed(range(restarts)):
            while self.steps < self.capacity:
                self._advance(pending, tick)
                ritz, residuals = self._ritz()
                allowed = self.tol * abs(ritz.values[:rank]) + 4 * _EPS * self.scale
                if not (pending := rank - int((residuals[:rank] <= allowed).sum())):
                    return self._lifted(ritz.select(slice(rank))), 0.0
            if restarts_left:
                self._restart(ritz.select(slice(rank + (self.capacity - rank) // 3)))
        return self._lifted(ritz.select(slice(rank))), residuals[:rank].max() / self.scale

    def _advance(self, pending: int, tick: Tick) -> None:
        """Step on to the next check, given how many values had not converged at the last.

        A check factorises the projection, which should cost less than the steps between. Nor need
        it come before those values can have converged, which takes each a step or two.
        """
        balanced = 1 + _CHECK_COST * self.steps**2 // sum(self.matrix.shape)
        needed = min(2 * pending + 2, self.rank + 2)
        wanted = max(self.least_steps - self.steps, min(balanced, max(needed, self.steps // 8)))
        for _ in range(min(wanted, self.capacity - self.steps)):
            self._step()
            tick()

    def _step(self) -> None:
        j, projection, rows = self.steps, self.projection, self.right.rows
        image = self.matrix.times(conjugate(rows[j]))
        # Taking out the large, known parts first lets one pass over the basis suffice.
        if self.matrix.transpose_times is None:
            alpha = project_out(image, rows[-2:])[-1]
        else:
            if j:
                image -= projection[j - 1, j] * self.left.rows[-1]
            alpha = self.left.append(image, _EPS * self.scale)
            image = self.matrix.transpose_times(conjugate(self.left.rows[j]))
            image -= alpha * rows[j]
        scale = max(self.scale, abs(alpha))
        beta = self.right.append(image, _EPS * scale)
        projection[j, j], projection[j, j + 1] = alpha, beta
        self.scale, self.steps = max(scale, beta), j + 1

    def _ritz(self) -> tuple[Triplets, np.ndarray]:
        """The terms of the projection, and the residuals of their vectors."""
        square = self.projection[: self.steps, : self.steps]
        symmetric = self.matrix.is_symmetric
        ritz = dense_triplets(square + np.triu(square, 1).T if symmetric else square, symmetric)
        self.scale = max(self.scale, abs(ritz.values[0]))
        return ritz, abs(ritz.left[:, -1] * self.projection[self.steps - 1, self.steps])

    def _restart(self, ritz: Triplets) -> None:
        kept = len(ritz.values)
        coupling = ritz.left[:, -1].conj() * self.projection[self.steps - 1, self.steps]
        self.right.rotate(ritz.right)
        if self.left is not self.right:
            self.left.rotate(ritz.left)
        self.projection[:] = 0
        self.projection[:kept, : kept + 1] = np.column_stack([np.diag(ritz.values), coupling])
        self.steps = kept

    def _lifted(self, ritz: Triplets) -> Triplets:
        right = ritz.right @ self.right.rows[: self.steps]
        left = right if self.left is self.right else ritz.left @ self.left.rows
        return Triplets(left, ritz.values, right)


class _Bordered(_Lanczos):
    """Lanczos for a symmetric matrix below one more row. It cannot restart, so may give up."""

    def __init__(self, border: Border, rank: int, tol: float, random: np.random.Generator) -> None:
        self.row, none = border.row, np.empty((0, len(border.row)), border.row.dtype)
        super().__init__(border.square, rank, Triplets(none, np.empty(0), none), tol, random)

    def _wanted_steps(self, affordable: int) -> int:
        """Allow ample steps: giving up wastes them all, and values in noise take many."""
        return max(2 * self.rank + 20, min(10 * self.rank + 60, affordable))

    def _start(self) -> None:
        self.least_steps = self.rank + 1
        self.row_norm = self.right.append(self.row.copy(), 0)

    def found(self, tick: Tick) -> Triplets | None:
        rank, pending = self.rank, self.rank
        while self.steps < self.capacity:
            self._advance(pending, tick)
            steps = self.steps
            square = self.projection[:steps, :steps]
            whole = np.vstack([self.row_norm * np.eye(1, steps), square + np.triu(square, 1).T])
            # The last column is held back, because the residuals need it.
            ritz = dense_triplets(whole[:, :-1], False).select(slice(rank))
            onward = ritz.left[:, -1] * self.projection[steps - 1, steps]
            residuals = np.hypot(abs(ritz.left.conj() @ whole[:, -1]), abs(onward))
            allowed = self.tol * ritz.values + 4 * _EPS * ritz.values[0]
            if not (pending := rank - int((residuals <= allowed).sum())):
                left = np.empty((rank, len(self.row) + 1), self.row.dtype)
                left[:, 0] = ritz.left[:, 0]
                np.matmul(
                    np.ascontiguousarray(ritz.left[:, 1:]), self.right.rows[:steps], left[:, 1:]
                )
                return Triplets(left, ritz.values, ritz.right @ self.right.rows[: steps - 1])
        return None
