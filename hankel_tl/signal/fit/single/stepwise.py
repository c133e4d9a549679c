"""The search for the terms, which is stepwise regression started from ESPRIT's estimate.

With the rank given, that estimate is refined, and weak terms are traded for peaks of the
residual's spectrum for as long as that lowers the sum of squares.

With no rank, the singular values that stand above the noise give a first count. Terms that fail
the test of `order_selection` are dropped (backward elimination). Peaks of the residual are added
while they pass it (forward selection), and then the terms are traded and tested once more.

ESPRIT finds close terms that forward selection would merge. Forward selection finds the weak and
short-lived terms that ESPRIT misses, and copes with gaps. The combination is our own. Its numbers
are judgements. benchmarks/reliability.py measures the whole, and
tests/signal/test_fit_heuristics.py has a case that needs each part.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hankel_tl.signal.fit.esprit import SHORT, Embedding
from hankel_tl.signal.fit.order_selection import (
    best,
    likelihood_ratio,
    penalty,
    significances,
    term_penalties,
)
from hankel_tl.signal.fit.projection import Fit, project
from hankel_tl.signal.fit.single.moves import Moves, search_width

_WORTH_TRYING = 0.7
"""A candidate is tried from this significance on. The best one in pure noise has about 0.5."""
_SURELY_SIGNIFICANT = 2
"""A term with this significance, by Wald's approximation, is not tested by refitting."""
_LEAST_IMPROVEMENT = 0.5
"""A smaller Λ between fits of one rank may be no more than unfinished refinement."""

_START_STEPS = 100
"""ESPRIT's estimate gets more refinement than a trial move does."""
_EXTRA_VALUES = 4
"""Singular values past the rank, for the user to see."""

_MAX_REFILLS = 30
_MIN_REFILL_GAIN = 0.04

_MAX_UNCONFIRMED = 4
"""Terms that are still missing pass for coloured noise, which hides the gain of those that are
found. So forward selection goes on for this many terms that pass only the test for white noise."""
_LOOKAHEAD = 4
"""In a short record, equal terms gain little until most of them are in. So there it goes on for
this many poles that pass no test."""


class SearchResult(NamedTuple):
    fit: Fit
    singular_values: np.ndarray
    exceeds_max_rank: bool = False


@dataclass(frozen=True)
class StepwiseSearch:
    empty: Fit
    """With the trend and the known lines alone."""
    embeddings: dict[Embedding, int]
    """Each with the most poles that it can determine."""
    moves: Moves

    def unrefined(self, rank: int) -> SearchResult:
        """ESPRIT's estimate. Gaps are refilled from it for as long as that improves it."""
        samples = self.empty.samples
        starts = (self._by_esprit(filled, rank) for filled in samples.first_fills())
        found = min(starts, key=lambda start: start.fit.squares)
        if not samples.has_gaps:
            return found
        for _ in range(_MAX_REFILLS):
            rival = self._by_esprit(samples.filled(found.fit.values), rank)
            stalled = not rival.fit.squares < (1 - _MIN_REFILL_GAIN) * found.fit.squares
            if rival.fit.squares < found.fit.squares:
                found = rival
            if stalled:
                break
        return found

    def at_rank(self, rank: int) -> SearchResult:
        start = self.unrefined(rank)
        fit = self._traded(self.moves.refined(start.fit, _START_STEPS))
        # Where much is left unexplained, or there are gaps, all of ESPRIT's terms may be wrong.
        is_affordable = search_width(fit) > 1 or not fit.samples.is_even
        if rank and is_affordable and self._best_significance(fit) > _WORTH_TRYING:
            fit = best([fit, *self._from_nothing(fit)])
        return start._replace(fit=fit)

    def at_best_rank(self, max_rank: int) -> SearchResult:
        most = max(self.embeddings.values())
        limit = min(max_rank, most)
        fit, values, count = self._first_estimate(limit)
        if (grown := self._traded(self._with_terms_added(fit, limit))) is not fit:
            fit = self._without_weak_terms(grown)
        is_full = max_rank < most and fit.rank >= max_rank - 1  # no room for a pair
        exceeds = is_full and (count > max_rank or self._best_significance(fit) > 1)
        return SearchResult(fit, values, exceeds)

    def _by_esprit(self, filled: np.ndarray, rank: int) -> SearchResult:
        samples = self.empty.samples
        embedding = next(one for one, most in self.embeddings.items() if most >= rank)
        count = rank + _EXTRA_VALUES if samples.length <= SHORT else max(rank, 1)
        data = self._less_fixed_terms(filled)
        subspace = embedding.subspace(data, count)
        if rank and len(embedding.modes) > 2:
            subspace = subspace._replace(basis=embedding.subspace(data, rank, is_rank=True).basis)
        fit = project(samples, embedding.model(subspace, rank))
        # Poles that a constraint made equal have been left out.
        return SearchResult(replace(self.moves, n_iter_max=0).filled_up(fit, rank), subspace.values)

    def _from_nothing(self, rival: Fit) -> Iterator[Fit]:
        """The fit that greedy forward selection reaches, unless it is the rival or far behind."""
        greedy = replace(self.moves, is_greedy=rival.samples.is_even)
        grown = self.moves.refined(greedy.filled_up(self.empty, rival.rank))
        lead = likelihood_ratio(grown, rival.squares)
        if abs(lead) > _LEAST_IMPROVEMENT and (lead > -penalty(rival) or not greedy.is_greedy):
            yield self._traded(grown)

    def _first_estimate(self, limit: int) -> tuple[Fit, np.ndarray, int]:
        """A fit, the singular values behind it, and how many of them stand out."""
        samples, fit, values, standing_out = self.empty.samples, self.empty, np.zeros(0), 0
        for embedding, room in self.embeddings.items():
            data = self._less_fixed_terms(samples.filled(fit.values))
            subspace, count = embedding.standing_out(data, min(limit, room), samples.rounding)
            start = project(samples, embedding.model(subspace, min(count, limit, room)))
            rival = self._without_weak_terms(self.moves.refined(start, _START_STEPS))
            is_better = fit is self.empty or best([fit, rival]) is rival
            if is_better:
                fit = rival
            if is_better or not len(values):
                values, standing_out = subspace.values, count
        return fit, values, standing_out

    def _less_fixed_terms(self, data: np.ndarray) -> np.ndarray:
        return data - self.empty.values if self.empty.model.size else data

    def _best_significance(self, fit: Fit, room: int = 2) -> float:
        """That of the best candidate of at most `room` poles."""
        if fit.is_exact:
            return 0.0
        return max((found for found, _ in self.moves.ranked_candidates(fit, room)), default=0.0)

    def _traded(self, fit: Fit) -> Fit:
        for _ in range(2 * fit.rank):
            if fit.is_exact:
                break
            for trade in self.moves.trades(fit):
                if likelihood_ratio(trade, fit.squares) > _LEAST_IMPROVEMENT:
                    fit = trade
                    break
            else:
                break
        return fit

    def _with_terms_added(self, confirmed: Fit, limit: int) -> Fit:
        """Forward selection. It runs ahead of the last fit whose new terms passed the full test."""
        fit, unconfirmed = confirmed, 0
        lookahead, max_unconfirmed, worth_trying = 0, _MAX_UNCONFIRMED, _WORTH_TRYING
        if self._is_crowded(fit, limit):
            lookahead, max_unconfirmed, worth_trying = _LOOKAHEAD, 3 * _MAX_UNCONFIRMED, 0
        while unconfirmed < max_unconfirmed:
            room = limit - fit.rank
            if not self._best_significance(fit, room) > worth_trying:
                break
            fit = best([*self.moves.enlarged(fit, room), *self.moves.with_transients(fit, room)])
            gain = likelihood_ratio(fit, confirmed.squares)
            if gain < penalty(fit) * (fit.rank - confirmed.rank - lookahead):
                break
            if gain > term_penalties(fit)[len(confirmed.model.free) :].sum():
                confirmed, unconfirmed = fit, 0
            else:
                unconfirmed += 1
        return confirmed

    def _is_crowded(self, fit: Fit, limit: int) -> bool:
        """Whether one of many equal terms could fail the test, in data that defeat ESPRIT."""
        samples = fit.samples
        is_short = bool(samples.count < 4 * penalty(fit) * limit)
        return is_short and (not samples.is_even or samples.length < 4 * samples.channels)

    def _without_weak_terms(self, fit: Fit) -> Fit:
        """Backward elimination."""
        while fit.rank and (smaller := self._without_one_weak_term(fit)):
            fit = smaller
        return fit

    def _without_one_weak_term(self, fit: Fit) -> Fit | None:
        penalties = term_penalties(fit)
        found = significances(fit, penalties)
        for term in np.argsort(found)[: 1 + search_width(fit)]:
            if found[term] < _SURELY_SIGNIFICANT:
                smaller = self.moves.without(fit, term)
                if likelihood_ratio(fit, smaller.squares) < penalties[term]:
                    return smaller
        return None
