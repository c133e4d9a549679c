"""Choosing ε: lowering it for as long as hidden samples are filled better, then the final fill.

The data have variance 1, and ε acts as the variance of the noise: patterns weaker than that are
ignored. So ε starts at 1, and falls after each step of reweighting, with each step starting from
the last one's fill. The step whose error on the hidden samples is least gives ε. The hidden samples
then go back, and a few more steps at that ε give the fill.

Lowering ε along the way is Mohan and Fazel's (see `reweighting`). Stopping by hidden samples is
our own. The numbers are judgements, and benchmarks/gaps.py measures the fills that result.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from hankel_tl.progress import Tick
from hankel_tl.signal.completion.holdout import Holdout
from hankel_tl.signal.completion.periodic import first_fill

FINEST = 1e-11
"""Below this ε the equations are singular to rounding."""

_COARSE = 10
"""While ε is this many times the squared error, it alone limits the fill, which cannot stall."""
_QUICK_FALL, _SLOW_FALL = 4, 2
_SETTLED = 0.3
"""ε falls slowly while a step still changes the fill by this share of its error."""
_MIN_GAIN, _MAX_STALLS = 0.02, 3

_FINAL_STEPS = 5
_FINAL_CHANGE = 0.1
"""The final steps stop once they change the fill by under this share of its error."""


class LogDetModel(Protocol):
    def step(self, data: np.ndarray, epsilon: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Improve the `active` problems' fills in place. Return the RMS of each one's change.

        That is NaN, and the fill unchanged, where the equations have turned singular.
        """


class Filled(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    """At the hidden samples, from a fill that did not see them."""
    converged: bool = True


def follow_path(
    data: np.ndarray,
    model_for: Callable[[np.ndarray], LogDetModel],
    holdout: Holdout,
    n_iter_max: int,
    tick: Tick,
    alone: bool = False,
) -> Filled:
    """Fill the NaN in data whose channels have mean 0 and variance 1, lowering ε by steps.

    `model_for` takes a mask of the unknown samples. If `alone`, each channel is one problem.
    """
    missing, hidden = np.isnan(data), holdout.hidden
    model, truth = model_for(missing | hidden), data[hidden]
    values = np.ascontiguousarray(first_fill(np.where(hidden, np.nan, data)))
    count = len(data) if alone else 1
    epsilon, stalls, active = np.ones(count), np.zeros(count, int), np.ones(count, bool)
    best, best_epsilon, least = values.copy(), epsilon.copy(), np.full(count, np.inf)
    for _ in range(n_iter_max):
        change = model.step(values, epsilon, active)
        tick()
        misses = values[hidden] - truth
        error = holdout.channel_rms(misses) if alone else np.array([holdout.rms(misses)])
        active &= ~np.isnan(change)
        is_coarse = epsilon > np.maximum(_COARSE * error**2, FINEST)
        stalls = np.where(error < (1 - _MIN_GAIN) * least, 0, stalls + ~is_coarse)
        better = active & (error < least)
        best.reshape(count, -1)[better] = values.reshape(count, -1)[better]
        best_epsilon[better], least[better] = epsilon[better], error[better]
        active &= (stalls < _MAX_STALLS) & (error >= _COARSE * FINEST)
        if not active.any():
            break
        fall = np.where(is_coarse | (change <= _SETTLED * error), _QUICK_FALL, _SLOW_FALL)
        epsilon = np.maximum(epsilon / fall, FINEST)
    converged = not active.any()
    del model, values

    errors, best[hidden] = best[hidden] - truth, truth
    model, active = model_for(missing), np.ones(count, bool)
    for _ in range(min(n_iter_max, _FINAL_STEPS)):
        tick()
        active &= model.step(best, best_epsilon, active) > _FINAL_CHANGE * least + FINEST
        if not active.any():
            break
    return Filled(best, errors, converged)
