"""Keeping the leading components of singular spectrum analysis, and Cadzow's iteration."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends.arrays import Array
from hankel_tl.errors import as_integer, as_real
from hankel_tl.progress import progress
from hankel_tl.signal.records.record import read
from hankel_tl.signal.records.tables import warn_if_a_table, warn_if_transposed
from hankel_tl.signal.ssa.independent import truncate_each
from hankel_tl.signal.ssa.trajectory import Trajectory


def denoise(
    signal: Any,
    rank: int,
    *,
    window: Any = None,
    axis: Any = None,
    independent: bool = False,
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
        A real sinusoid or plane wave has rank 2, and a complex one rank 1.
    window : int, or one for each embedded axis, optional
        By default half of the signal.
    axis : int, name, or several, optional
        The axes to embed. The others are channels. By default an array is a picture, with every
        axis embedded, while a data frame's rows and an xarray's "time" are embedded alone.
    independent : bool
        Treat each channel by itself, for series that share nothing. `axis` is then 0 by default.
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
    with progress(verbose, "Denoising") as tick:
        parts = data[:, None] if independent else data[None]
        parts = np.array([trajectory.filled(part, tick) for part in parts])
        if axis is None and not np.ndim(window):
            warn_if_transposed(frame)
            if len(frame.axes) > 1:
                warn_if_a_table(parts[0, 0])
        scales = abs(parts).max(axis=tuple(range(1, parts.ndim)), keepdims=True)
        parts /= np.where(scales > 0, scales, 1)
        moving = np.arange(len(parts))
        for _ in range(n_iter_max):
            previous = parts[moving]
            parts[moving] = truncated = truncate_each(previous, trajectory, rank, tick)
            change, size = (
                np.linalg.norm(x.reshape(len(x), -1), axis=1)
                for x in (truncated - previous, previous)
            )
            if not (moving := moving[change > tol * size]).size:
                break
    return frame.as_array((parts * scales).reshape(data.shape), given_rows=True)
