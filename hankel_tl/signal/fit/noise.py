"""What a residual says of the noise: its memory, its changes in size, and what channels share.

Memory is an autoregression, from the Yule-Walker equations by Levinson's recursion, of the order
that the Bayesian information criterion picks. Changes in size are steps, found by binary
segmentation with a likelihood-ratio test. Channels share noise if their correlation matrix is
further from the identity than sampling explains.

Each departure from white noise is adopted only on strong evidence, so that for white noise the
standard errors are the classical ones. The thresholds are our own judgements, and
benchmarks/reliability.py measures the coverage and the false terms that result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.guards import UNDERFLOW
from hankel_tl.signal.fit.projection import Fit

_FEWEST = 40
"""Fewer degrees of freedom in time cannot tell one kind of noise from another."""
_LONGEST_MEMORY = 20
_SAMPLES_FOR_A_LAG = 10
_MEMORY_MARGIN = 6.0
"""By this much an autoregression must beat white noise, in the information criterion."""
_LARGEST_REFLECTION = 0.95
"""Stands in for a coefficient of 1 or more, which correlations taken across gaps can give."""

_SHORTEST_STRETCH = 8
_FIRST_STEP_PENALTY, _LATER_STEP_PENALTY = 18.0, 8.0
"""In twice the log likelihood ratio. Once the noise is known to vary, less evidence is needed."""
_CUTS_TRIED = 60
"""From each end of a stretch, spaced geometrically."""
_MOST_POOLED = 4
"""Channels may differ in their profiles, so they count as at most this many witnesses of one."""
_QUIETEST = 0.3
"""Where the noise dies out, what is left is the fit's own smooth error, and must not count."""

_RINGING = 2000
"""The samples past the record's end for which the noise's filter is followed."""


@dataclass(frozen=True, eq=False)
class Noise:
    """Autoregressive in time, times a profile, with a covariance of channels. Its variance is 1."""

    whitener: np.ndarray = field(default_factory=lambda: np.ones(1))
    """The filter that turns it into white noise."""
    profile: np.ndarray | None = None
    """Its standard deviation at each sample."""
    mixing: np.ndarray | None = None
    """A root of the channels' covariance."""
    sharing: float = 0
    """The squared Frobenius norm of that covariance, less the identity's."""

    @property
    def predictable(self) -> float:
        """The share of the variance that earlier samples foretell."""
        return 1 - abs(self.whitener[0]) ** -2

    @property
    def span(self) -> float:
        """The number of samples that are worth one independent one, for a mean or a slow term."""
        return float(abs(self.whitener.sum()) + 1e-9) ** -2

    @classmethod
    def of(cls, fit: Fit) -> Noise:
        samples = fit.samples
        if fit.is_exact or fit.freedom < 4 * samples.channels:
            return cls()
        residual = fit.residual.reshape(samples.channels, -1)
        seen = samples.observed.reshape(residual.shape)
        counts, spare = seen.sum(axis=0), fit.freedom / samples.channels
        if spare < _FEWEST:
            return cls(np.ones(1), None, *_across(residual, seen, spare))
        sharing = _across(residual, seen, spare)[1]
        # Fitting itself colours a residual a little, which many channels would reveal.
        pooled = samples.channels**2 / (samples.channels + sharing)
        pooled = min(pooled, max(spare / (fit.model.size + fit.rank + 1) ** 2, 1))
        whitener, correlations = _autoregression(residual, seen, pooled * spare)
        memory = 1.0  # the samples that are worth one independent one, for a variance
        if len(whitener) > 1:
            memory += 2 * float((abs(correlations) ** 2).sum())
        energy = (abs(residual) ** 2).sum(axis=0)
        freedom = min(pooled, _MOST_POOLED) / samples.channels / memory * (1 if samples.real else 2)
        if (profile := _profile(energy, counts, freedom)) is not None:
            profile = _profile(energy, counts - _leverage(fit), freedom)
        if profile is not None:
            whitener = _autoregression(residual / profile.clip(_QUIETEST), seen, pooled * spare)[0]
            residual = residual / profile
        return cls(whitener, profile, *_across(residual, seen, spare / memory))

    def seen_by(self, fit: Fit) -> np.ndarray:
        """The covariance of one channel's noise in the fit's orthonormal basis, for each group."""
        samples, width = fit.samples, fit.triangle.shape[1]
        if not width or (self.profile is None and len(self.whitener) == 1):
            return np.broadcast_to(np.eye(width), fit.triangle.shape)
        from scipy.signal import lfilter  # slow to import

        state = np.zeros((len(fit.triangle), width, len(self.whitener) - 1), fit.triangle.dtype)
        covariance = np.zeros_like(fit.triangle)
        for rows in [*samples.blocks(width), None]:
            if rows is None:  # the filter rings on
                basis = np.zeros((*state.shape[:2], min(samples.length, _RINGING)))
            else:
                basis = fit.inverse.swapaxes(1, 2) @ samples.weighted(fit.model.table(rows), rows)
                basis = basis if self.profile is None else basis * self.profile[rows]
            if state.size:
                basis, state = lfilter([1], self.whitener, basis, zi=state)
            covariance += conjugate(basis) @ basis.swapaxes(1, 2)
        return covariance


def _across(
    residual: np.ndarray, seen: np.ndarray, spare: float
) -> tuple[np.ndarray | None, float]:
    channels, length = residual.shape
    if channels == 1:
        return None, 0
    root = residual / np.sqrt(seen.sum(axis=1, keepdims=True))
    root *= math.sqrt(channels) / np.linalg.norm(root)
    gram = root @ conjugate(root).T if channels <= length else conjugate(root).T @ root
    excess = np.vdot(gram, gram).real - channels - channels * (channels + 1) / spare
    # Sampling gives the excess a deviation of about 2 (channels + 1) / spare. This is four of them.
    if excess < (8 * channels + 16) / spare + 0.01 * channels**2 / spare:
        return None, 0
    if channels <= length:
        values, vectors = np.linalg.eigh(gram)
        root = vectors * np.sqrt(abs(values))
    return root, float(excess)


def _autoregression(
    residual: np.ndarray, seen: np.ndarray, count: float
) -> tuple[np.ndarray, np.ndarray]:
    """The Yule-Walker filter of the order that the criterion picks, and the correlations."""
    length, whole = residual.shape[1], seen.all()
    lags = range(min(_LONGEST_MEMORY, length // _SAMPLES_FOR_A_LAG) + 1)
    sums = np.array([np.vecdot(residual[:, : length - i], residual[:, i:]).sum() for i in lags])
    shares = np.ones(len(lags))
    if not whole:
        pairs = [np.count_nonzero(seen[:, : length - i] & seen[:, i:]) / (length - i) for i in lags]
        shares = np.array(pairs) / pairs[0]
    correlations = sums / np.maximum(shares, 0.01) / sums[0].real
    best = whitener = np.ones(1, residual.dtype)
    variance, score, least = 1.0, 0.0, -_MEMORY_MARGIN
    if residual.dtype.kind == "c":  # the score is then half of the criterion
        least /= 2
    for order in lags[1:]:
        reflection = -(whitener @ correlations[order:0:-1]) / variance
        if abs(reflection) >= 1:
            reflection *= _LARGEST_REFLECTION / abs(reflection)
        whitener = np.append(whitener, 0) + reflection * np.append(0, whitener[::-1].conj())
        kept = 1 - abs(reflection) ** 2
        gain = -math.log(kept) if whole else (1 - kept) * variance**2
        variance *= kept
        if (score := score + math.log(count) - count * shares[order] * gain) < least:
            best, least = whitener / math.sqrt(variance), score
    return best, correlations[1:]


def _profile(energy: np.ndarray, counts: np.ndarray, freedom: float) -> np.ndarray | None:
    """Steps in the size of the noise, found by splitting. `freedom` is that of a sample."""
    # The small additions keep a silent or an empty stretch from a logarithm of zero.
    sums = np.append(0, np.cumsum(energy + 1e-8 * energy.mean() * counts / counts.mean()))
    totals = np.append(0, np.cumsum(counts + 1e-3))
    shortest = max(_SHORTEST_STRETCH, 3 / freedom / counts.max()) * counts.max()

    def misfit(start: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
        count = totals[stop] - totals[start]
        return freedom * count * np.log(np.maximum(sums[stop] - sums[start], UNDERFLOW) / count)

    variances, pending, penalty = np.empty(len(energy)), [(0, len(energy))], _FIRST_STEP_PENALTY
    while pending:
        start, stop = pending.pop()
        offsets = np.geomspace(1, max((stop - start) / 2, 1), _CUTS_TRIED).astype(int)
        cuts = np.append(start + offsets, stop - offsets)
        cuts = cuts[
            np.minimum(totals[cuts] - totals[start], totals[stop] - totals[cuts]) >= shortest
        ]
        gains = misfit(start, stop) - misfit(start, cuts) - misfit(cuts, stop)
        if gains.max(initial=0) > penalty:
            cut, penalty = cuts[gains.argmax()], _LATER_STEP_PENALTY
            pending += [(start, cut), (cut, stop)]
        elif stop - start == len(energy):
            return None
        else:
            variances[start:stop] = (sums[stop] - sums[start]) / (totals[stop] - totals[start])
    return np.sqrt(variances * totals[-1] / sums[-1])


def _leverage(fit: Fit) -> np.ndarray:
    """How much of each sample's noise the fit has absorbed, summed over the channels."""
    samples, size = fit.samples, fit.model.size
    shares = np.where(
        np.arange(size + fit.rank) < size, samples.data.shape[1], 1 / len(samples.data)
    )
    parts = (
        fit.inverse.swapaxes(1, 2) @ samples.weighted(fit.model.table(rows), rows)
        for rows in samples.blocks(len(shares))
    )
    leverage = np.concatenate([(shares @ abs(basis) ** 2).sum(axis=0) for basis in parts])
    return np.minimum(leverage, samples.observed.sum(axis=(0, 1)))
