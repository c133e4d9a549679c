"""Filling arrays of shape (channels, *lengths): the window, the units and the warnings."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from hankel_tl.errors import HankelValueError, warn
from hankel_tl.limits import check_size
from hankel_tl.progress import Tick, silent
from hankel_tl.signal.completion.blend import blended_fill, blended_fill_of_each
from hankel_tl.signal.completion.ends import with_errors_at_the_ends
from hankel_tl.signal.completion.holdout import (
    Holdout,
    as_quiet_as_the_gaps,
    hold_out,
    hold_out_of_each,
)
from hankel_tl.signal.completion.periodic import neighbour_share, unseen_cycle
from hankel_tl.signal.completion.reweighting import step_bytes
from hankel_tl.signal.records.scales import Units

FEWEST_SAMPLES = 4
UNDETERMINED = "The data cannot determine"
UNSETTLED = "The fill was still improving. Raise n_iter_max."

# The default window is a judgement between error and time, which grows as its square or faster.
_PICTURE_WINDOW = 100
"""Its number of samples, whatever the number of axes."""
_USUAL_MOST, _MOST_FOR_A_LONG_GAP = 160, 500

_NO_BETTER = 0.9
"""A fill with this share of the mean's error has found nothing."""
_QUIETEST_HOLDOUT = 0.7
"""Hidden samples that happen to lie nearer the mean than this are judged as if they did not."""
_EXACT = 1e-6
_FEW_NEIGHBOURS = 0.1
"""Under this share of the usual pairs of neighbours cannot tell a wave from its alias."""
_END, _LOUD_END, _SLIGHT_MISS = 6, 10, 0.05
"""A gap among so many samples of an end is all but extrapolated. In measured decays, whose first
samples have over this many times the mean square, it is missed by about this share of its size."""


class Fill(NamedTuple):
    values: np.ndarray
    error: float
    converged: bool
    window: tuple[int, ...]


def default_window(missing: np.ndarray) -> tuple[int, ...]:
    """Choose the window. A series of N gets 3√N or twice its longest gap, up to N / 3."""
    channels, *lengths = missing.shape
    if sum(n > 1 for n in lengths) > 1:
        side = round(_PICTURE_WINDOW ** (1 / len(lengths)))
        return tuple(max(min(side, n // 3), min(n, 2)) for n in lengths)
    longest_gap = np.diff(np.flatnonzero(~missing.all(axis=0))).max(initial=1)
    wanted = max(
        min(3 * max(lengths) ** 0.5, _USUAL_MOST), min(2 * longest_gap, _MOST_FOR_A_LONG_GAP)
    )
    most = max(lengths) / (3 if channels < 4 else 2)  # more channels give more windows
    return tuple(min(max(int(min(wanted, most)), 2), n) for n in lengths)


def fill(
    samples: np.ndarray, window: tuple[int, ...] | None, n_iter_max: int = 100, tick: Tick = silent
) -> Fill:
    """Fill the gaps with the channels together, and warn of what the data cannot determine."""
    missing = np.isnan(samples)
    window = window or default_window(missing)
    if not missing.any():
        return Fill(samples.copy(), 0.0, True, window)
    if not (usable := usable_channels(missing)).all():
        return _with_empty_channels(samples, usable, window, n_iter_max, tick)
    extents, units = _extents(samples, window, len(samples)), Units.of(samples)
    data = units.standardised(samples)
    holdout = as_quiet_as_the_gaps(hold_out(missing), data)
    values, errors, converged = blended_fill(data, extents, holdout, n_iter_max, tick)
    errors = with_errors_at_the_ends(errors, data, extents[0], holdout, n_iter_max, tick)
    if not converged:
        warn(UNSETTLED)
    if message := undetermined(data, window, holdout, errors):
        warn(message)
    error = holdout.scaled_rms(errors, units.deviations.ravel())
    return Fill(np.where(missing, units.restored(values), samples), error, converged, window)


def fill_each(
    samples: np.ndarray, window: tuple[int, ...] | None, n_iter_max: int = 100, tick: Tick = silent
) -> Fill:
    """Fill each channel as `fill` would if it were the only one. An empty one stays NaN."""
    missing, values, converged = np.isnan(samples), samples.copy(), True
    gaps, usable = missing.reshape(len(missing), -1).sum(axis=1), usable_channels(missing)
    batches = defaultdict(list)
    for row in np.flatnonzero(usable & (gaps > 0)).tolist():
        batches[window or default_window(missing[[row]])].append(row)
    errors, messages = np.zeros(len(samples)), {}
    for own_window, rows in batches.items():
        own = samples[rows]
        extents, units = _extents(own, own_window, 1), Units.of(own)
        data, holdouts = units.standardised(own), hold_out_of_each(missing[rows])
        filled, misses, settled = _each(data, extents, holdouts, n_iter_max, tick)
        values[rows] = np.where(missing[rows], units.restored(filled), own)
        converged &= settled
        for i, (row, holdout) in enumerate(zip(rows, holdouts)):
            found = with_errors_at_the_ends(
                misses[i], data[[i]], extents[0], holdout, n_iter_max, tick
            )
            errors[row] = holdout.scaled_rms(found, units.deviations[i].ravel())
            if message := undetermined(data[[i]], own_window, holdout, found):
                messages[row] = message
    if not converged:
        warn(UNSETTLED)
    warn_of_channels(messages, usable)
    error = math.hypot(*errors * np.sqrt(gaps / max(gaps[usable].sum(), 1)))
    return Fill(
        values, error, converged, max(batches, default=window or default_window(missing[:1]))
    )


def usable_channels(missing: np.ndarray) -> np.ndarray:
    counts = (~missing).reshape(len(missing), -1).sum(axis=1)
    usable = counts >= min(FEWEST_SAMPLES, missing[0].size)
    if not usable.any():
        raise HankelValueError(
            f"The gaps leave too little to fill them from: at least {FEWEST_SAMPLES} samples must "
            "be observed."
        )
    return usable


def warn_of_channels(messages: dict[int, str], usable: np.ndarray) -> None:
    """One warning for all the channels of a batch, with their count and the commonest cause."""
    empty = f"{UNDETERMINED} gaps from under {FEWEST_SAMPLES} observed samples, so they stay NaN."
    messages = messages | dict.fromkeys(np.flatnonzero(~usable).tolist(), empty)
    if messages:
        cause = empty if not usable.all() else Counter(messages.values()).most_common(1)[0][0]
        first = min(row for row, message in messages.items() if message == cause)
        warn(
            f"{len(messages)} of {len(usable)} channels are in doubt, such as channel {first}. "
            + cause
        )


def undetermined(
    data: np.ndarray, window: tuple[int, ...], holdout: Holdout, errors: np.ndarray
) -> str | None:
    """Why a fill of these standardised data, with these errors, cannot be trusted."""
    shares = (neighbour_share(data, axis) for axis, size in enumerate(window, 1) if size > 1)
    if min(shares, default=1) < _FEW_NEIGHBOURS:
        return (
            f"{UNDETERMINED} these gaps: almost no two neighbouring samples are observed, so a "
            "quick oscillation looks like a slow one. The fill assumes the slow one."
        )
    if period := unseen_cycle(data):
        return (
            f"{UNDETERMINED} these gaps: they recur every {period:.4g} samples, as a cycle of the "
            "data does, so part of it is never seen. The estimate of the error is likely too low."
        )
    error = holdout.rms(errors)
    if error > _NO_BETTER * max(holdout.rms(data[holdout.hidden]), _QUIETEST_HOLDOUT):
        return (
            f"{UNDETERMINED} these gaps: hidden samples were filled no better than by the mean. "
            "Check axis=, or call complete with a longer window."
        )
    if not holdout.covers_gaps and error > _EXACT:
        return (
            f"{UNDETERMINED} the error in the longest gap, which is too long to imitate with "
            "the observed samples. The estimate of the error is likely too low."
        )
    if error > _EXACT and _has_gaps_at_a_loud_end(data, error):
        return (
            f"{UNDETERMINED} the error in the gaps at one end, where the record is far louder "
            "than in the samples that measured it. The estimate of the error may be too low."
        )
    return None


def _has_gaps_at_a_loud_end(data: np.ndarray, error: float) -> bool:
    """Whether slight misses at the start of a decay would outweigh all other errors."""
    if data.ndim > 2:
        return False
    for end in data, data[:, ::-1]:
        stretch = abs(end[:, : 4 * _END]) ** 2
        loudness = np.nansum(stretch) / max(np.count_nonzero(~np.isnan(stretch)), 1)
        share = np.isnan(end[:, :_END]).sum() / np.isnan(data).sum()
        if loudness > _LOUD_END and share * loudness * _SLIGHT_MISS**2 > error**2:
            return True
    return False


def _each(
    data: np.ndarray, extents: tuple[int, ...], holdouts: list[Holdout], n_iter_max: int, tick: Tick
) -> tuple[np.ndarray, list[np.ndarray], bool]:
    """The fills, each channel's errors, and whether all have settled. Series go as a batch."""
    if data.ndim == 2:
        joined = Holdout.joined(holdouts)
        values, errors, converged = blended_fill_of_each(data, extents, joined, n_iter_max, tick)
        return values, np.split(errors, np.cumsum([len(h.weights) for h in holdouts])), converged
    fills = [blended_fill(x[None], extents, h, n_iter_max, tick) for x, h in zip(data, holdouts)]
    values = np.concatenate([one.values for one in fills])
    return values, [one.errors for one in fills], all(one.converged for one in fills)


def _extents(samples: np.ndarray, window: tuple[int, ...], channels: int) -> tuple[int, ...]:
    """The window to work with."""
    lengths = samples.shape[1:]
    if channels == 1:  # the transposed matrix has the same rank
        window = min(window, tuple(n - w + 1 for n, w in zip(lengths, window)), key=math.prod)
    if (size := math.prod(window)) < 2:
        raise HankelValueError(
            "This window relates no two samples. Use one of 2 or more, well inside the data."
        )
    n_bytes = step_bytes(size, samples)
    check_size(n_bytes, f"Filling gaps with a window of {size} samples", "Use a shorter window")
    return window


def _with_empty_channels(
    samples: np.ndarray, seen: np.ndarray, window: tuple[int, ...], n_iter_max: int, tick: Tick
) -> Fill:
    warn(
        f"{UNDETERMINED} channel {np.argmin(seen)}, which has under {FEWEST_SAMPLES} observed "
        "samples, so it gets the mean of the others. If neighbouring channels are alike, as traces "
        "are, embed their axis too, as with axis=(0, 1)."
    )
    values, others = np.empty_like(samples), fill(samples[seen], window, n_iter_max, tick)
    values[seen], values[~seen] = others.values, others.values.mean(axis=0)
    guessed = np.isnan(samples[~seen]).sum() / np.isnan(samples).sum()
    spread = np.std(values[seen] - values[~seen][0]) if seen.sum() > 1 else np.inf
    error = math.hypot(others.error * (1 - guessed) ** 0.5, spread * guessed**0.5)
    return others._replace(values=np.where(np.isnan(samples), values, samples), error=error)
