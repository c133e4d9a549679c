"""The first poles of many separate fits, of shape (channels, rank).

They come from a short subspace iteration and the least-squares form of ESPRIT. One real pole lies
on a line, which is quicker to scan whole, by one matrix product for all channels.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval, polyvander

from hankel_tl.backends.arrays import to_double, to_single
from hankel_tl.core.layout import Layout
from hankel_tl.guards import TINY
from hankel_tl.linalg.batched_svd import approximate_terms
from hankel_tl.matrix.stack import HankelStack, in_blocks
from hankel_tl.signal.fit.batch.gram import LEAST_EXPONENT
from hankel_tl.signal.fit.esprit import deflated
from hankel_tl.signal.fit.model import ExponentialModel, poles_from
from hankel_tl.signal.fit.projection import RIDGE
from hankel_tl.signal.fit.samples import Samples

# Tuned on the spectra of benchmarks/batches.py.
_SWEEPS, _UNREFINED_SWEEPS = 2, 8
_FAINT = 1e-4
"""Single precision is twice as quick, and serves for a start unless a term is this much smaller."""

_FASTEST_SCANNED = 3.0
"""A faster term is a spike, which the refinement reaches from there."""
_FINE_SPACING, _COARSE_SPACING = 0.2, 0.8
"""In the logarithm of the rate: for positive poles, which are the usual ones, and negative ones."""
_STENCIL = np.arange(-4, 5)
"""A polynomial through so many gains finds their peak so well that no step is left to do."""
_TO_SLOPE = polyder(np.linalg.inv(polyvander(_STENCIL, len(_STENCIL) - 1)))
_TO_BEND = polyder(_TO_SLOPE)
_NEWTON_STEPS = 4


def max_rank(fixed: ExponentialModel, window: int) -> int:
    """The most free poles that ESPRIT can find in one channel with this window."""
    return min(window - 1 - fixed.size, fixed.length - window + 1)


def by_esprit(
    filled: np.ndarray, fixed: ExponentialModel, rank: int, window: int, will_be_refined: bool
) -> np.ndarray:
    """Estimate each row's poles by ESPRIT. Those of real data are closed under conjugation."""
    layout = Layout((window, fixed.length - window + 1), (0, 0))
    spare = min(rank, 4)  # which speed the convergence of the last terms
    count = min(rank + fixed.size + spare, *layout.shape)

    def subspace(data: np.ndarray, sweeps: int) -> np.ndarray:
        terms = approximate_terms(HankelStack.of(data, layout, [1]), count, sweeps)
        return to_double(terms.right.mT * terms.values[:, None])  # which has had one more product

    poles = np.empty((len(filled), rank), complex)
    for rows in in_blocks(len(filled), count * fixed.length // 2):
        data = deflated(filled[rows].T, fixed).T
        if will_be_refined:
            basis = subspace(to_single(data), _SWEEPS)
            sizes = np.linalg.norm(basis, axis=1)
            if (faint := sizes[:, -1] < _FAINT * sizes[:, 0]).any():
                basis[faint] = subspace(data[faint], _SWEEPS)
        else:
            basis = subspace(data, _UNREFINED_SWEEPS)
        if fixed.size:
            basis = np.linalg.svd(deflated(basis, fixed), full_matrices=False)[0]
        basis = basis[..., :rank] / (
            np.linalg.norm(basis[..., :rank], axis=1, keepdims=True) + TINY
        )
        before, after = (deflated(x, fixed) for x in (basis[:, :-1], basis[:, 1:]))
        gram = before.conj().mT @ before + RIDGE * np.eye(rank)
        poles[rows] = np.linalg.eigvals(np.linalg.solve(gram, before.conj().mT @ after))
    return poles


def by_scanning(samples: Samples, fixed: ExponentialModel) -> np.ndarray:
    """The one real pole that explains most of each real channel."""
    length, rows = fixed.length, np.arange(len(samples.data))
    reach = np.arcsinh(_FASTEST_SCANNED * length)
    best, poles = np.full(len(rows), -1.0), np.empty((len(rows), 1), complex)
    lines = [(0, _FINE_SPACING), (np.pi, _COARSE_SPACING)]
    for angle, spacing in lines:
        # Even in the rate near 0, and in its logarithm further out. 0 itself may be the trend's.
        count = round(reach / spacing) + _STENCIL[-1]
        places = spacing * (np.arange(-count, count) + 0.5)
        gains = _gains(samples, fixed, np.sinh(places) / length, angle)
        stop = count if fixed.constraint == "stable" else -_STENCIL[-1]
        top = _STENCIL[-1] + gains[:, _STENCIL[-1] : stop].argmax(axis=1)
        better = np.flatnonzero(gains[rows, top] > best)
        if not len(better):
            continue
        around = gains[better[:, None], top[better, None] + _STENCIL]
        rates = np.sinh(places[top[better]] + spacing * _peaks(around)) / length
        best[better], poles[better, 0] = around[:, _STENCIL[-1]], poles_from(rates + 1j * angle)
    return poles


def _peaks(values: np.ndarray) -> np.ndarray:
    """Locate the top of the polynomial through each row, within a step of the middle."""
    slope, bend, places = _TO_SLOPE @ values.T, _TO_BEND @ values.T, np.zeros(len(values))
    for _ in range(_NEWTON_STEPS):
        rise, curve = (polyval(places, x, tensor=False) for x in (slope, bend))
        places = (places + rise / np.maximum(-curve, abs(rise) + TINY)).clip(-1, 1)
    return places


def _gains(
    samples: Samples, fixed: ExponentialModel, growth: np.ndarray, angle: float
) -> np.ndarray:
    """The sum of squares that each rate would remove from each channel, beside the fixed terms."""
    k = np.arange(fixed.length)[:, None]
    exponents = growth * (k - np.where(growth > 0, k[-1], 0))
    waves = np.exp(np.maximum(exponents, LEAST_EXPONENT)) * np.cos(angle * k)
    waves, data = deflated(waves, fixed), samples.data[:, 0]
    if samples.is_even:
        waves /= np.linalg.norm(waves, axis=0) + TINY
        gains = to_single(data) @ to_single(waves)
        if (faint := abs(gains[:, ::4]).max(axis=1) < _FAINT * fixed.length**0.5).any():
            gains[faint] = data[faint] @ waves
        return np.multiply(gains, gains, out=gains)
    weights = samples.roots[:, 0] ** 2
    data = data * weights
    overlaps, energies = data @ waves, weights @ waves**2
    if fixed.size:  # each channel's weights tilt the fixed terms anew
        columns = fixed.table(slice(0, fixed.length))
        gram = weights[:, None] * columns @ columns.T + RIDGE * np.eye(fixed.size)
        crossed = np.stack([weights @ (waves * column[:, None]) for column in columns], axis=1)
        shares = np.linalg.pinv(gram, hermitian=True) @ crossed
        overlaps -= ((data @ columns.T)[:, None] @ shares)[:, 0]
        energies = abs(energies - (crossed * shares).sum(axis=1)) + 1e-12 * energies
    return overlaps**2 / (energies + TINY)
