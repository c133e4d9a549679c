"""The search for the terms. It starts from the subspace, and from nothing where that may fail."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from hankel_tl.signal.fit.moves import Moves, best, breadth
from hankel_tl.signal.fit.projection import Fit, project
from hankel_tl.signal.fit.significance import evidence, price, prices, worths
from hankel_tl.signal.fit.subspace import SHORT, Embedding

_HOPEFUL = 0.7
"""The best candidate in pure noise has about half of the evidence that its price asks."""


class Found(NamedTuple):
    fit: Fit
    singular_values: np.ndarray
    wants_more: bool = False


@dataclass(frozen=True)
class Search:
    empty: Fit
    """With the trend and the known lines alone."""
    embeddings: dict[Embedding, int]
    """Each with the most poles that it can determine."""
    moves: Moves

    def unrefined(self, rank: int) -> Found:
        """The subspace estimate. Gaps are refilled from it for as long as that improves it."""
        samples = self.empty.samples
        embedding = next(one for one, most in self.embeddings.items() if most >= rank)

        def attempt(filled: np.ndarray) -> Found:
            count = max(rank + 4 * (samples.length <= SHORT), 1)
            subspace = embedding.subspace(self._less_fixed_terms(filled), count)
            fit = project(samples, embedding.model(subspace, rank))
            return Found(replace(self.moves, n_iter_max=0).filled_up(fit, rank), subspace.values)

        found = min(map(attempt, samples.first_fills()), key=lambda one: one.fit.squares)
        for _ in range(30 * (samples.count < samples.data.size)):
            rival, squares = attempt(samples.filled(found.fit.values)), found.fit.squares
            found = rival if rival.fit.squares < squares else found
            if not rival.fit.squares < 0.96 * squares:
                break
        return found

    def at_rank(self, rank: int) -> Found:
        start = self.unrefined(rank)
        fit = self._traded(self.moves.settled(start.fit, 100))
        affordable = breadth(fit) > 1 or not fit.samples.is_even
        if rank and affordable and self._promise(fit) > _HOPEFUL:
            grown = self.moves.filled_up(self.empty, rank)
            if abs(evidence(grown, fit.squares)) > 0.1:
                fit = best([fit, self._traded(grown)])
        return start._replace(fit=fit)

    def at_best_rank(self, max_rank: int) -> Found:
        samples, most = self.empty.samples, max(self.embeddings.values())
        limit, wanted, values = min(max_rank, most), 0, np.zeros(0)
        # Gaps spread each term over many singular values, until a first fit has filled them.
        fit = self.empty if samples.is_even else self._pruned(self._grown(self.empty, limit))
        for embedding, room in self.embeddings.items():
            for _ in range(1 if samples.is_even else 4):
                data = self._less_fixed_terms(samples.filled(fit.values))
                subspace, count = embedding.standing_out(data, min(limit, room), samples.rounding)
                start = project(samples, embedding.model(subspace, min(count, limit, room)))
                rival = self._pruned(self.moves.settled(start, 100))
                better = fit is self.empty or best([fit, rival]) is rival
                if better or not len(values):
                    values, wanted = subspace.values, count
                if not better or evidence(rival, fit.squares) < 1:
                    fit = rival if better else fit
                    break
                fit = rival
        if (grown := self._traded(self._grown(fit, limit))) is not fit:
            fit = self._pruned(grown)
        full = max_rank < most and fit.rank >= max_rank - 1
        return Found(fit, values, full and (wanted > max_rank or self._promise(fit) > 1))

    def _less_fixed_terms(self, data: np.ndarray) -> np.ndarray:
        return data - self.empty.values if self.empty.model.size else data

    def _promise(self, fit: Fit, room: int = 2) -> float:
        found = [] if fit.is_exact else self.moves.promising(fit, room)
        return max((worth for worth, _ in found), default=0)

    def _traded(self, fit: Fit) -> Fit:
        for _ in range(0 if fit.is_exact else 2 * fit.rank):
            trades = self.moves.trades(fit)
            if (
                better := next((t for t in trades if evidence(t, fit.squares) > 0.1), None)
            ) is None:
                break
            fit = better
        return fit

    def _grown(self, kept: Fit, limit: int) -> Fit:
        """With terms added for as long as they are worth their price."""
        samples, fit, doubtful = kept.samples, kept, 0
        # In a short record, equal terms gain little until most of them are in.
        short = samples.count < 4 * price(fit) * limit
        patience = 4 * short * (not samples.is_even or samples.length < 4 * samples.channels)
        while doubtful < 4 + 8 * bool(patience):
            if not self._promise(fit, room := limit - fit.rank) > (0 if patience else _HOPEFUL):
                break
            larger = self.moves.enlarged(fit, room, min(breadth(fit), 2))
            fit = best([*larger, *self.moves.with_transients(fit, room)])
            gained = evidence(fit, kept.squares)
            if gained < price(fit) * (fit.rank - kept.rank - patience):
                break
            # Terms that are still missing pass for coloured noise, so a few doubts are borne.
            if gained > prices(fit)[len(kept.model.free) :].sum():
                kept, doubtful = fit, -1
            doubtful += 1
        return kept

    def _pruned(self, fit: Fit) -> Fit:
        """Without the terms that noise could have made."""
        while fit.rank:
            due = prices(fit)
            worth = worths(fit, due)
            weak = np.argsort(worth)[: min(np.count_nonzero(worth < 2), 1 + breadth(fit))]
            rivals = chain(
                (
                    (one, due[t] / 2)
                    for t in range(len(due))
                    for one in self.moves.straightened(fit, t)
                ),
                ((self.moves.without(fit, term), due[term]) for term in weak),
            )
            smaller = next((one for one, most in rivals if evidence(fit, one.squares) < most), None)
            if smaller is None:
                break
            fit = smaller
        return fit
