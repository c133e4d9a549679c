"""Fitting counts by maximum likelihood, as a sequence of weighted least-squares fits.

A count's variance is its mean. Where each sample is weighted by 1 over the fit's own value there,
the gradient of the sum of squares is that of the Poisson log likelihood. So the fit is repeated
with the weights of the last one until it stays put, which is Fisher's method of scoring.

P. McCullagh and J. A. Nelder, Generalized Linear Models, 2nd edition, Chapman & Hall (1989).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hankel_tl.errors import HankelValueError
from hankel_tl.signal.fit.samples import Samples
from hankel_tl.signal.fit.uncertainty import Uncertainty

MAX_ROUNDS = 60
SETTLED = 0.03
"""In standard errors. The rounds end when the next is expected to move the fit by less."""

_FIRST_FLOOR, _FALL, _LAST_FLOOR = 1.0, 0.1, 1e-3
"""The least variance that a sample is given. A fit may dip below zero, and one count there would
then outweigh all others, so the floor falls by degrees."""
_MOST_COUNTS = 1e153  # whose square is finite
_UNDAMPED_ROUNDS = 5
"""A fit that takes longer is swinging about zero, so it then moves only half way."""


def check_counts(data: np.ndarray) -> None:
    if data.dtype.kind == "c" or (data < 0).any():
        raise HankelValueError(
            'weights="poisson" is for counts, but the signal has negative or complex values. Pass '
            "the counts as they were taken, and fit their background with trend=0."
        )
    if (data > _MOST_COUNTS).any():
        raise HankelValueError(
            f'Counts above {_MOST_COUNTS:.0e} overflow under weights="poisson". Scale them down.'
        )


def variances(means: np.ndarray, before: np.ndarray | None, round_number: int) -> np.ndarray:
    """The next round's variances, from the fitted counts and the variances that gave them."""
    found = np.maximum(means, max(_FIRST_FLOOR * _FALL**round_number, _LAST_FLOOR))
    if before is None or step_share(round_number) == 1:
        return found
    return np.sqrt(found * before)


def step_share(round_number: int) -> float:
    return 1 if round_number < _UNDAMPED_ROUNDS else 0.5


def is_floor_final(means: np.ndarray, round_number: int) -> np.ndarray:
    """For each group, whether this round's floor was the last, or had no effect."""
    floor = _FIRST_FLOOR * _FALL**round_number
    return (means.min(axis=(1, 2)) >= floor) | (floor < 2 * _LAST_FLOOR)


def reweighted(samples: Samples, variances: np.ndarray) -> Samples:
    """Weight each channel, as its own group, by 1 over these variances, which are in counts."""
    data = samples.data.reshape(-1, 1, samples.length)
    roots = np.sqrt(np.reshape(samples.scale, (-1, 1, 1)) / variances.reshape(data.shape))
    if samples.has_gaps:
        roots *= samples.observed.reshape(data.shape)
    return replace(samples, data=data, roots=roots, is_even=False)


def distance(means: np.ndarray, before: np.ndarray, samples: Samples) -> np.ndarray:
    """For each group, how many standard errors lie between two fits, whose values are in counts."""
    change = (means - before).reshape(samples.roots.shape) * samples.roots
    return np.sqrt(np.vecdot(change, change)[:, 0] / samples.scale)


def with_counting_noise(uncertainty: Uncertainty, scale: np.ndarray | float) -> Uncertainty:
    """The errors are at least those of counting, and larger if the residual is."""
    least = np.sqrt(scale).reshape(np.shape(uncertainty.deviation))
    return replace(uncertainty, deviation=np.maximum(uncertainty.deviation, least))
