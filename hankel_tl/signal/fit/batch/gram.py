"""The variable projection of many small fits, from the Gram matrix of their columns and data.

Write a sample's number as k = R a + b, with R about a dozen. An exponential is then
a product U[a] V[b] of two short runs of powers, and its derivative is U'[a] V[b] + U[a] V'[b]. With
no gaps or weights, a sum over k of two such columns is a sum over a times a sum over b, so no table
of the columns is needed. Unlike the closed form of a geometric sum, this does not cancel near 1.

Cholesky's factor of that matrix is the R and z of `linalg.projection`. A fit that is too nearly
exact for that, or whose columns are too nearly dependent, is done again by reflections.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.linalg.projection import Projection, Reduction, by_reflections, solved
from hankel_tl.matrix.stack import in_blocks
from hankel_tl.signal.fit.model import ExponentialModel, trend_table
from hankel_tl.signal.fit.projection import RIDGE, cancellation_error
from hankel_tl.signal.fit.samples import Samples

_GRAM_RIDGE = 1e-14
"""As a share of the diagonal. It outweighs rounding, so that Cholesky's method does not fail."""
_LEAST_PIVOT, _LEAST_RESIDUAL = 1e-5, 1e-7
"""The share of each column's norm that must be new, and that of the terms' energy that the residual
must have. The ridge then moves no standard error by over 1e-4, and no sum of squares by 1e-7."""
_RUN_LENGTHS = range(16, 9, -1)
"""About the root of a usual length. `noise` also takes a run as the stretch of one variance."""
_FEW_ROWS = 3
"""For so few, dot products are quicker than a matrix product."""
LEAST_EXPONENT = -130
"""Products of four such powers are not yet subnormal, which would be very slow."""
_UNTHREADED = 4000
"""BLAS starts threads for a QR factorisation of more entries, and they contend with ours."""


def projected(samples: Samples, rows: np.ndarray, model: ExponentialModel) -> Projection:
    """Find the best coefficients for these channels, each with its own rates."""
    own, width = samples.select(rows), model.size + model.rank
    gram = gram_matrices(own, model)
    diagonal = np.einsum("bii->bi", gram)
    norms = diagonal.real[:, :width] ** 0.5
    diagonal += _GRAM_RIDGE * diagonal + RIDGE**2
    try:
        upper = np.linalg.cholesky(gram.mT).mT
    except np.linalg.LinAlgError:
        return _by_reflections(own, model)
    pivots = np.einsum("bii->bi", upper).real
    reduction = Reduction(upper[:, :width, :width], upper[:, :width, width:], pivots[:, -1] ** 2)
    found = solved(reduction, model.size)
    sizes = abs(found.coefficients[:, 0]) * norms[:, : model.size]
    is_accurate = (pivots[:, :width] > _LEAST_PIVOT * norms).all(axis=1)
    is_accurate &= found.squares > _LEAST_RESIDUAL * np.vecdot(sizes, sizes)
    if (again := np.flatnonzero(~is_accurate)).size:
        exact = _by_reflections(own.select(again), model.with_similar_rates(model.free[again]))
        for field, better in zip(found, exact):
            field[again] = better
    return found


def _by_reflections(samples: Samples, model: ExponentialModel) -> Projection:
    parts = (
        (samples.weighted(model.table(run), run), samples.weighted(samples.data[..., run], run))
        for run in _runs(model.length, model.size + model.rank)
    )
    found = solved(by_reflections(parts, RIDGE), model.size)
    return found._replace(squares=found.squares + cancellation_error(found))


def _runs(length: int, width: int) -> Iterator[slice]:
    most = max(_UNTHREADED // (width + 1) - width, 4 * width)
    step = -(-length // -(-length // most))
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def run_length(length: int) -> int:
    """Choose the R in k = R a + b that leaves the fewest samples over."""
    return (
        min(_RUN_LENGTHS, key=lambda size: length % size) if length >= _RUN_LENGTHS[0] else length
    )


def model_values(model: ExponentialModel, coefficients: np.ndarray) -> np.ndarray:
    """Each model's sum, of shape (models, 1, length)."""
    length, run = model.length, run_length(model.length)
    outer, inner = _factors(model, run, length // run, derivatives=False)
    amplitudes = model.amplitudes(coefficients).mT
    if outer.dtype.kind == "f" and model.real:
        amplitudes = amplitudes.real
    outer = outer * amplitudes
    levels = coefficients[:, :, len(model.owners) :]
    if model.trend_size:  # a constant is a product of two runs too
        outer = np.concatenate([outer, np.repeat(levels[..., :1], outer.shape[2], axis=2)], axis=1)
        inner = np.concatenate([inner, np.ones((len(inner), 1, run))], axis=1)
    values = outer.mT * inner if inner.shape[1] == 1 else outer.mT @ inner
    values = (values.real if model.real else values).reshape(len(values), 1, -1)
    covered = np.arange(values.shape[2])
    if model.trend_size > 1:
        values[:, 0] += levels[:, 0, 1:] @ trend_table(covered, length, model.trend_size)[1:]
    if len(covered) < length:
        rest = coefficients @ model.table(slice(len(covered), length), derivatives=False)
        values = np.concatenate([values, rest], axis=2)
    return values


def gram_matrices(
    samples: Samples, model: ExponentialModel, variances: np.ndarray | None = None
) -> np.ndarray:
    """Return AᴴWA for each channel, where A holds the model's columns and then the data.

    Given `variances`, one for each run of samples, they weight the sums and the data are left out.
    """
    length, count, run = model.length, len(samples.data), run_length(model.length)
    width = model.size + model.rank + (variances is None)
    gram, covered = np.zeros((count, width, width), samples.data.dtype), 0
    if samples.is_even and model.rank:
        covered = length - length % run
        _put_separable_sums(gram, model, samples.data[:, 0, :covered], variances)
    if covered < length:
        rest, runs = slice(covered, length), np.arange(covered, length) // run
        for rows in in_blocks(count, max(width * (length - covered) // 4, 1)):
            table = model.with_similar_rates(model.free[rows]).table(rest)
            weights = samples.roots[0 if samples.is_even else rows, :, rest] ** 2
            if variances is not None:
                weights = weights * variances[rows, None].take(runs, axis=2, mode="clip")
            size, weighted = table.shape[1], conjugate(table) * weights
            gram[rows, :size, :size] += _all_sums(weighted, table)
            if variances is None:
                data = samples.data[rows, :, rest]
                gram[rows, :size, size:] += (overlaps := _all_sums(weighted, data))
                gram[rows, size:, :size] += conjugate(overlaps).mT
                gram[rows, size:, size] += np.vecdot(data, data * weights)
    return gram


def _put_separable_sums(
    gram: np.ndarray, model: ExponentialModel, data: np.ndarray, variances: np.ndarray | None
) -> None:
    terms, run, (count, covered) = len(model.paired), run_length(model.length), data.shape
    outer, inner = _factors(model, run, covered // run, derivatives=True)
    weighted = outer if variances is None else outer * variances[:, None]
    # Each column is a term or its derivative. In real data it is the real part, or for a sine the
    # real part of -i times that.
    own = np.r_[: len(model.owners), model.size : model.size + model.rank]
    sources = np.append(model.owners, terms + model.owners[model.moving])
    is_sine = np.append(np.arange(len(model.owners)), model.moving) >= terms
    takes_parts, turns = model.real and outer.dtype.kind == "c", np.where(is_sine, -1j, 1)
    left, right = conjugate(weighted), conjugate(inner)
    sums = _products(_all_sums(left, outer), _all_sums(right, inner))
    if takes_parts:
        plain = _products(_all_sums(weighted, outer), _all_sums(inner, inner))
        sums, plain = (x[:, sources[:, None], sources] for x in (sums, plain))
        sums = ((turns.conj()[:, None] * sums + turns[:, None] * plain) * turns).real / 2
    elif len(sources) < 2 * terms:
        sums = sums[:, sources[:, None], sources]
    if model.trend_size:
        gram[:, own[:, None], own] = sums
    else:
        gram[:, : len(own), : len(own)] = sums

    def put_overlaps(place: int, partial: np.ndarray) -> None:
        """Store a column's overlaps, from its sums over each run with the inner factors."""
        of_terms = np.vecdot(weighted[:, :terms], partial[:, :terms])
        of_derivatives = np.vecdot(weighted[:, terms:], partial[:, :terms])
        of_derivatives += np.vecdot(weighted[:, :terms], partial[:, terms:])
        overlaps = np.concatenate([of_terms, of_derivatives], axis=1)[:, sources]
        overlaps = (overlaps * turns.conj()).real if takes_parts else overlaps
        gram[:, own, place], gram[:, place, own] = overlaps, conjugate(overlaps)

    trend = trend_table(np.arange(covered), model.length, model.trend_size)
    by_runs, places = trend.reshape(-1, covered // run, run), slice(len(model.owners), model.size)
    for place, column in enumerate(by_runs, places.start):
        put_overlaps(place, (right.reshape(-1, run) @ column.T).reshape(outer.shape))
    squares = np.einsum("iar,jar->aij", by_runs, by_runs)
    if variances is not None:
        gram[:, places, places] = np.tensordot(variances, squares, 1)
        return
    put_overlaps(-1, right @ data.reshape(count, -1, run).mT)
    gram[:, places, places], gram[:, -1, -1] = squares.sum(axis=0), np.vecdot(data, data)
    gram[:, places, -1] = data @ trend.T
    gram[:, -1, places] = conjugate(gram[:, places, -1])


def _factors(
    model: ExponentialModel, run: int, runs: int, derivatives: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Factor pᵏ = U[a] V[b], with a row for each term and then for each derivative."""
    rates, factors = model.rates[..., None], []
    inner_peaks = np.where(model.anchors > 0, run - 1, 0)
    for count, stride, peaks in (runs, run, model.anchors - inner_peaks), (run, 1, inner_peaks):
        distances = stride * np.arange(float(count))
        if peaks.any():
            distances = distances - peaks[..., None]
        powers = np.exp(np.maximum(rates.real * distances, LEAST_EXPONENT))
        if rates.imag.any():
            phases = np.ones(powers.shape, complex)
            phases[..., 1:] = np.exp(1j * stride * rates.imag)
            powers = powers * phases.cumprod(axis=-1)
        if derivatives:
            powers = np.concatenate([powers, powers * distances], axis=1)
        factors.append(powers)
    return factors[0], factors[1]


def _all_sums(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[1] <= _FEW_ROWS:
        return np.vecdot(conjugate(left)[:, :, None], right[:, None])
    return left @ right.mT


def _products(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Sums over all samples, from those over each run. A derivative is that of either factor."""
    terms = outer.shape[1] // 2
    u, v = (
        x.reshape(-1, 2, terms, 2, terms).transpose(1, 3, 0, 2, 4).copy() for x in (outer, inner)
    )
    sums = u * v[0, 0]
    sums[:, 1] += u[:, 0] * v[0, 1]
    sums[1] += u[0] * v[1, 0]
    sums[1, 1] += u[0, 0] * v[1, 1]
    return sums.transpose(2, 0, 3, 1, 4).reshape(outer.shape)
