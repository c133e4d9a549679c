"""Singular spectrum analysis and Cadzow's iteration, without forming the matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.convolution.multilevel import sum_of_convolutions
from hankel_tl.core.compact import CompactMatrix
from hankel_tl.core.layout import Layout
from hankel_tl.errors import HankelValueError, as_integer, as_integers, as_real
from hankel_tl.progress import Tick, progress
from hankel_tl.signal.samples import output_template, read_signal


def denoise(
    signal: Any,
    rank: int,
    *,
    window: Any = None,
    n_iter_max: int = 1,
    tol: float = 1e-6,
    verbose: bool = False,
) -> Array:
    """Truncate the signal's Hankel matrix to `rank`, and average it back to Hankel form.

    Parameters
    ----------
    signal : array
        A series, or an array of two or more axes, which gives a multi-level Hankel matrix.
    rank : int
        A real sinusoid or plane wave has rank 2, and a complex one rank 1.
    window : int, or one for each axis, optional
        The extent of the matrix's rows. By default half of the signal.
    n_iter_max : int
        1 is singular spectrum analysis. More gives Cadzow's iteration.
    tol : float
        The iteration stops once a step changes the signal by less than this share.
    verbose : bool
        Show progress.
    """
    values = read_signal(signal)
    arrays.warn_if_gradient_is_lost(values, "denoise")
    data = arrays.on_host(values)
    if not arrays.is_finite(data):
        raise HankelValueError(
            "The signal has gaps, NaN or infinity. fit_exponentials can fill gaps."
        )
    rows = _window(window, data.shape)
    columns = tuple(length - size + 1 for length, size in zip(data.shape, rows))
    if (rank := as_integer(rank, "rank")) > (most := min(np.prod(rows), np.prod(columns))):
        raise HankelValueError(
            f"rank {rank} is too high: this signal and window allow at most {most}."
        )
    layout, tol = Layout(rows + columns, 2 * tuple(range(data.ndim))), as_real(tol, "tol", 0)
    scale = abs(data).max() or 1.0
    data = data / scale
    with progress(verbose, "Denoising") as tick:
        for _ in range(as_integer(n_iter_max, "n_iter_max")):
            previous, data = data, _truncated(data, layout, rank, tick)
            if np.linalg.norm(data - previous) <= tol * np.linalg.norm(previous):
                break
    return arrays.like(data * scale, output_template(values))


def _window(window: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    if window is None:
        return tuple(length // 2 + 1 for length in shape)
    sizes = as_integers(window if np.ndim(window) else [window] * len(shape), "window")
    if len(sizes) != len(shape) or any(size > length for size, length in zip(sizes, shape)):
        raise HankelValueError(f"window {sizes} must fit inside the signal's shape, {shape}.")
    return sizes


def _truncated(data: np.ndarray, layout: Layout, rank: int, tick: Tick) -> np.ndarray:
    terms = CompactMatrix(data, layout, range(data.ndim)).svd(rank, tick, tol=1e-10)
    rows, columns = layout.shape[: data.ndim], layout.shape[data.ndim :]
    left = terms.left.reshape(-1, *rows)
    right = left if terms.right is terms.left else terms.right.reshape(-1, *columns)
    return sum_of_convolutions(terms.values, left, right) / layout.multiplicities()
