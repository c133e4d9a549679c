"""Choosing the rank: a penalised likelihood-ratio test of each term.

In Gaussian noise of unknown size, twice the log likelihood ratio of two fits is

    Λ = (degrees of freedom) · log(larger sum of squares / smaller one).

A pole at a rate fixed in advance would gain a Λ from noise that is chi-squared, with one degree of
freedom for each of the C channels. But the search tries about N distinct rates in N samples, and
keeps the best. A chi-squared variable exceeds C + 2√(Cx) + 2x with a chance below e⁻ˣ (Laurent
and Massart), so with x = log N + a margin, that is the threshold for a complex pole or a pair.
Each pole's *penalty* is its share of it. A term is kept only if its Λ exceeds its penalty.

Where the noise is coloured or changes in size, each term's penalty is raised to match the level
of the noise at that term's own frequency and time. The rule is our own. `single.stepwise` has
the procedure that adds and drops terms by this test.

B. Laurent and P. Massart, "Adaptive estimation of a quadratic functional by model selection",
Annals of Statistics 28 (2000), 1302-1338.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.guards import TINY
from hankel_tl.linalg.dense import triangular_factor
from hankel_tl.linalg.projection import Projection, squared_norms
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import Fit

_MARGIN = 4
"""This gives false terms in about 1 in 1,000 noise records of benchmarks/reliability.py."""


def likelihood_ratio(fit: Fit, squares: float, better: float | None = None) -> float:
    """The Λ of `fit`, or of a `better` sum of squares with its freedom, against `squares`."""
    ratio = max(squares, fit.floor) / max(fit.squares if better is None else better, fit.floor)
    return max(fit.freedom, 0) * math.log(ratio)


def pole_penalty(length: int, channels: int = 1, sharing: float = 0) -> float:
    """The Λ that one pole must gain in white noise. `sharing` is that of `Noise`."""
    x = math.log(length) + _MARGIN
    return channels + 2 * math.sqrt((channels + sharing) * x) + math.sqrt(1 + sharing) * x


def penalty(fit: Fit, sharing: float = 0) -> float:
    return pole_penalty(fit.samples.length, fit.samples.channels, sharing)


def best(fits: Iterable[Fit]) -> Fit:
    """The one with the greatest penalised likelihood. The first wins a tie."""
    leader, *others = fits
    for fit in others:
        larger = max(leader, fit, key=lambda rival: rival.rank)
        gain = likelihood_ratio(larger, leader.squares, fit.squares)
        if gain > penalty(fit) * (fit.rank - leader.rank):
            leader = fit
    return leader


def term_penalties(fit: Fit) -> np.ndarray:
    """Each free term's penalty, for the noise that the residual has at its frequency and time."""
    noise, model, size = Noise.of(fit), fit.model, fit.model.size
    directions = fit.inverse[:, model.moving, :size]
    directions = directions / np.linalg.norm(directions, axis=2, keepdims=True)
    covariance = noise.seen_by(fit)[:, :size, :size]
    levels = (directions @ covariance * conjugate(directions)).sum(axis=2).real.mean(axis=0)
    owners = model.owners[model.moving]
    poles = np.bincount(owners)
    level = np.bincount(owners, np.fmax(levels, 1)) / poles
    white = poles * penalty(fit, noise.sharing)
    # The level multiplies the sum of squares that noise can remove, and Λ is its logarithm.
    freedom = max(fit.freedom, 1)
    return white + freedom * np.log1p((1 - level) * np.expm1(-white / freedom))


def significances(fit: Fit, penalties: np.ndarray) -> np.ndarray:
    """Each free term's Λ as a multiple of its penalty, by Wald's approximation."""
    costs = deletion_costs(fit.model, fit.projection, fit.inverse).sum(axis=0)
    return np.array([likelihood_ratio(fit, fit.squares + cost) for cost in costs]) / penalties


def deletion_costs(
    model: ExponentialModel, projection: Projection, inverse: np.ndarray
) -> np.ndarray:
    """Wald's estimate of the rise in squares without each term, of shape (groups, terms)."""
    size = model.size
    extended = inverse[..., size:] @ projection.slack.mT
    extended[:, :size] += projection.coefficients.mT
    groups, owners = len(inverse), model.owners[model.moving]
    costs, poles = np.empty((groups, model.free.shape[-1])), np.bincount(owners)
    for count in np.unique(poles):  # lone poles, and then pairs, each as one stack
        terms = np.flatnonzero(poles == count)
        own = np.nonzero(owners == terms[:, None])[1].reshape(len(terms), count)
        own = np.column_stack([model.moving[own], size + own])
        stacked = (x[:, own].reshape(-1, 2 * count, x.shape[2]) for x in (inverse, extended))
        costs[:, terms] = wald_statistics(*stacked).reshape(groups, len(terms))
    return costs


def wald_statistics(inverse_rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The rise in each group's sum of squares if some coefficients were held at zero.

    `inverse_rows` are their rows of R⁻¹, and `coefficients` has a column for each channel.
    """
    if inverse_rows.shape[1] == 1:
        return squared_norms(coefficients) / (squared_norms(inverse_rows) + TINY**2)
    spread = conjugate(triangular_factor(conjugate(inverse_rows).mT)).mT
    spread = spread + TINY * np.eye(spread.shape[-1])  # never singular
    return squared_norms(np.linalg.solve(spread, coefficients))
