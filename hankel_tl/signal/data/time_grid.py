"""The regular grid on which the stamps of a time index lie."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hankel_tl.errors import HankelValueError

_BYPASS = "pass the bare values, as with .to_numpy(), if they are evenly spaced"


class Grid(NamedTuple):
    positions: np.ndarray
    """The place of each stamp, rising from 0."""
    stamps: Callable[[np.ndarray], np.ndarray]
    """The stamps at any places."""

    @property
    def length(self) -> int:
        return int(self.positions[-1]) + 1


def check_order(stamps: np.ndarray) -> None:
    if (stamps != stamps).any():
        raise HankelValueError("The time index has a missing stamp. Drop that row.")
    if (late := np.flatnonzero(stamps[1:] < stamps[:-1])).size:
        raise HankelValueError(
            f"The time index is unsorted: {stamps[late[0] + 1]} follows {stamps[late[0]]}. "
            "Sort the rows by time, as with .sort_index()."
        )
    if (twice := np.flatnonzero(stamps[1:] == stamps[:-1])).size:
        raise HankelValueError(
            f"The time index has the repeated stamp {stamps[twice[0]]}. "
            "Drop or average the duplicate rows."
        )


def grids(stamps: np.ndarray) -> Iterator[Grid]:
    """Each grid that holds these rising stamps: of fixed steps, months or business days."""
    if len(stamps) < 2:
        yield Grid(np.arange(len(stamps)), lambda places: stamps[0] + 0 * places)
        return
    if stamps.dtype.kind == "f":
        yield from _of_floats(stamps)
        return
    ticks = (stamps - stamps[0]).astype(np.int64)
    yield from _of_counts(ticks, lambda counts: stamps[0] + counts)
    if stamps.dtype.kind == "M" and np.diff(days := stamps.astype("M8[D]")).all():
        yield from _of_months(stamps, days)
        if np.is_busday(days).all() and len(set(clock := stamps - days)) == 1:
            yield from _of_counts(
                np.busday_count(days[0], days), lambda n: np.busday_offset(days[0], n) + clock[0]
            )
    # A step such as 1/30 s is no whole number of ticks, so the stamps are rounded.
    if 25 * (resolution := max(np.gcd.reduce(ticks), 2)) < np.diff(ticks).min():
        for grid in _of_floats(ticks, resolution):
            yield Grid(grid.positions, partial(_rounded, stamps[0], grid.stamps))


def of_calendar(clock: Any, offset: Any) -> Iterator[Grid]:
    """The grid of a pandas offset, such as business month ends, if the index lies on it."""
    if all(map(offset.is_on_offset, clock[:30])):
        between = partial(sys.modules["pandas"].date_range, clock[0], freq=offset)
        if (counts := between(clock[-1]).get_indexer(clock)).min() >= 0:
            yield from _of_counts(counts, lambda n: between(periods=n.max() + 1).to_numpy()[n])


def _rounded(first: Any, ticks: Callable[[np.ndarray], np.ndarray], places: np.ndarray) -> Any:
    return first + np.rint(ticks(places)).astype(np.int64)


def irregular(stamps: np.ndarray) -> HankelValueError:
    steps = np.diff(stamps)
    odd = int(np.argmax(steps != np.sort(steps)[len(steps) // 2]))
    return HankelValueError(
        f"The time index is irregular: it goes from {stamps[odd]} to {stamps[odd + 1]}, and its "
        f"stamps lie on no even grid. Resample it, or {_BYPASS}."
    )


def _of_counts(counts: np.ndarray, stamps: Callable[[np.ndarray], np.ndarray]) -> Iterator[Grid]:
    steps, often = np.unique(np.diff(counts), return_counts=True)
    # Any stamps lie on a fine enough grid, so its step must be one that is really taken.
    if (
        steps[0] > 0
        and not (steps % steps[0]).any()
        and often[0] >= max(often.max() / 4, len(counts) / 20)
    ):
        yield Grid(counts // steps[0], lambda places: stamps(places * steps[0]))


def _of_floats(stamps: np.ndarray, rounding: float = np.inf) -> Iterator[Grid]:
    steps = np.diff(stamps := stamps.astype(float))
    counts = np.append(0, np.cumsum(np.rint(steps / steps[steps < 1.5 * steps.min()].mean())))
    step = (stamps[-1] - stamps[0]) / counts[-1]
    if abs(stamps - stamps[0] - counts * step).max() <= min(
        0.1 * step, rounding
    ):  # as in decimal years
        yield from _of_counts(counts.astype(np.int64), lambda n: stamps[0] + n * step)


def _of_months(stamps: np.ndarray, days: np.ndarray) -> Iterator[Grid]:
    months = days.astype("M8[M]")
    rivals = [(stamps - (months + end).astype("M8[D]"), end) for end in (0, 1)]
    offsets, end = min(rivals, key=lambda rival: np.ptp(rival[0]))  # from its start or its end
    if np.ptp(offsets) <= np.timedelta64(3, "D"):  # mid-months and business months wander
        usual = np.sort(offsets)[len(offsets) // 2]
        yield from _of_counts(
            (months - months[0]).astype(np.int64),
            lambda n: (months[0] + n + end).astype("M8[D]") + usual,
        )
