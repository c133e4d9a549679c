"""Fitting damped exponentials to a signal."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.core.layout import as_order
from hankel_tl.errors import HankelValueError, as_integer, as_real, check_choice, is_sequence
from hankel_tl.hints import ArrayLike, Axis, Constraint, DataLike, Window
from hankel_tl.limits import check_size
from hankel_tl.signal.fit.batch.fitting import fit_each
from hankel_tl.signal.fit.batch.result import ExponentialFits
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.multilevel.fitting import fit_levels
from hankel_tl.signal.fit.multilevel.result import MultilevelFit
from hankel_tl.signal.fit.poisson import check_counts
from hankel_tl.signal.fit.result import ExponentialFit
from hankel_tl.signal.fit.samples import Samples, checked_weights, rounding_of
from hankel_tl.signal.fit.settings import FitSettings
from hankel_tl.signal.fit.single.fitting import fit_one, misfit_of
from hankel_tl.signal.records.record import Frame, read
from hankel_tl.signal.records.tables import warn_if_transposed

_FEW_TERMS = 200
_NYQUIST = 0.5


def fit_exponentials(
    signal: DataLike,
    rank: int | None = None,
    *,
    dt: float | Sequence[float] = 1.0,
    axis: Axis | None = None,
    independent: bool = False,
    mask: ArrayLike | None = None,
    weights: ArrayLike | Literal["poisson"] | None = None,
    constraint: Constraint | None = None,
    trend: int | None = None,
    known_frequencies: ArrayLike = (),
    order: int = 2,
    window: Window | None = None,
    refine: bool = True,
    max_rank: int = 40,
    n_iter_max: int = 500,
    verbose: bool = False,
) -> ExponentialFit | ExponentialFits | MultilevelFit:
    """Fit `signal[k] = sum(coefficients * poles**k)` to evenly spaced samples.

    No starting values are needed.

    Parameters
    ----------
    signal : array, list, or pandas, polars or xarray object
        Real or complex. Channels share their poles. NaN, None, `pd.NA`, a masked entry or a
        skipped time marks a gap.
    rank : int, optional
        The number of free poles, so a real sinusoid counts 2. By default the data choose it.
    dt : float, or one for each axis
        The sampling interval, which sets the units of frequency and damping.
    axis : int, name, or several, optional
        The axis of time. By default 0, or an xarray's "time". With several, each term has a pole
        for each axis, as a peak of 2-D NMR has. That needs a `rank`, and data with no gaps.
    independent : bool
        Fit each channel by itself, all in one batch. That needs a `rank`.
    mask : array of shape (time,) or that of the signal, optional
        As in TensorLy, 1 marks an observed sample and 0 a gap.
    weights : array of shape (time,), or one that broadcasts to the signal's, or "poisson"
        Each sample's precision, 1 / variance. Only their ratios matter. "poisson" fits counts by
        maximum likelihood.
    constraint : {"stable", "undamped", "real"}, optional
        No term grows; none grows or decays; or the poles are real, so none oscillates.
    trend : int, optional
        The degree of a polynomial to fit as well: 0 for a constant, 1 for a line.
    known_frequencies : sequence of float
        Of undamped lines to fit as well, in cycles for each unit of `dt`.
    order : int
        The order of the Hankel tensor whose first Tucker factor is the signal subspace.
    window : int, optional
        The size of that tensor's first mode. By default all modes are about equal.
    refine : bool
        Whether to search on from the subspace estimate for the least-squares fit.
    max_rank : int
        The most poles to choose when `rank` is None.
    n_iter_max : int
        The most steps of each refinement.
    verbose : bool
        Show progress.

    Returns
    -------
    ExponentialFit
        With `frequency` and `damping` of shape (poles,), `amplitude` and `phase` of shape
        (poles, *channels), their standard errors, and `predict`.
    ExponentialFits
        If `independent`. All fields have shape (poles, *channels), and `converged` says which
        channels could be fitted.
    MultilevelFit
        For several axes. `frequency` and `damping` have shape (rank, axes).

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> k = np.arange(100)
    >>> f = htl.fit_exponentials(3 + np.exp(-0.02 * k) * np.cos(0.2 * np.pi * k), trend=0)
    >>> print(f.frequency.round(6), f.damping.round(6), f.trend.round(6))
    [ 0.1 -0.1] [0.02 0.02] [3.]
    """
    intervals = _intervals(dt)
    record = read(
        signal, axis, lenient=True, dt=None if is_sequence(dt) or dt == 1 else intervals[0]
    )
    frame, data = record.frame, record.samples("fit_exponentials", mask)
    rank = None if rank is None else as_integer(rank, "rank", 0)
    max_rank, order = as_integer(max_rank, "max_rank"), as_order(order, 2)
    n_iter_max, rounding = as_integer(n_iter_max, "n_iter_max"), rounding_of(record.values)
    if len(intervals) not in (1, len(frame.axes)):
        raise HankelValueError(f"dt must be one number, or one for each of the axes {frame.axes}.")
    if len(frame.axes) > 1:
        unsupported = {
            "independent": independent,
            "weights": weights is not None,
            "constraint": constraint is not None,
            "trend": trend is not None,
            "known_frequencies": np.size(known_frequencies) > 0,
            "order": order != 2,
        }
        rank = _required_rank(rank, "A fit along several axes", unsupported)
        steps = n_iter_max if refine else 0
        return fit_levels(data, rank, frame, intervals, window, steps, rounding, verbose)

    if are_counts := isinstance(weights, str):
        check_choice(weights, "weights", ("poisson",))
        check_counts(data)
    interval, weights = intervals[0], None if are_counts else checked_weights(record, weights)
    size = _checked_window(frame.lengths[0], window)

    def settings(length: int, dtype: np.dtype) -> FitSettings:
        fixed = _fixed_terms(length, dtype, constraint, trend, known_frequencies, interval)
        _check_size(fixed, rank or 0, dtype.itemsize)
        return FitSettings(
            fixed, rank, max_rank, order, size, refine, n_iter_max, interval, verbose, are_counts
        )

    if independent:
        _required_rank(rank, "A fit with independent=True", {"order": order != 2})
        chosen = settings(data.shape[1], data.dtype)
        if not rank and not chosen.fixed.size:
            raise HankelValueError("There is nothing to fit. Give a rank above 0, or a trend.")
        if axis is None:
            warn_if_transposed(frame)
        misfit_of_row = partial(_misfit_of_row, data, weights, rounding, chosen)
        return fit_each(data, weights, rounding, chosen, frame, misfit_of_row)
    _check_no_empty_column(data, frame)
    samples = Samples.together(data, weights, rounding)
    del data, weights  # a long record cannot spare the memory
    return fit_one(samples, settings(samples.length, samples.data.dtype), frame, axis is None)


def _misfit_of_row(
    data: np.ndarray, weights: Any, rounding: float, settings: FitSettings, row: int, rates: Any
) -> str | None:
    if weights is not None and not (weights[row] * ~np.isnan(data[row]) > 0).any():
        return None
    own = None if weights is None else weights[[row]]
    return misfit_of(Samples.together(data[[row]], own, rounding), settings, rates)


def _check_no_empty_column(data: np.ndarray, frame: Frame) -> None:
    if frame.labels.is_table and frame.axes == (0,) and (empty := np.isnan(data).all(axis=1)).any():
        name = list(frame.labels.keys(1))[empty.argmax()]
        raise HankelValueError(f"The column {name!r} has no observed sample. Drop it.")


def _intervals(dt: Any) -> list[float]:
    intervals = [as_real(one, "dt") for one in (dt if is_sequence(dt) else [dt])]
    if min(intervals, default=0) <= 0:
        raise HankelValueError(f"dt must be positive, not {dt}.")
    return intervals


def _required_rank(rank: int | None, what: str, unsupported: dict[str, bool]) -> int:
    if given := [name for name, is_given in unsupported.items() if is_given]:
        raise HankelValueError(f"{what} does not take {' or '.join(given)}. Leave it out.")
    if rank is None:
        raise HankelValueError(f"{what} needs a rank. The singular values of ssa can suggest one.")
    return rank


def _fixed_terms(
    length: int, dtype: np.dtype, constraint: Any, trend: Any, known: Any, dt: float
) -> ExponentialModel:
    if constraint is not None:
        check_choice(constraint, "constraint", ("stable", "undamped", "real"))
    size, real = 0 if trend is None else as_integer(trend, "trend", 0) + 1, dtype.kind == "f"
    cycles = arrays.on_host(checks.as_array(known, "known_frequencies")) * dt
    at_nyquist = abs(abs(cycles) - _NYQUIST) < 1e-12  # up to the rounding of dt
    if (
        cycles.ndim > 1
        or cycles.dtype.kind == "c"
        or not (at_nyquist | (abs(cycles) < _NYQUIST)).all()
    ):
        raise HankelValueError(
            f"known_frequencies must be a list of real numbers up to {_NYQUIST / dt:.6g} in size, "
            "which is half of the sampling rate. They are in cycles for each unit of dt."
        )
    cycles = np.where(at_nyquist, _NYQUIST, abs(cycles) if real else cycles)
    rates = 2j * np.pi * cycles.ravel()
    if len(set(rates)) < len(rates) or (size and 0 in rates):
        raise HankelValueError(
            "known_frequencies must differ from each other, and from 0 if there is a trend. In a "
            "real signal, f stands for -f too."
        )
    return ExponentialModel(length, real, constraint, size, rates, rates[:0])


def _checked_window(length: int, window: Any) -> int | None:
    if length < 2:
        raise HankelValueError(
            "The signal is too short: it needs at least 2 samples along its axis of time. "
            "If that is not axis 0, pass axis=."
        )
    if window is not None and (window := as_integer(window, "window", 2)) > length:
        raise HankelValueError(
            f"window must be at most the signal's length, {length}, not {window}."
        )
    return window


def _check_size(fixed: ExponentialModel, rank: int, itemsize: int) -> None:
    """A few terms cost a few copies of the record. Many need their subspace and their factors."""
    terms = rank + fixed.size
    if _FEW_TERMS < terms <= fixed.length:  # more than that is refused for want of samples
        what = (
            f"A fit of rank {rank}, with {fixed.size} more terms for trend and known_frequencies,"
        )
        n_bytes = max(128 * terms**2, terms * fixed.length * itemsize)
        check_size(n_bytes, what, "Ask for fewer terms")
