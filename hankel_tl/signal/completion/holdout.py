"""Observed samples to hide, in patterns like the real gaps, so that a fill can be judged.

This is cross-validation with one fold. Gaps are sorted into missing margins, patches too large to
be chance, and scattered samples, because a fill that suits one kind can fail at another. Each kind
is imitated in the observed samples. The scheme is our own, and its numbers are judgements. The
aim is a `Completion.error` within a factor of two of the truth.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from hankel_tl.guards import UNDERFLOW
from hankel_tl.signal.records.gaps import within_channels

_SHARE = 0.12
"""Of the observed samples. Hiding more would make the task harder than the real one."""
_LEAST_SHARE_OF_A_KIND = 0.3
"""A rare kind of gap still gets this much of that share, or its error would be mere luck."""
_ENOUGH = 20_000
_CHANCE = 1e-3
"""A run of gaps that is less likely than this, if gaps were scattered, is a patch."""
_PLACING_ROUNDS = 12
_FEWEST_TRIES, _MOST_TRIES, _TRIED_SAMPLES = 3, 30, 10**6
"""Places tried for the copy of each patch in one round: as many as move so many samples in all."""

_NEIGHBOURHOOD = 50
"""About so many samples give a place its loudness. Deep in a gap, more do."""
_LOUDER = 1.5
"""The hidden samples may be this many times as loud as the gaps, on average."""

MARGIN, SCATTERED = 0, 1
"""The numbers of two kinds of gap: at an end or an edge, and by chance. Patches have the rest."""


@dataclass(frozen=True)
class Holdout:
    hidden: np.ndarray
    weights: np.ndarray
    """For each hidden sample, the share of the real gaps that it stands for."""
    kinds: np.ndarray
    """Numbers the kinds of gap, at the real ones and at the hidden samples that imitate them."""
    covers_gaps: bool
    """Whether the hidden samples lie about as far from the data as the real gaps do."""

    @classmethod
    def joined(cls, parts: list[Holdout]) -> Holdout:
        """Join the holdouts of single channels into one."""
        hidden, weights, kinds = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("hidden", "weights", "kinds")
        )
        return cls(hidden, weights / len(parts), kinds, all(part.covers_gaps for part in parts))

    @cached_property
    def channels(self) -> np.ndarray:
        """The channel of each hidden sample."""
        return np.nonzero(self.hidden)[0]

    def select(self, rows: slice) -> Holdout:
        weights = self.weights[slice(*np.searchsorted(self.channels, [rows.start, rows.stop]))]
        weights = weights / (weights.sum() or 1)
        return Holdout(self.hidden[rows], weights, self.kinds[rows], self.covers_gaps)

    def rms(self, errors: np.ndarray) -> float:
        return float(self.weights @ abs(errors) ** 2) ** 0.5

    def scaled_rms(self, errors: np.ndarray, scales: np.ndarray) -> float:
        """The RMS error after multiplying each channel's errors by its scale."""
        peak = float(scales.max()) or 1.0
        return self.rms(errors * (scales / peak)[self.channels]) * peak

    def channel_rms(self, errors: np.ndarray) -> np.ndarray:
        """A channel with no hidden sample gets that of all."""
        count = len(self.hidden)
        totals = np.bincount(self.channels, self.weights, count)
        squares = np.bincount(self.channels, self.weights * abs(errors) ** 2, count)
        return np.where(
            totals > 0, np.sqrt(squares / np.maximum(totals, UNDERFLOW)), self.rms(errors)
        )


def hold_out_of_each(missing: np.ndarray) -> list[Holdout]:
    """Choose a holdout for each channel by itself. Channels with the same gaps share theirs."""
    distinct = {row.tobytes(): row for row in missing}
    found = {key: hold_out(row[None]) for key, row in distinct.items()}
    return [found[row.tobytes()] for row in missing]


def hold_out(missing: np.ndarray) -> Holdout:
    """Choose samples to hide that imitate each kind of gap in a (channels, *lengths) mask."""
    random = np.random.default_rng(0)
    gaps = missing[:1] if (missing == missing[0]).all() else missing
    taken, weights = gaps.copy(), np.zeros(gaps.shape, np.float32)
    total, observed = int(gaps.sum()), gaps.size - int(gaps.sum())
    kinds = np.zeros(gaps.shape, np.int8)
    for kind, real in _kinds(gaps):
        if not (share := real.sum() / total):
            continue
        affected = real.reshape(len(real), -1).any(axis=1)
        budget = _SHARE * int((~gaps[affected]).sum()) * max(share, _LEAST_SHARE_OF_A_KIND)
        if kind == MARGIN:
            hidden = _widened(real)
        elif kind != SCATTERED:
            hidden = _shifted(real, taken, min(budget, max(_ENOUGH, real.sum() / 4)), random)
        else:
            hidden = _scattered(real, taken, min(budget, _ENOUGH), random)
        hidden &= ~taken
        if hidden.sum() > (~taken).sum() / 2:  # leave most of the samples to learn from
            hidden &= np.cumsum(hidden).reshape(gaps.shape) <= (~taken).sum() / 3
        weights[hidden] = share / max(hidden.sum(), 1)
        kinds[real | hidden] = kind
        taken |= hidden
    if not weights.any():
        weights[_scattered(gaps, gaps, _SHARE * observed, random) & ~gaps] = 1
    hidden = weights > 0
    # Short gaps always count as covered, and long ones if a third of their depth is imitated.
    covers = _depth(gaps, gaps) <= 3 * _depth(gaps | hidden, hidden) + 8
    hidden = np.broadcast_to(hidden, missing.shape)
    chosen = np.broadcast_to(weights, missing.shape)[hidden].astype(float)
    return Holdout(
        hidden, chosen / (chosen.sum() or 1), np.broadcast_to(kinds, missing.shape), covers
    )


def as_quiet_as_the_gaps(holdout: Holdout, centred: np.ndarray) -> Holdout:
    """Drop the holdout's loudest samples, if the real gaps avoid such places.

    A scanner takes every sample at the centre of k-space, or the start of a decay, where most of
    the energy is. Hiding those would set a far harder task than the real one.
    """
    missing = np.isnan(centred)
    if not holdout.hidden.any():
        return holdout
    loudness = np.broadcast_to(_loudness(centred), missing.shape)
    allowed = _LOUDER * max(loudness[missing].mean(), np.median(loudness[0]))
    own = loudness[holdout.hidden]
    order = np.argsort(own, kind="stable")
    means = np.cumsum((own * holdout.weights)[order]) / np.cumsum(holdout.weights[order])
    kept = own <= own[order[max(int((means <= allowed).sum()) - 1, 0)]]
    if kept.all():
        return holdout
    hidden, weights = holdout.hidden.copy(), holdout.weights[kept]
    hidden[holdout.hidden] = kept
    return replace(holdout, hidden=hidden, weights=weights / weights.sum())


def _loudness(centred: np.ndarray) -> np.ndarray:
    """The mean square of the observed samples round each place, over all channels."""
    seen = (~np.isnan(centred)).sum(axis=0, dtype=float)
    energy, loudness = np.nansum(abs(centred) ** 2, axis=0), np.full(seen.shape, np.nan)
    side = round(_NEIGHBOURHOOD ** (1 / seen.ndim))
    while (unheard := np.isnan(loudness)).any():
        total, count = (ndimage.uniform_filter(x, side) for x in (energy, seen))
        np.divide(total, count, out=loudness, where=unheard & (count > 0.5 / side**seen.ndim))
        side *= 2
    return loudness


def _kinds(gaps: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Sort the gaps into margins, patches too large to be chance, and scattered ones."""
    levels, margin = range(1, gaps.ndim), np.zeros_like(gaps)
    size = max(math.ceil(math.log(_CHANCE) / math.log(min(gaps.mean(), 0.99))), 2)
    for axis in levels:
        empty = gaps.all(axis=tuple(a for a in levels if a != axis), keepdims=True)
        for turn in (np.asarray, lambda x, axis=axis: np.flip(x, axis)):
            run = np.logical_and.accumulate(turn(empty), axis)
            margin |= turn(run & (run.sum(axis, keepdims=True) >= size))
    yield MARGIN, margin
    left, side = gaps & ~margin, max(math.ceil(size ** (1 / len(levels))), 2)
    boxes = [(1, *[side] * len(levels))]
    boxes += [tuple(size if a == axis else 1 for a in range(gaps.ndim)) for axis in levels]
    for kind, box in enumerate(dict.fromkeys(boxes), SCATTERED + 1):
        patches = ndimage.grey_opening(gaps & ~margin, box, mode="constant") & left
        yield kind, patches
        left &= ~patches
    yield SCATTERED, left


def _widened(margin: np.ndarray) -> np.ndarray:
    """A margin is extrapolated, and so is the strip of equal width beside it."""
    wider = margin.copy()
    for channel in np.flatnonzero(margin.reshape(len(margin), -1).any(axis=1)):
        for axis, length in enumerate(margin.shape[1:]):
            inner = np.flatnonzero(
                ~np.moveaxis(margin[channel], axis, 0).reshape(length, -1).all(1)
            )
            lines, most = np.moveaxis(wider[channel], axis, 0), len(inner) // 4
            lines[: inner[0] + min(inner[0], most)] = True
            lines[inner[-1] + 1 - min(length - 1 - inner[-1], most) :] = True
    return wider


def _shifted(
    patches: np.ndarray, taken: np.ndarray, budget: float, random: np.random.Generator
) -> np.ndarray:
    """Hide copies of whole patches, at places where they touch other gaps least."""
    levels, hidden = tuple(range(1, patches.ndim)), np.zeros_like(patches)
    numbers, count = ndimage.label(patches, within_channels(patches.ndim))
    where = np.nonzero(patches)
    numbers, lengths = numbers[where] - 1, patches.shape[1:]
    sizes, usual = np.bincount(numbers), taken.mean()
    for _ in range(_PLACING_ROUNDS):
        near = ndimage.maximum_filter(taken | hidden, (1, *[3] * len(levels)))
        least, places = np.full(count, np.inf), np.array(where)
        for _ in range(np.clip(_TRIED_SAMPLES // len(numbers), _FEWEST_TRIES, _MOST_TRIES)):
            moved = [
                (at + random.integers(n, size=count)[numbers]) % n
                for at, n in zip(where[1:], lengths)
            ]
            overlap = np.bincount(numbers, near[(where[0], *moved)]) / sizes
            better = (overlap < least)[numbers]
            places[1:, better], least = np.array(moved)[:, better], np.minimum(least, overlap)
        order = random.permutation(np.flatnonzero(least <= max(least.min(), 2 * usual)))
        # A patch may overrun the budget by half of itself, or large ones would never be taken.
        fits = np.cumsum(sizes[order]) - sizes[order] / 2 <= budget - hidden.sum()
        fits[0] |= not hidden.any()
        hidden[tuple(places[:, np.isin(numbers, order[fits])])] = True
        if not fits.all():
            break
    return hidden


def _scattered(
    real: np.ndarray, taken: np.ndarray, budget: float, random: np.random.Generator
) -> np.ndarray:
    """Hide single places, each in the channels that some real gap is in."""
    real, free = real.reshape(len(real), -1), np.flatnonzero(~taken.all(axis=0))
    models, hidden = np.flatnonzero(real.any(axis=0)), np.zeros_like(real)
    # Of the samples that a place hides, those that are missing anyway do not count.
    observed = 1 - taken.reshape(len(taken), -1)[:, free].mean()
    count = min(math.ceil(budget * len(models) / real.sum() / observed), math.ceil(len(free) / 2))
    hidden[:, random.choice(free, count, replace=False)] = real[:, random.choice(models, count)]
    return hidden.reshape(taken.shape)


def _depth(gaps: np.ndarray, among: np.ndarray) -> int:
    """The furthest that any of these samples lies from an observed one in its channel."""
    distances = ndimage.distance_transform_cdt(gaps, within_channels(gaps.ndim))
    return int(distances[among].max(initial=0))
