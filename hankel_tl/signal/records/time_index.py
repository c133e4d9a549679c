"""A pandas index, or a column of stamps, as places on an even grid and back."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hankel_tl.errors import HankelValueError, SizeLimitError, warn
from hankel_tl.signal.records import false_gaps
from hankel_tl.signal.records.stamps import clocks_of, in_dtype_of, labels_like, localized, native
from hankel_tl.signal.records.time_grid import (
    Grid,
    approximate_grids,
    calendar_grids,
    exact_grids,
    straight_grid,
)

AS_GIVEN = "The rows are taken as given, and as evenly spaced. To confirm that, pass .to_numpy()."

_CALENDARS = [
    *(f"{kind}Month{end}" for kind in ("", "Business", "Semi") for end in ("End", "Begin")),
    "BusinessHour",
]

# A grid this long and this empty comes from a wrong stamp, and would take hours to fill.
_LONGEST_SPARSE_GRID = 10**6
_MOST_PLACES_FOR_A_ROW = 100


@dataclass(frozen=True, eq=False)
class TimeIndex:
    index: Any
    """A pandas index, or NumPy's stamps."""
    positions: np.ndarray

    @classmethod
    def of(cls, index: Any, dt: float | None, series: Callable[[], np.ndarray]) -> TimeIndex | None:
        """Place the rows of an index that `clocks_of` reads. None leaves them as they are.

        `dt` and one channel's `series` are consulted only if the stamps can be read in two ways.
        """
        clocks = clocks_of(index)
        stamps = clocks[0]
        _check_order(stamps)
        if _regular_step(index):
            return cls(index, np.arange(len(stamps)))
        grid = min((g for g, _ in _grids(index, clocks)), key=lambda g: g.length, default=None)
        if grid is not None and grid.length == len(stamps):
            return cls(index, grid.positions)
        if false_gaps.is_packed(stamps):
            warn(
                f"The time index looks like packed dates or times, such as {stamps[-1]}, which are "
                f"not read. Convert it with pd.to_datetime and a format. {AS_GIVEN}"
            )
            return None
        if len(clocks) == 1 and false_gaps.is_summer_time(stamps):
            warn(
                "The time index skips only the hour that summer time takes from local clocks. If "
                f'that hour is really missing, give it a zone: .tz_localize("UTC"). {AS_GIVEN}'
            )
            return None
        if (positions := false_gaps.coarser_clock(stamps, dt, series())) is not None:
            return cls(index, positions)
        if grid is None:
            raise _irregular(clocks[-1])
        _check_density(stamps, grid)
        return cls(index, grid.positions)

    @property
    def length(self) -> int:
        return int(self.positions[-1]) + 1

    def at(self, places: range) -> Any:
        """An index like the given one, for all places of the grid or for some after it."""
        index, wanted = self.index, np.array(places)
        if places == range(len(index)) and self.length == len(index):
            return index
        if step := _regular_step(index):
            return in_dtype_of(index, _continued(native(index), step, len(places)))
        clocks = clocks_of(index)
        matching = (
            (grid, clock)
            for grid, clock in _grids(index, clocks)
            if np.array_equal(grid.positions, self.positions)
        )
        grid, clock = next(matching, (straight_grid(clocks[0], self.positions), clocks[0]))
        stamps = grid.stamps(wanted)
        if clock.dtype.kind not in "iu" or stamps.max() <= np.iinfo(clock.dtype).max:
            stamps = stamps.astype(clock.dtype)
        if not places.start:
            stamps[self.positions] = clock
        before = np.searchsorted(self.positions, wanted, side="right") - 1
        return labels_like(index, stamps, clock is clocks[-1], before)


def is_even(stamps: np.ndarray) -> bool:
    if not (stamps[1:] > stamps[:-1]).all():
        return False
    return any(grid.length == len(stamps) for grid, _ in _grids(stamps, [stamps]))


def _regular_step(index: Any) -> Any:
    """The step of an index that pandas calls regular."""
    index = native(index)
    if getattr(index, "inferred_type", "") not in ("datetime64", "timedelta64"):
        return None
    return index.freq or type(index)(index, freq="infer").freq


def _continued(index: Any, step: Any, count: int) -> Any:
    pandas, options = (
        sys.modules["pandas"],
        {"periods": count + 1, "freq": step, "name": index.name},
    )
    if index.dtype.kind == "m":
        return pandas.timedelta_range(index[-1], **options)[1:]
    by_wall_clock = isinstance(step, pandas.offsets.Day) or not isinstance(
        step, pandas.offsets.Tick
    )
    if index.tz is not None and by_wall_clock:
        return localized(pandas.date_range(index[-1].tz_localize(None), **options)[1:], index.tz)
    return pandas.date_range(index[-1], **options)[1:]


def _grids(index: Any, clocks: list[np.ndarray]) -> Iterator[tuple[Grid, np.ndarray]]:
    """Each grid with the clock that lies on it, exact ones first. Days are even by the wall."""
    index = native(index)
    if getattr(index, "inferred_type", "") == "datetime64" and len(index) > 2:
        wall, offsets = index.tz_localize(None), sys.modules["pandas"].offsets
        for name in _CALENDARS if wall.is_unique else ():
            for grid in calendar_grids(wall, getattr(offsets, name)()):
                yield grid, clocks[-1]
    rising = [clock for clock in clocks if (clock[1:] > clock[:-1]).all()]
    for grids in (exact_grids, approximate_grids):
        for clock in rising:
            for grid in grids(clock):
                yield grid, clock


def missing_stamp(stamps: np.ndarray) -> str:
    row = int(np.isfinite(stamps).argmin())
    place = "the last" if row == len(stamps) - 1 else "counting from 0"
    return f"The time index has a missing stamp in row {row}, {place}. Drop that row."


def _check_order(stamps: np.ndarray) -> None:
    if not np.isfinite(stamps).all():
        raise HankelValueError(missing_stamp(stamps))
    if (late := np.flatnonzero(stamps[1:] < stamps[:-1])).size:
        raise HankelValueError(
            f"The time index is unsorted: {stamps[late[0] + 1]} follows {stamps[late[0]]}. "
            "Sort the rows by time, as with .sort_index(), or give local times their zone."
        )
    if (twice := np.flatnonzero(stamps[1:] == stamps[:-1])).size:
        raise HankelValueError(
            f"The time index has the repeated stamp {stamps[twice[0]]}. "
            "Drop or average the duplicate rows, or give local times their zone."
        )


def _check_density(stamps: np.ndarray, grid: Grid) -> None:
    if grid.length > max(_LONGEST_SPARSE_GRID, _MOST_PLACES_FOR_A_ROW * len(stamps)):
        jump = int(np.diff(grid.positions).argmax())
        raise SizeLimitError(
            f"The time index jumps from {stamps[jump]} to {stamps[jump + 1]}, which would make "
            f"{grid.length:,} rows out of {len(stamps):,}. Correct the stamp that is wrong, or "
            "split the record at its long gaps."
        )
    if grid.length > 2 * len(stamps):
        cure = "Check the stamps."
        if _is_even_with_days_for_months(stamps):
            cure = (
                "Its days and months look swapped: read the dates with dayfirst=True or a format."
            )
        warn(
            f"The time index makes {grid.length:,} rows out of {len(stamps):,}, so most are gaps. "
            f"{cure} If they are right, put in the missing rows as NaN."
        )


def _is_even_with_days_for_months(stamps: np.ndarray) -> bool:
    if stamps.dtype.kind != "M":
        return False
    years, months, days = (stamps.astype(f"M8[{unit}]") for unit in "YMD")
    day, month = (days - months).astype(int), (months - years).astype(int)
    swapped = (years + day.astype("m8[M]")) + month.astype("m8[D]") + (stamps - days)
    return bool((day < 12).all()) and is_even(np.sort(swapped))


def _irregular(stamps: np.ndarray) -> HankelValueError:
    steps = np.diff(stamps)
    odd = int(np.argmax(steps != np.sort(steps)[len(steps) // 2]))
    return HankelValueError(
        f"The time index is irregular: it goes from {stamps[odd]} to {stamps[odd + 1]}, and its "
        "stamps lie on no even grid. Resample it."
    )
