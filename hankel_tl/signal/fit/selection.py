"""Other sets of terms for a fit of a given rank, found by adding and deleting one term at a time.

These are the three moves of subset selection in regression:

- Forward selection starts from no term, and adds the one that removes most of the residual.
- Backward elimination starts from too many, and deletes the one whose loss costs least.
- An exchange adds the best new term to a fit, and then deletes an old one.

A term's cost is judged after the others have had a few steps to adapt to each change. Judged
before, a term that stands in for a missing neighbour would seem indispensable.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from hankel_tl.linalg.projection import squared_norms
from hankel_tl.signal.fit import moves
from hankel_tl.signal.fit.model import poles_from
from hankel_tl.signal.fit.problems import Fits, Problems, Start
from hankel_tl.signal.fit.refinement import TRIAL_STEPS

_ADAPTING_STEPS = 2
"""Of refinement before a deletion. Its cost allows for one more step, so few are needed."""
_DELETIONS_TRIED = 2
"""Costs are estimates, so an exchange deletes each of so many cheapest terms in turn."""
_DELETION_OPTIMISM = 1.3
"""For that reason too, it tries a deletion that costs up to so many times what the new term won."""


def forward_selection(problems: Problems, rows: np.ndarray) -> list[Start]:
    """Build these problems' poles up from nothing."""
    return _brought_to_rank(problems, [(rows, np.empty((len(rows), 0), complex))], TRIAL_STEPS)


def backward_elimination(problems: Problems, fits: Fits) -> list[Start]:
    """Cut down ESPRIT's poles at a higher rank, with any gaps filled from these fits.

    At the rank itself ESPRIT keeps the terms with the largest singular values. Those need not be
    the ones that remove the most squares, since a Hankel matrix gives the ends less weight.
    """
    rank = min(problems.rank + problems.spare_poles, problems.max_rank)
    if rank <= problems.rank or not len(fits.rows):
        return []
    return _brought_to_rank(problems, [problems.by_esprit_again(fits, rank)], _ADAPTING_STEPS)


def exchanges(problems: Problems, fits: Fits, added: np.ndarray) -> list[Start]:
    """Give each fit its pole in `added`, and delete an old term that then costs little."""
    starts: list[Start] = []
    for larger in problems.fitted_in_turn(_enlarged(problems, fits, added), _ADAPTING_STEPS):
        places, each = np.searchsorted(fits.rows, larger.rows), np.arange(len(larger.rows))
        gains = fits.squares[places] - larger.squares + problems.summed(_slack(problems, larger))
        costs = problems.deletion_costs(larger)
        new_terms = abs(poles_from(larger.free) - added[places, None]).argmin(axis=1)
        costs[each, new_terms] = np.inf
        for terms in np.argsort(costs, axis=1).T[:_DELETIONS_TRIED]:
            may_pay = costs[each, terms] < _DELETION_OPTIMISM * gains
            if may_pay.any():
                starts += _without(problems, larger.select(may_pay), terms[may_pay])
    return _brought_to_rank(problems, starts, _ADAPTING_STEPS)


def _slack(problems: Problems, fits: Fits) -> np.ndarray:
    """The sum of squares that a Gauss-Newton step may still remove, for each group of channels."""
    return squared_norms(problems.by_groups(fits)[1].slack)


def _brought_to_rank(problems: Problems, starts: Iterable[Start], steps: int) -> list[Start]:
    """Delete or add terms until each start has the rank, with `steps` of refinement before each."""
    # A pair is two poles, so problems reach each rank by several ways, and may pass the right one.
    by_rank: dict[int, list[Start]] = defaultdict(list)

    def file(found: Iterable[Start]) -> None:
        for rows, poles in found:
            if len(rows):
                by_rank[poles.shape[1]].append((rows, poles))

    file(starts)
    for rank in range(max(by_rank, default=0), problems.rank, -1):
        for fits in problems.fitted_in_turn(by_rank[rank], steps):
            file(_without(problems, fits, problems.deletion_costs(fits).argmin(axis=1)))
    for rank in range(problems.rank):
        for fits in problems.fitted_in_turn(by_rank[rank], steps):
            added, gains = moves.best_terms(problems, fits, problems.rank - rank > 1)
            if (has_room := gains >= 0).any():
                file(_enlarged(problems, fits.select(has_room), added[has_room]))
    return by_rank[problems.rank]


def _enlarged(problems: Problems, fits: Fits, added: np.ndarray) -> list[Start]:
    """Each fit's poles with one more, and with its conjugate too if that is needed."""
    poles = np.column_stack([problems.model_of(fits).free_poles, added, added.conj()])
    is_pair = problems.fixed.real & (added.imag != 0)
    return [(fits.rows[~is_pair], poles[~is_pair, :-1]), (fits.rows[is_pair], poles[is_pair])]


def _without(problems: Problems, fits: Fits, terms: np.ndarray) -> Iterator[Start]:
    """Each fit's poles without those of its term in `terms`."""
    model = problems.model_of(fits)
    is_kept = model.owners[model.moving] != terms[:, None]
    ranks = is_kept.sum(axis=1)
    for rank in np.unique(ranks):
        own = ranks == rank
        yield fits.rows[own], model.free_poles[own][is_kept[own]].reshape(own.sum(), rank)
