"""A fitted sum of exponentials."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import Layout, span
from hankel_tl.decomposition.cp.model import real_terms
from hankel_tl.decomposition.terms import blocks
from hankel_tl.decomposition.vandermonde import cp_tensor, table, vandermonde_factor
from hankel_tl.errors import HankelTypeError, HankelValueError


@dataclass(frozen=True, eq=False)
class ExponentialFit:
    """The model `signal[k] = sum(coefficients * poles**k)`.

    With `t = k * dt`, each term is `amplitude * exp(-damping t + i (2 pi frequency t + phase))`.
    In a real signal, a conjugate pair adds up to a cosine of twice that amplitude.
    """

    poles: Array
    """Complex, of shape (rank,), by ascending size of frequency."""
    coefficients: Array
    """Complex, of shape (rank, *channels). They refer to sample 0, and may underflow there."""
    frequency: Array
    """In cycles for each unit of `dt`."""
    damping: Array
    """For each unit of `dt`. Negative for a term that grows."""
    amplitude: Array
    phase: Array
    """In radians."""
    frequency_error: Array
    """This and the next three are standard errors, for white noise and a refined fit."""
    damping_error: Array
    amplitude_error: Array
    phase_error: Array
    singular_values: Array
    """The leading ones of the signal's Hankel matrix, or of its tensor's first unfolding."""
    residual: float
    """The norm of the residual relative to the signal's, over the observed samples."""
    rms: float
    """The root mean square of the residual, in the signal's units."""
    converged: bool
    """False if the refinement ran out of iterations."""
    dt: float
    real: bool
    """Whether the signal, and so each prediction, is real."""
    _poles: np.ndarray
    _anchors: np.ndarray
    _anchored: np.ndarray
    """The terms' values at the samples `_anchors`, which lie where each term is largest."""

    @property
    def rank(self) -> int:
        """The number of poles."""
        return len(self._poles)

    def predict(self, indices: Any) -> Array:
        """The model at these sample numbers, in gaps or beyond the ends too.

        The result has the shape of `indices`, followed by that of the channels.
        """
        if arrays.is_boolean(indices):
            raise HankelTypeError(
                "indices are sample numbers, not booleans. For a mask, pass np.flatnonzero(mask)."
            )
        given = arrays.as_array(indices, "indices")
        arrays.warn_if_gradient_is_lost(given, "predict")
        given = arrays.on_host(given)
        arrays.check_finite(given, "indices")
        if arrays.is_complex(given):
            raise HankelValueError("indices must be real sample numbers, not complex.")
        k, channels = given.reshape(-1, 1), self._anchored.shape[1:]
        weights = self._anchored.reshape(self.rank, math.prod(channels))
        values: np.ndarray = np.empty((len(k), weights.shape[1]), complex)
        with np.errstate(all="ignore"):
            for rows in blocks(len(k), self.rank):
                values[rows] = np.exp((k[rows] - self._anchors) * np.log(self._poles)) @ weights
        values = (values.real.copy() if self.real else values).reshape(given.shape + channels)
        return arrays.check_no_overflow(arrays.like(values, self.poles), "A growing term")

    def to_cp(self, shape: Sequence[int], real: bool = False) -> CPTensor:
        """The model's Hankel tensor of this shape, as a complex TensorLy CP tensor.

        If the signal has channels, the last mode runs over them and its size is their number.
        """
        if real and not self.real:
            raise HankelValueError("A complex signal has no real CP tensor. Pass real=False.")
        sizes, weights, extra = list(Layout.parse(shape).shape), self._anchored, []
        if weights.ndim > 1:
            count = math.prod(weights.shape[1:])
            if len(sizes) < 2 or sizes.pop() != count:
                raise HankelValueError(
                    f"shape must end with the number of channels, {count}, but is {shape}."
                )
            weights, extra = np.ones(self.rank), [weights.reshape(self.rank, count).T.copy()]
        growing = self._anchors > 0
        bases = np.where(growing, 1 / self._poles, self._poles)
        factors = [
            np.where(growing, f[::-1], f) for f in (vandermonde_factor(bases, n) for n in sizes)
        ]
        with np.errstate(all="ignore"):
            weights = weights * np.exp(
                (growing * (span(sizes) - 1) - self._anchors) * np.log(self._poles)
            )
        factors += extra
        if real:
            rows = [
                factors[0].T * np.exp(1j * np.angle(weights))[:, None],
                *(f.T for f in factors[1:]),
            ]
            shares, rows = real_terms(self._poles, rows, len(rows))
            upper = np.repeat(weights[self._poles.imag > 0], len(rows))
            weights = shares * abs(np.append(weights[self._poles.imag == 0], upper))
            factors = [row.T for row in rows]
        weights, *factors = (arrays.like(x, self.poles) for x in (weights, *factors))
        return cp_tensor(arrays.check_no_overflow(weights, "A growing term"), factors)

    def __repr__(self) -> str:
        columns = {}
        for name in ("frequency", "damping", "amplitude", "phase"):
            pair = (arrays.to_numpy(getattr(self, field)) for field in (name, f"{name}_error"))
            columns[name] = [f"{np.ravel(v)[0]:.6g} ± {np.ravel(e)[0]:.1e}" for v, e in zip(*pair)]
        note = "; amplitude and phase are the first channel's" * (self._anchored.ndim > 1)
        return table(
            f"ExponentialFit(rank={self.rank}, dt={self.dt:.6g}, rms={self.rms:.4g}){note}", columns
        )
