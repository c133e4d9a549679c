"""Singular spectrum analysis of a batch, and its gradient, as plain functions of arrays.

The forward pass returns the output, and then what is `saved` for the backward pass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, namespace
from hankel_tl.core.layout import Layout
from hankel_tl.linalg.batched_svd import BatchTriplets
from hankel_tl.linalg.gram import TOLERANCE, Eigenpairs
from hankel_tl.linalg.svd_gradient import tie
from hankel_tl.matrix.choice import by_gram_if_accurate
from hankel_tl.matrix.squared import GramForm
from hankel_tl.matrix.truncation import Truncation, warn_of_ties


def filter_for(records: Array, window: Sequence[int], rank: int) -> ByTerms | ByGram:
    """Choose the quicker low-rank filter for records of shape (batch, *lengths)."""
    positions = (n - w + 1 for n, w in zip(records.shape[1:], window))
    layout = Layout((*window, *positions), 2 * tuple(range(len(window))))
    truncation = Truncation(layout, len(window), rank)
    squared = truncation.squared(records)
    return ByGram(squared, truncation) if squared else ByTerms(truncation)


class ByTerms:
    def __init__(self, truncation: Truncation) -> None:
        self.truncation = truncation

    def saved(self, records: Array) -> BatchTriplets:
        return self.truncation.terms(records)

    def forward(self, records: Array) -> tuple[Array, ...]:
        terms = self.saved(records)
        warn_of_ties(terms.values, terms.following)
        return self.truncation.averaged(terms), *terms

    def backward(self, records: Array, cotangent: Array, *terms: Array) -> tuple[Array]:
        return (self.truncation.gradient_of_average(records, BatchTriplets(*terms), cotangent),)


class ByGram:
    """The low-rank filter by Gram matrices. Where that is inaccurate, `ByTerms` takes over."""

    def __init__(self, squared: GramForm, truncation: Truncation) -> None:
        self.squared, self.rank, self.fallback = squared, truncation.rank, ByTerms(truncation)

    def saved(self, records: Array) -> Eigenpairs:
        blocks = self.squared.blocks(len(records))
        parts = [self.squared.eigenpairs(_scaled(records[rows])[0]) for rows in blocks]
        return Eigenpairs(*(namespace(records).concat(list(pieces)) for pieces in zip(*parts)))

    def forward(self, records: Array) -> tuple[Array, ...]:
        pairs = self.saved(records)

        def of_block(rows: slice) -> Array:
            x, peaks = _scaled(records[rows])
            return self.squared.averaged(x, pairs.select(rows).projector(self.rank)) * peaks

        kept = pairs.is_accurate(self.rank, TOLERANCE)
        warn_of_ties(*(arrays.like(x[kept], records) for x in pairs.values(self.rank)))
        output = self._joined(
            records, pairs, of_block, lambda at: self.fallback.forward(records[at])
        )
        return output, *pairs

    def backward(self, records: Array, cotangent: Array, *saved: Array) -> tuple[Array]:
        def of_block(rows: slice) -> Array:
            pairs = Eigenpairs(*saved).select(rows)
            ties = arrays.to_double(tie(arrays.like(pairs.squares[:, :1] ** 0.5, records)))
            # The output is homogeneous of degree 1, so the records' scale has no effect here.
            x, outer = _scaled(records[rows])[0], arrays.to_double(cotangent[rows])
            return self.squared.gradient_of_average(x, pairs, self.rank, outer, ties)

        def by_terms(at: Array) -> tuple[Array]:
            own = records[at]
            return self.fallback.backward(own, cotangent[at], *self.fallback.saved(own))

        return (self._joined(records, Eigenpairs(*saved), of_block, by_terms),)

    def _joined(
        self,
        records: Array,
        pairs: Eigenpairs,
        of_block: Callable[[slice], Array],
        by_terms: Callable[[Array], Sequence[Array]],
    ) -> Array:
        def by_gram() -> list[Array]:
            parts = [of_block(rows) for rows in self.squared.blocks(len(records))]
            return [arrays.like(namespace(records).concat(parts), records)]

        return by_gram_if_accurate(pairs, self.rank, TOLERANCE, by_gram, by_terms)[0]


def _scaled(records: Array) -> tuple[Array, Array]:
    """Return double-precision records with peaks of 1, and the peaks. Non-finite ones become 0."""
    xp, x = namespace(records), arrays.to_double(records)
    peaks = xp.max(abs(x), axis=tuple(range(1, x.ndim)), keepdims=True)
    is_usable = xp.isfinite(peaks) & (peaks > 0)
    return xp.where(is_usable, x / xp.where(is_usable, peaks, 1.0), 0), peaks
