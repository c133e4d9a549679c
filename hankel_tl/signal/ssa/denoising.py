"""Keeping the leading components of singular spectrum analysis, and Cadzow's iteration of that.

J. A. Cadzow, "Signal enhancement: a composite property mapping algorithm", IEEE Trans. Acoustics,
Speech, and Signal Processing 36 (1988), 49-62.
"""

from __future__ import annotations

import numpy as np

from hankel_tl.backends.arrays import Array
from hankel_tl.errors import as_integer, as_real
from hankel_tl.hints import Axis, DataLike, Window
from hankel_tl.linalg.projection import squared_norms
from hankel_tl.progress import progress
from hankel_tl.signal.records.record import read
from hankel_tl.signal.records.scales import may_swamp
from hankel_tl.signal.records.tables import warn_if_a_table, warn_if_transposed
from hankel_tl.signal.ssa.preparation import prepared, warn_if_swamped
from hankel_tl.signal.ssa.truncating import truncated
from hankel_tl.signal.trajectory import Trajectory


def denoise(
    signal: DataLike,
    rank: int,
    *,
    window: Window | None = None,
    axis: Axis | None = None,
    independent: bool = False,
    shrink: bool = False,
    robust: bool = False,
    normalize: bool = False,
    n_iter_max: int = 1,
    tol: float = 1e-6,
    verbose: bool = False,
) -> Array:
    """Keep the `rank` leading components of `ssa`, and drop the rest as noise.

    Parameters
    ----------
    signal : array, list, or pandas, polars or xarray object
        Real or complex. Gaps are first filled as by `complete`.
    rank : int
        A real sinusoid has rank 2, in any number of axes, and a complex one rank 1. A pulse, such
        as a seismic event, holds many frequencies and has no low rank. Transform such data along
        time, and denoise each frequency's slice with `independent`, at a rank of 1 for each event.
    window : int, or one for each embedded axis, optional
        By default half of the signal.
    axis : int, name, or several, optional
        The axes to embed. The others are channels. By default an array is a picture, with every
        axis embedded, while a data frame's rows and an xarray's "time" are embedded alone.
    independent : bool
        Treat each channel by itself, for series or slices that share nothing. `axis` is then 0 by
        default.
    shrink : bool
        Also scale each kept component down by its share of noise. That helps in heavy noise, and
        where the rank is too high.
    robust, normalize : bool
        As for `ssa`.
    n_iter_max : int
        1 is singular spectrum analysis. More gives Cadzow's iteration.
    tol : float
        The iteration stops once a step changes the signal by less than this share.
    verbose : bool
        Show progress.

    Returns
    -------
    array
        Of the signal's shape, without labels. `ssa(...).reconstruct()` keeps them.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> clean = np.cos(0.3 * np.arange(2000))
    >>> noisy = clean + np.random.default_rng(0).standard_normal(2000)
    >>> bool(np.std(htl.denoise(noisy, 2) - clean) < 0.1)
    True
    """
    record = read(signal, axis, window, every_axis=not independent, lenient=True)
    data, frame = record.samples("denoise"), record.frame
    trajectory = Trajectory.of(frame, window, 1 if independent else len(data))
    rank, tol = trajectory.checked_rank(rank), as_real(tol, "tol", 0)
    n_iter_max = as_integer(n_iter_max, "n_iter_max")
    is_default = axis is None and np.asarray(window).ndim == 0
    if is_default:
        warn_if_transposed(frame)
    with progress(verbose, "Denoising") as tick:
        data, scales, _ = prepared(data, trajectory, rank, robust, normalize, tick)
        if is_default and len(frame.axes) > 1:
            warn_if_a_table(data[0])
        problems = data.reshape(-1, trajectory.channels, *data.shape[1:]).copy()
        moving = np.flatnonzero(~np.isnan(squared_norms(problems)))
        for _ in range(n_iter_max):
            previous = problems[moving]
            problems[moving] = found = truncated(previous, trajectory, rank, shrink, tick)
            moving = moving[squared_norms(found - previous) > tol**2 * squared_norms(previous)]
            if not len(moving):
                break
    result = problems.reshape(data.shape)
    if trajectory.channels > 1 and may_swamp(data):
        warn_if_swamped(data, result)
    return frame.as_array(result * scales, given_rows=True)
