"""Mixing several fills, each by how well it fills the hidden samples.

No one model suits all data. The window that was asked for is tried, with the channels sharing their
patterns. Then:

- a short record has too few windows to learn from, so a shorter window and straight lines;
- a sensor that is out for long is best told by the other sensors, so a vector autoregression;
- coils and colours see one thing through different filters, so all channels inside the window;
- channels may have nothing in common, so each by itself.

Each kind of gap in each channel takes a weighted mean of the fills. The scheme is our own. Its
numbers are judgements, and tests/signal/test_fill_heuristics.py measures each part.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from hankel_tl import limits
from hankel_tl.guards import TINY
from hankel_tl.progress import Tick
from hankel_tl.signal.completion.holdout import Holdout
from hankel_tl.signal.completion.own_patterns import filled_alone
from hankel_tl.signal.completion.path import Filled, follow_path
from hankel_tl.signal.completion.reweighting import Reweighting, step_bytes
from hankel_tl.signal.records.gaps import interpolated

_SHORTENING, _SHORTEST_WINDOW = 5, 4
_AMPLE = 200
"""With this many samples for each place in the window, a shorter window gains under 1%."""

_LAGS = 3
_MOST_JOINT_ROWS = 1000
"""Of the vector autoregression's delay matrix. Its time grows as their cube."""
_POSITIONS_FOR_A_ROW = 4
"""Fewer positions of a window cannot determine how its channels predict each other."""
_GRAM_ROOM = 16
"""With all channels inside the window, its Gram matrix may have this many times the samples."""

_SHARPNESS = 5
"""A fill's weight is its mean squared error to the minus this power. Fitted weights follow luck."""
_SAMPLES_FOR_A_POWER = 4
"""A channel's own errors take over one of those powers for every so many of its hidden samples."""


def blended_fill(
    data: np.ndarray, window: tuple[int, ...], holdout: Holdout, n_iter_max: int, tick: Tick
) -> Filled:
    """Fill the channels together by several models, and mix the fills."""
    windows = [(1, *own) for own in _windows_to_try(window, data.size)]
    if lags := _joint_lags(np.isnan(data)):
        windows.append((len(data), *(min(lags, n) for n in data.shape[1:])))
    if len(data) > 1 and max(spanning := _spanning_window(data, window)) > max(lags, 1):
        windows.append((len(data), *spanning))
    fills = [
        follow_path(data, partial(Reweighting, own), holdout, n_iter_max, tick) for own in windows
    ]
    if data.ndim == 2:
        size = min(window[0], data.shape[1] - window[0] + 1)
        if len(data) > 1 and size > 1:
            alone = filled_alone(data, size, holdout, n_iter_max, tick)
            fills.append(
                alone._replace(
                    values=np.where(np.isnan(alone.values), fills[0].values, alone.values)
                )
            )
        fills.append(_by_lines(data, holdout))
    return _mixed(fills, holdout, pooled=True)


def blended_fill_of_each(
    data: np.ndarray, window: tuple[int, ...], holdout: Holdout, n_iter_max: int, tick: Tick
) -> Filled:
    """Fill each series of a batch as `blended_fill` would if it were the only one."""
    tried = _windows_to_try(window, data.shape[1])
    fills = [filled_alone(data, size, holdout, n_iter_max, tick) for (size,) in tried]
    return _mixed([*fills, _by_lines(data, holdout)], holdout, pooled=False)


def _windows_to_try(window: tuple[int, ...], samples: int) -> Iterator[tuple[int, ...]]:
    yield window
    shorter = window[0] // _SHORTENING
    if len(window) == 1 and shorter >= _SHORTEST_WINDOW and samples < _AMPLE * window[0]:
        yield (shorter,)


def _joint_lags(missing: np.ndarray) -> int:
    """The most lags that the samples can determine, or 0 if no channel can stand in for another."""
    if (missing == missing[0]).all():
        return 0
    most_rows = min(missing[0].size / _POSITIONS_FOR_A_ROW, _MOST_JOINT_ROWS)
    rows = len(missing) * np.arange(1, _LAGS + 1) ** (missing.ndim - 1)
    return int(np.count_nonzero(rows <= most_rows))


def _spanning_window(data: np.ndarray, window: tuple[int, ...]) -> list[int]:
    """The window, shortened until it can hold all channels."""
    extents = list(window)
    while max(extents) > 1:
        rows = len(data) * math.prod(extents)
        positions = math.prod(n - w + 1 for n, w in zip(data.shape[1:], extents))
        has_room = rows**2 <= _GRAM_ROOM * data.size and limits.fits(step_bytes(rows, data))
        if has_room and _POSITIONS_FOR_A_ROW * rows <= positions:
            break
        extents[extents.index(max(extents))] -= 1
    return extents


def _by_lines(data: np.ndarray, holdout: Holdout) -> Filled:
    trial = interpolated(np.where(holdout.hidden, np.nan, data))
    return Filled(interpolated(data), (trial - data)[holdout.hidden])


def _mixed(fills: list[Filled], holdout: Holdout, pooled: bool) -> Filled:
    first = fills[0]
    if len(fills) == 1:
        return first
    values, errors = first.values.copy(), first.errors.copy()
    kinds, channels = holdout.kinds[holdout.hidden], holdout.channels
    for kind in np.unique(kinds):
        imitations, gaps = kinds == kind, holdout.kinds == kind
        own = np.array([fill.errors[imitations] for fill in fills])
        weights = _weights(own, channels[imitations], len(values), pooled)
        errors[imitations] = (weights[:, channels[imitations]] * own).sum(axis=0)
        rows = np.nonzero(gaps)[0]
        values[gaps] = sum(weight[rows] * fill.values[gaps] for weight, fill in zip(weights, fills))
    return Filled(values, errors, first.converged)


def _weights(errors: np.ndarray, channels: np.ndarray, count: int, pooled: bool) -> np.ndarray:
    """Return weights ∝ (channel's MSE)⁻ᵃ · (pooled MSE)ᵃ⁻⁵, of shape (fills, channels).

    `errors` has the shape (fills, hidden samples). If `pooled`, a grows from 0 to 5 with the
    channel's hidden samples. Otherwise it is 5.
    """
    squares = np.array([np.bincount(channels, abs(row) ** 2, count) for row in errors])
    squares = squares + TINY  # for an exact fill
    hidden = np.bincount(channels, minlength=count)
    overall = np.log(squares.sum(axis=1, keepdims=True))
    if pooled:
        own_power = np.minimum(hidden / _SAMPLES_FOR_A_POWER, _SHARPNESS)
        logs = own_power * np.log(squares) + (_SHARPNESS - own_power) * overall
    else:
        logs = _SHARPNESS * np.log(squares)
        logs[1:, hidden == 0] = np.inf  # with nothing to judge by, the first fill stands
    weights = np.exp(logs.min(axis=0) - logs)
    return weights / weights.sum(axis=0)
