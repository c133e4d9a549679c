"""A batch of Hankel matrices of one shape, as `linalg`'s batched solvers see it.

Several levels are flattened into one. With each vector padded to the generator's strides, one
circular correlation gives every wanted entry, and none of them wraps round.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, conjugate, namespace
from hankel_tl.backends.transform import Transform, next_fast_len, of_length
from hankel_tl.core.layout import Layout
from hankel_tl.matrix.compact import Side, sides

_BLOCK_ENTRIES = 2**16
"""Generator entries in one block of a batch: enough to hide Python's costs, and still in cache."""
_GROUP_ENTRIES = 2**19
"""Of the padded vectors that one matrix transforms at once, which bounds their memory."""


def in_blocks(count: int, entries: int) -> Iterator[slice]:
    """Blocks of about equal size, as slices of `count` problems with these entries each."""
    step = -(-count // max(-(-count * entries // _BLOCK_ENTRIES), 1))
    return (slice(start, start + step) for start in range(0, count, max(step, 1)))


@dataclass(frozen=True, eq=False)
class HankelStack:
    """Merged unfoldings, as in `compact`, each divided by its Frobenius norm."""

    spectra: Array
    norms: Array
    """Of shape (batch, 1)."""
    template: Array
    grid: tuple[int, ...]
    """The shape of one generator."""
    rows: Side
    columns: Side
    transform: Transform

    @classmethod
    def of(cls, generators: Array, layout: Layout, rows: Sequence[int]) -> HankelStack:
        """Stack finite generators of shape (batch, *layout.generator_shape)."""
        xp, flat = namespace(generators), generators.reshape(len(generators), -1)
        peaks = xp.max(abs(flat), axis=1, keepdims=True)
        flat = flat / xp.where(peaks > 0, peaks, 1.0)
        counts = layout.multiplicities().ravel()
        roots = arrays.like((counts / counts.max()) ** 0.5, flat)
        norms = xp.linalg.vector_norm(flat * roots, axis=1, keepdims=True)
        norms = norms * float(counts.max()) ** 0.5
        flat = flat / xp.where(norms > 0, norms, 1.0)
        transform = of_length(next_fast_len(flat.shape[1], True), flat)
        with arrays.quietly(flat):
            norms = norms * peaks
        grid, spectra = layout.generator_shape, transform.forward(flat)[:, None]
        return cls(spectra, norms, flat[:0], grid, *sides(layout, rows), transform)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.spectra), self.rows.size, self.columns.size

    @property
    def T(self) -> HankelStack:
        return replace(self, rows=self.columns, columns=self.rows)

    def select(self, which: Array) -> HankelStack:
        return replace(self, spectra=self.spectra[which], norms=self.norms[which])

    def times(self, rows: Array) -> Array:
        """Each matrix times the conjugate of each of its rows: (batch, count, columns)."""
        images = []
        for group in self._groups(rows):
            product = conjugate(self._spectrum(rows[:, group], self.columns)) * self.spectra
            values = self._on_the_grid(product)[(..., *map(slice, self.rows.spans))]
            images.append(self.rows.weighted(values.reshape(*values.shape[:2], self.rows.size)))
        return images[0] if len(images) == 1 else namespace(rows).concat(images, axis=1)

    def entry_sums(self, left: Array, right: Array) -> Array:
        """The matrices `left.mT @ right`, summed over the places of each generator entry."""
        total = 0
        for group in self._groups(left):
            of_left = self._spectrum(left[:, group], self.rows)
            total = total + (of_left * self._spectrum(right[:, group], self.columns)).sum(1)
        return self._on_the_grid(total)

    def _groups(self, rows: Array) -> Iterator[slice]:
        """Split the vectors into groups that fit in memory once padded for the FFT."""
        step = max(_GROUP_ENTRIES // self.transform.length, 2)
        return (slice(start, start + step) for start in range(0, max(rows.shape[1], 1), step))

    def _spectrum(self, rows: Array, side: Side) -> Array:
        rows, batch = side.weighted(rows), rows.shape[:2]
        if len(self.grid) > 1:
            shape = (*batch, side.spans[0], *self.grid[1:])
            padded = namespace(rows).zeros(shape, dtype=rows.dtype, device=rows.device)
            padded[(..., *map(slice, side.spans))] = rows.reshape(*batch, *side.spans)
            rows = padded.reshape(*batch, -1)
        return self.transform.forward(rows)

    def _on_the_grid(self, spectra: Array) -> Array:
        values = self.transform.inverse(spectra, 0, math.prod(self.grid))
        return values.reshape(*values.shape[:-1], *self.grid)
