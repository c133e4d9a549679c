"""The noise of many separate fits: a cheaper `noise`, with one lag and a size for each run.

The noise is taken to vary in size if a score test finds the squared residuals related to where the
terms live (after Breusch and Pagan), as in counts that decay. It is taken to have memory if the
residuals' correlation at lag 1 is significant. Otherwise the errors are the classical ones.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from hankel_tl.backends.arrays import conjugate, to_single
from hankel_tl.backends.transform import next_fast_len, spectrum_of
from hankel_tl.guards import TINY, UNDERFLOW
from hankel_tl.linalg.dense import back_substituted
from hankel_tl.linalg.projection import squared_norms
from hankel_tl.matrix.stack import in_blocks
from hankel_tl.signal.fit.batch.gram import gram_matrices, model_values, run_length
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.problems import Fits
from hankel_tl.signal.fit.samples import Samples

_SIGNIFICANT = 3.0
"""In standard deviations. White noise passes each test in about 1 of 300 channels."""
_MAX_CONDITION = 1e5
"""Past this, a covariance cannot be had from a Gram matrix."""
_MAX_CORRELATION = 0.98
_FORGOTTEN = 15
"""In e-foldings of the correlation, past which it may wrap round."""
_FAINT = 100
"""In e-foldings of a term's energy, past which its share would underflow."""


class Residuals(NamedTuple):
    """An entry for each fit."""

    covariance: np.ndarray
    """That of noise of mean variance 1, in the orthonormal basis of the fit's columns."""
    squares: np.ndarray
    """Of the observed samples, without their weights."""
    largest: np.ndarray
    """The largest weighted square."""


def examined(samples: Samples, model: ExponentialModel, fits: Fits, is_white: bool) -> Residuals:
    """Measure each fit's residual. `is_white` says that the weights are known to be right."""
    run = run_length(model.length)
    parts = [
        _sums_by_runs(
            samples.select(rows),
            model.with_similar_rates(model.free[rows]),
            fits.coefficients[rows],
            run,
        )
        for rows in in_blocks(len(fits.rows), model.length // 2)
    ]
    energies, lagged, squares, largest = map(np.concatenate, zip(*parts))
    identity = np.eye(fits.triangle.shape[1], dtype=samples.data.dtype)
    covariance = np.tile(identity, (len(squares), 1, 1))
    if not is_white:
        _put_covariances(covariance, samples, model, fits, energies, lagged)
    return Residuals(covariance, squares, largest)


def _put_covariances(
    covariance: np.ndarray,
    samples: Samples,
    model: ExponentialModel,
    fits: Fits,
    energies: np.ndarray,
    lagged: np.ndarray,
) -> None:
    """Write the noise covariance of each fit whose noise is not white."""
    run = run_length(model.length)
    seen, is_noisy = samples.roots[:, 0] > 0, fits.squares > samples.floor
    counts = _by_runs(1.0 * seen, 1.0 * seen, run)
    pairs = np.count_nonzero(seen[:, 1:] & seen[:, :-1], axis=1)
    mean = (energies.sum(axis=1) / samples.counts + UNDERFLOW)[:, None]
    variances, varies = _variances(model, energies / mean, counts, run)
    varies &= is_noisy
    variances[~varies] = 1
    standardised = (energies / variances).sum(axis=1) + UNDERFLOW
    correlation = (lagged / variances).sum(axis=1) / standardised
    correlation *= samples.counts / np.maximum(pairs, 1)
    is_coloured = is_noisy & (abs(correlation) * pairs**0.5 > _SIGNIFICANT)

    inverse = back_substituted(fits.triangle)
    sizes = np.einsum("bij,bij->bj", conjugate(fits.triangle), fits.triangle).real
    is_plain = np.vecdot(sizes, np.vecdot(inverse, inverse).real) < _MAX_CONDITION**2
    if (rows := np.flatnonzero(varies & is_plain & ~is_coloured)).size:
        own = model.with_similar_rates(model.free[rows])
        gram = gram_matrices(samples.select(rows), own, variances[rows])
        covariance[rows] = conjugate(inverse[rows]).mT @ gram @ inverse[rows]
    others = np.flatnonzero(is_coloured | (varies & ~is_plain))
    runs = np.arange(model.length) // run
    for block in in_blocks(len(others), max(inverse.shape[1], 1) * model.length):
        rows = others[block]
        table = model.with_similar_rates(model.free[rows]).table(slice(0, model.length))
        basis = inverse[rows].mT @ samples.select(rows).weighted(table)
        basis = to_single(basis)  # which serves, since it is orthonormal
        basis *= to_single(np.sqrt(variances[rows, None].take(runs, axis=2, mode="clip")))
        covariance[rows] = _in_red_noise(basis, (correlation * is_coloured)[rows, None])


def _sums_by_runs(
    samples: Samples, model: ExponentialModel, coefficients: np.ndarray, run: int
) -> tuple[np.ndarray, ...]:
    """Sum the residuals' squares and lag-1 products by runs, and add `squares` and `largest`."""
    misses = model_values(model, coefficients)
    misses -= samples.data
    residual = samples.weighted(misses)[:, 0]
    squares = squared_norms(misses if samples.is_even else misses * samples.observed)
    energies = _by_runs(residual, residual, run).real
    lagged = _by_runs(residual[:, :-1], residual[:, 1:], run, model.length)
    return energies, lagged, squares, abs(residual).max(axis=1) ** 2


def _by_runs(x: np.ndarray, y: np.ndarray, run: int, length: int | None = None) -> np.ndarray:
    """The inner products over each run. The last takes the samples that are left over."""
    runs = (length or x.shape[1]) // run
    last, shape = (runs - 1) * run, (len(x), runs - 1, run)
    sums = np.einsum(
        "bar,bar->ba", conjugate(x[:, :last]).reshape(shape), y[:, :last].reshape(shape)
    )
    return np.column_stack([sums, np.vecdot(x[:, last:], y[:, last:])])


def _variances(
    model: ExponentialModel, energies: np.ndarray, counts: np.ndarray, run: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each run's noise variance over the mean, and test whether they differ."""
    total, leverage = counts.sum(axis=1, keepdims=True), np.zeros(energies.shape)
    # Roughly, a column absorbs one sample's noise, where its term's energy lies.
    for term in model.owners[model.moving]:
        exponents = model.free.real[:, [term]] * (2 * run * np.arange(counts.shape[1]))
        exponents -= np.maximum(exponents[:, -1:], 0)
        shares = counts * np.exp(np.maximum(exponents, -_FAINT))
        leverage += shares * (2 / shares.sum(axis=1, keepdims=True))
    centred = leverage / np.maximum(counts, 1) - 2 * model.rank / total
    parts = 2 if model.real else 1  # the variance of a squared normal number
    spread = np.sqrt(parts * np.vecdot(counts * centred, centred))
    varies = abs(np.vecdot(centred, energies)) > _SIGNIFICANT * spread + 1e-6
    left = np.maximum(counts - leverage, counts / 4)
    return energies * (left.sum(axis=1, keepdims=True) / total) / (left + TINY) + TINY, varies


def _in_red_noise(basis: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """Return BᴴΣB for the covariance Σ of AR(1) noise, by Parseval's identity."""
    correlation = correlation * _MAX_CORRELATION / np.maximum(abs(correlation), _MAX_CORRELATION)
    samples, memory = basis.shape[2], -1 / np.log(abs(correlation).max() + TINY)
    length = next_fast_len(samples + min(samples, math.ceil(_FORGOTTEN * memory)))
    delays = np.exp(-2j * np.pi * np.arange(length) / length)
    roots = np.sqrt((1 - abs(correlation) ** 2) / length) / abs(1 - correlation * delays)
    spectra = spectrum_of(basis + 0j, length)
    spectra *= to_single(roots[:, None])
    covariance = spectra.conj() @ spectra.mT
    return covariance.real if basis.dtype.kind == "f" else covariance
