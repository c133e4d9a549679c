"""Other poles for a batch of fits to try, where the residuals suggest that they would do better.

A fit is enlarged by a peak of its residual, and a trade gives up a weak term for one. Unlike those
of `single.moves`, they are chosen without refitting, for all channels at once.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hankel_tl.backends.arrays import to_single
from hankel_tl.backends.transform import next_fast_len, spectrum_of
from hankel_tl.guards import TINY
from hankel_tl.linalg.dense import back_substituted
from hankel_tl.matrix.stack import in_blocks
from hankel_tl.signal.fit.batch.gram import model_values
from hankel_tl.signal.fit.batch.refinement import ChannelFits
from hankel_tl.signal.fit.model import ExponentialModel, decay_rates
from hankel_tl.signal.fit.order_selection import group_deletion_costs
from hankel_tl.signal.fit.samples import Samples

_PADDING = 4
_ALIASING = 0.4
"""An alias is tried if the gaps let it match a tone by this share of its size."""
_OPTIMISM = 1.5
"""A candidate's gain is a first guess, so it is tried if this many times that would pay."""


def traded(
    model: ExponentialModel, fits: ChannelFits, samples: Samples
) -> tuple[np.ndarray, np.ndarray]:
    """Which fits may gain by giving up their weakest poles for a candidate, and their new poles."""
    inverse, owners = back_substituted(fits.triangle), model.owners[model.moving]
    costs = group_deletion_costs(model, fits.projection, inverse)[:, owners]
    hopeful = np.flatnonzero(costs.min(axis=1) < fits.squares)  # no gain can exceed that
    poles = model.free_poles[hopeful]
    if not len(hopeful):
        return hopeful, poles
    candidate, gain = _candidates(model, fits, samples, hopeful, may_be_a_pair=model.rank > 1)
    order = np.argsort(costs[hopeful], axis=1, kind="stable")
    poles = np.take_along_axis(poles, order, axis=1)
    poles[:, 0] = candidate
    if model.real and model.rank > 1:
        poles[:, 1] = np.where(candidate.imag != 0, candidate.conj(), poles[:, 1])
        # A pole that has lost its conjugate becomes real.
        has_conjugate = (poles[:, :, None] == poles[:, None].conj()).any(axis=2)
        poles = np.where(has_conjugate, poles, np.copysign(abs(poles), poles.real))
    promising = _OPTIMISM * gain > costs[hopeful].min(axis=1)
    return hopeful[promising], poles[promising]


def recounted(model: ExponentialModel, samples: Samples) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Fits with one term at each of its aliases, where the gaps leave its cycles hard to count."""
    if samples.is_even or model.constraint == "real":
        return
    length = next_fast_len(2 * _PADDING * model.length, real=True)
    weights = samples.roots[:, 0] ** 2
    window = abs(spectrum_of(weights, length))
    window = np.column_stack([window, window[:, -2]]) / window[:, :1]
    lobes = window[:, 1:-1] * (window[:, 1:-1] > np.maximum(window[:, :-2], window[:, 2:]))
    rows = np.flatnonzero(lobes.max(axis=1) > _ALIASING)
    turns = np.exp(2j * np.pi * (lobes[rows].argmax(axis=1) + 1) / length)
    owners = model.owners[model.moving]
    for term in range(model.free.shape[1]):
        if model.real and not model.paired[term]:
            continue
        own = np.flatnonzero(owners == term)
        for turn in (turns, turns.conj()):
            poles = model.free_poles[rows]
            poles[:, own[-1]] = (poles[:, own[0]] * turn).conj()
            poles[:, own[0]] = poles[:, own[-1]].conj()
            yield rows, poles


def enlarged(
    model: ExponentialModel, fits: ChannelFits, samples: Samples, room: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Masks of the fits that gain one pole and of those that gain a pair, with all their poles."""
    added = _candidates(model, fits, samples, np.arange(len(fits.rows)), room > 1)[0]
    poles = np.column_stack([model.free_poles, added, added.conj()])
    is_pair = model.real & (added.imag != 0)
    return [(~is_pair, poles[~is_pair, :-1]), (is_pair, poles[is_pair])]


def _candidates(
    model: ExponentialModel,
    fits: ChannelFits,
    samples: Samples,
    which: np.ndarray,
    may_be_a_pair: bool,
) -> tuple[np.ndarray, np.ndarray]:
    poles, gains = np.empty(len(which), complex), np.empty(len(which))
    for block in in_blocks(len(which), 2 * _PADDING * model.length):
        own = ChannelFits(*(field[which[block]] for field in fits))
        poles[block], gains[block] = _best_candidate(
            model.with_similar_rates(own.free), own, samples.select(which[block]), may_be_a_pair
        )
    return poles, gains


def _best_candidate(
    model: ExponentialModel, fits: ChannelFits, samples: Samples, may_be_a_pair: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's best new pole, and the sum of squares that it would remove."""
    residual = samples.weighted(samples.data - model_values(model, fits.coefficients))[:, 0]
    decays = np.append(0, [] if model.constraint == "undamped" else decay_rates(model.length))
    envelopes = np.exp(-np.outer(decays, np.arange(model.length)))
    weighted = samples.weighted(envelopes[None])
    energies = (weighted**2).sum(axis=2) + TINY
    poles, gains = [], []
    if model.real or model.constraint == "real":  # plain decays are much like the fit's own terms
        table = samples.weighted(model.table(slice(0, model.length)))
        inside = (
            abs(weighted @ table.conj().mT @ back_substituted(fits.triangle).conj()) ** 2
        ).sum(axis=2)
        overlaps = (weighted @ residual[..., None])[..., 0]
        gains.append(abs(overlaps) ** 2 / (abs(energies - inside) + 1e-9 * energies))
        poles.append(np.broadcast_to(np.exp(-decays), overlaps.shape))
    if model.constraint != "real" and (may_be_a_pair or not model.real):
        length = next_fast_len(_PADDING * model.length, real=True)
        sizes = abs(residual).max(axis=1)[:, None, None] + TINY
        windowed = to_single(samples.weighted(weighted * (residual[:, None] / sizes)))
        spectra = abs(spectrum_of(windowed, length))
        bins = spectra.argmax(axis=2)
        if model.real:  # a pair, which has two columns of half the energy
            bins, energies = bins.clip(1, (length - 1) // 2), energies / 2
        gains.append((spectra.max(axis=2) * sizes[:, 0]) ** 2 / energies)
        poles.append(np.exp(-decays + 2j * np.pi * bins / length))
    every_gain, every_pole = np.concatenate(gains, axis=1), np.concatenate(poles, axis=1)
    best = np.arange(len(residual)), every_gain.argmax(axis=1)
    return every_pole[best].astype(complex), every_gain[best]
