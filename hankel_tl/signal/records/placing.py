"""Placing the rows in time by their labels, with a warning for any label that is not understood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hankel_tl.errors import HankelValueError, SizeLimitError, warn
from hankel_tl.signal.records.labels import Labels
from hankel_tl.signal.records.stamps import clocks_of, is_like_a_time, looks_like_times, native
from hankel_tl.signal.records.time_index import AS_GIVEN, TimeIndex, is_even, missing_stamp

_LEAST_GROUP_SHARE = 0.98
"""Years differ by a week or a day, so groups of rows may differ in size by this much."""


def place_rows(
    labels: Labels, axis: int, dt: float | None, series: Callable[[], np.ndarray], lenient: bool
) -> TimeIndex | None:
    """The times of an embedded axis, or None if its rows are to be taken as given.

    Times that lie on no grid are an error, or if `lenient` a warning.
    """
    index = labels.index(axis)
    if not (clocks := clocks_of(index)):
        _warn_if_unread(index, labels.other_times(axis))
        return None
    try:
        if lenient and (times := _without_empty_last_rows(index, clocks[0], dt, series)):
            return times
        return TimeIndex.of(index, dt, series)
    except (HankelValueError, SizeLimitError) as error:
        if not lenient and not _was_once_unread(index):
            raise type(error)(f"{error} To take the rows as given, pass .to_numpy().") from None
        warn(f"{error} {AS_GIVEN}")
        return None


def _without_empty_last_rows(
    index: Any, stamps: np.ndarray, dt: float | None, series: Callable[[], np.ndarray]
) -> TimeIndex | None:
    """Spreadsheets leave such rows. They count as gaps just after the last stamp."""
    count = int(np.isfinite(stamps).sum())
    if not 1 < count < len(stamps) or not np.isfinite(stamps[:count]).all():
        return None
    values = series()
    if np.isfinite(values[count:]).any():
        return None
    if (times := TimeIndex.of(index[:count], dt, lambda: values[:count])) is None:
        return None
    warn(f"{missing_stamp(stamps)} It is empty, and is taken as a gap at the end.")
    positions = np.append(times.positions, times.length + np.arange(len(stamps) - count))
    return TimeIndex(index, positions)


def _was_once_unread(index: Any) -> bool:
    """Version 0.2 took categories and Arrow's times as given, so its programs must not fail.

    So did later ones, with text that lacks a label.
    """
    is_text = getattr(index, "dtype", np.dtype(float)).kind == "O" and not hasattr(index, "freq")
    return native(index) is not index or (is_text and index.hasnans)


def warn_if_time_is_a_channel(labels: Labels, axes: tuple[int, ...], ndim: int) -> None:
    """Warn if the default embedded axes have no times, but another axis has."""
    if any(looks_like_times(labels.index(axis)) for axis in axes):
        return
    for axis in sorted(set(range(ndim)) - set(axes)):
        clocks = clocks_of(labels.index(axis)) + labels.other_times(axis)
        if clocks or (labels.dimensions and looks_like_times(labels.index(axis))):
            own, taken = (labels.dimensions[a] if labels.dimensions else a for a in (axis, axes[0]))
            warn(
                f"Time is taken to run along axis {taken!r}, but the labels of axis {own!r} are "
                f"times. Pass axis={own!r}, or axis={taken!r} to confirm."
            )
            return


def _warn_if_unread(index: Any, other_times: list[Any]) -> None:
    if looks_like_times(index):
        # Where only some fail to look like times, as a total does, the first is to blame.
        odd = next((x for x in index if not is_like_a_time(x)), index[len(index) // 2])
        warn(
            f"The labels look like times but cannot all be read as such: see {odd!r}. "
            "So a skipped row would go unseen. Drop any row that is not data, and "
            f"convert them, as with pd.to_datetime. {AS_GIVEN}"
        )
    elif not all(clocks and any(map(is_even, clocks)) for clocks in map(clocks_of, other_times)):
        warn(
            "The labels hold times that are not evenly spaced, or cannot be read, but the rows are "
            "taken to be even. Make those times the only index, or pass .to_numpy()."
        )
    elif getattr(index, "nlevels", 1) == 2:
        counts = np.diff(np.flatnonzero(np.diff(index.codes[0])))
        if counts.size and counts.min() < _LEAST_GROUP_SHARE * counts.max():
            warn(
                "The groups of the MultiIndex differ in size, but the rows are taken as evenly "
                "spaced. If rows are missing, index by dates. If not, pass .to_numpy()."
            )
    elif getattr(index, "inferred_type", "") in ("integer", "floating") and len(index) > 2:
        # Labels may skip because of `dropna`, or mean nothing.
        steps = np.diff(np.asarray(index, float))
        if index.is_unique and np.ptp(steps) > 0.5 * abs(steps).min():
            warn(
                "The index moves in uneven steps, but the rows are taken as evenly spaced and in "
                'order. If rows are missing, sort them and name the index "time", as with '
                '.rename_axis("time"). If not, pass .to_numpy().'
            )
