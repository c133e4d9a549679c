"""The recurrent forecast of singular spectrum analysis, and noticing when it runs away.

If every window lies in the span of some orthonormal patterns, its last sample is a fixed linear
function of the others. See the book in `trajectory`.
"""

from __future__ import annotations

import numpy as np

from hankel_tl.errors import HankelValueError

_LEAST_ROOM = 1e-10
"""The patterns must leave this much of the last place in the window, or it is undetermined."""

# A forecast may leave the past's range by this share of it, and by this many times what a straight
# line through that range would add. benchmarks/forecasts.py counts the warnings that result.
_SLACK, _STEEPNESS = 0.25, 2
_CLEAN = 1e-6
"""Components that leave under this share of the data are trusted to grow as a parabola might."""


def continued(past: np.ndarray, patterns: np.ndarray, steps: int) -> np.ndarray:
    """The next samples of each row of `past`."""
    last, lags = patterns[:, -1], patterns.shape[1] - 1
    if (room := 1 - np.vdot(last, last).real) < _LEAST_ROOM:
        raise HankelValueError(
            "These components obey no recurrence within the window. Use fewer of them, or a "
            "longer window."
        )
    recurrence = last @ patterns[:, :-1].conj() / room
    series = np.pad(past[:, past.shape[1] - lags :], [(0, 0), (0, steps)])
    for step in range(steps):
        series[:, lags + step] = series[:, step : lags + step] @ recurrence
    return series[:, lags:]


def runaway(past: np.ndarray, future: np.ndarray, unexplained: float) -> str | None:
    """A warning if the forecast goes much further than the past gives reason to."""
    ahead = np.arange(1, future.shape[1] + 1) / past.shape[1]
    centres = (past.real.max(axis=1, keepdims=True) + past.real.min(axis=1, keepdims=True)) / 2
    ranges = 2 * abs(past - centres).max(axis=1, keepdims=True) + _CLEAN * abs(past).max()
    beyond = abs(future - centres) / np.where(ranges > 0, ranges, 1) - 1 / 2
    if unexplained * abs(past).max() ** 2 < _CLEAN * ranges.max() ** 2:
        allowed = 10 * (1 + ahead) ** 2
    else:
        allowed = _SLACK + _STEEPNESS * ahead
    if not (beyond > allowed).any():
        return None
    return (
        f"The forecast grows past the data's range by {beyond.max():.2g} times that range. Unless "
        "the data grow so, some components are noise. Leave out the last ones, or call "
        "hankel_tl.forecast, which needs no rank and gives intervals."
    )
