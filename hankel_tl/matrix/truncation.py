"""Truncating batches of Hankel matrices, and the gradients of that, as plain functions of arrays.

Generators have the shape (batch, *layout.generator_shape). The first `split` modes are the rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, namespace
from hankel_tl.core.layout import Layout
from hankel_tl.errors import warn
from hankel_tl.linalg import svd_gradient
from hankel_tl.linalg.batched_svd import BatchTriplets, leading_terms
from hankel_tl.linalg.gram import Eigenpairs
from hankel_tl.matrix.choice import by_gram_if_accurate
from hankel_tl.matrix.squared import GramForm
from hankel_tl.matrix.stack import HankelStack, in_blocks

_FAINT = 1e-4
"""In single precision, a term this far below the first has a gradient right to about 1e-3."""


@dataclass(frozen=True)
class Truncation:
    layout: Layout
    split: int
    rank: int

    def stack(self, generators: Array) -> HankelStack:
        return HankelStack.of(generators, self.layout, range(self.split))

    def squared(self, like: Array) -> GramForm | None:
        return GramForm.if_quicker(self.layout, range(self.split), self.rank, like)

    def terms(self, generators: Array) -> BatchTriplets:
        """Truncate the merged matrices. A non-finite generator gets NaN, and affects no other."""
        xp, squared = namespace(generators), self.squared(generators)

        def of_block(block: Array) -> BatchTriplets:
            finite = xp.isfinite(block.reshape(len(block), -1)).all(-1)
            block = xp.where(finite[(..., *[None] * (block.ndim - 1))], block, 0)
            found = self._by_gram(block, squared) if squared else self._by_lanczos(block)
            return found._replace(
                values=xp.where(finite[:, None], found.values, xp.nan),
                following=xp.where(finite, found.following, xp.nan),
            )

        terms = BatchTriplets(*_by_blocks(of_block, generators))
        if not terms.converged.all():
            warn(
                f"In {int((~terms.converged).sum())} of the matrices, the singular values are too "
                "close to separate, so they may be inaccurate. A higher rank may reach a gap."
            )
        return terms

    def _by_lanczos(self, generators: Array) -> BatchTriplets:
        stack = self.stack(generators)
        return _times(leading_terms(stack, self.rank), stack.norms)

    def _by_gram(self, generators: Array, squared: GramForm) -> BatchTriplets:
        stack, rank = self.stack(arrays.to_double(generators)), self.rank
        pairs = _eigenpairs(squared, generators, stack.norms)

        def from_pairs() -> list[Array]:
            (values, following), short = pairs.values(rank), pairs.vectors[..., :rank].mT
            long = (stack if squared.is_transposed else stack.T).times(short)
            long, converged = long / _nonzero(values)[..., None], following >= 0
            terms = BatchTriplets(short, values, long, following, converged)
            terms = _times(terms.T if squared.is_transposed else terms, stack.norms)
            return [*(arrays.copy(arrays.like(x, generators)) for x in terms[:4]), converged]

        def by_lanczos(blurred: Array) -> BatchTriplets:
            return self._by_lanczos(generators[blurred])

        tol = arrays.eps(generators)
        return BatchTriplets(*by_gram_if_accurate(pairs, rank, tol, from_pairs, by_lanczos))

    def averaged(self, terms: BatchTriplets) -> Array:
        """The generators of the Hankel matrices nearest to the sums of the terms."""

        def of_block(left: Array, values: Array, right: Array) -> tuple[Array]:
            # In double, since an FFT's error follows the largest sum, and the ends have one term.
            wide = arrays.to_double(left * values[..., None]), arrays.to_double(right)
            sums = self._empty_stack(wide[0]).entry_sums(*wide)
            return (arrays.like(sums / self._counts(sums), left),)

        return _by_blocks(of_block, *terms[:3])[0]

    def gradient_of_values(self, terms: BatchTriplets, of_values: Array) -> Array:
        return self._empty_stack(terms.left).entry_sums(
            terms.left * of_values[..., None], terms.right
        )

    def gradient_of_terms(
        self, generators: Array, terms: BatchTriplets, cotangents: BatchTriplets
    ) -> Array:
        _warn_of_lost_terms(terms)
        squared = self.squared(generators)

        def of_block(block: Array, *parts: Array) -> tuple[Array]:
            stack, own, (left, values, right) = *self._normalised(block, parts[:5]), parts[5:]
            # The vectors' response to a change falls with the size of the matrix.
            scale = 1 / _nonzero(stack.norms)[..., None]
            left, right = left * scale, right * scale
            pairs = _eigenpairs(squared, block, stack.norms) if squared else None
            if squared and squared.is_transposed:
                stack, own, left, right = stack.T, own.T, right, left
            rows = svd_gradient.of_factors(stack, own, left, values, right, pairs)
            return (stack.entry_sums(*rows),)

        return _by_blocks(of_block, generators, *terms, *cotangents[:3])[0]

    def gradient_of_average(
        self, generators: Array, terms: BatchTriplets, cotangent: Array
    ) -> Array:
        """Differentiate the averaged truncation, in double if a term is too faint for single."""
        if not arrays.is_single(generators):
            _warn_of_lost_terms(terms)
            return self._gradient_of_average(generators, terms, cotangent)
        gradient = self._gradient_of_average(generators, terms, cotangent)
        if (faint := terms.values[:, -1] < _FAINT * terms.values[:, 0]).any():
            own, outer = arrays.to_double(generators[faint]), arrays.to_double(cotangent[faint])
            finer = self.terms(own)
            # Rounding the samples can have made anything below this.
            is_real = finer.values > arrays.eps(generators) / 2 * finer.values[:, :1]
            finer = finer._replace(values=finer.values * is_real)
            gradient[faint] = arrays.like(self._gradient_of_average(own, finer, outer), gradient)
        return gradient

    def _gradient_of_average(
        self, generators: Array, terms: BatchTriplets, cotangent: Array
    ) -> Array:
        """The adjoint of averaging makes the cotangent a Hankel matrix too."""

        def of_block(block: Array, outer: Array, *parts: Array) -> tuple[Array]:
            (stack, own), matrix = self._normalised(block, parts), self.stack(outer)
            norms = matrix.norms[..., None]
            products = norms * matrix.times(own.right), norms * matrix.T.times(own.left)
            return (stack.entry_sums(*svd_gradient.of_truncation(stack, own, *products)),)

        return _by_blocks(of_block, generators, cotangent / self._counts(cotangent), *terms)[0]

    def _normalised(
        self, generators: Array, parts: tuple[Array, ...]
    ) -> tuple[HankelStack, BatchTriplets]:
        stack, terms = self.stack(generators), BatchTriplets(*parts)
        return stack, terms._replace(values=terms.values / _nonzero(stack.norms))

    def _empty_stack(self, like: Array) -> HankelStack:
        """Build a stack with no values, for `entry_sums`, which needs only the shapes."""
        shape = (1, *self.layout.generator_shape)
        return self.stack(namespace(like).zeros(shape, dtype=like.dtype, device=like.device))

    def _counts(self, like: Array) -> Array:
        return arrays.like(self.layout.multiplicities(), like)


def warn_of_ties(values: Array, following: Array) -> None:
    if count := int(svd_gradient.ties_with_next(values, following).sum()):
        warn(
            f"In {count} of the matrices the last kept singular value ties with the next, so the "
            "result is not unique and its gradient is unreliable. Change the rank: a real "
            "sinusoid takes two."
        )


def _warn_of_lost_terms(terms: BatchTriplets) -> None:
    if count := int(svd_gradient.loses_a_term(terms).sum()):
        warn(
            f"In {count} of the matrices a kept term is barely above the rounding of the largest, "
            "so it passes no gradient. Lower the rank, subtract any offset, or use more precision."
        )


def _times(terms: BatchTriplets, norms: Array) -> BatchTriplets:
    return terms._replace(values=terms.values * norms, following=terms.following * norms[:, 0])


def _eigenpairs(squared: GramForm, generators: Array, norms: Array) -> Eigenpairs:
    """Diagonalise the Gram matrices of the matrices divided by their norms."""
    rows, norms = arrays.to_double(generators).reshape(len(norms), -1), arrays.to_double(norms)
    return squared.eigenpairs(rows / _nonzero(norms))


def _nonzero(norms: Array) -> Array:
    return namespace(norms).where(norms == 0, 1.0, norms)


def _by_blocks(function: Callable[..., tuple[Array, ...]], *batches: Array) -> list[Array]:
    first, entries = batches[0], batches[0].reshape(len(batches[0]), -1).shape[1]
    with arrays.without_autocast(first), arrays.quietly(first):
        parts = [function(*(x[rows] for x in batches)) for rows in in_blocks(len(first), entries)]
    return [namespace(first).concat(list(pieces)) for pieces in zip(*parts)]
