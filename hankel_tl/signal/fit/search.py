"""The search for the least-squares poles at a given rank, for a single fit or a batch.

Each problem is refined from its first poles. One whose residual then suggests better poles is
refitted from those (see `moves`), and keeps the better fit. ESPRIT fails across gaps and in heavy
noise, where no small change mends the fit. So those doubtful problems are also fitted by greedy
forward selection. The scheme is our own. tests/signal/test_fit_heuristics.py measures each part.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hankel_tl.signal.fit import moves
from hankel_tl.signal.fit.order_selection import pole_penalty
from hankel_tl.signal.fit.problems import Fits, Problems

Start = tuple[np.ndarray, np.ndarray]
"""The numbers of some problems, and the poles to refine each from."""

_MAX_ROUNDS = 6
"""The most rounds of trying other starts. Few problems need more than one."""
LEAST_IMPROVEMENT = 0.5
"""In twice the log likelihood ratio. A smaller gain is the same fit again."""
_CLEAR = 10
"""ESPRIT is trusted where the poles remove this many times as much as they would from noise."""


def searched(problems: Problems, pending: list[Start]) -> list[Fits]:
    """Return each problem's best fit from these starts, in batches with equally many pairs."""
    samples = problems.samples
    counts = problems.summed(samples.counts) * samples.data.shape[1]
    margins = 1 - LEAST_IMPROVEMENT / counts
    least, winner = np.full(len(counts), np.inf), np.zeros(len(counts), int)
    tried: list[Fits] = []

    def winners(since: int) -> list[Fits]:
        own = (fits.select(winner[fits.rows] == i) for i, fits in enumerate(tried) if i >= since)
        return [fits for fits in own if len(fits.rows)]

    for round_number in range(_MAX_ROUNDS):
        before = len(tried)
        for fits in _fitted(problems, pending):
            fits = fits.select(fits.squares < (margins * least)[fits.rows])
            least[fits.rows], winner[fits.rows] = fits.squares, len(tried)
            tried.append(fits)
        pending = []
        for fits in winners(before) if problems.n_iter_max and problems.rank else ():
            if len((fits := fits.select(fits.squares > samples.floor)).rows):
                pending += _other_starts(problems, fits)
                if not round_number:
                    pending += forward_selection(problems, _doubtful(problems, fits))
    return winners(0)


def forward_selection(problems: Problems, start: Start) -> list[Start]:
    """Add the best term to each problem's poles, and refit, until they have the full rank."""
    # A pair adds two poles, so problems reach each rank by several ways.
    by_rank: list[list[Start]] = [[] for _ in range(problems.rank + 1)]
    by_rank[start[1].shape[1]].append(start)
    for rank, pending in enumerate(by_rank[:-1]):
        for fits in _fitted(problems, pending):
            for rows, poles in moves.enlarged(problems, fits, problems.rank - rank):
                if len(rows):
                    by_rank[poles.shape[1]].append((rows, poles))
    return by_rank[-1]


def _fitted(problems: Problems, starts: list[Start]) -> Iterator[Fits]:
    """Fit in as few batches as hold no problem twice, since each costs its share of Python."""
    if not starts:
        return
    rows, poles = (np.concatenate(parts) for parts in zip(*starts))
    while len(rows):
        first = np.unique(rows, return_index=True)[1]
        yield from problems.fitted(rows[first], poles[first])
        rows, poles = np.delete(rows, first), np.delete(poles, first, axis=0)


def _other_starts(problems: Problems, fits: Fits) -> Iterator[Start]:
    yield moves.traded(problems, fits)
    places, poles = problems.model_of(fits).split_or_joined()
    yield fits.rows[places], poles
    yield from moves.alias_starts(problems, fits)
    if len((gappy := fits.select(_has_gaps(problems)[fits.rows])).rows):
        filled = problems.by_groups(gappy)[0].filled(problems.values(gappy))
        yield gappy.rows, problems.by_esprit(filled)


def _has_gaps(problems: Problems) -> np.ndarray:
    return problems.summed(problems.samples.counts < problems.samples.length) > 0


def _doubtful(problems: Problems, fits: Fits) -> Start:
    """An empty start for each problem in which ESPRIT may have failed."""
    samples, channels = problems.samples, problems.samples.channels // len(_has_gaps(problems))
    counts = problems.summed(samples.counts)[fits.rows] * samples.data.shape[1]
    by_noise = problems.rank * pole_penalty(samples.length, channels) * fits.squares / counts
    is_doubtful = _has_gaps(problems)[fits.rows] | (problems.explained(fits) < _CLEAR * by_noise)
    return fits.rows[is_doubtful], np.empty((is_doubtful.sum(), 0), complex)
