"""Fitting damped exponentials to a signal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import as_order, nearly_square
from hankel_tl.decomposition.pencil import conjugate_partners
from hankel_tl.decomposition.refine import Fit
from hankel_tl.errors import HankelValueError, as_integer, as_real, warn
from hankel_tl.limits import check_size
from hankel_tl.progress import progress
from hankel_tl.signal.estimator import Estimator
from hankel_tl.signal.result import ExponentialFit
from hankel_tl.signal.samples import Samples, output_template, read_signal
from hankel_tl.signal.selection import with_chosen_rank, with_given_rank
from hankel_tl.signal.uncertainty import logarithmic_errors


def fit_exponentials(
    signal: Any,
    rank: int | None = None,
    *,
    dt: float = 1.0,
    mask: Any = None,
    order: int = 2,
    window: int | None = None,
    refine: bool = True,
    max_rank: int = 40,
    n_iter_max: int = 500,
    verbose: bool = False,
) -> ExponentialFit:
    """Fit `signal[k] = sum(coefficients * poles**k)` to evenly spaced samples.

    Parameters
    ----------
    signal : array of shape (time, *channels)
        Real or complex. The channels share their poles. NaN marks a gap.
    rank : int, optional
        The number of poles, so a real sinusoid counts 2. By default it is chosen from the data.
    dt : float
        The sampling interval, which sets the units of frequency and damping.
    mask : array of shape (time,) or that of the signal, optional
        As in TensorLy, 1 marks an observed sample and 0 a gap.
    order : int
        The order of the Hankel tensor whose first Tucker factor is the signal subspace.
    window : int, optional
        The size of that tensor's first mode. By default all modes are about equal.
    refine : bool
        Whether to go on from the subspace estimate to the nearest least-squares fit.
    max_rank : int
        The most poles to choose when `rank` is None.
    n_iter_max : int
        The most refinement steps.
    verbose : bool
        Show progress.
    """
    values = read_signal(signal)
    arrays.warn_if_gradient_is_lost(values, "fit_exponentials")
    samples, max_rank = Samples.of(values, mask), as_integer(max_rank, "max_rank")
    if (dt := as_real(dt, "dt")) <= 0:
        raise HankelValueError(f"dt must be positive, not {dt}.")
    modes = _modes(len(values), as_order(order, 2), window)
    most = _most_poles(samples, modes)
    if rank is not None and (rank := as_integer(rank, "rank", 0)) > most:
        raise HankelValueError(
            f"rank {rank} is too high: with a window of {modes[0]}, the observed samples determine "
            f"at most {most} poles. Lower the rank, or use a longer signal."
        )
    check_size(128 * (rank or 0) ** 2, f"A fit of rank {rank}", "Lower the rank")
    with progress(verbose, "Fitting") as tick:
        rounding = (2 if arrays.is_single(values) else 30) * float(arrays.finfo(values).eps)
        estimator = Estimator(samples, modes, rounding, as_integer(n_iter_max, "n_iter_max"), tick)
        if rank is None:
            fit, subspace = with_chosen_rank(estimator, max_rank, most)
            fit = fit if refine else estimator.at_rank(fit.terms.count)[0]
        else:
            fit, subspace = with_given_rank(estimator, rank) if refine else estimator.at_rank(rank)
    if not fit.converged:
        warn("The refinement has not converged. Raise n_iter_max, or lower the rank.")
    _warn_if_gaps_are_wild(fit, samples)
    _warn_if_a_channel_is_drowned(fit, samples)
    return _result(fit, samples, subspace.values, values, dt)


def _warn_if_gaps_are_wild(fit: Fit, samples: Samples) -> None:
    seen = np.flatnonzero(samples.observed.any(axis=1))
    inside = slice(seen[0], seen[-1] + 1)
    if not samples.observed[inside].all():
        peak = abs(fit.terms.values(fit.coefficients)[inside]).max()
        if not peak < 10:
            warn(
                f"Inside a gap the fit reaches {peak:.1e} times the largest sample, so it may "
                "be wrong there. Check it, or lower the rank."
            )


def _warn_if_a_channel_is_drowned(fit: Fit, samples: Samples) -> None:
    if samples.data.shape[1] == 1 or not fit.terms.count:
        return
    errors = samples.residual(fit)
    left, given = (np.linalg.norm(x, axis=0) for x in (errors, samples.data))
    rms = left / np.sqrt(samples.observed.sum(axis=0))
    if (drowned := np.flatnonzero((left > given / 2) & (30 * rms < rms.max()))).size:
        warn(
            f"Channel {drowned[0]} is far smaller than the residual of others, and the fit ignores "
            "it. Divide each channel by its noise level."
        )


def _modes(length: int, order: int, window: Any) -> tuple[int, ...]:
    if length < 2:
        raise HankelValueError(
            "The signal is too short: it needs at least 2 samples, along axis 0."
        )
    if window is None:
        return nearly_square(length, order)
    if (window := as_integer(window, "window", 2)) > length:
        raise HankelValueError(
            f"window must be at most the signal's length, {length}, not {window}."
        )
    return (window, *nearly_square(length - window + 1, order - 1))


def _most_poles(samples: Samples, modes: tuple[int, ...]) -> int:
    (length, channels), counts = samples.data.shape, samples.observed.sum(axis=0)
    by_matrix = min(modes[0] - 1, (length - modes[0] + 1) * channels)
    return int(min(by_matrix, counts.min(), counts.sum() // (channels + 1)))


def _result(
    fit: Fit, samples: Samples, singular_values: np.ndarray, values: Array, dt: float
) -> ExponentialFit:
    terms, template = fit.terms, output_template(values)
    poles, anchored = terms.poles.astype(complex), fit.coefficients.astype(complex) * samples.scale
    if samples.is_real and len(poles):
        anchored = anchored / 2 + anchored[conjugate_partners(poles)].conj() / 2
    pole_errors, errors = logarithmic_errors(fit, samples)
    order = np.lexsort((-abs(poles), -poles.imag, abs(np.angle(poles))))
    poles, pole_errors, anchors = (
        poles[order],
        pole_errors[order],
        (terms.mirrored * (terms.length - 1))[order],
    )
    shape = (len(poles), *values.shape[1:])
    logs = np.log(poles)
    with np.errstate(all="ignore"):
        half = np.exp(-anchors * logs / 2)[:, None]
        coefficients = (anchored[order] * half * half).reshape(shape)
        phase = np.angle(anchored[order] * np.exp(-1j * anchors * logs.imag)[:, None]).reshape(
            shape
        )
        errors = errors[order].reshape(shape)
        fields = {
            "poles": poles,
            "coefficients": coefficients,
            "frequency": logs.imag / (2 * math.pi * dt),
            "damping": -logs.real / dt,
            "amplitude": abs(coefficients),
            "phase": phase,
            "frequency_error": pole_errors.imag / (2 * math.pi * dt),
            "damping_error": pole_errors.real / dt,
            "amplitude_error": np.where(
                np.isinf(errors.real), np.inf, errors.real * abs(coefficients)
            ),
            "phase_error": errors.imag.copy(),
            "singular_values": singular_values * samples.scale,
        }
    return ExponentialFit(
        **{name: arrays.like(array, template) for name, array in fields.items()},
        residual=fit.cost / (float(np.linalg.norm(samples.data)) or 1),
        rms=fit.cost * samples.scale / math.sqrt(samples.observed.sum()),
        converged=fit.converged,
        dt=dt,
        real=samples.is_real,
        _poles=poles.copy(),
        _anchors=anchors,
        _anchored=anchored[order].reshape(shape),
    )
