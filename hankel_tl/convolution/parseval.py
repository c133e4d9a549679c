"""A Tucker core from spectra, by matrix products.

By Parseval's identity G[a, b, c] = Σ_f D(f) Ûₐ(f) V̂_b(f) Ŵ_c(f), where D is the generator's dual
spectrum. For each block of frequencies, the Khatri-Rao products of the two halves of the modes are
multiplied as matrices, so no array has the size of the core times the frequencies.
"""

from __future__ import annotations

import functools
import math
import operator

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.backends.pointwise import power
from hankel_tl.convolution.batches import batch_shape

_BLOCK_ENTRIES = 2**15
"""Of the larger half, so that both stay in cache."""
_LEAST_BLOCK = 64
"""Frequencies. A matrix product over fewer is slow."""


def spans_a_grid(spectra: list[Array]) -> bool:
    """Whether there are several batches, each along axes after those of the one before."""
    axes = [
        axis - spectrum.ndim
        for spectrum in spectra
        for axis, size in enumerate(spectrum.shape[:-1])
        if size > 1
    ]
    batches = sum(math.prod(spectrum.shape[:-1]) > 1 for spectrum in spectra)
    return batches > 1 and all(map(operator.lt, axes, axes[1:]))


def grid_of_sums(
    dual: Array, spectra: list[Array], real: bool, measure: bool
) -> tuple[Array, Array]:
    """The sums over frequency and, if `measure`, bounds on the norms of the spectra's products."""
    rows, half = [x.reshape(-1, x.shape[-1]) for x in spectra], len(spectra) // 2
    widest = max(math.prod(map(len, side)) for side in (rows[:half], rows[half:]))
    step = max(_BLOCK_ENTRIES // widest, _LEAST_BLOCK)
    if arrays.is_torch(dual):  # each block would add to its graph
        step *= 16
    sums: Array = 0
    for start in range(0, len(dual), step):
        block = [x[:, start : start + step] for x in rows]
        left = _khatri_rao([dual[None, start : start + step], *block[:half]])
        right = _khatri_rao(block[half:])
        if real and not arrays.is_torch(dual):  # the real part alone is half of the work
            left, right = (
                np.ascontiguousarray(x).view(dual.real.dtype) for x in (left.conj(), right)
            )
        sums = sums + arrays.matmul(left, right.mT)
    total = (sums.real if real else sums).reshape(batch_shape(spectra))
    return total, math.prod(_norms(x, 2 * len(spectra)) for x in spectra) if measure else None


def _norms(spectrum: Array, p: int) -> Array:
    """The rows' p-norms. By Hölder's inequality, those of p / 2 rows bound their product's."""
    sizes = abs(arrays.detach(spectrum))
    peaks = arrays.namespace(sizes).max(sizes, axis=-1) + arrays.finfo(sizes).tiny
    return peaks * power(sizes / peaks[..., None], p).sum(-1) ** (1 / p)


def _khatri_rao(rows: list[Array]) -> Array:
    return functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[-1]), rows)
