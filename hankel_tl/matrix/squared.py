"""A batch of Hankel matrices with one short side, as small Gram matrices and filters.

With X the matrix, short side first, and P the projector onto the leading eigenvectors of X Xᴴ, the
truncated matrix is P X. Averaging that over each sample's entries is a weighting of windows, so
nothing of the long side's size is ever made.

For the gradient, let Z be the matrix of the cotangent divided by the samples' counts. The loss
changes by Re⟨Z, P dX⟩ + Re⟨Z Xᴴ, dP⟩. The first part is the weighting of Z by P. The second passes
through the eigenvectors to X Xᴴ, and ends as a weighting of X. The derivation is our own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, conjugate
from hankel_tl.convolution.windows import Windows
from hankel_tl.core.layout import Layout
from hankel_tl.linalg.gram import Eigenpairs
from hankel_tl.matrix.choice import is_quicker_by_gram
from hankel_tl.matrix.compact import sides
from hankel_tl.matrix.stack import in_blocks


@dataclass(frozen=True)
class GramForm:
    """The Gram form X Xᴴ of a batch of generators of size near 1. Gradients need float64."""

    layout: Layout
    windows: Windows
    is_transposed: bool
    """Whether the short side is the columns."""

    @classmethod
    def if_quicker(
        cls, layout: Layout, rows: Sequence[int], rank: int, like: Array, products: int = 0
    ) -> GramForm | None:
        """Return the Gram form if it should cost less than Lanczos or `products` products."""
        both = sides(layout, rows)
        if any(side.weights is not None for side in both):
            return None
        short, shape = min(both, key=lambda side: side.size), layout.generator_shape
        itemsize = 16 if arrays.is_complex(like) else 8
        if not is_quicker_by_gram(shape, short.spans, itemsize, rank, products):
            return None
        return cls(layout, Windows(shape, short.spans), short is both[1])

    def blocks(self, count: int) -> Iterator[slice]:
        # Each step passes over the matrices few times, so a block may hold several caches' worth.
        return in_blocks(count, (math.prod(self.windows.shape) + self.windows.size**2) // 4)

    def eigenpairs(self, generators: Array) -> Eigenpairs:
        return Eigenpairs.of(self.windows.gram(generators))

    def averaged(self, generators: Array, projector: Array) -> Array:
        sums = self.windows.weighting(arrays.like(projector, generators))(generators)
        return (sums / self._counts(sums)).reshape(generators.shape)

    def gradient_of_average(
        self, generators: Array, pairs: Eigenpairs, rank: int, cotangent: Array, tie: Array
    ) -> Array:
        spread = cotangent / self._counts(cotangent)
        crossed = self.windows.gram(generators, spread)
        of_gram = pairs.gradient_of_projector(rank, crossed + conjugate(crossed).mT, tie)
        direct = self.windows.weighting(pairs.projector(rank))(spread)
        return direct + self.windows.weighting(of_gram)(generators)

    def _counts(self, like: Array) -> Array:
        return arrays.like(self.layout.multiplicities(), like)
