"""Time stamps that skip although no row is missing.

There are three causes. A clock's step can lie between one and two units of its rounding, as 60 Hz
does when stamped in hundredths of a second: 0, .02, .03, .05, .07. Digits can be packed, as in
202012, 202101. And local time jumps an hour in spring.

The first gives the very stamps of a quicker clock that drops rows in a regular pattern. The
caller's `dt` decides between the two, or else the samples do. These tests are our own.
"""

from __future__ import annotations

import numpy as np

from hankel_tl.backends.transform import spectrum_of
from hankel_tl.errors import warn
from hankel_tl.guards import NEGLIGIBLE
from hankel_tl.signal.records.time_grid import elapsed, lies_in_a_band, rounding_unit

_FEWEST_REGULAR_SKIPS = 3
"""Any one or two skips, far enough apart, form a regular pattern."""

_DECISIVE = 25.0
"""Twice the log likelihood ratio that settles the matter: five standard deviations."""

_PADDING = 8
"""Periodograms are sampled this many times for each resolvable frequency."""

_LONGEST_EXAMINED = 2**20


def coarser_clock(stamps: np.ndarray, dt: float | None, series: np.ndarray) -> np.ndarray | None:
    """The rows' places on a clock that is slower than the stamps' unit, if they come from one.

    `series` is one channel's samples, with NaN in its gaps.
    """
    if not (unit := rounding_unit(stamps)):
        return None
    ticks = np.rint(elapsed(stamps) / unit)
    if np.diff(ticks).min() > 1:
        return None
    if dt is not None:
        step = 10 ** (np.log10(dt) % 1)  # the stamps' unit need not be that of dt
        if np.isclose(step, 1) or np.isclose(step, 10):
            return None
        if step < 2 and (positions := _places(ticks, step)) is not None:
            return positions
    if (positions := _regular_pattern(ticks)) is None:
        return None
    step = ticks[-1] / positions[-1]
    evidence = _tone_evidence(series, positions, ticks / step)
    if abs(evidence) >= _DECISIVE:
        return positions if evidence > 0 else None
    # Whole seconds and whole numbers are more often meant than rounded.
    rounded = _has_fractions(stamps)
    warn(
        f"The time index could be that of a clock with a step of {step:.4g} units of its last "
        "digit, rounded, or that of a clock with a step of one unit and rows missing. It is read "
        f"as the {'first' if rounded else 'second'}. To choose, pass .to_numpy() for the first, "
        "or put in the missing rows as NaN for the second."
    )
    return positions if rounded else None


def _has_fractions(stamps: np.ndarray) -> bool:
    if stamps.dtype.kind in "Mm":
        return bool((stamps.astype(f"{stamps.dtype.kind}8[s]") != stamps).any())
    return bool((stamps % 1).any())


def _regular_pattern(ticks: np.ndarray) -> np.ndarray | None:
    """Places on a slower clock that explains at least half of the skipped ticks."""
    skipped = ticks[-1] + 1 - len(ticks)
    if skipped < _FEWEST_REGULAR_SKIPS:
        return None
    positions: np.ndarray | None = np.arange(len(ticks))
    if lies_in_a_band(np.arange(len(ticks)), ticks, 1):
        return positions
    if ticks[-1] > _LONGEST_EXAMINED:
        return None
    # Some rows are really missing. The pattern's frequency is then a peak of the periodogram.
    taken = np.bincount(ticks.astype(int))
    length = _PADDING * len(taken)
    frequency = abs(spectrum_of(taken - taken.mean(), length)).argmax() / length
    positions = _places(ticks, 1 / (1 - frequency))
    if positions is None or ticks[-1] - positions[-1] < max(skipped / 2, _FEWEST_REGULAR_SKIPS):
        return None
    return positions


def _places(ticks: np.ndarray, step: float) -> np.ndarray | None:
    """The places of ticks that are rounded multiples of about this step, or None."""
    # Their remainders leave an arc of the circle empty, in which to cut it.
    remainders = np.sort(ticks % step)
    arcs = np.diff(remainders, append=remainders[0] + step)
    cut = remainders[arcs.argmax()] + arcs.max() / 2
    positions = np.floor((ticks - cut) / step).astype(np.int64)
    positions -= positions[0]
    if np.diff(positions).min() < 1 or not lies_in_a_band(positions, ticks, 1):
        return None
    return positions


def _tone_evidence(series: np.ndarray, positions: np.ndarray, stamped: np.ndarray) -> float:
    """Twice the log likelihood ratio that the strongest tone follows `positions`, not `stamped`."""
    from scipy.optimize import minimize_scalar  # slow to import

    seen = np.flatnonzero(np.isfinite(series[:_LONGEST_EXAMINED]))
    if len(seen) < 8 or not np.ptp(series[seen].real):
        return 0.0
    values = series[seen].real / abs(series[seen]).max()
    on_grid = np.bincount(positions[seen], values - values.mean())
    spacing = 2 * np.pi / (_PADDING * len(on_grid))
    peak = spacing * abs(spectrum_of(on_grid, _PADDING * len(on_grid))).argmax()

    def squares(frequency: float, times: np.ndarray) -> float:
        table = np.column_stack([times**0, np.cos(frequency * times), np.sin(frequency * times)])
        return float(np.linalg.norm(values - table @ np.linalg.lstsq(table, values)[0])) ** 2

    even, skipping = (
        minimize_scalar(
            squares,
            bounds=(peak - spacing, peak + spacing),
            args=(times[seen],),
            options={"xatol": spacing / 1000},
        ).fun
        for times in (positions, stamped)
    )
    return len(seen) * float(np.log((skipping + NEGLIGIBLE) / (even + NEGLIGIBLE)))


def is_packed(stamps: np.ndarray) -> bool:
    """Whether numbers pack calendar fields, as YYYYMM, YYYYDDD, HHMM and 2020.12 do.

    Their last field never fills its digits, so they skip at every carry out of it.
    """
    if stamps.dtype.kind not in "iuf" or stamps[0] < 0 or not (unit := rounding_unit(stamps)):
        return False
    digits = np.rint(stamps / min(unit, 1)).astype(np.int64)
    shortest = np.diff(digits).min()
    for modulus, largest in ((10, 4), (100, 60), (1000, 366)):  # quarters; up to minutes; days
        carries = np.count_nonzero(np.diff(digits // modulus))
        has_a_year = digits[0] >= 1000 * modulus
        skips = shortest < modulus - largest and (digits % modulus).max() <= largest
        if skips and carries >= (1 if has_a_year else 2):
            return True
    return False


def is_summer_time(stamps: np.ndarray) -> bool:
    """Whether every skip is the hour that clocks lose, on a Sunday night in spring."""
    if stamps.dtype.kind != "M" or np.datetime_data(stamps.dtype)[0] in ("Y", "M"):
        return False
    steps, hour = np.diff(stamps), np.timedelta64(1, "h")
    long = steps > 1.5 * steps.min()
    if not long.any() or (steps[long] - steps.min() != hour).any():
        return False
    lost = stamps[:-1][long] + steps.min()
    days = lost.astype("M8[D]")
    months = days.astype("M8[M]").astype(int) % 12 + 1
    in_spring = np.isin(months, (3, 4, 9, 10))  # north or south
    return bool((np.is_busday(days, "Sun") & in_spring & (lost - days < 3 * hour)).all())
