"""The public function: its window, its units and its warnings."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hankel_tl.convolution.windows import Windows
from hankel_tl.errors import HankelValueError, as_integer, warn
from hankel_tl.limits import check_size
from hankel_tl.progress import Tick, progress, silent
from hankel_tl.signal.completion.blend import blended_fill
from hankel_tl.signal.completion.ends import with_errors_at_the_ends
from hankel_tl.signal.completion.holdout import hold_out
from hankel_tl.signal.completion.periodic import skips_every_neighbour, unseen_cycle
from hankel_tl.signal.records.record import read
from hankel_tl.signal.records.tables import warn_if_transposed

_UNDETERMINED = "The data cannot determine"


@dataclass(frozen=True, eq=False)
class Completion:
    """Data with its gaps filled."""

    values: Any
    """Of the data's shape and with its labels, plus any rows that its time index skipped."""
    error: float
    """An estimate of the root mean square error in the gaps, noise included."""
    converged: bool
    """False if the fill was still improving after `n_iter_max` steps."""
    window: tuple[int, ...]
    n_filled: int

    def __repr__(self) -> str:
        return (
            f"Completion({self.n_filled} samples filled, error={self.error:.3g}, "
            f"window={self.window}, converged={self.converged})"
        )


def complete(
    data: Any,
    window: Any = None,
    *,
    axis: Any = None,
    mask: Any = None,
    n_iter_max: int = 100,
    verbose: bool = False,
) -> Completion:
    """Fill the gaps in a series, a table or a picture. There is no rank to choose.

    The fill minimises log det(X Xᴴ + εI), a smooth measure of the rank of the delay matrix X,
    which is never formed. Some observed samples are first hidden in patterns like the real gaps.
    They choose ε, and measure the error. Observed samples come back unchanged.

    Parameters
    ----------
    data : array, list, or pandas, polars or xarray object
        Real or complex. NaN, None, `pd.NA`, a masked entry or a skipped time marks a gap.
    window : int, or one for each embedded axis, optional
        How far the patterns reach that the fill learns from. It should span the longest period
        that matters. By default it follows from the length of the data and of its gaps.
    axis : int, name, or several, optional
        The axes to embed, as for `hankelize`: `(0, 1)` for a picture. The others are channels.
    mask : array, optional
        1 for an observed sample and 0 for a gap, of the data's shape or of that along `axis`.
    n_iter_max : int
        The most steps.
    verbose : bool
        Show progress.

    Returns
    -------
    Completion
        `values` has the data's shape, and `error` estimates their RMS error in the gaps.

    Warns
    -----
    AccuracyWarning
        If the data cannot determine some gaps.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> x = np.cos(0.3 * np.arange(200))
    >>> x[100:120] = np.nan
    >>> print(htl.complete(x).values[110].round(5), np.cos(33).round(5))
    -0.01328 -0.01328
    """
    record, n_iter_max = read(data, axis, window), as_integer(n_iter_max, "n_iter_max")
    samples = record.samples("complete", mask)
    missing = np.isnan(samples)
    window = default_window(missing) if window is None else record.frame.window(window)
    if axis is None:
        warn_if_transposed(record.frame)
    with progress(verbose, "Completing") as tick:
        values, error, converged = fill(samples, window, n_iter_max, tick)
    return Completion(record.frame.labelled(values), error, converged, window, int(missing.sum()))


def default_window(missing: np.ndarray) -> tuple[int, ...]:
    channels, *lengths = missing.shape
    if sum(n > 1 for n in lengths) > 1:
        side = round(100 ** (1 / len(lengths)))
        return tuple(max(min(side, n // 3), min(n, 2)) for n in lengths)
    steps = np.diff(np.flatnonzero(~missing.all(axis=0)))
    wanted = max(min(3 * max(lengths) ** 0.5, 160), min(2 * steps.max(initial=1), 500))
    most = max(lengths) * (1 / 3 if channels < 4 else 1 / 2)
    return tuple(min(max(int(min(wanted, most)), 2), n) for n in lengths)


def fill(
    samples: np.ndarray, window: tuple[int, ...] | None, n_iter_max: int = 100, tick: Tick = silent
) -> tuple[np.ndarray, float, bool]:
    """Filled samples of shape `(channels, *lengths)`, their error, and whether they settled."""
    if not (missing := np.isnan(samples)).any():
        return samples.copy(), 0.0, True
    levels, window = tuple(range(1, samples.ndim)), window or default_window(missing)
    counts = (~missing).sum(axis=levels)
    if counts.max() < 4:
        raise HankelValueError(
            "The gaps leave too little to fill them from: at least 4 samples must be observed."
        )
    if counts.min() < 4:
        return _with_empty_channels(samples, counts >= 4, window, n_iter_max, tick)
    windows = _windows(samples, window)
    peaks = np.nanmax(abs(samples), axis=levels, keepdims=True)
    data = samples / np.where(peaks > 0, peaks, 1)
    data -= (means := np.nanmean(data, axis=levels, keepdims=True))
    spreads = np.sqrt(np.nanmean(abs(data) ** 2, axis=levels, keepdims=True))
    data /= np.where(spreads > 0, spreads, 1)

    holdout = hold_out(missing, np.random.default_rng(0))
    values, errors, converged = blended_fill(data, windows, holdout, n_iter_max, tick)
    errors = with_errors_at_the_ends(errors, data, windows.size, holdout, n_iter_max, tick)
    units = np.broadcast_to(spreads * (peaks / (peaks.max() or 1)), data.shape)[holdout.hidden]
    error, relative = holdout.rms(errors * units) * float(peaks.max()), holdout.rms(errors)
    if not converged:
        warn("The fill was still improving. Raise n_iter_max.")
    if skips_every_neighbour(missing, window):
        warn(
            f"{_UNDETERMINED} these gaps: no two neighbouring samples are observed, so a quick "
            "oscillation looks like a slow one. The fill assumes the slow one."
        )
    elif period := unseen_cycle(data):
        warn(
            f"{_UNDETERMINED} these gaps: they recur every {period} samples, as a cycle of the "
            "data does, so part of it is never seen. The estimate of the error is likely too low."
        )
    elif relative > 0.9 * max(holdout.rms(data[holdout.hidden]), 0.7):
        warn(
            f"{_UNDETERMINED} these gaps: hidden samples were filled no better than by the mean. "
            "Try a longer window, or check axis=."
        )
    elif not holdout.covers_gaps and relative > 1e-6:
        warn(
            f"{_UNDETERMINED} the error in the longest gap, which is too long to imitate with "
            "the observed samples. The estimate of the error is likely too low."
        )
    return np.where(missing, (values * spreads + means) * peaks, samples), error, converged


def _windows(samples: np.ndarray, window: tuple[int, ...]) -> Windows:
    lengths = samples.shape[1:]
    if len(samples) == 1:  # the transposed matrix has the same rank
        window = min(window, tuple(n - w + 1 for n, w in zip(lengths, window)), key=math.prod)
    if (size := math.prod(window)) < 2:
        raise HankelValueError(
            "This window relates no two samples. Use one of 2 or more, well inside the data."
        )
    n_bytes = 16 * size**2 * samples.itemsize
    check_size(n_bytes, f"Filling gaps with a window of {size} samples", "Use a shorter window")
    return Windows(lengths, window, samples.dtype)


def _with_empty_channels(
    samples: np.ndarray, seen: np.ndarray, window: tuple[int, ...], n_iter_max: int, tick: Tick
) -> tuple[np.ndarray, float, bool]:
    warn(
        f"{_UNDETERMINED} channel {np.argmin(seen)}, which has under 4 observed samples, so it "
        "gets the mean of the others. If neighbouring channels are alike, as traces are, embed "
        "their axis too, as with axis=(0, 1)."
    )
    values = np.empty_like(samples)
    values[seen], error, converged = fill(samples[seen], window, n_iter_max, tick)
    values[~seen] = values[seen].mean(axis=0)
    guessed = np.isnan(samples[~seen]).sum() / np.isnan(samples).sum()
    spread = np.std(values[seen] - values[~seen][0]) if seen.sum() > 1 else np.inf
    values = np.where(np.isnan(samples), values, samples)
    return values, math.hypot(error * (1 - guessed) ** 0.5, spread * guessed**0.5), converged
