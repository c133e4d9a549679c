"""Noticing that an array is not laid out as a function's default assumes."""

from __future__ import annotations

import numpy as np

from hankel_tl.errors import warn
from hankel_tl.guards import NEGLIGIBLE
from hankel_tl.signal.records.record import Frame

# An array is narrow if no other axis is longer than this, and one is so many times as long.
_NARROW, _ELONGATED = 12, 8
_SIGNIFICANT = 4
"""A squared autocorrelation counts from this many times its value in noise."""
_LEAST_STRUCTURE = 0.01
_LINES_EXAMINED = 200


def warn_if_a_table(picture: np.ndarray) -> None:
    """Warn if an array that is about to be embedded along every axis looks like a table."""
    if (axis := _axis_of_time(picture)) is None:
        return
    warn(
        f"This array of shape {picture.shape} is read as a picture, but looks like a table of "
        f"series. If so, pass axis={axis}, with independent=True if the series share nothing. "
        f"For a picture, pass axis={tuple(range(picture.ndim))}."
    )


def warn_if_transposed(frame: Frame) -> None:
    """Warn if time was left to the default axis, but seems to run along another."""
    if frame.axes == (0,) and not frame.times and (axis := _long_axis(frame.shape)):
        warn(
            f"Time is taken to run along axis 0, which has only {frame.shape[0]} samples. If the "
            f"series lie along axis {axis}, pass axis={axis}. If not, pass axis=0 to confirm."
        )


def _long_axis(shape: tuple[int, ...]) -> int | None:
    *others, long = sorted(shape)
    narrow = 1 < max(others, default=0) <= _NARROW and long >= _ELONGATED * others[-1]
    return shape.index(long) if narrow else None


def is_a_series_along(array: np.ndarray, axis: int) -> bool:
    along, by_chance = _structure(np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis]))
    return along > _SIGNIFICANT * by_chance + _LEAST_STRUCTURE


def _axis_of_time(array: np.ndarray) -> int | None:
    """The long axis of a narrow array, or the only one along which neighbours are related."""
    if (long := _long_axis(array.shape)) is not None or array.ndim != 2:
        return long
    for axis, lines in enumerate((array.T, array) if min(array.shape) >= 8 else ()):
        lines = lines / (abs(lines).max() or 1)
        lines -= lines.mean(axis=1, keepdims=True)  # the series' own levels relate nothing
        (along, by_chance), (across, chance) = _structure(lines), _structure(lines.T)
        # Nothing relates neighbours across the lines, and far more does along them.
        if across < 3 * chance and along > _SIGNIFICANT * by_chance + 8 * max(across - chance, 0):
            return axis
    return None


def _structure(lines: np.ndarray) -> tuple[float, float]:
    """The mean squared autocorrelation of the rows at lags 1 and 2, and its value for noise."""
    lines = lines[:: max(len(lines) // _LINES_EXAMINED, 1)]
    lines = lines / (abs(lines).max() or 1)
    lines = lines - lines.mean(axis=1, keepdims=True)
    energy = np.vecdot(lines, lines).real
    lines, energy = lines[energy > NEGLIGIBLE], energy[energy > NEGLIGIBLE]
    squares = [abs(np.vecdot(lines[:, lag:], lines[:, :-lag]) / energy) ** 2 for lag in (1, 2)]
    return (float(np.mean(squares)) if len(lines) else 1.0), 1 / lines.shape[1]
