"""Singular values and vectors from the Gram matrix A Aᴴ, for a batch in NumPy or torch.

Squaring blurs every eigenvalue by the rounding of the largest. A singular value σ and its vectors
thus lose σ₁/σ times as much as in an SVD. So these are found in double precision, and
`is_accurate` says where that is enough.
"""

from __future__ import annotations

from typing import NamedTuple

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, conjugate, namespace

TOLERANCE = 1e-9
"""For results that are averaged back into data."""
_FAINTEST, _FAINTEST_AT_ROUNDING = 1e-8, 1e-4
"""The least share of the largest eigenvalue that a kept one may have. The first leaves errors of
1e-12 σ₁. The second leaves 1e-14 σ₁, for a caller with no tolerance."""
_LEAST_TOLERANCE = 1e-12


class Eigenpairs(NamedTuple):
    squares: Array
    """Of shape (batch, size), largest first."""
    vectors: Array
    """As columns."""

    @classmethod
    def of(cls, gram: Array) -> Eigenpairs:
        xp = namespace(gram)
        squares, vectors = xp.linalg.eigh(gram)
        squares = xp.where(squares > 0, squares, 0.0)
        return cls(xp.flip(squares, axis=-1), arrays.copy(xp.flip(vectors, axis=-1)))

    @classmethod
    def near(cls, gram: Array, start: Array) -> Eigenpairs:
        """The leading pairs, roughly, by a sweep of subspace iteration from these columns."""
        basis = namespace(gram).linalg.qr(gram @ start)[0]
        inner = cls.of(conjugate(basis).mT @ gram @ basis)
        return cls(inner.squares, basis @ inner.vectors)

    def select(self, rows: slice) -> Eigenpairs:
        return Eigenpairs(self.squares[rows], self.vectors[rows])

    @property
    def blur(self) -> Array:
        """How far rounding may have moved each of the squares, with the shape (batch, 1)."""
        return 8 * arrays.eps(self.squares) * self.squares[:, :1]

    def is_accurate(self, rank: int, tol: float) -> Array:
        """Whether squaring leaves each matrix's `rank` leading terms right to `tol`."""
        least = _FAINTEST if tol >= _LEAST_TOLERANCE else _FAINTEST_AT_ROUNDING
        return self.squares[:, rank - 1] > least * self.squares[:, 0]

    def values(self, rank: int) -> tuple[Array, Array]:
        """The kept singular values, and the next. A tie that the blur may hide shows as one."""
        kept = self.squares[:, :rank] ** 0.5
        if rank == self.squares.shape[1]:
            return kept, 0 * kept[:, 0]
        is_tied = self.squares[:, rank - 1] - self.squares[:, rank] <= self.blur[:, 0]
        return kept, namespace(kept).where(is_tied, kept[:, -1], self.squares[:, rank] ** 0.5)

    def projector(self, rank: int, gains: Array | float = 1.0) -> Array:
        """Return V diag(gains) Vᴴ for the leading vectors V. `gains` is (batch, 1, rank)."""
        kept = self.vectors[..., :rank]
        return (kept * gains) @ conjugate(kept).mT

    def gradient_of_projector(self, rank: int, cotangent: Array, tie: Array) -> Array:
        """Carry a Hermitian cotangent of the projector on `rank` vectors back to the Gram matrix.

        Only turns between a kept and a dropped vector change the projector, so kept values may be
        equal. Singular values that are within `tie` across the cut pass nothing.
        """
        kept, dropped = self.vectors[..., :rank], self.vectors[..., rank:]
        above, below = self.squares[:, None, :rank], self.squares[:, rank:, None]
        xp, gaps = namespace(kept), above - below
        is_apart = (above**0.5 - below**0.5 > tie[..., None]) & (gaps > self.blur[..., None])
        turns = conjugate(dropped).mT @ (cotangent @ kept) / xp.where(is_apart, gaps, xp.inf)
        half = dropped @ turns @ conjugate(kept).mT
        return half + conjugate(half).mT

    def resolvent(self, kept: Array, rows: Array) -> Array:
        """Multiply row i by about the inverse of σᵢ² - R Rᴴ, where R is A less its `kept` terms.

        `kept` is a mask of shape (batch, rank). The map is positive definite on the whole space,
        as a preconditioner must be, even where the blur has mixed kept and dropped vectors.
        """
        rank, xp = kept.shape[1], namespace(rows)
        leading, kept = self.squares[:, :rank], xp.asarray(kept, device=rows.device)
        of_rest = xp.concat([xp.where(kept, 0.0, leading), self.squares[:, rank:]], axis=1)
        gaps = abs(leading[..., None] - of_rest[:, None]) + self.blur[..., None]
        return (rows @ conjugate(self.vectors) / xp.where(gaps > 0, gaps, 1.0)) @ self.vectors.mT
