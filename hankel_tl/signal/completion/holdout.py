"""Observed samples to hide, in patterns like the real gaps, so that a fill can be judged."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_SHARE = 0.12
"""Of the observed samples. Hiding more would make the task harder than the real one."""
_ENOUGH = 20_000

MARGIN = 0
"""The number of the kind of gap that lies at an end or an edge."""


@dataclass(frozen=True)
class Holdout:
    hidden: np.ndarray
    weights: np.ndarray
    """For each hidden sample, the share of the real gaps that it stands for."""
    kinds: np.ndarray
    """Numbers the kinds of gap, at the real ones and at the hidden samples that imitate them."""
    covers_gaps: bool
    """Whether the hidden samples lie about as far from the data as the real gaps do."""

    def rms(self, errors: np.ndarray) -> float:
        return float(self.weights @ abs(errors) ** 2) ** 0.5


def hold_out(missing: np.ndarray, random: np.random.Generator) -> Holdout:
    """For a mask of shape `(channels, *lengths)`. Each kind of gap gets its own imitations."""
    gaps = missing[:1] if (missing == missing[0]).all() else missing
    taken, weights = gaps.copy(), np.zeros(gaps.shape, np.float32)
    total, observed = int(gaps.sum()), gaps.size - int(gaps.sum())
    kinds = np.zeros(gaps.shape, np.int8)
    for number, (kind, real) in enumerate(_kinds(gaps)):
        if not (share := real.sum() / total):
            continue
        affected = real.reshape(len(real), -1).any(axis=1)
        budget = _SHARE * int((~gaps[affected]).sum()) * max(share, 0.3)
        if kind == "margin":
            hidden = _widened(real)
        elif kind == "patch":
            hidden = _shifted(real, taken, min(budget, max(_ENOUGH, real.sum() / 4)), random)
        else:
            hidden = _scattered(real, taken, min(budget, _ENOUGH), random)
        hidden &= ~taken
        if hidden.sum() > (~taken).sum() / 2:
            hidden &= np.cumsum(hidden).reshape(gaps.shape) <= (~taken).sum() / 3
        weights[hidden] = share / max(hidden.sum(), 1)
        kinds[real | hidden] = number
        taken |= hidden
    if not weights.any():
        weights[_scattered(gaps, gaps, _SHARE * observed, random) & ~gaps] = 1
    hidden = weights > 0
    covers = _depth(gaps, gaps) <= 3 * _depth(gaps | hidden, hidden) + 8
    hidden = np.broadcast_to(hidden, missing.shape)
    chosen = np.broadcast_to(weights, missing.shape)[hidden].astype(float)
    return Holdout(
        hidden, chosen / (chosen.sum() or 1), np.broadcast_to(kinds, missing.shape), covers
    )


def _kinds(gaps: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Missing margins, then blocks and lines too large to be chance, then the rest."""
    levels, margin = range(1, gaps.ndim), np.zeros_like(gaps)
    size = max(math.ceil(math.log(1e-3) / math.log(min(gaps.mean(), 0.99))), 2)
    for axis in levels:
        empty = gaps.all(axis=tuple(a for a in levels if a != axis), keepdims=True)
        for turn in (np.asarray, lambda x, axis=axis: np.flip(x, axis)):
            run = np.logical_and.accumulate(turn(empty), axis)
            margin |= turn(run & (run.sum(axis, keepdims=True) >= size))
    yield "margin", margin
    left, side = gaps & ~margin, max(math.ceil(size ** (1 / len(levels))), 2)
    boxes = [(1, *[side] * len(levels))]
    boxes += [tuple(size if a == axis else 1 for a in range(gaps.ndim)) for axis in levels]
    for box in dict.fromkeys(boxes):
        patches = ndimage.grey_opening(gaps & ~margin, box, mode="constant") & left
        yield "patch", patches
        left &= ~patches
    yield "scattered", left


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
    """Copies of whole patches, at places where they touch other gaps least."""
    levels, hidden = tuple(range(1, patches.ndim)), np.zeros_like(patches)
    touching = np.zeros((3,) * patches.ndim, bool)
    touching[1] = True
    numbers, count = ndimage.label(patches, touching)
    where = np.nonzero(patches)
    numbers, lengths = numbers[where] - 1, patches.shape[1:]
    sizes, usual = np.bincount(numbers), taken.mean()
    for _ in range(12):
        near = ndimage.maximum_filter(taken | hidden, (1, *[3] * len(levels)))
        least, places = np.full(count, np.inf), np.array(where)
        for _ in range(min(max(10**6 // len(numbers), 3), 30)):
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
    """Single places, each hiding the channels that some real gap does."""
    real, free = real.reshape(len(real), -1), np.flatnonzero(~taken.all(axis=0))
    models, hidden = np.flatnonzero(real.any(axis=0)), np.zeros_like(real)
    count = min(math.ceil(budget * len(models) / real.sum()), math.ceil(len(free) / 2))
    hidden[:, random.choice(free, count, replace=False)] = real[:, random.choice(models, count)]
    return hidden.reshape(taken.shape)


def _depth(gaps: np.ndarray, among: np.ndarray) -> int:
    """The furthest that any of these samples lies from an observed one in its channel."""
    pairs = ((a, b) for a, b in zip(gaps, among) if b.any())
    return max((int(ndimage.distance_transform_cdt(a)[b].max()) for a, b in pairs), default=0)
