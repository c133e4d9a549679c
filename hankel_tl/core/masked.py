"""The sum of a factorised tensor's squared entries where a Hankel mask is 1, in bounded memory.

The entrywise product of two factorised tensors is one too, whose factors are the row-wise Kronecker
products of theirs. That squares the ranks. So a model is split into parts X = Σ Xₚ that are small
enough, and the sums of M ∘ Xₚ ∘ conj(X_q) are added up.

A Tucker core is never squared. By Parseval's identity its sum is

    Σ_f D(f) ⟨G ×₁ Û₁(f) ×₂ Û₂(f) ..., G⟩,

where D is the mask's dual spectrum, and the matrix Û(f) is the spectrum of the outer products of
a factor's rows. That takes r^(m+1) operations at each frequency f, and not r^(2m).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, conjugate
from hankel_tl.backends.transform import covering
from hankel_tl.core.factorised import Factorised, Train, row_products
from hankel_tl.core.layout import Layout

_BYTES_PER_ENTRY = 300
"""Of a squared factor: itself, its spectrum and a plugin's scratch, for each of a few modes."""
_NEVER_SPLIT = 2**14
"""So few entries are worked on whole, however low the dense limit is."""
_BLOCK_ENTRIES = 2**16
"""Of the cores at a block of frequencies, which should stay in cache."""


def masked_energy(model: Factorised, mask: Array, layout: Layout) -> Array:
    """Sum mask · |model|² from the mask's generator, in the model's library and dtype."""
    return masked_product(model, model, mask, layout)


def masked_product(a: Factorised, b: Factorised, mask: Array, layout: Layout) -> Array:
    """The real part of the sum of the entries of M ∘ a ∘ conj(b)."""
    a, b = sorted((a, b), key=lambda model: -model.width)
    spans = layout.generator_shape
    rows = math.prod(spans)
    if not isinstance(a, Train):  # which alone holds the whole generator for each column
        rows = max(*spans, rows // max(spans))
    entries = a.width * b.width * rows
    if a.width > 1 and entries > _NEVER_SPLIT and not limits.fits(_BYTES_PER_ENTRY * entries):
        return sum(masked_product(part, b, mask, layout) for part in a.halves())
    return arrays.recomputed(_of_parts, a, b, mask, layout, inputs=[a.core, *a.factors, mask])


def _of_parts(a: Factorised, b: Factorised, mask: Array, layout: Layout) -> Array:
    if a.core.ndim > 1:
        return _by_frequencies(a, b, mask, layout)
    return (mask * a.times(b.conj()).index_sums(layout, entrywise=False)).sum().real


def _by_frequencies(a: Factorised, b: Factorised, mask: Array, layout: Layout) -> Array:
    dual, matrices = _spectra(a, b, mask, layout)
    # The longest axis acts on one core and the others on the other, so that no core meets the grid.
    longest = int(np.argmax(dual.shape))
    dual = arrays.moveaxis(dual, longest, 0)
    others = [axis for axis in range(dual.ndim) if axis != longest]
    places = np.indices(dual.shape[1:]).reshape(len(others), math.prod(dual.shape[1:]))
    dual = dual.reshape(len(dual), -1)

    def of_block(rows: slice, columns: slice) -> Array:
        left = _multiplied(a.core, {mode: matrices[mode][rows] for mode in layout.groups[longest]})
        right = _multiplied(
            conjugate(b.core),
            {
                mode: matrices[mode][arrays.in_library_of(at[columns], dual)].mT
                for axis, at in zip(others, places)
                for mode in layout.groups[axis]
            },
        )
        left, right, weights = arrays.promote([left, right, dual[rows, columns]])
        return (weights * (left @ right.mT)).sum().real

    step = max(_BLOCK_ENTRIES // math.prod(map(max, a.core.shape, b.core.shape)), 1)
    return sum(
        arrays.recomputed(of_block, rows, columns, inputs=[a.core, dual, *matrices.values()])
        for rows in _blocks(len(dual), step)
        for columns in _blocks(dual.shape[1], step)
    )


def _spectra(
    a: Factorised, b: Factorised, mask: Array, layout: Layout
) -> tuple[Array, dict[int, Array]]:
    """D, and for each mode the matrices Û by frequency. An axis of one mode is not transformed."""
    matrices = {}
    for axis, modes in enumerate(layout.groups):
        along = arrays.moveaxis(mask, axis, -1)
        transform = covering(along.shape[-1], along)
        if len(modes) > 1:
            mask = arrays.moveaxis(transform.dual(along), -1, axis)
        for mode in modes:
            own, other = a.factors[mode], conjugate(b.factors[mode])
            rows = arrays.astype(row_products(own, other).mT, along.dtype)
            if len(modes) > 1:
                rows = transform.forward(rows)
            matrices[mode] = arrays.copy(rows.mT).reshape(-1, own.shape[1], other.shape[1])
    return mask, matrices


def _multiplied(core: Array, matrices: dict[int, Array]) -> Array:
    """A flat core for each frequency, times that frequency's matrix on each of these modes."""

    def on_mode(values: Array, mode: int) -> Array:
        values, matrix = arrays.promote([arrays.moveaxis(values, mode + 1, -1), matrices[mode]])
        product = values.reshape(len(values), -1, values.shape[-1]) @ matrix
        return arrays.moveaxis(product.reshape(len(matrix), *values.shape[1:-1], -1), -1, mode + 1)

    values = functools.reduce(on_mode, matrices, core[None])
    return values.reshape(len(values), -1)


def _blocks(count: int, step: int) -> Iterator[slice]:
    return (slice(start, start + step) for start in range(0, count, step))
