"""Fitting damped exponentials to a signal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.core.layout import as_order
from hankel_tl.errors import HankelValueError, as_integer, as_real, check_choice, warn
from hankel_tl.limits import check_size
from hankel_tl.progress import Tick, progress
from hankel_tl.signal.embedding import delay_modes
from hankel_tl.signal.fit import doubts
from hankel_tl.signal.fit.model import Model
from hankel_tl.signal.fit.moves import Moves, breadth
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import project
from hankel_tl.signal.fit.refinement import refine as refined
from hankel_tl.signal.fit.report import report
from hankel_tl.signal.fit.samples import Samples
from hankel_tl.signal.fit.search import Search
from hankel_tl.signal.fit.subspace import Embedding
from hankel_tl.signal.records.record import read
from hankel_tl.signal.result import ExponentialFit


def fit_exponentials(
    signal: Any,
    rank: int | None = None,
    *,
    dt: float = 1.0,
    axis: Any = None,
    mask: Any = None,
    weights: Any = None,
    constraint: str | None = None,
    trend: int | None = None,
    known_frequencies: Any = (),
    order: int = 2,
    window: int | None = None,
    refine: bool = True,
    max_rank: int = 40,
    n_iter_max: int = 500,
    verbose: bool = False,
) -> ExponentialFit:
    """Fit `signal[k] = sum(coefficients * poles**k)` to evenly spaced samples.

    No starting values are needed.

    Parameters
    ----------
    signal : array, list, or pandas, polars or xarray object
        Real or complex. Channels share their poles. NaN, None, `pd.NA`, a masked entry or a
        skipped time marks a gap.
    rank : int, optional
        The number of free poles, so a real sinusoid counts 2. By default the data choose it.
    dt : float
        The sampling interval, which sets the units of frequency and damping.
    axis : int or name, optional
        The axis of time. By default 0, or an xarray's "time".
    mask : array of shape (time,) or that of the signal, optional
        As in TensorLy, 1 marks an observed sample and 0 a gap.
    weights : array of shape (time,), or one that broadcasts to the signal's, optional
        Each sample's precision, 1 / variance. Only their ratios matter.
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

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> k = np.arange(100)
    >>> f = htl.fit_exponentials(3 + np.exp(-0.02 * k) * np.cos(0.2 * np.pi * k), trend=0)
    >>> print(f.frequency.round(6), f.damping.round(6), f.trend.round(6))
    [ 0.1 -0.1] [0.02 0.02] [3.]
    """
    if (dt := as_real(dt, "dt")) <= 0:
        raise HankelValueError(f"dt must be positive, not {dt}.")
    record = read(signal, axis, lenient=True, dt=None if dt == 1 else dt)
    max_rank = as_integer(max_rank, "max_rank")
    frame, n_iter_max = record.frame, as_integer(n_iter_max, "n_iter_max")
    if len(frame.axes) > 1:
        raise HankelValueError("A fit has one axis of time. For several, use ssa.")
    samples = Samples(record, mask, weights)
    windows = _windows(samples, frame.lengths[0], window, max_rank if rank is None else None)
    fixed = _fixed_terms(samples, constraint, trend, known_frequencies, dt)
    _check_size(samples, fixed, 0 if rank is None else as_integer(rank, "rank", 0))
    with progress(verbose, "Fitting") as tick:
        embeddings = _embeddings(samples, fixed, as_order(order, 2), windows, tick)
        rank = rank if rank is None else _checked_rank(rank, embeddings)
        search = Search(project(samples, fixed), embeddings, Moves(n_iter_max, tick))
        if rank is None:
            found = search.at_best_rank(max_rank)
            found = found if refine else found._replace(fit=search.unrefined(found.fit.rank).fit)
        else:
            found = search.at_rank(rank) if refine else search.unrefined(rank)
        fit, converged = refined(found.fit, n_iter_max, 0.01, tick) if refine else (found.fit, True)
        if refine and converged and breadth(fit) > 2:  # the last digits are cheap here
            fit = refined(fit, 20, 1e-6, tick)[0]
    noise = Noise.of(fit)
    # One cause often has several symptoms, so the likeliest cause alone is named.
    if doubt := (
        (axis is None and doubts.another_axis(fit, frame))
        or doubts.outlier(fit)
        or (found.wants_more and _TOO_MANY.format(max_rank))
        or doubts.wild_gap(fit)
        or doubts.drowned_channel(fit)
        or (rank is None and refine and doubts.coloured_residual(fit, noise))
        or doubts.polynomial(fit)
        or doubts.cancellation(fit)
        or (rank is None and refine and doubts.weak_in_loud_noise(fit, noise))
        or (refine and doubts.wandering_residual(fit, noise))
    ):
        warn(doubt + " The refinement has not converged either." * (not converged))
    elif not converged:
        warn("The refinement has not converged. Raise n_iter_max, or lower the rank.")
    return report(fit, noise, found.singular_values, converged, frame, dt)


_FEW_TERMS = 200
_TOO_MANY = "More than max_rank={} terms stand out, so some are missing. Raise it."


def _fixed_terms(samples: Samples, constraint: Any, trend: Any, known: Any, dt: float) -> Model:
    if constraint is not None:
        check_choice(constraint, "constraint", ("stable", "undamped", "real"))
    size = 0 if trend is None else as_integer(trend, "trend", 0) + 1
    cycles = arrays.on_host(arrays.as_array(known, "known_frequencies")) * dt
    if cycles.ndim > 1 or cycles.dtype.kind == "c" or not (abs(cycles) <= 0.5 + 1e-12).all():
        raise HankelValueError(
            f"known_frequencies must be a list of real numbers up to {0.5 / dt:.6g} in size, which "
            "is half of the sampling rate. They are in cycles for each unit of dt."
        )
    cycles = np.where(abs(cycles) > 0.5 - 1e-12, 0.5, abs(cycles) if samples.real else cycles)
    rates = 2j * np.pi * cycles.ravel()
    if len(set(rates)) < len(rates) or (size and 0 in rates):
        raise HankelValueError(
            "known_frequencies must differ from each other, and from 0 if there is a trend. In a "
            "real signal, f stands for -f too."
        )
    return Model(samples.length, samples.real, constraint, size, rates, rates[:0])


def _windows(samples: Samples, given_length: int, window: Any, max_rank: int | None) -> list[Any]:
    if given_length < 2:
        raise HankelValueError(
            "The signal is too short: it needs at least 2 samples along its axis of time. "
            "If that is not axis 0, pass axis=."
        )
    length = samples.length
    if window is not None:
        if (window := as_integer(window, "window", 2)) > given_length:
            raise HankelValueError(
                f"window must be at most the signal's length, {given_length}, not {window}."
            )
        return [min(window, max(window - given_length + length, length // 2 + 1))]
    # Channels stand in for time, so with many of them a longer window finds more poles.
    longer = length + 1 - max(math.ceil((length + 1) / (samples.channels + 1)), 2)
    useful = longer > length // 2 + 1 and (max_rank is None or length < 4 * max_rank)
    return [None, longer] if useful else [None]


def _embeddings(
    samples: Samples, fixed: Model, order: int, windows: list[Any], tick: Tick
) -> dict[Embedding, int]:
    """Each with the most free poles that it and the observed samples determine."""
    if (spare := samples.fewest - fixed.size) < 0:
        raise HankelValueError(
            f"The trend and the known frequencies need {fixed.size} samples in each channel, "
            f"but one has {samples.fewest}. Ask for fewer."
        )
    channels, found = samples.channels, {}
    by_count = min(spare, (samples.count - channels * fixed.size) // (channels + 1))
    for window in windows:
        modes = delay_modes(samples.length, order, window)
        by_matrix = min(modes[0] - 1 - fixed.size, (samples.length - modes[0] + 1) * channels)
        found[Embedding(modes, fixed, tick)] = int(max(min(by_matrix, by_count), 0))
    return found


def _checked_rank(rank: Any, embeddings: dict[Embedding, int]) -> int:
    widest = max(embeddings, key=embeddings.__getitem__)
    if (rank := as_integer(rank, "rank", 0)) > embeddings[widest]:
        raise HankelValueError(
            f"rank {rank} is too high: with a window of {widest.modes[0]}, the observed samples "
            f"determine at most {embeddings[widest]} poles. Lower the rank, use a longer signal, "
            "or check axis=."
        )
    return rank


def _check_size(samples: Samples, fixed: Model, rank: int) -> None:
    """A few terms cost a few copies of the record. Many need their subspace and their factors."""
    terms = rank + fixed.size
    if _FEW_TERMS < terms <= samples.length:  # more than that is refused for want of samples
        what = (
            f"A fit of rank {rank}, with {fixed.size} more terms for trend and known_frequencies,"
        )
        n_bytes = max(128 * terms**2, terms * samples.length * samples.data.itemsize)
        check_size(n_bytes, what, "Ask for fewer terms")
