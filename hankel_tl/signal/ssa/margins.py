"""Series that start late or end early, whose margins are filled in and so must not be learnt from.

The patterns come from the windows that lie within each channel's observed span, as in the usual
SSA of series of unequal lengths. Every window is then projected on those patterns.
"""

from __future__ import annotations

import numpy as np

from hankel_tl.errors import warn
from hankel_tl.linalg.operator import Triplets
from hankel_tl.progress import Tick
from hankel_tl.signal.trajectory import TOLERANCE, Trajectory

_LEAST_MARGIN = 0.1
"""As a share of the record. A shorter margin is filled well, and weighs little."""
_LEAST_WINDOW = 1 / 6
"""As a share of the record. One very short channel must not spoil the others."""


def observed_spans(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Each series' start and stop, if any has a long margin."""
    if samples.ndim != 2 or not np.isnan(samples[:, [0, -1]]).any():
        return None
    seen, length = ~np.isnan(samples), samples.shape[1]
    starts, stops = seen.argmax(axis=1), length - seen[:, ::-1].argmax(axis=1)
    return (starts, stops) if (stops - starts).min() < (1 - _LEAST_MARGIN) * length else None


def default_window(spans: tuple[np.ndarray, np.ndarray], length: int) -> int:
    """Half of the shortest span."""
    sizes = spans[1] - spans[0]
    return int(min(max(sizes.min() // 2, _LEAST_WINDOW * length), sizes.max() // 2)) + 1


def terms_within(
    data: np.ndarray,
    spans: tuple[np.ndarray, np.ndarray],
    trajectory: Trajectory,
    rank: int,
    tick: Tick,
) -> Triplets:
    (window,), (starts, stops) = trajectory.window, spans
    positions = np.arange(trajectory.positions[0])
    inside = (positions >= starts[:, None]) & (positions + window <= stops[:, None])
    if not inside.any(axis=1).all() or inside.sum() < rank:
        warn(
            f"Channel {inside.sum(axis=1).argmin()} is observed for too short a span for a window "
            f"of {window}, so its components rest on filled samples. Use a shorter window, or "
            "leave out the rows that it lacks."
        )
    if inside.sum() < rank:
        return trajectory.leading_terms(data, rank, tick)
    left = trajectory.matrix(data, inside).svd(rank, tick, TOLERANCE).left
    whole = trajectory.matrix(data)
    transposed = whole.operator.T
    right = np.array([transposed.times(row.conj()) for row in left])
    sizes = np.linalg.norm(right, axis=1)
    found = Triplets(left, sizes * whole.scale, right / np.where(sizes > 0, sizes, 1)[:, None])
    return found.select(np.argsort(-sizes, kind="stable"))
