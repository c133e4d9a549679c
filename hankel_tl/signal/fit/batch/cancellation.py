"""Replacing a channel's fit whose terms cancel, by one that is as good and whose terms do not.

Two real poles cannot pass through each other to become a pair, nor the other way. Where the best
fit lies just across that border, as it does for half of all straight trends in noise, the
refinement ends on the border, with two huge terms of opposite sign. So it is run again from the
other side.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hankel_tl.signal.fit.batch.refinement import SeparateProblems
from hankel_tl.signal.fit.diagnostics import MAX_CANCELLATION
from hankel_tl.signal.fit.order_selection import pole_penalty
from hankel_tl.signal.fit.problems import Fits, Start

_DISTANCES = (0.1, 0.02, 0.5)
"""From the border, in line widths. The gentler a trend, the nearer to it the best poles lie."""


def with_distinct_terms(problems: SeparateProblems, fits: Fits) -> Iterator[Fits]:
    """Yield the finished fits whose terms do not cancel, and what replaces the others.

    A replacement may be worse by no more than one pole gains from noise. A channel that has none,
    as with a true repeated pole, is left out.
    """
    if not len(fits.rows):
        return
    cancels = _cancels(problems, fits)
    if not cancels.all():
        yield fits.select(~cancels)
    fits = fits.select(cancels)
    for distance in _DISTANCES if problems.n_iter_max else ():
        if not len(fits.rows):
            return
        places, poles = problems.model_of(fits).split_or_joined(distance)
        replacements = list(_replacements(problems, fits, [(fits.rows[places], poles)]))
        yield from replacements
        for found in replacements:
            fits = fits.select(~np.isin(fits.rows, found.rows))


def _replacements(problems: SeparateProblems, fits: Fits, starts: list[Start]) -> Iterator[Fits]:
    """The finished fits from these starts that are as good as `fits`, and do not cancel."""
    allowance = pole_penalty(problems.samples.length) / problems.counts[fits.rows]
    most_squares = np.zeros(len(problems.counts))
    most_squares[fits.rows] = fits.squares * np.exp(allowance)
    for start in problems.fitted_in_turn(starts, steps=0):
        rivals = problems.finished(start)
        rivals = rivals.select(rivals.squares <= most_squares[rivals.rows])
        if len(rivals.rows) and not (cancels := _cancels(problems, rivals)).all():
            yield rivals.select(~cancels)


def _cancels(problems: SeparateProblems, fits: Fits) -> np.ndarray:
    """Whether each fit's terms are too large to mean anything, or are not numbers."""
    return ~(problems.cancellation(fits) <= MAX_CANCELLATION)
