"""Choosing the method that finds the largest eigenvalue, and saying what it proves."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from hankel_tl.convolution.correlator import Correlator
from hankel_tl.limits import check_size
from hankel_tl.progress import Tick, silent
from hankel_tl.spectral import plane
from hankel_tl.spectral.equations import DENSE_UP_TO, Equations
from hankel_tl.spectral.perron import perron, z_power
from hankel_tl.spectral.quotient import Quotient, starting_points


class Found(NamedTuple):
    vector: np.ndarray
    value: float
    residual: float
    proved: bool


class Options(NamedTuple):
    random: np.random.RandomState
    n_starts: int | None = None
    n_iter_max: int = 1000
    tol: float = 1e-10
    tick: Tick = silent


def largest(equations: Equations, options: Options) -> Found | None:
    """The eigenpair with the largest value that can be found, in units of `equations.scale`."""
    h, order, dim = equations.h, equations.order, equations.dim
    if dim == 1 or not h.any():
        return _best(equations, _with_both_signs(equations, np.eye(1, dim)), proved=True)
    if order == 2 and dim <= 1000:
        matrix = h[np.arange(dim)[:, None] + np.arange(dim)]
        return _best(equations, np.linalg.eigh(matrix)[1].T[-1:], proved=True)
    if dim == 2 and order <= plane.MAX_ORDER:
        vectors = plane.eigenvectors(equations)
        vectors = np.eye(2) if vectors is None else _with_both_signs(equations, vectors)
        return _best(equations, vectors, proved=True)

    # These values are no extremes of a quotient, and the largest have small basins.
    by_newton = equations.kind == "h" and order % 2 == 1
    most = min(400 * dim, 4000) if by_newton else min(24 * dim, 600)
    count = options.n_starts or int(np.clip(2**19 // len(h), 1, most))
    if options.n_starts:
        entries = max(len(h), dim * dim if dim <= DENSE_UP_TO and order % 2 else 0)
        check_size(8 * count * entries, f"A search from {count} starts", "Lower n_starts")
    seeds, ceiling = [], np.inf
    if h.min() >= 0:
        if equations.kind == "h" or order == 2:
            entrywise = functools.partial(equations.apply, entrywise=True)
            x, product, _, ceiling = perron(
                entrywise, order, dim, options.n_iter_max, h.min() == 0, options.tick
            )
        else:
            x, product = z_power(
                equations.apply, dim, options.tol / 4, min(options.n_iter_max, 100), options.tick
            )
        value, residual = map(float, equations.judge(x, product))
        proved = value >= ceiling * (1 - 1e-10)
        if residual <= options.tol and (proved or count == 1):
            return Found(x, value, residual, proved)
        seeds.append(x)
    starts = starting_points(dim, count, options.random)
    if count > 1:  # the unit vector with the largest form
        seeds.append(np.eye(1, dim, int(h[::order].argmax()))[0])
    starts = np.vstack([*seeds, abs(starts) if h.min() >= 0 else starts])

    if by_newton:
        affordable = max(2**26 // dim**3, 2) if dim <= DENSE_UP_TO else 2
        starts = _led_uphill(equations, starts[: options.n_starts or affordable], options.tick)
        steps = min(options.n_iter_max, 40 if len(starts) > 100 else 100)
        vectors = equations.newton(starts, steps, options.tick)
        found = _best(equations, vectors[equations.judge(vectors)[1] <= options.tol])
    else:
        quotient = Quotient(equations.apply, order, 2 if equations.kind == "z" else order)
        found = _polished(
            equations, quotient.maximise(starts, options.n_iter_max, options.tick), options
        )
    return found and found._replace(proved=found.value >= ceiling * (1 - 1e-10))


def _led_uphill(equations: Equations, starts: np.ndarray, tick: Tick) -> np.ndarray:
    """Move most starts some way up the quotient that the sum of the equations gives the value."""
    even = equations.order - 1
    total = Equations(
        Correlator(equations.h).spectra.correlate([(np.ones(equations.dim), 1)]), even, "h"
    )
    kept, *parts = np.array_split(starts, 4)
    quotient = Quotient(total.apply, even, even)
    led = [quotient.climb(x, steps, tick)[0] for x, steps in zip(parts, (2, 5, 20)) if len(x)]
    return np.vstack([kept, *led])


def _with_both_signs(equations: Equations, vectors: np.ndarray) -> np.ndarray:
    return (
        np.vstack([vectors, -vectors]) if equations.kind == "z" and equations.order % 2 else vectors
    )


def _best(equations: Equations, vectors: np.ndarray, proved: bool = False) -> Found | None:
    if not len(vectors):
        return None
    values, residuals = equations.judge(vectors)
    at = values.argmax()
    return Found(vectors[at], float(values[at]), float(residuals[at]), proved)


def _polished(equations: Equations, x: np.ndarray, options: Options) -> Found:
    x = x / np.linalg.norm(x)
    both = np.vstack([x, equations.newton(x[None], min(options.n_iter_max, 20), options.tick)])
    values, residuals = equations.judge(both)
    # Newton's method heads for any eigenvector, so it must not lose what the search gained.
    at = int(values[1] >= values[0] - 1e-6 * abs(values[0]) - 10 * residuals[0])
    return Found(both[at], float(values[at]), float(residuals[at]), False)
