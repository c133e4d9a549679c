"""Choosing the terms of a fit: how many, and which of the rival sets that gaps allow."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.fft import next_fast_len

from hankel_tl.backends import registry
from hankel_tl.backends.transform import Transform
from hankel_tl.decomposition.pencil import conjugate_partners
from hankel_tl.decomposition.refine import Fit, least_squares
from hankel_tl.errors import warn
from hankel_tl.signal.estimator import Estimator, Subspace


def with_given_rank(estimator: Estimator, rank: int) -> tuple[Fit, Subspace]:
    """The refined fit. If gaps may have hidden a term from it, a grown fit competes."""
    start, subspace = estimator.at_rank(rank)
    fit = estimator.refined(start)
    if rank and not estimator.samples.observed.all() and _leaves_signal(estimator, fit):
        *_, grown = _grown(estimator, rank)
        fit = min(fit, estimator.refined(grown), key=lambda rival: rival.cost)
    return fit, subspace


def with_chosen_rank(estimator: Estimator, max_rank: int, most: int) -> tuple[Fit, Subspace]:
    """The refined fit whose terms stand out both in the singular values and in the residual."""
    samples, limit = estimator.samples, min(max_rank, most)

    def from_subspace(filled: np.ndarray) -> tuple[Fit, Subspace, int]:
        subspace, wanted = _standing_out(estimator, filled, limit)
        start = estimator.linear(estimator.poles(subspace, min(wanted, limit)))
        return _pruned(estimator, start), subspace, wanted

    if samples.observed.all():
        best, subspace, wanted = from_subspace(samples.data)
    else:
        best = _best_grown(estimator, limit)
        for _ in range(4):
            rival, subspace, wanted = from_subspace(estimator.refilled(best))
            if not _score(estimator, rival) < _score(estimator, best) - 1:
                break
            best = rival
    if max_rank < min(wanted, most):
        warn(f"More than max_rank={max_rank} terms stand out, so some are missing. Raise it.")
    return best, subspace


def _standing_out(estimator: Estimator, filled: np.ndarray, max_rank: int) -> tuple[Subspace, int]:
    """The last singular value whose square is far above the mean square of those after it."""
    count, threshold = 12, 2 * math.log(len(filled)) + 6
    while True:
        subspace = estimator.subspace(filled, min(count, max_rank + 1))
        squares, size = subspace.values**2, subspace.size
        rest = min(
            max(subspace.energy - squares.sum(), 0) + 1e-15 * subspace.energy,
            (size - len(squares)) * squares[-1],
        )
        ranks = np.arange(1, len(squares) + 1)
        tails = (np.cumsum(squares[::-1])[::-1].tolist() + [0.0])[1:]
        noise = (np.array(tails) + rest) / np.maximum(size - ranks, 1)
        rounding = estimator.rounding**2 * squares[0]
        # The last few values of noise fall away too, so there only an exact fit counts.
        credible = (2 * ranks <= size) | ((noise < 1e-8 * squares) & (ranks < size))
        passing = ranks[credible & (squares > threshold * (noise + rounding))]
        rank = int(passing.max(initial=0))
        # Many terms of one size hide each other until the last of them has been seen.
        least_noise = (rest - (max_rank + 1 - count) * squares[-1]) / size
        may_hide = squares[-1] > threshold * (max(least_noise, 0) + rounding)
        if (2 * rank <= count and not may_hide) or count > min(max_rank, size):
            return subspace, rank
        count *= 2


def _price(estimator: Estimator) -> float:
    """The noise variances that a pole can explain by luck: chi-squared, at its best pole."""
    length, channels = estimator.samples.data.shape
    luck = math.log(length) + 4
    return channels + 2 * math.sqrt(channels * luck) + luck


def _rounding(estimator: Estimator) -> float:
    """The noise variance below which a fit is exact."""
    return (estimator.rounding + 1e-16 * len(estimator.samples.data)) ** 2


def _score(estimator: Estimator, fit: Fit) -> float:
    """About twice the log of the chance that noise is fitted as well. Lower is better."""
    samples, rank = estimator.samples, fit.terms.count
    floor = _rounding(estimator) * samples.observed.sum()
    share = max(fit.cost**2, floor) / max(np.linalg.norm(samples.data) ** 2, floor)
    return _freedom(estimator, rank) * math.log(share) + _price(estimator) * rank


def _freedom(estimator: Estimator, rank: int) -> int:
    samples = estimator.samples
    return int(samples.observed.sum()) - rank * (samples.data.shape[1] + 1)


def _pruned(estimator: Estimator, start: Fit) -> Fit:
    """Refine, and drop one by one the terms that explain no more than a match to noise would."""
    samples, fit = estimator.samples, estimator.refined(start)
    while rank := fit.terms.count:
        variance = max(fit.cost**2 / max(_freedom(estimator, rank), 1), _rounding(estimator))
        gains = np.zeros(rank)
        for group, triangle in zip(estimator.problem.groups, fit.triangles):
            with np.errstate(all="ignore"):  # a term that lives in a gap gains nothing
                spread = np.linalg.norm(least_squares(triangle[:rank, :rank], np.eye(rank)), axis=1)
                sizes = np.linalg.norm(fit.coefficients[:, group.channels], axis=1)
                gains += np.nan_to_num(sizes / spread, posinf=0) ** 2
        weakest, poles = int(gains.argmin()), fit.terms.poles
        if gains[weakest] > _price(estimator) * variance:
            break
        partner = conjugate_partners(poles)[weakest] if samples.is_real else weakest
        fit = estimator.refined(estimator.linear(np.delete(poles, [weakest, partner])))
    return fit


def _best_grown(estimator: Estimator, limit: int) -> Fit:
    """The grown fit that scores best. Gaps spread each term over many singular values."""
    # In a short record, equal terms gain little until most of them are in.
    price = _price(estimator)
    patience = 4 * price if estimator.samples.observed.sum() < 4 * price * limit else 0
    fits = _grown(estimator, limit)
    best = next(fits)
    for fit in fits:
        excess = _score(estimator, fit) - _score(estimator, best)
        if not excess < patience:
            break
        best = fit if excess < 0 else best
    return _pruned(estimator, best)


def _leaves_signal(estimator: Estimator, fit: Fit) -> bool:
    if fit.cost**2 <= _rounding(estimator) * estimator.samples.observed.sum():
        return False
    leading = estimator.subspace(estimator.samples.residual(fit), 1)
    return leading.values[0] ** 2 > math.log(leading.size + 1) * 2 * leading.energy / leading.size


def _grown(estimator: Estimator, rank: int) -> Iterator[Fit]:
    """Fits of rising rank, each with the strongest term of the last one's residual added."""
    hasty = replace(estimator, n_iter_max=min(estimator.n_iter_max, 20))
    fit = estimator.linear(np.zeros(0, complex))
    yield fit
    while (room := rank - fit.terms.count) and fit.cost < np.inf:
        steps = range(1, min(room, 1 + estimator.samples.is_real) + 1)  # a cosine takes two poles
        residual = estimator.samples.residual(fit)
        subspace = estimator.subspace(residual, steps[-1])
        additions = [estimator.poles(subspace, step) for step in steps]
        additions += [tone for tone in [_strongest_tone(residual)] if len(tone) <= room]
        trials = (estimator.linear(np.append(fit.terms.poles, new)) for new in additions)
        fit = hasty.refined(min(trials, key=lambda trial: _score(estimator, trial)))
        yield fit


def _strongest_tone(residual: np.ndarray) -> np.ndarray:
    """The poles at the periodogram's peak, which keep count of the cycles across a long gap."""
    length, real = 2 * next_fast_len(4 * len(residual), real=True), residual.dtype.kind == "f"
    transform = Transform(registry.fft_for(residual), length, real)
    peak = int(np.argmax(sum(abs(transform.forward(channel)) ** 2 for channel in residual.T)))
    pole = np.exp(2j * np.pi * peak / length)
    if not real:
        return np.array([pole])
    return np.array([pole, pole.conj()] if 2 * peak % length else [pole.real], complex)
