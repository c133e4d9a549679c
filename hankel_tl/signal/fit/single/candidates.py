"""Terms that a fit may lack: the peaks of its residual's spectrum, at every time scale.

The periodogram of the residual times a decaying envelope is the matched filter for tones with that
decay. Its peaks, at a few decays, are the candidates. Each is then scored exactly, by the sum of
squares that it would remove once the fit's own columns and derivatives are projected out. This is
orthogonal matching pursuit over a grid of rates that is our own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.backends.transform import next_fast_len, spectrum_of
from hankel_tl.guards import TINY
from hankel_tl.matrix.stack import in_blocks
from hankel_tl.signal.fit.model import ExponentialModel, decay_rates
from hankel_tl.signal.fit.projection import Fit

_LIFETIMES = 4
"""After this many time constants, a term has nothing left to add."""


_LONG = 20_000
"""Past this many samples a spectrum is dear, so it is coarser, and gives one peak."""
_COARSE_PADDING, _FINE_PADDING, _STEADY_PEAKS = 2, 8, 3

_LEAST_NOVELTY = 1e-9
"""The share of a candidate's energy that must be new, to stand clear of rounding."""


class Candidate(NamedTuple):
    rate: complex
    poles: int
    gain: float
    """The sum of squares that it would remove, if the other rates may move a little too."""


def candidates(fit: Fit) -> list[Candidate]:
    model, residual = fit.model, fit.residual
    rates = np.unique(list(_peaks(model, fit.samples.weighted(residual), fit.samples.is_even)))
    rates = rates[model.is_new(rates)]
    trial = replace(model, trend_size=0, known=rates[:0], free=rates)
    return list(map(Candidate, rates, 1 + trial.paired, _gains(fit, residual, trial)))


def _peaks(model: ExponentialModel, residual: np.ndarray, is_even: bool) -> Iterator[complex]:
    length, residual = model.length, residual.reshape(-1, model.length)
    signs = {"undamped": [], "stable": [-1]}.get(str(model.constraint), [-1, 1])
    for growth in np.append(0, np.outer(signs, decay_rates(length))):
        if model.real or model.constraint == "real":
            yield complex(growth)
        if model.constraint == "real" or (model.real and not growth):
            yield complex(growth, np.pi)
        if model.constraint == "real":
            continue
        if growth:
            span = min(math.ceil(_LIFETIMES / abs(growth)), length)
            envelope = np.exp(-abs(growth) * np.arange(span))
            part = (
                residual[:, -span:] * envelope[::-1]
                if growth > 0
                else residual[:, :span] * envelope
            )
            angles = _loudest(part, _COARSE_PADDING, 1)
        else:
            # Across a long gap a peak has fringes, and the highest counts the cycles rightly.
            padding = _COARSE_PADDING if is_even and residual.size > _LONG else _FINE_PADDING
            angles = _loudest(residual, padding, 1 if length > _LONG else _STEADY_PEAKS)
        for angle in angles:
            yield complex(growth, angle)


def _loudest(rows: np.ndarray, padding: int, count: int) -> Iterator[float]:
    """The angular frequencies of the periodogram's highest peaks."""
    real = rows.dtype.kind == "f"
    length = 2 * next_fast_len(padding * rows.shape[1] // 2 + 4, real=True)
    power = np.zeros(length // 2 + 1 if real else length)
    for block in in_blocks(len(rows), length):
        power += (abs(spectrum_of(rows[block], length)) ** 2).sum(axis=0)
    # A real signal's spectrum is mirrored at its ends, and a complex one's wraps round.
    around = np.concatenate([power[[1 if real else -1]], power, power[[-2 if real else 0]]])
    peaks = np.flatnonzero((power > around[:-2]) & (power >= around[2:]))
    for peak in [power.argmax()] if count == 1 else peaks[np.argsort(-power[peaks])[:count]]:
        before, top, after = around[peak : peak + 3]
        place = peak + (after - before) / (2 * (2 * top - before - after) or 1)  # of a parabola
        if real and peak in (0, len(power) - 1):  # try the real pole, and a slow pair beside it
            yield np.pi if peak else 0.0
            place = abs(peak - padding / 4)
        yield 2 * np.pi * (place - length if 2 * place > length else place) / length


def _gains(fit: Fit, residual: np.ndarray, trial: ExponentialModel) -> np.ndarray:
    samples, model, owners = fit.samples, fit.model, trial.owners
    groups, channels, width = *residual.shape[:2], model.size + model.rank
    gram, crossed, overlaps = (
        np.zeros((groups, len(owners), n), residual.dtype) for n in (len(owners), width, channels)
    )
    for rows in samples.blocks(width + 8):
        distances = np.minimum(abs(rows.start - trial.anchors), abs(rows.stop - 1 - trial.anchors))
        # Further from its peak, a candidate is below a billionth of it.
        alive = abs(trial.free.real) * distances < 5 * _LIFETIMES
        own = np.flatnonzero(alive[owners])
        table = samples.weighted(trial.with_rates(trial.free[alive]).table(rows, False), rows)
        adjoint = conjugate(table)
        gram[:, own[:, None], own] += adjoint @ table.swapaxes(1, 2)
        crossed[:, own] += adjoint @ samples.weighted(model.table(rows), rows).swapaxes(1, 2)
        overlaps[:, own] += adjoint @ residual[..., rows].swapaxes(1, 2)
    # Only what is new in a candidate counts, and that must stand clear of rounding.
    crossed = crossed @ fit.inverse
    overlaps -= crossed[..., model.size :] @ fit.projection.slack.mT
    sizes = gram.diagonal(0, 1, 2).real
    gram = gram - crossed @ conjugate(crossed).swapaxes(1, 2)
    fresh = abs(gram.diagonal(0, 1, 2)) + _LEAST_NOVELTY * sizes + TINY
    # The sine of a pair counts only for what its cosine does not explain.
    cosines, sines = owners[len(trial.free) :], np.arange(len(trial.free), len(owners))
    bound = np.sqrt(fresh[:, cosines] * fresh[:, sines]) * (1 - _LEAST_NOVELTY)
    shared = gram[:, cosines, sines].real.clip(-bound, bound)
    overlaps[:, sines] -= (shared / fresh[:, cosines])[..., None] * overlaps[:, cosines]
    fresh[:, sines] -= shared**2 / fresh[:, cosines]
    gains = ((abs(overlaps) ** 2).sum(axis=2) / fresh).sum(axis=0)
    return np.minimum(np.bincount(owners, gains, len(trial.free)), fit.squares)
