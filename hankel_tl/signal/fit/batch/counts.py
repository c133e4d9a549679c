"""The rounds of `poisson` for a batch. Each channel leaves the work once it has settled."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hankel_tl.guards import TINY
from hankel_tl.signal.fit import poisson
from hankel_tl.signal.fit.batch.gram import model_values
from hankel_tl.signal.fit.batch.refinement import SeparateProblems
from hankel_tl.signal.fit.problems import Fits
from hankel_tl.signal.fit.samples import Samples
from hankel_tl.signal.fit.search import searched


def by_likelihood(
    problems: SeparateProblems, found: list[Fits]
) -> Iterator[tuple[SeparateProblems, Fits]]:
    """Yield the fits that settle, with their weighted problems, from least-squares fits."""
    if problems.rank > 1 and problems.n_iter_max:  # weights can change which poles are best
        means = np.empty(problems.samples.data.shape)
        for fits in found:
            means[fits.rows] = _means(problems, fits, problems.samples.select(fits.rows))
        weighted = poisson.reweighted(problems.samples, poisson.variances(means, None, 0))
        starts = [(fits.rows, problems.model_of(fits).free_poles) for fits in found]
        found = searched(replace(problems, samples=weighted), starts)
    roots = np.ones(problems.samples.data.shape)
    settled = [_scored(problems, fits, roots) for fits in found]
    weighted = replace(problems.samples, roots=roots, is_even=False)
    return ((replace(problems, samples=weighted), fits) for fits in settled)


def _scored(problems: SeparateProblems, fits: Fits, all_roots: np.ndarray) -> Fits:
    """Run Fisher's scoring, and write the roots of the last weights into `all_roots`."""
    samples = problems.samples.select(fits.rows)
    result = Fits(*(field.copy() for field in fits))
    means, variances = _means(problems, fits, samples), None
    active, moved = np.arange(len(means)), np.zeros(len(means))
    roots, is_settled = np.empty(means.shape), np.zeros(len(means), bool)
    for round_number in range(poisson.MAX_ROUNDS):
        variances = poisson.variances(means, variances, round_number)
        samples = poisson.reweighted(samples, variances)
        share = poisson.step_share(round_number)
        fits = replace(problems, samples=samples).stepped(fits.free, share)
        before, means = means, _means(problems, fits, samples)
        last, moved = moved, poisson.distance(means, before, samples)
        expected = moved**2 / np.maximum(last, moved + TINY)  # as the moves fall geometrically
        done = (expected < poisson.SETTLED) & poisson.is_floor_final(means, round_number)
        for field, found in zip((*result[1:], roots, is_settled), (*fits[1:], samples.roots, done)):
            field[active[done]] = found[done]
        if done.all():
            break
        if done.any():
            active, means, variances, moved = (x[~done] for x in (active, means, variances, moved))
            samples, fits = samples.select(np.flatnonzero(~done)), fits.select(~done)
    all_roots[result.rows[is_settled]] = roots[is_settled]
    return result.select(is_settled)


def _means(problems: SeparateProblems, fits: Fits, samples: Samples) -> np.ndarray:
    coefficients = fits.coefficients * samples.scale[:, None, None]
    return model_values(problems.model_of(fits), coefficients)
