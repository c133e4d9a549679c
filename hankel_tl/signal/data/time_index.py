"""A pandas index, or a column of stamps, as places on a grid and back."""

from __future__ import annotations

import contextlib
import re
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from hankel_tl.errors import warn
from hankel_tl.signal.data.time_grid import Grid, check_order, grids, irregular, of_calendar

_CALENDARS = [
    *(f"{kind}Month{end}" for kind in ("", "Business", "Semi") for end in ("End", "Begin")),
    "BusinessHour",
]


@dataclass(frozen=True, eq=False)
class TimeIndex:
    index: Any
    """A pandas index, or NumPy's stamps."""
    positions: np.ndarray

    @classmethod
    def of(cls, index: Any) -> TimeIndex | None:
        """None for an index that does not tell the time."""
        if (stamps := _stamps(index)) is None or not len(stamps):
            _warn_if_it_skips(index)
            return None
        check_order(stamps)
        if _regular_step(index):
            return cls(index, np.arange(len(stamps)))
        return cls(index, _grid(index)[0].positions)

    @property
    def length(self) -> int:
        return int(self.positions[-1]) + 1

    def at(self, places: range) -> Any:
        """An index like the given one, for all places of the grid or for some after it."""
        index, wanted = self.index, np.array(places)
        if places == range(len(index)) and self.length == len(index):
            return index
        pandas: Any = sys.modules.get("pandas")
        if step := _regular_step(index):
            make = pandas.date_range if index.dtype.kind == "M" else pandas.timedelta_range
            return make(index[-1], periods=len(places) + 1, freq=step, name=index.name)[1:]
        grid, clock = _grid(index)
        stamps = grid.stamps(wanted).astype(clock.dtype)
        if not places.start:
            stamps[self.positions] = clock
        if isinstance(index, np.ndarray):
            return stamps
        if index.inferred_type == "period":
            return type(index).from_ordinals(stamps, freq=index.freq, name=index.name)
        if index.inferred_type in ("date", "datetime", "string"):
            stamps = stamps.astype(str if index.inferred_type == "string" else object)
        result = pandas.Index(stamps, name=index.name)
        if getattr(index, "tz", None) is None:
            return result
        if np.array_equal(clock, index.tz_convert(None).to_numpy()):
            return result.tz_localize("UTC").tz_convert(index.tz)
        summer = np.ones(len(result), bool)
        return result.tz_localize(index.tz, ambiguous=summer, nonexistent="shift_forward")


def _regular_step(index: Any) -> Any:
    """The step of an index that pandas calls regular."""
    if getattr(index, "inferred_type", "") not in ("datetime64", "timedelta64"):
        return None
    return index.freq or type(index)(index, freq="infer").freq


def _stamps(index: Any) -> np.ndarray | None:
    if index is None or isinstance(index, np.ndarray):
        return index
    kind = index.inferred_type
    if kind == "period":
        return np.where(index.isna(), np.nan, index.asi8) if index.hasnans else index.asi8
    if kind in ("datetime64", "timedelta64"):
        return (index.tz_convert(None) if getattr(index, "tz", None) else index).to_numpy()
    if kind in ("integer", "floating") and str(index.name).lower() == "time":
        return np.asarray(index)
    if kind in ("date", "datetime") or (
        kind == "string" and re.match(r"\d{4}-\d\d", str(index[0]))
    ):
        with contextlib.suppress(ValueError, TypeError):
            return np.array(list(index), "M8")
    return None


def _grid(index: Any) -> tuple[Grid, np.ndarray]:
    """The shortest grid, and the stamps on it. Days in a time zone are even by the wall clock."""
    clocks: list[Any] = [_stamps(index)]
    if getattr(index, "tz", None) is not None:
        clocks.append(index.tz_localize(None).to_numpy())
    found = []
    if getattr(index, "inferred_type", "") == "datetime64" and len(index) > 2:
        wall, offsets = index.tz_localize(None), sys.modules["pandas"].offsets
        calendars = (of_calendar(wall, getattr(offsets, name)()) for name in _CALENDARS)
        found += [(grid, clocks[-1]) for calendar in calendars for grid in calendar]
    found += [(grid, clock) for clock in clocks for grid in grids(clock)]
    if not found:
        raise irregular(clocks[-1])
    return min(found, key=lambda pair: pair[0].length)


def warn_if_uneven(stamps: np.ndarray) -> None:
    """For times that are among the labels, but are not the index."""
    rising = bool((stamps[1:] > stamps[:-1]).all())
    if not (rising and any(grid.length == len(stamps) for grid in grids(stamps))):
        warn(
            "The labels hold times that are not evenly spaced, but the rows are taken to be. Make "
            "those times the only index, or pass .to_numpy()."
        )


def _warn_if_it_skips(index: Any) -> None:
    """Labels may skip because of `dropna`, or mean nothing."""
    if getattr(index, "nlevels", 1) == 2:
        counts = np.diff(np.flatnonzero(np.diff(index.codes[0])))
        if counts.size and counts.min() < 0.98 * counts.max():  # years differ by a week or a day
            warn(
                "The groups of the MultiIndex differ in size, but the rows are taken as evenly "
                "spaced. If rows are missing, index by dates. If not, pass .to_numpy()."
            )
    elif getattr(index, "inferred_type", "") in ("integer", "floating") and len(index) > 2:
        steps = np.diff(np.asarray(index, float))
        if index.is_unique and np.ptp(steps) > 0.5 * abs(steps).min():
            warn(
                "The index moves in uneven steps, but the rows are taken as evenly spaced and in "
                'order. If rows are missing, sort them and name the index "time", as with '
                '.rename_axis("time"). If not, pass .to_numpy().'
            )
