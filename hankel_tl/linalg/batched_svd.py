"""The leading singular triplets of many matrices at once, in NumPy or torch.

This is block Golub-Kahan bidiagonalisation. Two orthonormal bases grow by turns, each by the
product of the other's newest vectors with the matrix or its transpose, and the SVD of the small
projected matrix gives the triplets. The matrix is never squared. Every new vector is
orthogonalised against the whole basis, by matrix products over the batch. A full basis is
restarted from its best vectors, and a matrix leaves the work once it has converged.

A block of b vectors sees at most b copies of a repeated value. Blocks of two therefore show
whether any value repeats, and only the matrices in which one does are done again with wider ones.

One large matrix on the host is quicker by `linalg.lanczos`, which needs fewer products.

G. Golub and W. Kahan, "Calculating the singular values and pseudo-inverse of a matrix",
SIAM J. Numer. Anal. B 2 (1965), 205-224.
K. Wu and H. Simon, "Thick-restart Lanczos method for large symmetric eigenvalue problems",
SIAM J. Matrix Anal. Appl. 22 (2000), 602-616.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, conjugate, namespace

MAX_RESTARTS = 200

_ROUNDING = 8
"""A residual within this many rounding units of the largest value is converged."""
_TIE = 30
"""Values within this many times the tolerance may hide a further copy."""

# Tuned on benchmarks/batches.py. A check is an SVD of each projection, and costs several steps.
_FIRST_CHECK, _FIRST_ROUGH_CHECK = 8, 5
"""The first check comes when the basis has this many vectors more than the rank."""
_SPARE_CAPACITY = 24

_MAX_PASSES = 3
"""Of Gram-Schmidt, after the first. Only a breakdown, where nothing is new, needs a second."""


class Matrices(Protocol):
    """A batch of matrices of one shape, each with a Frobenius norm of 1 or 0."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    @property
    def template(self) -> Array:
        """An array of their library, dtype and device."""

    @property
    def T(self) -> Matrices: ...

    def times(self, rows: Array) -> Array:
        """Each matrix times the conjugate of each of its rows: (batch, count, columns)."""

    def select(self, which: Array) -> Matrices: ...


class BatchTriplets(NamedTuple):
    """Truncated SVDs: each matrix ≈ `left.mT @ diag(values) @ right`, with orthonormal rows."""

    left: Array
    values: Array
    right: Array
    following: Array
    """The next singular value. It is a lower bound, which is exact if it ties with the last."""
    converged: Array

    @property
    def T(self) -> BatchTriplets:
        return self._replace(left=self.right, right=self.left)

    def leading(self, rank: int) -> BatchTriplets:
        if rank == self.values.shape[1]:
            return self
        kept = (part[:, :rank] for part in (self.left, self.values, self.right))
        return BatchTriplets(*kept, self.values[:, rank], self.converged)  # type: ignore[call-arg]


def leading_terms(
    matrices: Matrices, rank: int, tol: float = 0, noise_share: float = 0
) -> BatchTriplets:
    """Find singular triplets to a residual of `tol` times their values, or rounding.

    They may also reach `noise_share` times the next value, for a caller to whom that is noise.
    """
    _, rows, columns = matrices.shape
    if rows < columns:  # start on the short side, which has no null space
        return leading_terms(matrices.T, rank, tol, noise_share).T
    _check_size(matrices, rank)
    if columns <= 2 * rank + _FIRST_CHECK + 4:
        return _all_terms(matrices).leading(rank)
    terms = _Bases(matrices, rank, _random_rows(matrices, 2)).run(tol, noise_share)
    if rank > 1 and (again := _may_hide_a_copy(terms, tol)).any():
        rest = matrices.select(again)
        if columns <= 4 * (rank + 1):
            wide = _all_terms(rest).leading(rank)
        else:
            wide = _Bases(rest, rank, _random_rows(rest, rank + 1)).run(tol, noise_share)
        for field, found in zip(terms, wide):
            field[again] = found
    return terms


def approximate_terms(matrices: Matrices, start: Array | int, sweeps: int) -> BatchTriplets:
    """Subspace iteration, with no test of convergence: a term for each row of `start`.

    For a warm start, pass the `right` vectors of similar matrices. For a cold one, pass a count.
    """
    if isinstance(start, int):
        _check_size(matrices, start)
    right = _random_rows(matrices, start) if isinstance(start, int) else start
    xp = namespace(right)
    for _ in range(sweeps):
        left = xp.linalg.qr(matrices.times(right).mT)[0].mT
        right = matrices.T.times(left)
    basis, triangle = xp.linalg.qr(right.mT)
    u, values, vh = xp.linalg.svd(triangle.mT)
    return BatchTriplets(u.mT @ left, values, vh @ basis.mT, 0 * values[:, 0], values[:, 0] < 0)


def negligible(values: Array) -> Array:
    """The size below which a difference of these singular values may be rounding."""
    return _ROUNDING * arrays.eps(values) * values[:, :1]


def _check_size(matrices: Matrices, rank: int) -> None:
    limits.check_vectors(rank, max(matrices.shape[1:]), matrices.template.dtype.itemsize)


def _all_terms(matrices: Matrices) -> BatchTriplets:
    columns, template = matrices.shape[2], matrices.template
    xp = namespace(template)
    identity = xp.eye(columns, dtype=template.dtype, device=template.device)
    u, values, vh = xp.linalg.svd(matrices.times(identity[None]).mT, full_matrices=False)
    return BatchTriplets(u.mT, values, vh, 0 * values[:, 0], values[:, 0] >= 0)


def _random_rows(matrices: Matrices, count: int) -> Array:
    """Draw one start for all matrices, so that none depends on its place in the batch."""
    return arrays.fixed_noise((1, count, matrices.shape[2]), matrices.template)


def _may_hide_a_copy(terms: BatchTriplets, tol: float) -> Array:
    values, rounding = terms.values, negligible(terms.values)
    ties = values[:, :-1] - values[:, 1:] <= _TIE * (tol * values[:, 1:] + rounding)
    # A copy needs room in the Frobenius norm.
    room = 1 - (values**2).sum(-1)[:, None] + rounding >= values[:, 1:] ** 2 / 2
    return (ties & room & (values[:, 1:] > _TIE * rounding)).any(-1)


class _Bases:
    """Rows with `A @ right[:used].conj().T = left[:used].T @ projection[:used, :used]`.

    The right basis is one block ahead of the left.
    """

    def __init__(self, matrices: Matrices, rank: int, start: Array) -> None:
        (count, rows, columns), self.block = matrices.shape, start.shape[1]
        self.matrices, self.rank, self.used, self._draws = matrices, rank, 0, 0
        wanted = max(2 * rank + _SPARE_CAPACITY, rank + 4 * self.block)
        self.capacity = min(wanted, columns - self.block)
        xp, options = namespace(start), {"dtype": start.dtype, "device": start.device}
        self.left = xp.empty((count, self.capacity, rows), **options)
        self.right = xp.empty((count, self.capacity + self.block, columns), **options)
        self.projection = xp.zeros((count, self.capacity, self.capacity), **options)
        self._noise = arrays.fixed_noise((3 * rows,), start)
        self._noise_envelope = self._noise[2 * rows :] * (arrays.eps(start) / (4 * rows**0.5))
        self._append(self.right, xp.broadcast_to(start, (count, *start.shape[1:])), 0)

    def run(self, tol: float, noise_share: float) -> BatchTriplets:
        xp, rank = namespace(self.left), self.rank
        active = xp.arange(len(self.left), device=self.left.device)
        found, restarts = None, 0
        check = rank + (_FIRST_ROUGH_CHECK if noise_share else _FIRST_CHECK)
        while True:
            while self.used < check and self.used + self.block <= self.capacity:
                coupling = self._step()
            u, values, vh = xp.linalg.svd(self.projection[:, : self.used, : self.used])
            outside = coupling @ conjugate(u[:, -self.block :, : rank + 1])
            residuals = xp.linalg.vector_norm(outside, axis=1)
            # The norm of the next left vector's whole product is the closer bound.
            following = (values[:, rank] ** 2 + residuals[:, rank] ** 2) ** 0.5
            rounding = negligible(values + 1 / _ROUNDING)  # with that of the noise that is added
            allowed = tol * values[:, :rank] + noise_share * following[:, None]
            converged = (residuals[:, :rank] <= allowed + rounding).all(-1)
            is_full = self.used + self.block > self.capacity
            done = converged | (is_full and restarts == MAX_RESTARTS)
            if done.any():
                left, right = self._combined(u, vh, rank)
                terms = BatchTriplets(left, values[:, :rank], right, following, converged)
                if found is None:
                    found = terms._replace(converged=converged | False)
                else:
                    for field, new in zip(found, terms):
                        field[active[done]] = new[done]
                if done.all():
                    return found
                active, u, values, vh = (part[~done] for part in (active, u, values, vh))
                self._keep(~done)
            if is_full:
                self._restart(u, values, vh)
                restarts += 1
            check = self.used + self.used // 3

    def _step(self) -> Array:
        """Extend both bases by a block. Return the new right vectors' share in the products."""
        start, stop = self.used, self.used + self.block
        images = self.matrices.times(self.right[:, start:stop])
        self.projection[:, :stop, start:stop] = self._append(self.left, images, start).mT
        images = self.matrices.T.times(self.left[:, start:stop])
        self.used = stop
        return self._append(self.right, images, stop)[..., stop:].mT

    def _append(self, basis: Array, vectors: Array, count: int) -> Array:
        """Add what is new in `vectors` to `count` rows, and return their coordinates in them all.

        This is classical Gram-Schmidt, repeated until a pass leaves most of the vector.
        """
        xp, length = namespace(basis), basis.shape[2]
        shape = (len(basis), self.block, count + self.block)
        coordinates = xp.zeros(shape, dtype=basis.dtype, device=basis.device)
        if count:
            vectors, coordinates[..., :count] = _project_out(vectors, basis[:, :count])
        for j, stop in enumerate(range(count, count + self.block)):
            x = vectors[:, j : j + 1]
            if j:
                x, coordinates[:, j : j + 1, count:stop] = _project_out(x, basis[:, count:stop])
            x = x + self._restart_after_breakdown(length)
            for _ in range(_MAX_PASSES):
                x, removed = _project_out(x, basis[:, :stop])
                coordinates[:, j : j + 1, :stop] += removed
                size = _norms(x)
                if (size >= _norms(removed)).all():
                    break
            coordinates[:, j, stop : stop + 1] = size
            basis[:, stop] = x[:, 0] * (1 / size)
        return coordinates

    def _restart_after_breakdown(self, length: int) -> Array:
        """Noise at the level of rounding, which leads on from an invariant subspace.

        A shifted copy of earlier noise would not do, since a sparse Hankel matrix is a shift too.
        """
        self._draws = (self._draws + 1) % length
        return self._noise[self._draws : self._draws + length] * self._noise_envelope[:length]

    def _combined(self, u: Array, vh: Array, count: int) -> tuple[Array, Array]:
        used = self.used
        return u[..., :count].mT @ self.left[:, :used], vh[:, :count] @ self.right[:, :used]

    def _keep(self, which: Array) -> None:
        xp, kept = namespace(which), int(which.sum())
        self.matrices, self.projection = self.matrices.select(which), self.projection[which]
        rows, used = xp.nonzero(which)[0], self.used + self.block
        for basis in (self.left, self.right):  # in place, so that the unused rows are not copied
            basis[:kept, :used] = basis[rows, :used]
        self.left, self.right = self.left[:kept], self.right[:kept]

    def _restart(self, u: Array, values: Array, vh: Array) -> None:
        kept = self.rank + max((self.capacity - self.block - self.rank) // 3, 1)
        following = self.right[:, self.used : self.used + self.block] * 1
        self.left[:, :kept], self.right[:, :kept] = self._combined(u, vh, kept)
        self.right[:, kept : kept + self.block] = following
        diagonal = namespace(u).arange(kept, device=u.device)
        self.projection[:] = 0
        self.projection[:, diagonal, diagonal] = arrays.astype(values[:, :kept], u.dtype)
        self.used = kept


def _project_out(vectors: Array, rows: Array) -> tuple[Array, Array]:
    overlaps = conjugate(conjugate(vectors) @ rows.mT)
    return vectors - overlaps @ rows, overlaps


def _norms(rows: Array) -> Array:
    """The 2-norms of a batch of single rows, with the shape (batch, 1)."""
    return (conjugate(rows) @ rows.mT).real[:, 0] ** 0.5
