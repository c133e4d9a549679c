"""The regular grid on which rising time stamps lie, exactly or up to rounding and jitter."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

MAX_JITTER = 0.1
"""How far a stamp may stray from its place, in steps. Decimal years of months stray 0.05."""

_MAX_DECIMALS = 9
_COARSEST_CLOCK = np.timedelta64(1, "m")
"""Clocks round to minutes at most. Stamps in whole hours or days are meant as they stand."""

_MONTHLY_WANDER = np.timedelta64(3, "D")
"""A weekend moves a business month's end by up to this much."""

# Any stamps lie on a fine enough grid, so its step must be one that is really taken: at least
# this share as often as the commonest step, and this share of all steps.
_LEAST_SHARE_OF_COMMONEST = 1 / 4
_LEAST_SHARE_OF_ALL = 1 / 20


class Grid(NamedTuple):
    positions: np.ndarray
    """The place of each stamp, rising from 0."""
    stamps: Callable[[np.ndarray], np.ndarray]
    """The stamps at any places."""

    @property
    def length(self) -> int:
        return int(self.positions[-1]) + 1


def exact_grids(stamps: np.ndarray) -> Iterator[Grid]:
    """Each grid of fixed steps, months or business days that holds these stamps."""
    if len(stamps) < 2:
        yield Grid(np.arange(len(stamps)), lambda places: _later(stamps[0], 0 * places))
        return
    if stamps.dtype.kind == "f":
        return
    yield from _of_counts(elapsed(stamps), lambda counts: _later(stamps[0], counts))
    if stamps.dtype.kind == "M" and np.diff(days := stamps.astype("M8[D]")).all():
        yield from _of_months(stamps, days)
        if np.is_busday(days).all() and len(set(clock := stamps - days)) == 1:
            yield from _of_counts(
                np.busday_count(days[0], days), lambda n: np.busday_offset(days[0], n) + clock[0]
            )


def calendar_grids(clock: Any, offset: Any) -> Iterator[Grid]:
    """The grid of a pandas offset, such as business month ends, if the index lies on it."""
    if not all(map(offset.is_on_offset, clock[:30])):  # a quick way out
        return
    date_range = sys.modules["pandas"].date_range
    counts = date_range(clock[0], clock[-1], freq=offset).get_indexer(clock)
    if counts.min() >= 0:
        yield from _of_counts(
            counts, lambda n: date_range(clock[0], periods=n.max() + 1, freq=offset).to_numpy()[n]
        )


def approximate_grids(stamps: np.ndarray) -> Iterator[Grid]:
    """The grid, if any, that holds these stamps once their rounding and jitter are allowed for."""
    if len(stamps) < 2:
        return
    times, unit = elapsed(stamps), rounding_unit(stamps)
    steps = np.diff(times)
    if steps.min() < 1.5 * unit:
        unit = 0.0  # the unit is itself a step, and `coarser_clock` examines that case
    single = steps[steps < max(1.5 * steps.min(), steps.min() + 1.5 * unit)]
    positions = np.append(0, np.cumsum(np.rint(steps / single.mean()))).astype(np.int64)
    if lies_in_a_band(positions, times, max(2 * MAX_JITTER * single.mean(), unit)):
        yield from _of_counts(positions, straight_grid(stamps, positions).stamps)


def straight_grid(stamps: np.ndarray, positions: np.ndarray) -> Grid:
    """The even grid through the first and the last stamp."""
    step = elapsed(stamps)[-1] / max(positions[-1], 1)
    if stamps.dtype.kind == "f":
        return Grid(positions, lambda places: stamps[0] + places * step)
    return Grid(
        positions, lambda places: _later(stamps[0], np.rint(places * step).astype(np.int64))
    )


def elapsed(stamps: np.ndarray) -> np.ndarray:
    """The time since the first stamp, as floats or in whole ticks."""
    if stamps.dtype.kind == "f":
        return stamps.astype(float) - float(stamps[0])
    return (stamps - stamps[0]).astype(np.int64)


def rounding_unit(stamps: np.ndarray) -> float:
    """The unit to which the stamps may have been rounded, in the units of `elapsed`, or 0."""
    if stamps.dtype.kind == "f":
        error = 2 * float(np.spacing(abs(stamps).max()))
        for decimals in range(_MAX_DECIMALS + 1):
            if abs(stamps.astype(float).round(decimals) - stamps).max() <= error:
                return 10.0**-decimals
        return 0.0
    common = int(np.gcd.reduce(elapsed(stamps)))
    if stamps.dtype.kind in "Mm":
        tick = np.ones((), (stamps[0] - stamps[0]).dtype)
        if tick.dtype in ("m8[Y]", "m8[M]") or common * tick > _COARSEST_CLOCK:
            return 0.0
        if common * tick == _COARSEST_CLOCK:
            return float(common)
    zeros = len(str(common)) - len(str(common).rstrip("0"))
    return 10.0**zeros


def lies_in_a_band(positions: np.ndarray, times: np.ndarray, width: float) -> bool:
    """Whether two parallel lines, `width` apart, enclose all the points (position, time).

    The width that a slope needs is convex in the slope, so bisection finds the least.
    """
    width *= 1 + 1e-3  # ties in rounding reach the width exactly
    low, high = ((times[-1] + sign * width) / positions[-1] for sign in (-1, 1))
    for _ in range(24):
        slope = (low + high) / 2
        offsets = times - slope * positions
        top, bottom = offsets.argmax(), offsets.argmin()
        if offsets[top] - offsets[bottom] <= width:
            return True
        if top > bottom:
            low = slope
        else:
            high = slope
    return False


def _later(stamps: Any, ticks: Any) -> Any:
    """Move stamps on by `ticks` of their own unit, which NumPy needs to be told."""
    if stamps.dtype.kind not in "Mm":
        return stamps + ticks
    return stamps + np.asarray(ticks).astype(stamps.dtype.str.replace("M8", "m8"))


def _of_counts(counts: np.ndarray, stamps: Callable[[np.ndarray], np.ndarray]) -> Iterator[Grid]:
    steps, often = np.unique(np.diff(counts), return_counts=True)
    least = max(_LEAST_SHARE_OF_COMMONEST * often.max(), _LEAST_SHARE_OF_ALL * len(counts))
    if steps[0] > 0 and not (steps % steps[0]).any() and often[0] >= least:
        yield Grid(counts // steps[0], lambda places: stamps(places * steps[0]))


def _of_months(stamps: np.ndarray, days: np.ndarray) -> Iterator[Grid]:
    months = days.astype("M8[M]")
    rivals = [(stamps - _later(months, end).astype("M8[D]"), end) for end in (0, 1)]
    offsets, end = min(rivals, key=lambda rival: np.ptp(rival[0]))  # from its start or its end
    if np.ptp(offsets) <= _MONTHLY_WANDER:
        usual = np.sort(offsets)[len(offsets) // 2]
        yield from _of_counts(
            (months - months[0]).astype(np.int64),
            lambda n: _later(months[0], n + end).astype("M8[D]") + usual,
        )
