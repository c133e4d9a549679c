"""The steps of the search: adding a term, dropping one, and trading one for another."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

import numpy as np

from hankel_tl.core.layout import nearly_square
from hankel_tl.errors import HankelValueError
from hankel_tl.progress import Tick
from hankel_tl.signal.fit.candidates import Candidate, candidates
from hankel_tl.signal.fit.projection import Fit, project
from hankel_tl.signal.fit.refinement import refine
from hankel_tl.signal.fit.significance import evidence, losses, price
from hankel_tl.signal.fit.subspace import Embedding


def best(fits: Iterable[Fit]) -> Fit:
    """The one with the most evidence, after the price of its poles."""
    first, *others = fits
    for fit in others:
        larger = max(first, fit, key=lambda rival: rival.rank)
        gain = evidence(larger, first.squares, fit.squares) - price(fit) * (fit.rank - first.rank)
        first = fit if gain > 0 else first
    return first


def breadth(fit: Fit) -> int:
    """How many alternatives to follow. Small problems have more minima, and cost less."""
    samples, width = fit.samples, fit.model.size + fit.rank + 4
    work = samples.length * width * (width * len(samples.data) + samples.channels)
    return 3 if work < 1e6 else 2 if work < 1e7 else 1


@dataclass(frozen=True)
class Moves:
    n_iter_max: int
    tick: Tick
    _candidates: WeakKeyDictionary[Fit, list[Candidate]] = field(default_factory=WeakKeyDictionary)

    def settled(self, fit: Fit, steps: int = 25) -> Fit:
        """Refined far enough to be compared with others."""
        return refine(fit, min(self.n_iter_max, steps), 0.1, self.tick)[0]

    def promising(self, fit: Fit, room: int) -> list[tuple[float, Candidate]]:
        """Those that fit in, best first, each with its evidence as a share of its price."""
        if fit not in self._candidates:
            self._candidates[fit] = candidates(fit)
        found = []
        for one in self._candidates[fit]:
            worth = evidence(fit, fit.squares, fit.squares - one.gain) / (price(fit) * one.poles)
            # Whoever asks for real poles means decays, unless the signal clearly alternates.
            alternates = fit.model.constraint == "real" and one.rate.imag
            if one.poles <= room and not (alternates and worth < 1):
                found.append((worth, one))
        return sorted(found, key=lambda pair: (-(pair[0] - 1) * pair[1].poles, -pair[1].gain))

    def enlarged(self, fit: Fit, room: int, count: int) -> Iterator[Fit]:
        """With each of the `count` best candidates that differ, and are not far behind."""
        taken: list[Candidate] = []
        for _, one in self.promising(fit, room):
            reach = abs(one.rate.real) + 3 / fit.samples.length
            if len(taken) == count or (taken and one.gain < 0.2 * taken[0].gain):
                continue
            if all(abs(one.rate - old.rate) > reach or one.poles != old.poles for old in taken):
                taken.append(one)
                yield self._with(fit, np.append(fit.model.free, one.rate))

    def with_transients(self, fit: Fit, room: int) -> Iterator[Fit]:
        """Short-lived terms hide each other, but stand out together in the stretch they share."""
        samples, growth = fit.samples, self.promising(fit, room)[0][1].rate.real
        if growth and (span := max(math.ceil(5 / abs(growth)), 48)) < samples.length / 2:
            part = fit.residual[..., slice(-span, None) if growth > 0 else slice(span)]
            bare = replace(fit.model, trend_size=0, known=np.zeros(0), free=np.zeros(0))
            embedding = Embedding(nearly_square(span, 2), bare, self.tick)
            subspace, count = embedding.standing_out(part, room, samples.rounding)
            if len(rates := embedding.model(subspace, min(count, room)).free) > 1:
                yield self._with(fit, np.append(fit.model.free, rates[fit.model.is_new(rates)]))

    def without(self, fit: Fit, term: int) -> Fit:
        return self._with(fit, np.delete(fit.model.free, term))

    def straightened(self, fit: Fit, term: int) -> Iterator[Fit]:
        """With one real pole for a pair that hardly turns within its lifetime."""
        model, rate = fit.model, fit.model.free[term]
        if (
            model.paired[term]
            and rate.imag < model.widths[term]
            and model.is_new(rate.real[None])[0]
        ):
            yield self._with(fit, np.append(np.delete(model.free, term), rate.real))

    def filled_up(self, fit: Fit, rank: int) -> Fit:
        while fit.rank < rank:
            larger = list(self.enlarged(fit, rank - fit.rank, min(breadth(fit), 2)))
            fit = best(larger) if larger else self._padded(fit)
        return fit

    def trades(self, fit: Fit) -> Iterator[Fit]:
        """Fits of the same rank, with a weak term given up for a promising one."""
        yield from self._pairs_split_or_joined(fit)
        count, found = breadth(fit), self.promising(fit, 2)
        if not found or fit.freedom <= 2 * fit.samples.channels:
            return
        # A candidate's gain is a first guess, so it gets a margin where that is cheap.
        if count * max(one.gain for _, one in found) < losses(fit).min() or (
            count == 1 and found[0][0] < 1
        ):
            return
        for larger in self.enlarged(fit, 2, count):
            for term in np.argsort(losses(larger)[:-1])[:count]:
                smaller = self.without(larger, term)
                while smaller.rank > fit.rank:
                    smaller = self.without(smaller, int(losses(smaller).argmin()))
                yield self.filled_up(smaller, fit.rank)

    def _pairs_split_or_joined(self, fit: Fit) -> Iterator[Fit]:
        """Two real poles cannot pass through each other to become a pair, nor the other way."""
        model = fit.model
        if not model.real or model.constraint in ("real", "undamped"):
            return
        rates, widths = model.free, model.widths
        for term, (rate, width) in enumerate(zip(rates, widths)):
            axis, others = np.pi * (rate.imag > np.pi / 2), np.delete(rates, term)
            if model.paired[term] and abs(rate.imag - axis) < 0.2 * width:
                centre = min(rate.real, -0.3 * width) if model.constraint else rate.real
                yield self._with(
                    fit, np.append(others, centre + [-0.3, 0.3] * width[None] + 1j * axis)
                )
            elif not model.paired[term]:
                for twin in np.flatnonzero(
                    (abs(rates - rate) < 0.2 * width) & ~model.paired[: len(rates)]
                ):
                    if twin > term:
                        pair = complex(rate.real, abs(axis - min(0.3 * width, 1)))
                        yield self._with(fit, np.append(np.delete(rates, [term, int(twin)]), pair))

    def _with(self, fit: Fit, rates: np.ndarray) -> Fit:
        return self.settled(project(fit.samples, fit.model.with_rates(rates)))

    def _padded(self, fit: Fit) -> Fit:
        """With any one more pole, when the rank leaves room for no candidate."""
        model = fit.model
        rates = (
            np.array([0, 1j * np.pi]) if model.constraint == "undamped" else -np.arange(1.0, 99) / 3
        )
        if not (rates := rates[model.is_new(rates)]).size:
            raise HankelValueError(
                "Undamped poles of a real signal come in pairs, except at 1 and -1, which are "
                "taken. Use an even rank."
            )
        return self._with(fit, np.append(model.free, rates[0]))
