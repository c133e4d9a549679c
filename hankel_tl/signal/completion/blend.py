"""Mixing the fill with simpler ones, where those fill the hidden samples as well.

A short record of noise has too few samples to learn from, and lines do as well. A sensor that is
out for long is best told by the other sensors.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hankel_tl.convolution.windows import Windows
from hankel_tl.progress import Tick
from hankel_tl.signal.completion.holdout import Holdout
from hankel_tl.signal.completion.path import Filled, follow_path
from hankel_tl.signal.completion.reweighting import Reweighting

_MOST_COUPLED = 1000
_MOST_ALONE = 32
_SHORT_RECORD = 20_000


def blended_fill(
    data: np.ndarray, windows: Windows, holdout: Holdout, n_iter_max: int, tick: Tick
) -> Filled:
    missing = np.isnan(data)
    coupled = len(data) <= min(data[0].size / 4, _MOST_COUPLED) and (missing != missing[0]).any()
    short = data.ndim == 2 and data.size <= _SHORT_RECORD
    methods: list[tuple[Windows | None, bool]] = [(windows, coupled)]
    if coupled:
        methods.append((None, True))
    if short and windows.size >= 20:
        methods.append((Windows(windows.shape, (windows.size // 5,), data.dtype), coupled))
    fills = [
        follow_path(data, partial(Reweighting, *method), holdout, n_iter_max, tick)
        for method in methods
    ]
    if short and 1 < len(data) <= _MOST_ALONE and 2 * windows.size <= data.shape[1]:
        fills.append(_each_alone(data, fills[0], windows, holdout, n_iter_max, tick))
    if data.ndim == 2:
        lines = interpolated(np.where(holdout.hidden, np.nan, data))
        fills.append(Filled(interpolated(data), (lines - data)[holdout.hidden]))
    values, errors, converged = fills[0].values.copy(), fills[0].errors.copy(), fills[0].converged
    channels = np.nonzero(holdout.hidden)[0]
    for kind in np.unique(kinds := holdout.kinds[holdout.hidden]):
        own, gaps = np.array([fill.errors[kinds == kind] for fill in fills]), holdout.kinds == kind
        shares = _shares(own, channels[kinds == kind], len(data))
        errors[kinds == kind] = (shares[:, channels[kinds == kind]] * own).sum(axis=0)
        rows = np.nonzero(gaps)[0]
        values[gaps] = sum(share[rows] * fill.values[gaps] for share, fill in zip(shares, fills))
    return Filled(values, errors, converged)


def _each_alone(
    data: np.ndarray, joint: Filled, windows: Windows, holdout: Holdout, n_iter_max: int, tick: Tick
) -> Filled:
    """A smooth channel loses by sharing its patterns with rough ones."""
    values, errors = joint.values.copy(), joint.errors.copy()
    channels, method = np.nonzero(holdout.hidden)[0], partial(Reweighting, windows, False)
    for channel in np.unique(channels):
        row, weights = slice(channel, channel + 1), holdout.weights[channels == channel]
        own = replace(holdout, hidden=holdout.hidden[row], weights=weights / weights.sum())
        values[row], errors[channels == channel], _ = follow_path(
            data[row], method, own, n_iter_max, tick
        )
    return Filled(values, errors)


def interpolated(data: np.ndarray) -> np.ndarray:
    """Each row with straight lines across its gaps."""
    k = np.arange(data.shape[1])
    rows = zip(data, ~np.isnan(data))
    return np.array([np.interp(k, k[seen], x[seen]) if seen.any() else 0 * k for x, seen in rows])


def _shares(errors: np.ndarray, channels: np.ndarray, count: int) -> np.ndarray:
    """For each fill and channel. About equal for fills that are about as good.

    Fitted weights would follow luck. A channel with few hidden samples leans on the others.
    """
    squares = np.array([np.bincount(channels, abs(row) ** 2, count) for row in errors]) + 1e-60
    own = np.minimum(np.bincount(channels, minlength=count) / 4, 5)
    logs = own * np.log(squares) + (5 - own) * np.log(squares.sum(axis=1, keepdims=True))
    shares = np.exp(logs.min(axis=0) - logs)
    return shares / shares.sum(axis=0)
