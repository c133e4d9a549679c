"""Mixing the fill with simpler ones, where those fill the hidden samples as well.

A short record of noise has too few samples to learn from, and lines do as well. A sensor that is
out for long is best told by the other sensors.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hankel_tl.convolution.windows import Windows
from hankel_tl.progress import Tick
from hankel_tl.signal.completion.holdout import Holdout
from hankel_tl.signal.completion.path import Filled, follow_path
from hankel_tl.signal.completion.reweighting import Reweighting

_MOST_COUPLED = 1000
_SHORT_RECORD = 20_000


def blended_fill(
    data: np.ndarray, windows: Windows, holdout: Holdout, n_iter_max: int, tick: Tick
) -> Filled:
    missing = np.isnan(data)
    coupled = len(data) <= min(data[0].size / 4, _MOST_COUPLED) and (missing != missing[0]).any()
    methods: list[Windows | None] = [windows, *[None] * bool(coupled)]
    if data.ndim == 2 and data.size <= _SHORT_RECORD and windows.size >= 20:
        methods.append(Windows(windows.shape, (windows.size // 5,), data.dtype))
    fills = [
        follow_path(data, partial(Reweighting, method, coupled), holdout, n_iter_max, tick)
        for method in methods
    ]
    if data.ndim == 2:
        lines = interpolated(np.where(holdout.hidden, np.nan, data))
        fills.append(Filled(interpolated(data), (lines - data)[holdout.hidden]))
    values, errors, converged = fills[0].values.copy(), fills[0].errors.copy(), fills[0].converged
    for kind in np.unique(kinds := holdout.kinds[holdout.hidden]):
        own, gaps = np.array([fill.errors[kinds == kind] for fill in fills]), holdout.kinds == kind
        shares = _shares(own)
        errors[kinds == kind] = shares @ own
        values[gaps] = sum(share * fill.values[gaps] for share, fill in zip(shares, fills))
    return Filled(values, errors, converged)


def interpolated(data: np.ndarray) -> np.ndarray:
    """Each row with straight lines across its gaps."""
    k = np.arange(data.shape[1])
    rows = zip(data, ~np.isnan(data))
    return np.array([np.interp(k, k[seen], x[seen]) if seen.any() else 0 * k for x, seen in rows])


def _shares(errors: np.ndarray) -> np.ndarray:
    """About equal for rows that are about as good. Fitted weights would follow luck."""
    sizes = np.linalg.norm(errors, axis=1) + 1e-30
    shares = (sizes.min() / sizes) ** 10
    return shares / shares.sum()
