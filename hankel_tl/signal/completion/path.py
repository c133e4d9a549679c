"""Lowering the smoothing for as long as hidden samples are filled better, then the final fill."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hankel_tl.progress import Tick
from hankel_tl.signal.completion.holdout import Holdout
from hankel_tl.signal.completion.reweighting import Reweighting

_FINEST = 1e-11


class Filled(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    """At the hidden samples, from a fill that did not see them."""
    converged: bool = True


def follow_path(
    data: np.ndarray,
    method: Callable[[np.ndarray], Reweighting],
    holdout: Holdout,
    n_iter_max: int,
    tick: Tick,
) -> Filled:
    """For data with mean 0 and variance 1 in each channel, and NaN in its gaps."""
    missing, hidden = np.isnan(data), holdout.hidden
    trial, truth = method(missing | hidden), data[hidden]
    values = np.ascontiguousarray(np.where(missing | hidden, 0, data))
    smoothing, best, least, stalled, converged = 1.0, (values.copy(), 1.0), np.inf, 0, True
    # The equations turn singular when the smoothing reaches rounding, and nothing is left to gain.
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(n_iter_max):
            change, error = trial.step(values, smoothing), holdout.rms(values[hidden] - truth)
            tick()
            # A fill cannot improve until the smoothing is below what it leaves unexplained.
            coarse = smoothing > max(10 * error**2, _FINEST)
            stalled = 0 if error < 0.98 * least else stalled + (not coarse)
            if error < least:
                best, least = (values.copy(), smoothing), error
            if stalled >= 3 or error < 10 * _FINEST:
                break
            smoothing = max(smoothing / (4 if coarse or change <= 0.3 * error else 2), _FINEST)
        else:
            converged = False
    del trial
    values, smoothing = best
    errors, values[hidden] = values[hidden] - truth, truth
    final = method(missing)
    with contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(min(n_iter_max, 5)):
            tick()
            if final.step(values, smoothing) <= 0.1 * least + _FINEST:
                break
    return Filled(values, errors, converged)
