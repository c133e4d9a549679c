"""One fit: the windows to try, the search, the last refinement and the warning."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hankel_tl.errors import HankelValueError, warn
from hankel_tl.progress import Tick, progress, silent
from hankel_tl.signal.embedding import delay_modes
from hankel_tl.signal.fit import poisson
from hankel_tl.signal.fit.diagnostics import symptoms
from hankel_tl.signal.fit.esprit import Embedding
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import Fit, project
from hankel_tl.signal.fit.refinement import refine as refined
from hankel_tl.signal.fit.report import report
from hankel_tl.signal.fit.result import ExponentialFit
from hankel_tl.signal.fit.samples import Samples
from hankel_tl.signal.fit.settings import FitSettings
from hankel_tl.signal.fit.single.problem import SharedProblem
from hankel_tl.signal.fit.single.stepwise import SearchResult, StepwiseSearch
from hankel_tl.signal.fit.suitability import misfit
from hankel_tl.signal.fit.uncertainty import Uncertainty
from hankel_tl.signal.records.record import Frame

_TOLERANCE = 0.01
"""Of the last refinement, in standard errors."""

_POLISH_TOLERANCE, _POLISH_STEPS = 1e-6, 20
"""A small problem gets its last digits too, since they are cheap."""
_SMALL_WORK = 1e6
"""The multiplications in one step of a small problem."""


def fit_one(
    samples: Samples, settings: FitSettings, frame: Frame, axis_is_default: bool
) -> ExponentialFit:
    rank, max_rank, refine = settings.rank, settings.max_rank, settings.refine
    with progress(settings.verbose, "Fitting") as tick:
        found = _searched(samples, settings, frame.lengths[0], tick)
        fit, converged = found.fit, True
        if settings.are_counts:
            fit, converged = _by_likelihood(fit, settings.n_iter_max if refine else 0, tick)
        elif refine:
            fit, converged = _finished(fit, settings.n_iter_max, tick)
    noise = Noise.of(fit)
    messages = symptoms(
        fit,
        noise,
        partial(_roughly, settings),
        frame if axis_is_default else None,
        rank_was_chosen=rank is None,
        is_refined=refine,
        are_counts=settings.are_counts,
        exceeded_rank=max_rank if found.exceeds_max_rank else None,
    )
    if message := next(filter(None, messages), None):
        warn(message if converged else f"{message} The refinement has not converged either.")
    elif not converged:
        warn("The refinement has not converged. Raise n_iter_max, or lower the rank.")
    uncertainty = Uncertainty.of(fit, Noise() if settings.are_counts else noise)
    if settings.are_counts:
        uncertainty = poisson.with_counting_noise(uncertainty, samples.scale)
    return report(fit, uncertainty, found.singular_values, converged, frame, settings.dt)


def misfit_of(samples: Samples, settings: FitSettings, rates: np.ndarray | None) -> str | None:
    """Why the model does not suit these samples, if it does not. Known `rates` spare a search."""
    if rates is None:
        fit = _roughly(settings, samples)
    else:
        fit = project(samples, replace(settings.fixed, length=samples.length).with_rates(rates))
    return None if fit is None else misfit(fit, Noise.of(fit), partial(_roughly, settings))


def _roughly(settings: FitSettings, samples: Samples) -> Fit | None:
    """Fit samples that may be part of the record, with their weights as they are."""
    fixed = replace(settings.fixed, length=samples.length)
    own = settings._replace(fixed=fixed, window=None, are_counts=False)
    try:
        return _searched(samples, own, samples.length, silent).fit
    except HankelValueError:  # too few for the rank
        return None


def _searched(
    samples: Samples, settings: FitSettings, given_length: int, tick: Tick
) -> SearchResult:
    fixed, rank = settings.fixed, settings.rank
    most = settings.max_rank if rank is None else None
    windows = _windows(samples, given_length, settings.window, most)
    embeddings = _embeddings(samples, fixed, settings.order, windows, tick)
    if rank is not None:
        _check_rank(rank, embeddings)
    found = _at_rank(samples, embeddings, settings, tick)
    if settings.are_counts and settings.refine:  # weights can change which terms stand out
        first = poisson.variances(found.fit.values * samples.scale, None, 0)
        found = _at_rank(poisson.reweighted(samples, first), embeddings, settings, tick)
    return found


def _at_rank(
    samples: Samples, embeddings: dict[Embedding, int], settings: FitSettings, tick: Tick
) -> SearchResult:
    problem = SharedProblem(samples, settings.fixed, 0, settings.n_iter_max, embeddings, tick)
    search = StepwiseSearch(project(samples, settings.fixed), problem)
    rank, max_rank, refine = settings.rank, settings.max_rank, settings.refine
    if rank is not None:
        return search.at_rank(rank) if refine else search.unrefined(rank)
    found = search.at_best_rank(max_rank)
    return found if refine else found._replace(fit=search.unrefined(found.fit.rank).fit)


def _finished(fit: Fit, n_iter_max: int, tick: Tick) -> tuple[Fit, bool]:
    fit, converged = refined(fit, n_iter_max, _TOLERANCE, tick)
    samples, columns = fit.samples, fit.model.size + fit.rank
    work = samples.length * columns * (columns * len(samples.data) + samples.channels)
    if converged and work < _SMALL_WORK:
        fit = refined(fit, _POLISH_STEPS, _POLISH_TOLERANCE, tick)[0]
    return fit, converged


def _by_likelihood(fit: Fit, n_iter_max: int, tick: Tick) -> tuple[Fit, bool]:
    means, variances = fit.values * fit.samples.scale, None
    for round_number in range(poisson.MAX_ROUNDS):
        variances = poisson.variances(means, variances, round_number)
        samples = poisson.reweighted(fit.samples, variances)
        fit, converged = project(samples, fit.model), True
        if n_iter_max:
            fit, converged = refined(fit, n_iter_max, _TOLERANCE / 10, tick)
        before, means = means, fit.values.reshape(means.shape) * samples.scale
        moved = np.linalg.norm(poisson.distance(means, before, samples))
        if moved < poisson.SETTLED / 5 and poisson.is_floor_final(means, round_number).all():
            return fit, converged
    return fit, False


def _windows(samples: Samples, given_length: int, window: Any, max_rank: int | None) -> list[Any]:
    """List the windows to try. None stands for about half of the samples."""
    length = samples.length
    if window is not None:  # less what was cut off with the gaps at the ends
        return [min(window, max(window - given_length + length, length // 2 + 1))]
    # Channels stand in for time, so with many of them a longer window finds more poles.
    longer = length + 1 - max(math.ceil((length + 1) / (samples.channels + 1)), 2)
    useful = longer > length // 2 + 1 and (max_rank is None or length < 4 * max_rank)
    return [None, longer] if useful else [None]


def _embeddings(
    samples: Samples, fixed: ExponentialModel, order: int, windows: list[Any], tick: Tick
) -> dict[Embedding, int]:
    """Map each window's embedding to the most free poles that it and the samples determine."""
    if (spare := samples.counts.min() - fixed.size) < 0:
        raise HankelValueError(
            f"The trend and the known frequencies need {fixed.size} samples in each channel, "
            f"but one has {samples.counts.min()}. Ask for fewer."
        )
    channels, found = samples.channels, {}
    by_count = min(spare, (samples.count - channels * fixed.size) // (channels + 1))
    for window in windows:
        modes = delay_modes(samples.length, order, window)
        by_matrix = min(modes[0] - 1 - fixed.size, (samples.length - modes[0] + 1) * channels)
        found[Embedding(modes, fixed, tick)] = int(max(min(by_matrix, by_count), 0))
    return found


def _check_rank(rank: int, embeddings: dict[Embedding, int]) -> None:
    widest = max(embeddings, key=embeddings.__getitem__)
    if rank > embeddings[widest]:
        raise HankelValueError(
            f"rank {rank} is too high: with a window of {widest.modes[0]}, the observed samples "
            f"determine at most {embeddings[widest]} poles. Lower the rank, use a longer signal, "
            "or check axis=."
        )
