"""Whether a term explains more than noise could have, with the luck of the search behind it."""

from __future__ import annotations

import math

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import Fit


def evidence(fit: Fit, squares: float, better: float | None = None) -> float:
    """Twice the log likelihood ratio of `fit`, or of a `better` sum of squares, to this one."""
    floor = fit.floor
    ratio = max(squares, floor) / max(fit.squares if better is None else better, floor)
    return max(fit.freedom, 0) * math.log(ratio)


def price(fit: Fit, sharing: float = 0) -> float:
    """The evidence that one pole can gain from noise: a chi-squared tail, at the luckiest pole."""
    channels, luck = fit.samples.channels, math.log(fit.samples.length) + 4
    return channels + 2 * math.sqrt((channels + sharing) * luck) + math.sqrt(1 + sharing) * luck


def prices(fit: Fit) -> np.ndarray:
    """For each free term, in the noise that the residual shows where and when the term lives."""
    noise, model, size = Noise.of(fit), fit.model, fit.model.size
    directions = fit.inverse[:, model.moving, :size]
    directions = directions / np.linalg.norm(directions, axis=2, keepdims=True)
    covariance = noise.seen_by(fit)[:, :size, :size]
    levels = (directions @ covariance * conjugate(directions)).sum(axis=2).real.mean(axis=0)
    # A lone real pole shares the luck of the search with no partner.
    alone = 5 * (model.real & ~model.paired[: len(model.free)])
    poles = np.bincount(owners := model.owners[model.moving])
    level = np.bincount(owners, np.fmax(levels, 1)) / poles
    # The level multiplies the sum of squares that noise can remove, and evidence is its logarithm.
    freedom = max(fit.freedom, 1)
    white = poles * (price(fit, noise.sharing) + alone) / freedom
    return freedom * (white + np.log1p((1 - level) * np.expm1(-white)))


def worths(fit: Fit, due: np.ndarray) -> np.ndarray:
    """Each free term's evidence, as a share of what is `due` for it."""
    return np.array([evidence(fit, fit.squares + loss) for loss in losses(fit)]) / due


def losses(fit: Fit) -> np.ndarray:
    """About how much the sum of squares would rise without each free term, as the others adapt."""
    model, size = fit.model, fit.model.size
    extended = fit.inverse[..., size:] @ fit.slack.swapaxes(1, 2)
    extended[:, :size] += fit.coefficients.swapaxes(1, 2)
    found = np.empty(len(model.free))
    for term in range(len(found)):
        own = np.flatnonzero(model.owners[model.moving] == term)
        own = np.append(model.moving[own], size + own)
        spread = np.linalg.qr(conjugate(fit.inverse[:, own]).swapaxes(1, 2), mode="r")
        spread = conjugate(spread).swapaxes(1, 2) + 1e-150 * np.eye(len(own))
        found[term] = np.linalg.norm(np.linalg.solve(spread, extended[:, own])) ** 2
    return found
