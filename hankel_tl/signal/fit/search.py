"""The search for the best fit of each of many channels.

Each is refined from its first poles. One whose residual then suggests better poles is refitted from
those, and keeps the better fit. ESPRIT fails across gaps and in heavy noise, where no small change
mends the fit. So those doubtful channels are also fitted from nothing, a term at a time, as a
single fit is. benchmarks/reliability.py counts the channels that a single fit does better.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hankel_tl.linalg.projection import squared_norms
from hankel_tl.signal.fit import moves
from hankel_tl.signal.fit.batch import starts
from hankel_tl.signal.fit.batch.gram import model_values
from hankel_tl.signal.fit.batch.refinement import BatchRefinement, ChannelFits
from hankel_tl.signal.fit.order_selection import pole_penalty

Start = tuple[np.ndarray, np.ndarray]
"""Some channels, and the poles to refine each from."""

_MAX_ROUNDS = 6
"""Of trying other starts. Few channels need more than one."""
_LEAST_IMPROVEMENT = 0.5
"""In twice the log likelihood ratio. A smaller gain is the same fit again."""
_OPTIMISM = 1.2
"""An alias is refined if this many times its predicted gain would beat the fit."""
_CLEAR = 10
"""ESPRIT is trusted where the poles remove this many times as much as they would from noise."""


def searched(refinement: BatchRefinement, window: int) -> list[ChannelFits]:
    """The best fit of each channel, not yet `finished`."""
    samples, fixed = refinement.samples, refinement.fixed
    rows, is_refined = np.arange(samples.channels), refinement.n_iter_max > 0
    if is_refined and fixed.real and refinement.rank == 1 and fixed.constraint != "undamped":
        return list(refinement.fitted(rows, starts.by_scanning(samples, fixed), steps=0))
    filled = samples.with_lines_across_gaps()[:, 0]
    pending = [(rows, starts.by_esprit(filled, fixed, refinement.rank, window, is_refined))]
    tried: list[ChannelFits] = []
    least, winner = np.full(len(rows), np.inf), np.zeros(len(rows), int)
    margin = 1 - _LEAST_IMPROVEMENT / samples.length
    for round_number in range(_MAX_ROUNDS):
        current, pending = pending, []
        for fits in (batch for start in _merged(current) for batch in refinement.fitted(*start)):
            fits = fits.select(fits.squares < margin * least[fits.rows])
            least[fits.rows], winner[fits.rows] = fits.squares, len(tried)
            tried.append(fits)
            fits = fits.select(fits.squares > samples.floor)
            if len(fits.rows) and is_refined and refinement.rank:
                pending += _other_starts(refinement, fits, window)
                if not round_number:
                    pending += _from_nothing(refinement, _doubtful(refinement, fits))
    best = (fits.select(winner[fits.rows] == number) for number, fits in enumerate(tried))
    return [fits for fits in best if len(fits.rows)]


def _merged(pending: list[Start]) -> Iterator[Start]:
    """As few batches as hold no channel twice, since each costs its share of Python."""
    if not pending:
        return
    rows, poles = (np.concatenate(parts) for parts in zip(*pending))
    while len(rows):
        first = np.unique(rows, return_index=True)[1]
        yield rows[first], poles[first]
        rows, poles = np.delete(rows, first), np.delete(poles, first, axis=0)


def _other_starts(refinement: BatchRefinement, fits: ChannelFits, window: int) -> Iterator[Start]:
    model, samples = refinement.model_of(fits), refinement.samples.select(fits.rows)
    found = [moves.traded(model, fits, samples), model.split_or_joined()]
    for own, poles in moves.recounted(model, samples):
        is_hopeful = np.zeros(len(own), bool)
        # Most aliases are plainly worse, which one projection shows.
        for alias in refinement.fitted(fits.rows[own], poles, steps=0) if len(own) else ():
            places = np.searchsorted(fits.rows[own], alias.rows)
            least = alias.squares - _OPTIMISM * squared_norms(alias.slack)
            is_hopeful[places] = least < fits.squares[own[places]]
        found.append((own[is_hopeful], poles[is_hopeful]))
    if (gappy := np.flatnonzero(samples.counts < model.length)).size:
        filled = samples.filled(model_values(model, fits.coefficients))[gappy, 0]
        found.append((gappy, starts.by_esprit(filled, refinement.fixed, model.rank, window, True)))
    yield from ((fits.rows[own], poles) for own, poles in found if len(own))


def _doubtful(refinement: BatchRefinement, fits: ChannelFits) -> np.ndarray:
    model, counts = refinement.model_of(fits), refinement.samples.counts[fits.rows]
    by_noise = model.rank * pole_penalty(model.length) * fits.squares / counts
    return fits.rows[(counts < model.length) | (fits.gain(model) < _CLEAR * by_noise)]


def _from_nothing(refinement: BatchRefinement, rows: np.ndarray) -> Iterator[Start]:
    """Greedy forward selection."""
    # A pair adds two poles, so channels reach each rank by several ways.
    by_rank: list[list[Start]] = [[] for _ in range(refinement.rank + 1)]
    if len(rows):
        by_rank[0].append((rows, np.empty((len(rows), 0), complex)))
    for rank, pending in enumerate(by_rank[:-1]):
        partial, room = replace(refinement, rank=rank), refinement.rank - rank
        for fits in (batch for start in _merged(pending) for batch in partial.fitted(*start)):
            samples = refinement.samples.select(fits.rows)
            for which, poles in moves.enlarged(partial.model_of(fits), fits, samples, room):
                if which.any():
                    by_rank[poles.shape[1]].append((fits.rows[which], poles))
    yield from by_rank[-1]
