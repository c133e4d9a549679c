"""Finding the poles of any generator on the host, with their multiplicities."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from hankel_tl.decomposition.inputs import (
    entry_noise,
    relative_residual,
    stands_clear,
    underflow_level,
)
from hankel_tl.decomposition.pencil import conjugate_partners, shift_poles
from hankel_tl.decomposition.refine import Fit, Problem
from hankel_tl.decomposition.terms import Terms
from hankel_tl.errors import SizeLimitError
from hankel_tl.progress import Tick

MAX_RANK = 500


class Expansion(NamedTuple):
    poles: np.ndarray
    coefficients: list[np.ndarray]
    residual: float
    clear: bool
    """Whether a gap separates the singular values that were kept from rounding error."""


def expansion(
    h: np.ndarray, precision: Any, gamma: complex, tol: float | None, tick: Tick
) -> Expansion:
    """The shortest sum of confluent terms that reproduces `h`."""
    if not h.any():
        return Expansion(h[:0], [], 0.0, True)
    # The angle of a k-th power carries k roundings.
    noise = entry_noise(abs(h[abs(h) > 1e-14 * abs(h).max()]), precision) + 1e-16 * len(h)
    # Small entries are trusted first. If that shows no low rank, they may be rounding error.
    attempts = [(noise, None), (noise, 0.0)] if tol is None else [(noise, tol)]
    if precision.bits == 32:  # powers may have been computed in it, and not merely rounded to it
        attempts.append((noise + float(precision.eps) * len(h), tol or 0.0))
    estimates = (_estimate(h, precision, *attempt) for attempt in attempts)
    first = next(estimates)
    estimate = next((e for e in chain([first], estimates) if e.clear and not e.full), first)
    if estimate.full and len(h) > 2 * MAX_RANK:
        raise SizeLimitError(
            f"The rank of this tensor is above the limit of {MAX_RANK}. Use fit_exponentials for "
            "noisy data, or nodal_vandermonde_decomposition, which takes one FFT."
        )
    data = h
    if estimate.full and len(h) % 2:
        data = np.append(h, gamma)
        estimate = _estimate(data, precision, noise, estimate.tol)

    best = None
    for poles, multiplicities in _groupings(estimate.poles):
        poles = np.where(np.isinf(poles), 1, poles) * estimate.growth + np.where(
            np.isinf(poles), np.inf, 0
        )
        found, error = _refined(data, poles, multiplicities, estimate, precision, tick)
        if best is None or found.residual < best.residual:
            best = found
        if error <= 10 * estimate.noise:
            best = found
            break
    assert best is not None
    return best


class _Estimate(NamedTuple):
    poles: np.ndarray
    """In units of `growth`."""
    growth: float
    full: bool
    clear: bool
    tol: float | None
    noise: float


def _sample(count: int) -> np.ndarray:
    if count <= MAX_RANK + 1:
        return np.arange(count)
    ends = np.concatenate([np.arange(100), np.geomspace(100, count, 100).astype(int) - 1])
    spread = np.random.default_rng(count).choice(count, MAX_RANK, replace=False)
    chosen = np.concatenate([ends, count - 1 - ends, spread])
    return np.sort(chosen[np.sort(np.unique(chosen, return_index=True)[1])[: MAX_RANK + 1]])


def _estimate(h: np.ndarray, precision: Any, noise: float, tol: float | None) -> _Estimate:
    """Poles from the shift pencil. Unless `tol` is given, its rows and columns are balanced."""
    if len(h) == 1:
        return _Estimate(np.zeros(0), 1.0, True, True, tol, noise)
    places = _sample(len(h) // 2)[:, None] + _sample((len(h) + 1) // 2)
    exponents, tilt = np.full(places.shape, np.frexp(abs(h).max())[1]), 0
    if tol is None:
        logs = np.log2(np.maximum(abs(h), underflow_level(h, precision)))
        alive = np.lib.stride_tricks.sliding_window_view(logs, min(4, len(h) - 1)).max(axis=1)
        slopes = np.diff(alive[alive > np.log2(underflow_level(h, precision))])
        tilt = round(float(np.median(slopes))) if slopes.size > 2 else 0
        sizes = np.maximum(logs[places], logs[places + 1] - tilt)
        rows, columns = np.zeros(len(sizes)), np.zeros(sizes.shape[1])
        for _ in range(14):  # Ruiz's equilibration, on exponents
            scaled = sizes - rows[:, None] - columns
            rows, columns = rows + scaled.max(axis=1) / 2, columns + scaled.max(axis=0) / 2
        exponents = rows.round().astype(int)[:, None] + columns.round().astype(int)
    pencil = np.vstack([_ldexp(h[places], -exponents), _ldexp(h[places + 1], -exponents - tilt)])
    basis, values, _ = np.linalg.svd(pencil, full_matrices=False)
    threshold = max(
        noise * len(pencil) ** 0.5 * abs(pencil).max() + 1e-15 * values[0], (tol or 0) * values[0]
    )
    rank = int((values > threshold).sum())
    clear = bool(tol) or rank == 0 or stands_clear(values[rank - 1], threshold, precision)
    solid = int((values > 1e3 * threshold).sum())
    if not clear and 0 < solid < rank and values[solid - 1] > 1e5 * values[solid]:
        # Terms that cancel leave more noise than rounding does, but a wide gap still shows it.
        rank, clear, noise = solid, True, noise * 10 * values[solid] / threshold
    full = rank == len(values)
    basis = basis[:, : min(rank, len(places))]
    return _Estimate(
        shift_poles(*np.split(basis, 2)), 2.0**tilt, full, clear, tol, max(noise, tol or 0)
    )


def _ldexp(values: np.ndarray, exponents: Any) -> np.ndarray:
    real = np.ldexp(values.real, exponents)
    return real + 1j * np.ldexp(values.imag, exponents) if values.dtype.kind == "c" else real


def _groupings(poles: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ways to read the poles as repeated ones, coarsest first.

    Rounding splits a repeated root widely, but barely changes the polynomial with those roots.
    A cluster is merged if its polynomial, about its mean, is within `slack` of a pure power.
    """
    if len(poles) == 0:
        yield poles, np.zeros(0, int)
        return
    from scipy.cluster import hierarchy  # slow to import

    capped = np.where(np.isinf(poles), 1e150, poles)
    sphere = np.column_stack([capped.real, capped.imag, np.ones(len(poles))]) / (
        1 + abs(capped[:, None]) ** 2
    )
    root = (
        hierarchy.to_tree(hierarchy.linkage(sphere, "average", "euclidean"))
        if len(poles) > 1
        else hierarchy.ClusterNode(0)
    )
    previous = None
    for slack in (1e-3, 1e-5, 1e-7, 1e-9, 1e-11, 1e-13, 0):
        merged, pending = [], [root]
        while pending:
            node = pending.pop()
            members = capped[node.pre_order()]
            inverted = abs(members).min() > 2
            members = 1 / members if inverted else members
            mean = members.mean()
            with np.errstate(all="ignore"):
                alike = node.is_leaf() or abs(np.poly(members - mean)[1:]).max() <= slack
            if not alike:
                pending += [node.left, node.right]
            elif abs(mean) <= max(slack, 1e-100):
                merged.append((np.inf if inverted else 0, len(members)))
            else:
                merged.append((1 / mean if inverted else mean, len(members)))
        if merged != previous and len({pole for pole, _ in merged}) == len(merged):
            yield np.array([pole for pole, _ in merged], complex), np.array([n for _, n in merged])
        previous = merged


def _refined(
    h: np.ndarray,
    poles: np.ndarray,
    counts: np.ndarray,
    estimate: _Estimate,
    precision: Any,
    tick: Tick,
) -> tuple[Expansion, float]:
    """The best expansion near these poles, and its largest error relative to an entry's size."""
    partners = conjugate_partners(poles) if h.dtype.kind == "f" else None
    if partners is not None and (counts != counts[partners]).any():
        return Expansion(poles[:0], [], np.inf, False), np.inf
    if partners is not None:
        finite = np.isfinite(poles)
        poles[finite] = (poles[finite] + poles[partners][finite].conj()) / 2
        poles = poles if poles.imag.any() else poles.real
    exponent = np.frexp(abs(h).max())[1]
    data, terms = _ldexp(h, -exponent), Terms.of(poles, len(h), counts)
    floor = max(np.ldexp(underflow_level(h, precision), -exponent), 1e-290)

    def sizes_in(fit: Fit) -> np.ndarray:
        sizes = np.maximum(fit.terms.values(fit.coefficients[:, 0], absolute=True), abs(data))
        return (
            np.clip(np.nan_to_num(sizes, nan=1), floor, 1)
            if estimate.tol is None
            else np.ones(len(h))
        )

    sizes = np.ones(len(h))
    for _ in range(5):  # the sizes of the terms are known only once they are fitted
        fit = Problem.weighted(data, 1 / sizes).refine(
            terms, partners=partners, n_iter_max=15, tol=0.3, tick=tick
        )
        terms, before, sizes = fit.terms, sizes, sizes_in(fit)
        if (before < 10 * sizes).all():
            break
    rebuilt = terms.values(fit.coefficients[:, 0])
    groups = terms.from_the_start(_ldexp(fit.coefficients[:, 0], exponent))
    if partners is not None:
        groups = [own / 2 + groups[other].conj() / 2 for own, other in zip(groups, partners)]
    found = Expansion(terms.poles, groups, relative_residual(data, rebuilt), estimate.clear)
    return found, float(abs((data - rebuilt) / sizes).max())
