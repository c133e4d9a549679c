"""`fit_exponentials(independent=True)`: the work in blocks, and the verdict on each channel."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hankel_tl.backends.workers import mapped
from hankel_tl.errors import HankelValueError, warn
from hankel_tl.linalg.projection import squared_norms
from hankel_tl.matrix.stack import in_blocks
from hankel_tl.progress import progress
from hankel_tl.signal.fit.batch.cancellation import with_distinct_terms
from hankel_tl.signal.fit.batch.counts import by_likelihood
from hankel_tl.signal.fit.batch.noise import Residuals, examined
from hankel_tl.signal.fit.batch.refinement import SeparateProblems
from hankel_tl.signal.fit.batch.result import ExponentialFits, FittedChannels, collected
from hankel_tl.signal.fit.batch.starts import max_rank
from hankel_tl.signal.fit.batch.suitability import MisfitOf, pooled_misfit
from hankel_tl.signal.fit.order_selection import pole_penalty
from hankel_tl.signal.fit.poisson import with_counting_noise
from hankel_tl.signal.fit.problems import Fits
from hankel_tl.signal.fit.report import Estimate
from hankel_tl.signal.fit.samples import Samples
from hankel_tl.signal.fit.settings import FitSettings
from hankel_tl.signal.fit.uncertainty import Uncertainty
from hankel_tl.signal.records.outliers import warning_for, wild_samples
from hankel_tl.signal.records.record import Frame

_BLOCKS_AT_ONCE = 8
"""A search costs thousands of NumPy calls, so it takes so many blocks' worth of samples."""
_HEAVY_TAIL = 3
"""A term that rests on one sample must outweigh the largest residual's excess so many times."""


def fit_each(
    data: np.ndarray,
    weights: np.ndarray | None,
    rounding: float,
    settings: FitSettings,
    frame: Frame,
    misfit_of: MisfitOf,
) -> ExponentialFits:
    """Fit each row of (channels, time) data by itself. NaN marks the gaps."""
    fixed, rank, window = (
        settings.fixed,
        settings.rank or 0,
        settings.window or data.shape[1] // 2 + 1,
    )
    most = max_rank(fixed, window)
    if rank > most:
        raise HankelValueError(
            f"rank {rank} is too high: with a window of {window}, one channel determines "
            f"at most {max(most, 0)} poles. Lower the rank or the trend, or check axis=."
        )
    steps = settings.n_iter_max if settings.refine else 0
    wild = np.zeros(data.shape, bool)
    runs = list(in_blocks(len(data), max(data.shape[1], 4 * rank**2) // _BLOCKS_AT_ONCE + 1))

    def work(run: slice) -> list[FittedChannels]:
        own = np.ascontiguousarray(data[run])
        if weights is not None:
            own = np.where(weights[run] > 0, own, np.nan)
        wild[run] = wild_samples(own)
        tick()
        if not len(usable := _usable(own, fixed.size + 2 * rank)):
            return []
        samples = Samples.apart(
            own[usable], None if weights is None else weights[run][usable], rounding
        )
        problems = SeparateProblems(samples, fixed, rank, steps, window)
        finished = by_likelihood if settings.are_counts else _by_least_squares
        found = [
            _judged(on, distinct, settings.are_counts)
            for on, fits in finished(problems, problems.searched())
            for distinct in with_distinct_terms(on, fits)
        ]
        return [
            group._replace(channels=run.start + usable[group.channels]) for group in found if group
        ]

    with progress(settings.verbose, "Fitting", len(runs)) as tick:
        groups = [group for found in mapped(work, runs) for group in found]
    fits = collected(groups, fixed, rank, frame, settings.dt)
    messages = []
    if settings.refine and (cause := pooled_misfit(data, groups, misfit_of)):
        messages.append(cause)
    if failed := len(data) - sum(len(group.channels) for group in groups):
        messages.append(
            f"{failed} of {len(data)} channels could not be fitted, and have NaN: see .converged. "
            "They are empty or constant, hold nothing that stands out from their noise, or did "
            "not settle on distinct terms. Check axis=, and the rank: a real sinusoid takes 2."
        )
    if wild.any():
        messages.append(warning_for(data, wild))
    if messages:
        warn(" ".join(messages))
    return fits


def _usable(data: np.ndarray, fewest: int) -> np.ndarray:
    """The channels that vary, and have enough samples."""
    seen = ~np.isnan(data)
    one_sample = data[np.arange(len(data)), seen.argmax(axis=1), None]
    varies = (seen & (data != one_sample)).any(axis=1)
    return np.flatnonzero(varies & (np.count_nonzero(seen, axis=1) >= fewest))


def _by_least_squares(
    problems: SeparateProblems, found: list[Fits]
) -> Iterator[tuple[SeparateProblems, Fits]]:
    for fits in found:
        yield problems, problems.finished(fits)


def _judged(problems: SeparateProblems, fits: Fits, are_counts: bool) -> FittedChannels | None:
    """The fits whose terms are significant, with their errors."""
    model, samples = problems.model_of(fits), problems.samples.select(fits.rows)
    residuals = examined(samples, model, fits, is_white=are_counts)
    kept = _is_significant(problems, fits, residuals, are_counts)
    if not kept.any():
        return None
    fits, scales, counts = fits.select(kept), samples.scale[kept], samples.counts[kept]
    model, squares = problems.model_of(fits), residuals.squares[kept]
    freedom = counts - model.size - model.rate_freedom
    uncertainty = Uncertainty.of_each(
        model, problems.by_groups(fits)[1], residuals.covariance[kept], freedom, scales
    )
    if are_counts:
        uncertainty = with_counting_noise(uncertainty, scales)
    return FittedChannels(
        fits.rows,
        Estimate(fits.coefficients * scales[:, None, None], uncertainty, 0),
        np.sqrt(squares / squared_norms(samples.data)[kept]),
        np.sqrt(squares / counts) * scales,
    )


def _is_significant(
    problems: SeparateProblems, fits: Fits, residuals: Residuals, are_counts: bool
) -> np.ndarray:
    """Whether the free terms together gain more than they would in noise."""
    model, samples = problems.model_of(fits), problems.by_groups(fits)[0]
    if not model.rank:
        return np.ones(len(fits.rows), bool)
    gain = problems.explained(fits)
    freedom = np.maximum(samples.counts - model.size - model.rate_freedom, 1)
    if are_counts:
        # Their noise is known, unless more than one stray count says otherwise. Wald's test fails
        # where the fit nears zero, and the score test at a spike, so both must pass.
        wald = gain / np.maximum(1 / samples.scale, (fits.squares - residuals.largest) / freedom)
        means = samples.data.sum(axis=(1, 2)) / samples.counts
        varying = squared_norms(samples.data) - bool(model.trend_size) * samples.counts * means**2
        ratio = np.minimum(wald, (varying - residuals.squares) * samples.scale / means)
    else:
        # The share of a term's energy in one sample, and what normal noise would not explain.
        concentration = np.tanh(abs(fits.free.real)).min(axis=1)
        tail = residuals.largest - 3 * np.log(samples.counts) * fits.squares / samples.counts
        gain = np.maximum(gain - _HEAVY_TAIL * concentration * np.maximum(tail, 0), 0)
        ratio = freedom * np.log1p(gain / np.maximum(fits.squares, samples.floor))
    # Noise gives each further pole under half of the penalty, which is set for its rare best.
    return ratio > pole_penalty(model.length) * (model.rank + 1) / 2
