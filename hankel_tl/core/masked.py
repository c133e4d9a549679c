"""Sums of the product of two factorised tensors under a Hankel mask, in bounded memory.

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
from collections.abc import Callable, Iterator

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


def fits_at_once(entries: int) -> bool:
    """Whether a batch of transforms with so many entries in all is within the dense limit."""
    return entries <= _NEVER_SPLIT or limits.fits(_BYTES_PER_ENTRY * entries)


def product_sums(a: Factorised, b: Factorised, layout: Layout) -> Array:
    """For each generator entry, the sum of a ∘ conj(b) there. Both are CP tensors, or trains."""

    def of_parts(a: Factorised, b: Factorised) -> Array:
        return a.times(b.conj()).index_sums(layout, entrywise=False)

    return _in_parts(of_parts, a, b, layout)


def tucker_overlap(a: Factorised, b: Factorised, mask: Array, layout: Layout) -> Array:
    """Re Σ M ∘ a ∘ conj(b) for two Tucker tensors, from the generator of M."""
    mask = arrays.promote([mask, a.core, b.core])[0]
    return _in_parts(lambda a, b: _by_frequencies(a, b, mask, layout), a, b, layout, mask)


def _in_parts(
    function: Callable[[Factorised, Factorised], Array],
    a: Factorised,
    b: Factorised,
    layout: Layout,
    *other_inputs: Array,
) -> Array:
    """A function that is additive in each model, summed over parts that are small enough."""
    spans = layout.generator_shape
    rows = math.prod(spans)
    if not isinstance(a, Train):  # which alone holds the whole generator for each column
        rows = max(*spans, rows // max(spans))
    if max(a.width, b.width) == 1 or fits_at_once(a.width * b.width * rows):
        inputs = [a.core, *a.factors, b.core, *b.factors, *other_inputs]
        return arrays.recomputed(function, a, b, inputs=inputs)
    if a.width >= b.width:
        pairs = [(half, b) for half in a.halves()]
    else:
        pairs = [(a, half) for half in b.halves()]
    return sum(_in_parts(function, *pair, layout, *other_inputs) for pair in pairs)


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
