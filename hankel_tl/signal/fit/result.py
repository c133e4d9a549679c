"""A fitted sum of exponentials."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from tensorly.cp_tensor import CPTensor

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import Layout
from hankel_tl.decomposition.cp.model import real_terms
from hankel_tl.decomposition.vandermonde.pencil import conjugate_partners
from hankel_tl.errors import HankelValueError, warn
from hankel_tl.hints import ArrayLike, Selection
from hankel_tl.linalg.projection import blocks
from hankel_tl.printing import table
from hankel_tl.signal.fit.exponentials import (
    Exponentials,
    as_cp,
    as_prediction,
    chosen_terms,
    sample_numbers,
    shown,
)
from hankel_tl.signal.fit.model import trend_table
from hankel_tl.signal.fit.uncertainty import Uncertainty

# A prediction warns if a term grows by this factor, and by this many times the noise, while its
# size is uncertain by this share.
_NOTABLE_GROWTH, _VISIBLE, _DOUBTFUL_SHARE = 1.5, 3, 0.1


class Span(NamedTuple):
    """The samples that were fitted."""

    first: int
    length: int
    axis: int


_STEEPNESS, _CLEAN = 2, 0.005
"""A prediction may move by the data's range, plus twice what a line through that range would add.
A fit that leaves under this share of the range is trusted further. See benchmarks/forecasts.py."""
_RANGE_SAMPLES = 500


@dataclass(frozen=True, eq=False)
class ExponentialFit:
    """The model `signal[k] = sum(coefficients * poles**k)`.

    With `t = k * dt`, each term is `amplitude * exp(-damping t + i (2 pi frequency t + phase))`.
    In a real signal, a conjugate pair adds up to a cosine of twice that amplitude. The terms
    include the lines of `known_frequencies`. A `trend` is added to them.
    """

    poles: Array
    """Complex, of shape (poles,), by ascending size of frequency."""
    coefficients: Array
    """Complex, of shape (poles, *channels). They refer to sample 0, and may underflow there."""
    frequency: Array
    """In cycles for each unit of `dt`."""
    damping: Array
    """For each unit of `dt`. Negative for a term that grows."""
    amplitude: Array
    phase: Array
    """In radians."""
    frequency_error: Array
    """This and the next three are standard errors, in the noise that the residual shows."""
    damping_error: Array
    amplitude_error: Array
    phase_error: Array
    singular_values: Array
    """The leading ones of the signal's Hankel matrix, less any trend and known lines."""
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
    trend: Array = None
    """The coefficients of 1, t, t², ..., of shape (degree + 1, *channels). Empty with no trend."""
    trend_error: Array = None
    _span: Span | None = None
    _legendre: np.ndarray | None = None
    _known: int = 0
    _uncertainty: Uncertainty | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        none = state["amplitude"][:0]  # the first release had no trends
        vars(self).update({"trend": none, "trend_error": none} | state)

    @property
    def rank(self) -> int:
        """The number of free poles, which leaves out those of `known_frequencies`."""
        return len(self._poles) - self._known

    def predict(
        self, indices: ArrayLike, terms: Selection | str | Sequence[Selection | str] | None = None
    ) -> Array:
        """The model at these sample numbers, in gaps or beyond the ends too.

        Parameters
        ----------
        indices : array of sample numbers
            They count from the first sample, and need not be whole.
        terms : optional
            Keep only some: positions in `poles` or a mask over them, and "trend". In a real
            signal, each pole brings its conjugate with it.

        Returns
        -------
        array of shape (*indices.shape, *channels)

        Examples
        --------
        >>> import numpy as np, hankel_tl as htl
        >>> fit = htl.fit_exponentials(1 + 2.0 ** np.arange(8), 1, trend=0)
        >>> fit.predict([8, 9]).round(6), fit.predict([8, 9], terms="trend").round(6)
        (array([257., 513.]), array([1., 1.]))
        """
        given, (chosen, with_trend) = (
            sample_numbers(indices),
            chosen_terms(terms, self._poles.shape),
        )
        self._require_terms()
        if self.real:
            chosen[conjugate_partners(self._poles)[chosen]] = True
        k, channels = given.ravel(), self._anchored.shape[1:]
        values = self._values(k, chosen, with_trend).reshape(given.shape + channels)
        result = as_prediction(values, self.real, self.poles)
        if len(k) and self._span is not None and chosen.any():
            doubt = self._doubtful_growth(self._span, k.min(), k.max(), chosen)
            if doubt := doubt or self._runaway(self._span, k, chosen):
                warn(doubt)
        return result

    @property
    def _exponentials(self) -> Exponentials:
        shape = len(self._poles), math.prod(self._anchored.shape[1:])
        rates = np.log(self._poles)[:, None]
        return Exponentials(rates, self._anchors[:, None], self._anchored.reshape(shape))

    def _values(self, k: np.ndarray, chosen: np.ndarray, with_trend: bool) -> np.ndarray:
        """Evaluate the chosen terms, with the shape (samples, channels)."""
        terms = Exponentials(*(field[chosen] for field in self._exponentials))
        values: np.ndarray = np.empty((len(k), terms.anchored.shape[1]), complex)
        with np.errstate(all="ignore"):
            for rows in blocks(len(k), len(terms.rates)):
                values[rows] = terms.on_grid([k[rows]]).T
            if with_trend and len(self.trend) and self._span:
                first, length, _ = self._span
                values += trend_table(k - first, length, len(self.trend)).T @ self._legendre
        return values.real if self.real else values

    def prediction_error(self, indices: ArrayLike) -> Array:
        """The standard error of `predict(indices)`, in the same shape.

        It is that of the fitted curve, if the model is right. A new sample has its own noise as
        well, of about `rms`.

        Parameters
        ----------
        indices : array of sample numbers
            They count from the first sample, and need not be whole.

        Returns
        -------
        array of shape (*indices.shape, *channels)

        Examples
        --------
        >>> import numpy as np, hankel_tl as htl
        >>> fit = htl.fit_exponentials(1 + 2.0 ** np.arange(8), 1, trend=0)
        >>> bool(fit.prediction_error(9) < 1e-6)
        True
        """
        given, uncertainty = sample_numbers(indices), self._uncertainty
        self._require_terms()
        if uncertainty is None or self._span is None:
            raise HankelValueError(
                "This fit was stored by version 0.1, without its covariance. Fit the signal again."
            )
        k, channels = given.ravel() - self._span.first, self._anchored.shape[1:]
        errors = np.empty((len(k), math.prod(channels)))
        with np.errstate(all="ignore"):
            for rows in blocks(len(k), len(self._poles)):
                columns = uncertainty.model.table_at(k[rows]).T
                errors[rows] = uncertainty.of_sums(columns)
                if not self.real:
                    errors[rows] = np.hypot(errors[rows], uncertainty.of_sums(-1j * columns))
        return arrays.like(errors.reshape(given.shape + channels), self.poles)

    def _require_terms(self) -> None:
        if math.isnan(self.rms):
            raise HankelValueError("This channel could not be fitted. Check .converged first.")

    def _doubtful_growth(
        self, span: Span, lowest: float, highest: float, chosen: np.ndarray
    ) -> str | None:
        first, length, _ = span
        growth = np.log(abs(self._poles))
        index = np.where(growth > 0, highest, lowest)
        beyond = np.where(growth > 0, highest - (first + length - 1), first - lowest).clip(0)
        peaks = abs(self._anchored).reshape(len(growth), -1).max(axis=1)
        peaks = 2 * peaks if self.real else peaks  # as for a pair
        with np.errstate(all="ignore"):
            factors = np.exp(abs(growth) * beyond)
            uncertain = arrays.on_host(self.damping_error) * self.dt * beyond > _DOUBTFUL_SHARE
            visible = peaks * (factors - 1) > _VISIBLE * self.rms
            wild = chosen & (factors > _NOTABLE_GROWTH) & uncertain & visible
        if not wild.any():
            return None
        term = int(np.argmax(np.where(wild, factors * peaks, 0)))
        return (
            f"At sample {index[term]:g} the prediction rests on term {term}, which is growing "
            f"to {factors[term]:.3g} times its largest size in the data, at a rate that the "
            'data barely support. See prediction_error, or fit with constraint="stable".'
        )

    def _runaway(self, span: Span, k: np.ndarray, chosen: np.ndarray) -> str | None:
        """A rate can be well measured and still not last, unless the model leaves little over."""
        last = span.first + span.length - 1
        if k.max() <= last or not (abs(self._poles[chosen]) > 1).any():
            return None
        places = np.linspace(span.first, last, min(span.length, _RANGE_SAMPLES))
        past = self._values(places, np.ones_like(chosen), True)
        reach = 2 * abs(past - past.mean(axis=0)).max()
        change = abs(
            self._values(k[k > last], chosen, False) - self._values(places[-1:], chosen, False)
        )
        allowed = reach * (1 + _STEEPNESS * (k.max() - last) / span.length)
        if self.rms < _CLEAN * reach or change.max() <= allowed:
            return None
        return (
            f"Growing terms carry the prediction {change.max() / reach:.2g} times the data's range "
            'past its end. Unless the data grow so, fit with constraint="stable", or call '
            "hankel_tl.forecast."
        )

    def to_cp(self, shape: Sequence[int], real: bool = False) -> CPTensor:
        """The model's Hankel tensor of this shape, as a TensorLy CP tensor.

        Parameters
        ----------
        shape : sequence of int
            If the signal has channels, the last mode runs over them and its size is their number.
        real : bool
            For a real signal, give real factors. A sinusoid then takes one term for each mode.

        Returns
        -------
        CPTensor
            For each mode a factor of shape (size, terms). They are complex unless `real`.

        Examples
        --------
        >>> import numpy as np, hankel_tl as htl
        >>> fit = htl.fit_exponentials(1 + 2.0 ** np.arange(8), 1, trend=0)
        >>> fit.to_cp((3, 4, 5), real=True).rank
        2
        """
        self._require_terms()
        if real and not self.real:
            raise HankelValueError("A complex signal has no real CP tensor. Pass real=False.")
        if len(self.trend) > 1:
            raise HankelValueError(
                "A sloping trend is no sum of exponentials, so it has no CP form here. Fit with "
                "trend=0, or call cp_decomposition on the HankelTensor of predict's values."
            )
        terms, poles = self._exponentials, self._poles
        if len(self.trend):  # a constant is one more term, with the pole 1
            constant = (
                np.zeros((1, 1)),
                np.zeros((1, 1)),
                arrays.to_numpy(self.trend).reshape(1, -1),
            )
            terms, poles = Exponentials(*map(np.vstack, zip(terms, constant))), np.append(poles, 1)
        owners = [0] * len(Layout.parse(shape).shape)
        weights, factors = terms.cp_factors(shape, owners, self._anchored.ndim > 1)
        if real:
            rows = [
                factors[0].T * np.exp(1j * np.angle(weights))[:, None],
                *(f.T for f in factors[1:]),
            ]
            shares, rows = real_terms(poles, rows, len(rows))
            upper = np.repeat(weights[poles.imag > 0], len(rows))
            weights = shares * abs(np.append(weights[poles.imag == 0], upper))
            factors = [row.T for row in rows]
        return as_cp(weights, factors, self.poles)

    def __repr__(self) -> str:
        title = f"ExponentialFit(rank={self.rank}, dt={self.dt:.6g}, rms={self.rms:.4g})"
        if math.isnan(self.rms):
            return f"{title}: this channel could not be fitted"
        if self._anchored.ndim > 1:
            title += "; amplitude and phase are the first channel's"
        partners = conjugate_partners(self._poles) if self.real else np.arange(len(self._poles))
        rows = np.flatnonzero(partners >= np.arange(len(partners)))
        pairs = partners[rows] != rows
        columns = {"terms": [f"{i}, {partners[i]}" if p else str(i) for i, p in zip(rows, pairs)]}
        for name in ("frequency", "damping", "amplitude", "phase"):
            has_partner = partners != np.arange(len(partners))
            cells = shown(self, name, factors=1 + has_partner if name == "amplitude" else 1)
            columns[name] = [cells[row] for row in rows]
        if not len(self.trend):
            return table(title, columns)
        trend = shown(self, "trend")
        powers = ["", " t", *(f" t^{degree}" for degree in range(2, len(self.trend)))]
        polynomial = " + ".join(f"({value}){power}" for value, power in zip(trend, powers))
        return f"{table(title, columns)}\ntrend: {polynomial}"
