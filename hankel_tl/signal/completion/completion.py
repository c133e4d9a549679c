"""The public function and its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hankel_tl.errors import as_integer, warn
from hankel_tl.hints import ArrayLike, Axis, DataLike, Window
from hankel_tl.progress import progress
from hankel_tl.signal.completion.filling import fill, fill_each
from hankel_tl.signal.completion.low_rank import fill_at_rank
from hankel_tl.signal.records.outliers import warning_for, wild_samples
from hankel_tl.signal.records.record import read
from hankel_tl.signal.records.tables import warn_if_transposed
from hankel_tl.signal.trajectory import Trajectory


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
    """If independent channels had different ones, the longest."""
    n_filled: int

    def __repr__(self) -> str:
        return (
            f"Completion({self.n_filled} samples filled, error={self.error:.3g}, "
            f"window={self.window}, converged={self.converged})"
        )


def complete(
    data: DataLike,
    window: Window | None = None,
    *,
    axis: Axis | None = None,
    mask: ArrayLike | None = None,
    rank: int | None = None,
    independent: bool = False,
    n_iter_max: int = 100,
    verbose: bool = False,
) -> Completion:
    """Fill the gaps in a series, a table or a picture. It needs no rank.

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
    rank : int, optional
        If you know the rank, as for `denoise`, this takes a much quicker method. The window is
        then half of the data by default.
    independent : bool
        Fill each channel by itself. One with under 4 samples keeps its NaN.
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
    frame = record.frame
    if axis is None:
        warn_if_transposed(frame)
    if (wild := wild_samples(samples)).any():
        warn(warning_for(samples, wild))
    with progress(verbose, "Completing") as tick:
        if rank is not None:
            trajectory = Trajectory.of(frame, window, 1 if independent else len(samples))
            found = fill_at_rank(
                samples, trajectory, trajectory.checked_rank(rank), n_iter_max, tick
            )
        else:
            sizes = None if window is None else frame.window(window)
            found = (fill_each if independent else fill)(samples, sizes, n_iter_max, tick)
    n_filled = int(np.isnan(samples).sum() - np.isnan(found.values).sum())
    return Completion(frame.labelled(found.values), *found[1:], n_filled)
