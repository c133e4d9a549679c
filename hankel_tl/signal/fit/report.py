"""From a fit in the solver's terms to the result in the user's."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from hankel_tl.backends import arrays
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import Fit
from hankel_tl.signal.fit.uncertainty import Uncertainty
from hankel_tl.signal.records.record import Frame
from hankel_tl.signal.result import ExponentialFit, Span


def report(
    fit: Fit, noise: Noise, singular_values: np.ndarray, converged: bool, frame: Frame, dt: float
) -> ExponentialFit:
    samples, model, uncertainty = fit.samples, fit.model, Uncertainty.of(fit, noise)
    rates, terms = model.rates[model.owners], model.owners
    mirrored = np.arange(len(terms)) >= len(model.rates)
    order = np.lexsort((-rates.real, np.where(mirrored, rates.imag, -rates.imag), abs(rates.imag)))
    terms, mirrored = terms[order], mirrored[order]

    coefficients = fit.coefficients.reshape(samples.channels, -1) * samples.scale
    anchored = (
        model.amplitudes(coefficients).T * np.exp(1j * model.rates.imag * model.anchors)[:, None]
    )
    anchored = anchored[terms] / (1 + model.paired[terms, None])
    anchored = np.where(mirrored[:, None], anchored.conj(), anchored)
    rates = np.where(mirrored, model.rates[terms].conj(), model.rates[terms])
    poles = np.where(rates.imag == np.pi, -np.exp(rates.real), np.exp(rates))
    anchors, rate_errors = model.anchors[terms] + samples.offset, uncertainty.of_rates()[terms]
    relative, phase_error = (errors[terms] for errors in _relative_errors(fit, uncertainty))
    legendre = coefficients[:, len(model.owners) :].T
    with np.errstate(all="ignore"):
        turned = anchored * np.exp(-1j * anchors * rates.imag)[:, None]
        turned = np.where(model.real & ~model.paired[terms, None], turned.real, turned)
        half = np.exp(-anchors * rates.real / 2)[:, None]  # a whole power might underflow
        amplitude = abs(turned) * half * half
        by_channel = {
            "coefficients": turned * half * half,
            "amplitude": amplitude,
            "phase": np.angle(turned),
            "amplitude_error": np.where(np.isinf(relative), np.inf, relative * amplitude),
            "phase_error": phase_error,
        } | _trend(fit, uncertainty, legendre, dt)
    fields = {name: x.reshape(len(x), *frame.channels) for name, x in by_channel.items()} | {
        "poles": poles,
        "frequency": rates.imag / (2 * math.pi * dt),
        "damping": -rates.real / dt + 0.0,
        "frequency_error": rate_errors.imag / (2 * math.pi * dt),
        "damping_error": rate_errors.real / dt,
        "singular_values": singular_values * samples.scale,
    }
    for name in ("frequency", "damping", "amplitude", "phase", "trend"):
        rounding = float(arrays.finfo(frame.template).eps) * abs(fields[name])
        stated = fields[f"{name}_error"]
        fields[f"{name}_error"] = np.where(
            stated > 0, np.hypot(stated, rounding), rounding * arrays.is_single(frame.template)
        )
    squares = fit.squares
    if not samples.is_even:
        squares = float(np.linalg.norm((samples.data - fit.values)[samples.observed])) ** 2
    return ExponentialFit(
        **{name: arrays.like(array, frame.template) for name, array in fields.items()},
        residual=math.sqrt(squares) / (float(np.linalg.norm(samples.data)) or 1),
        rms=math.sqrt(squares / samples.count) * samples.scale,
        converged=converged,
        dt=dt,
        real=samples.real,
        _poles=poles.copy(),
        _anchors=anchors,
        _anchored=anchored.reshape(len(terms), *frame.channels),
        _span=Span(samples.offset, samples.length, frame.axes[0]),
        _legendre=legendre,
        _known=len(model.owners) - model.rank,
        _uncertainty=uncertainty,
    )


def _relative_errors(fit: Fit, uncertainty: Uncertainty) -> tuple[np.ndarray, np.ndarray]:
    """Of each term's amplitude at sample 0, relative to itself, and of its phase."""
    model, count = fit.model, len(fit.model.rates)
    rows = np.zeros((count, model.size + model.rank), complex)
    columns = np.arange(len(model.owners))
    rows[model.owners, columns] = np.where(columns < count, 1, -1j)
    distances = -fit.samples.offset - model.anchors[:, None]
    rows[:, model.size :] = rows[:, model.moving] * distances
    with np.errstate(all="ignore"):
        rows = rows / model.amplitudes(fit.coefficients * fit.samples.scale)[..., None]
        parts = (rows.real, rows.imag) if model.real else (rows, -1j * rows)
    return uncertainty.of_sums(parts[0]), uncertainty.of_sums(parts[1])


def _trend(
    fit: Fit, uncertainty: Uncertainty, legendre: np.ndarray, dt: float
) -> dict[str, np.ndarray]:
    model, size = fit.model, fit.model.trend_size
    ends = dt * (fit.samples.offset + np.array([0, max(model.length - 1, 1)]))
    rows = np.zeros((size, model.size + model.rank))
    powers = rows[:, len(model.owners) : model.size]
    for degree in range(size):
        found = Legendre.basis(degree, ends).convert(kind=Polynomial).coef
        powers[: len(found), degree] = found
    errors = uncertainty.of_sums(rows)
    if not model.real:
        errors = np.hypot(errors, uncertainty.of_sums(-1j * rows))
    return {"trend": powers @ legendre, "trend_error": errors}
