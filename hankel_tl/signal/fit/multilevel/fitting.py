"""Fitting terms that have a pole for each of several axes: the Vandermonde form of many levels.

The singular vectors of the multi-level Hankel matrix give a shift matrix for each axis, as in
ESPRIT. These commute, so one basis diagonalises them all and pairs their poles. It is taken from a
combination of them whose eigenvalues lie well apart, so that terms which share a pole on one axis
are still told apart.

The rates are then refined by variable projection. Each term is an outer product, so every Gram
matrix is an entrywise product of small ones, one for each axis, and the table of terms is never
formed. That is why this does not go through the QR factorisation of `linalg.projection`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hankel_tl.errors import HankelValueError, warn
from hankel_tl.guards import TINY
from hankel_tl.limits import check_size
from hankel_tl.linalg.least_squares import Step, levenberg_marquardt, step_within
from hankel_tl.progress import Tick, progress
from hankel_tl.signal.fit.diagnostics import MAX_CANCELLATION
from hankel_tl.signal.fit.exponentials import (
    Exponentials,
    summed,
)
from hankel_tl.signal.fit.model import FASTEST, line_widths
from hankel_tl.signal.fit.multilevel.result import MultilevelFit
from hankel_tl.signal.fit.order_selection import pole_penalty
from hankel_tl.signal.fit.refinement import MAX_RADIUS
from hankel_tl.signal.fit.samples import exact_variance
from hankel_tl.signal.records.outliers import warning_for, wild_samples
from hankel_tl.signal.records.record import Frame
from hankel_tl.signal.trajectory import Trajectory

_COMBINATIONS = 8
_SUBSPACE_TOLERANCE = 1e-4
_TOLERANCE = 0.01
"""In standard errors."""


class _State(NamedTuple):
    rates: np.ndarray
    """Of shape (rank, axes)."""
    coefficients: np.ndarray
    """Of shape (rank, channels), for terms with a peak of 1."""
    squares: float
    inverse: np.ndarray
    """Of the terms' Gram matrix."""
    coupling: np.ndarray
    """The terms' coefficients that best imitate each derivative, of shape (rank, axes * rank)."""
    curvature: np.ndarray
    """The Gauss-Newton matrix of the rates, which run by axis and then by term."""
    gradient: np.ndarray


def fit_levels(
    data: np.ndarray,
    rank: int,
    frame: Frame,
    intervals: list[float],
    window: Any,
    n_iter_max: int,
    rounding: float,
    verbose: bool,
) -> MultilevelFit:
    """Fit (channels, *lengths) data along several axes. `n_iter_max` 0 skips refinement."""
    if np.isnan(data).any():
        raise HankelValueError(
            "A fit along several axes does not take gaps or a mask. Fill them first, with "
            "hankel_tl.complete(data, axis=..., rank=...)."
        )
    trajectory = Trajectory.of(frame, window, len(data))
    size = math.prod(trajectory.window)
    most = min(trajectory.max_rank, *(size - size // side for side in trajectory.window))
    if not 0 < rank <= most:
        raise HankelValueError(
            f"rank must lie from 1 to {most} for this signal and window, not {rank}."
        )
    check_size(128 * (rank * data.ndim) ** 2, f"A fit of rank {rank}", "Lower the rank")
    scale = float(abs(data).max()) or 1.0
    descent = _Rates(data / scale, exact_variance(rounding, max(data.shape[1:])) * data.size)
    with progress(verbose, "Fitting") as tick:
        state = descent.projected(_first_rates(descent.data, trajectory, rank, tick))
        found = levenberg_marquardt(descent, state, n_iter_max, MAX_RADIUS, MAX_RADIUS, tick)
    state, converged = found.state, bool(found.converged[0]) or not n_iter_max
    freedom = data.size - state.coefficients.size - state.rates.size
    variance = max(state.squares, descent.floor) / freedom if freedom > 0 else np.inf
    if (wild := wild_samples(data)).any():
        warn(warning_for(data, wild))
    elif message := _diagnosis(state, descent.data, variance, converged):
        warn(message)
    return MultilevelFit.of(
        state.rates,
        state.coefficients * scale,
        _errors(state, descent.data.shape[1:], variance),
        frame,
        np.broadcast_to(intervals, data.ndim - 1),
        residual=state.squares**0.5 / (float(np.linalg.norm(descent.data)) or 1),
        rms=(state.squares / data.size) ** 0.5 * scale,
        converged=converged,
        real=data.dtype.kind == "f",
    )


def _first_rates(data: np.ndarray, trajectory: Trajectory, rank: int, tick: Tick) -> np.ndarray:
    basis = trajectory.matrix(data).svd(rank, tick, _SUBSPACE_TOLERANCE).left
    basis, shifts = basis.reshape(rank, *trajectory.window), []
    for axis in range(1, basis.ndim):
        before, after = (np.delete(basis, end, axis).reshape(rank, -1) for end in (-1, 0))
        shifts.append(np.linalg.lstsq(before.conj() @ before.T, before.conj() @ after.T)[0])
    # Real weights keep the poles of real data in conjugate pairs.
    weights = np.random.default_rng(0).standard_normal((_COMBINATIONS, len(shifts)))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    values, vectors = np.linalg.eig(np.tensordot(weights, shifts, 1))
    gaps = abs(values[:, :, None] - values[:, None]) + np.diag(np.full(rank, np.inf))
    best = vectors[gaps.min(axis=(1, 2)).argmax()]
    poles = (np.linalg.pinv(best) @ np.array(shifts) @ best).diagonal(0, 1, 2).T
    with np.errstate(divide="ignore"):
        return np.log(abs(poles)).clip(-FASTEST, FASTEST) + 1j * np.angle(poles)


@dataclass(frozen=True)
class _Rates:
    """The descent. The model is analytic in the rates, so they are complex parameters."""

    data: np.ndarray
    floor: float

    def projected(self, rates: np.ndarray) -> _State:
        lengths, (rank, axes) = self.data.shape[1:], rates.shape
        terms, grid = Exponentials.within(lengths, rates), [np.arange(n) for n in lengths]
        tables = terms.waves(grid)
        distances = [k - anchors[:, None] for k, anchors in zip(grid, terms.anchors.T)]
        # Block 0 holds the terms, and block a their derivatives along axis a - 1.
        factors = [
            np.concatenate(
                [table * distance if block == axis else table for block in range(axes + 1)]
            )
            for axis, (table, distance) in enumerate(zip(tables, distances), 1)
        ]
        gram = np.prod([factor.conj() @ factor.T for factor in factors], axis=0, dtype=complex)
        inverse = np.linalg.pinv(gram[:rank, :rank], 1e-15, hermitian=True)
        coefficients = inverse @ _overlaps(self.data, tables)
        residual = self.data - summed(coefficients, tables)
        overlaps = _overlaps(residual, factors)
        coupling, slopes = inverse @ gram[:rank, rank:], np.tile(coefficients, (axes, 1))
        curvature = (gram[rank:, rank:] - gram[rank:, :rank] @ coupling) * (
            slopes.conj() @ slopes.T
        )
        gradient = np.vecdot(slopes, overlaps[rank:] - coupling.conj().T @ overlaps[:rank])
        squares = float(np.vdot(residual, residual).real)
        return _State(rates, coefficients, squares, inverse, coupling, curvature, gradient)

    def cost(self, state: _State) -> float:
        return state.squares

    def step(self, state: _State, radius: np.ndarray) -> Step:
        widths = line_widths(state.rates.real, np.array(self.data.shape[1:])).T.ravel()
        values, vectors = np.linalg.eigh(state.curvature * np.outer(widths, widths))
        kept = values > 1e-15 * values[-1]  # the rest is rounding
        roots, rows = np.sqrt(values[kept]), vectors[:, kept].conj().T
        target = rows @ (state.gradient * widths) / roots
        negligible = _TOLERANCE**2 * state.squares / self.data.size + 1e-3 * self.floor
        if np.vdot(target, target).real <= negligible:
            return Step(None, 0.0, 0.0)
        (step,), predicted = step_within((roots[:, None] * rows)[None], target[None], radius)
        predicted = np.where(predicted > 1e-3 * negligible, predicted, 0)  # no step succeeds
        return Step(step * widths, predicted, abs(step).max(), 10 * negligible)

    def moved(self, state: _State, change: np.ndarray) -> _State:
        rates = state.rates + change.reshape(-1, len(state.rates)).T
        return self.projected(rates.real.clip(-FASTEST, FASTEST) + 1j * rates.imag)


def _overlaps(data: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    """Each channel's inner product with each outer product of rows: (rows, channels)."""
    values = data @ factors[-1].conj().T
    for factor in reversed(factors[:-1]):
        values = (values * factor.conj().T).sum(axis=-2)
    return values.T


def _errors(
    state: _State, lengths: tuple[int, ...], variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors in white noise, of the rates' parts and the log coefficients at sample 0.

    A complex number has half of its variance in each part. So has one of a conjugate pair in real
    data, but not a real term.
    """
    rank, axes = state.rates.shape
    with np.errstate(all="ignore"):
        scales = np.sqrt(abs(state.curvature.diagonal())) + TINY
        balanced = state.curvature / np.outer(scales, scales) + 1e-15 * np.eye(len(scales))
        of_rates = np.linalg.inv(balanced) / np.outer(scales, scales)
        own, slopes = state.coefficients, np.tile(state.coefficients, (axes, 1))
        moved = -state.coupling * slopes.T[:, None] / own.T[..., None]
        moved -= (
            np.tile(np.eye(rank), axes)
            * Exponentials.within(lengths, state.rates).anchors.T.ravel()
        )
        through = (moved @ of_rates * moved.conj()).sum(axis=2).real.T
        of_logs = state.inverse.diagonal().real[:, None] / abs(own) ** 2 + through
        found = of_rates.diagonal().real.reshape(axes, rank).T, of_logs
        first, second = (np.nan_to_num(np.sqrt(abs(x) * variance / 2), nan=np.inf) for x in found)
    return first, second


def _diagnosis(state: _State, data: np.ndarray, variance: float, converged: bool) -> str | None:
    lengths = data.shape[1:]
    tables = Exponentials.within(lengths, state.rates).waves([np.arange(n) for n in lengths])
    norms = math.prod(np.linalg.norm(table, axis=1) for table in tables)
    energies = (abs(state.coefficients) ** 2).sum(axis=1)
    if (norms * energies**0.5).max() > MAX_CANCELLATION * np.linalg.norm(data):
        return (
            "Terms far larger than the signal cancel each other, so their own values mean "
            "nothing. Lower the rank."
        )
    threshold = variance * pole_penalty(data[0].size, len(data))
    if weak := np.count_nonzero(energies <= threshold * state.inverse.diagonal().real):
        return (
            f"{weak} of the terms do not stand out from the noise, so they may be chance, or stand "
            "in for weak terms that were missed. Lower the rank."
        )
    if not converged:
        return "The refinement has not converged. Raise n_iter_max, or lower the rank."
    return None
