"""The test of `fit.suitability` on a sample of a batch's channels. Single fits name the cause."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hankel_tl.guards import TINY
from hankel_tl.signal.fit.batch.gram import model_values
from hankel_tl.signal.fit.batch.result import FittedChannels
from hankel_tl.signal.fit.suitability import NOTABLE, structure

MisfitOf = Callable[[int, np.ndarray | None], str | None]
"""Examines one channel, given the rates of its fit if it has one."""

_SAMPLED, _EXAMINED = 64, 3
_LEAST_SHARE = 0.1
"""Of the channels, for a warning about the whole batch."""
_SIGNIFICANT = 16
"""A squared correlation counts from this many times its value in white noise."""


def pooled_misfit(
    data: np.ndarray, groups: list[FittedChannels], misfit_of: MisfitOf
) -> str | None:
    """Ask `misfit_of` of a few typical channels, of which most must agree."""
    # Even steps could keep to one column of a picture.
    chosen = np.sort(np.random.default_rng(0).choice(len(data), min(_SAMPLED, len(data)), False))
    seen = ~np.isnan(data[chosen])
    own = np.nan_to_num(data[chosen])
    peaks, counts = abs(own).max(axis=1, keepdims=True) + TINY, seen.sum(axis=1) + TINY
    own = own / peaks
    centred = seen * (own - own.sum(axis=1, keepdims=True) / counts[:, None])
    residual = centred.copy()  # in a channel that has no fit
    rates: dict[int, np.ndarray] = {}
    for group in groups:
        _, places, rows = np.intersect1d(chosen, group.channels, True, return_indices=True)
        if len(rows):
            model, coefficients = group.estimate.uncertainty.model, group.estimate.coefficients
            scaled = coefficients[rows] / peaks[places, None]
            values = model_values(model.with_rates(model.free[rows]), scaled)[:, 0]
            residual[places] = seen[places] * (own[places] - values)
            rates.update(zip(chosen[places], model.free[rows]))
    squares, whole = (np.vecdot(x, x).real + TINY for x in (residual, centred))
    # No frequency is uncorrelated at both lags.
    lagged = [abs(np.vecdot(residual[:, :-lag], residual[:, lag:])) for lag in (1, 2)]
    predictable = (np.maximum(*lagged) / squares) ** 2
    found = structure(squares / whole, predictable) * (predictable * counts > _SIGNIFICANT)
    doubtful = np.flatnonzero(found > NOTABLE)
    if len(doubtful) < _LEAST_SHARE * len(chosen):
        return None
    ranked = doubtful[np.argsort(found[doubtful])]
    typical = np.unique(ranked[(np.arange(_EXAMINED) + 1) * len(ranked) // (_EXAMINED + 1)])
    causes = [(row, cause) for row in chosen[typical] if (cause := misfit_of(row, rates.get(row)))]
    if 2 * len(causes) <= len(typical):
        return None
    return "The model does not suit many channels, such as channel {}. {}".format(*causes[0])
