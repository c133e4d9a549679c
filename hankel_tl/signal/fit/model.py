"""The functions that a fit adds up: exponentials, known lines and a polynomial."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from hankel_tl.decomposition.pencil import conjugate_partners

_FASTEST = 46.0
"""A term with this rate is a spike in the first or the last sample."""
_RUN = 64


@dataclass(frozen=True, eq=False)
class Model:
    """Each term is `exp(rate * k)`, scaled to a peak of 1 over `length` samples.

    In a real signal an oscillating term stands for a conjugate pair of poles, and has two columns,
    its cosine and its sine. The columns are: every term, the sines, the trend, and then the
    derivatives of the free terms' columns with respect to their rates.
    """

    length: int
    real: bool
    constraint: str | None
    trend_size: int
    known: np.ndarray
    free: np.ndarray

    def with_rates(self, rates: np.ndarray) -> Model:
        return replace(self, free=np.asarray(rates, complex))

    def with_poles(self, poles: np.ndarray) -> Model:
        """The nearest terms that the constraint allows. Those that would coincide are left out."""
        with np.errstate(divide="ignore"):
            growth, angles = np.log(abs(poles)).clip(-_FASTEST, _FASTEST), np.angle(poles)
        on_axis = np.full(len(poles), self.constraint == "real")
        if self.real:
            partners, places = conjugate_partners(poles), np.arange(len(poles))
            on_axis, once = on_axis | (partners == places), partners >= places
            growth, angles, on_axis = growth[once], abs(angles[once]), on_axis[once]
        angles = np.where(on_axis, np.pi * (abs(angles) > np.pi / 2), angles)
        rates = np.unique(self._allowed(growth) + 1j * angles)
        return self.with_rates(rates[self.is_new(rates)])

    def is_new(self, rates: np.ndarray) -> np.ndarray:
        taken = np.append(self.rates, [0] * (self.trend_size > 0))
        return (abs(rates[:, None] - taken) > 1e-9 / self.length).all(axis=1)

    def moved(self, step: np.ndarray) -> Model:
        """After a change in the `parameters`."""
        terms, directions = self.parameters
        rates = self.free.copy()
        np.add.at(rates, terms, step * directions)
        angles = rates.imag
        angles = np.where(abs(angles) > np.pi, angles - np.copysign(2 * np.pi, angles), angles)
        angles = np.where(self.paired[: len(rates)], abs(angles).clip(1e-15, np.pi - 1e-15), angles)
        return self.with_rates(self._allowed(rates.real) + 1j * angles)

    def _allowed(self, growth: np.ndarray) -> np.ndarray:
        if self.constraint == "undamped":
            return np.zeros(len(growth))
        return growth.clip(-_FASTEST, 0 if self.constraint == "stable" else _FASTEST)

    @cached_property
    def rates(self) -> np.ndarray:
        return np.append(self.free, self.known)

    @cached_property
    def paired(self) -> np.ndarray:
        return self.real & (self.rates.imag % np.pi != 0)

    @cached_property
    def anchors(self) -> np.ndarray:
        """The sample at which each term peaks."""
        return (self.rates.real > 0) * (self.length - 1)

    @cached_property
    def owners(self) -> np.ndarray:
        """The term of each column before the trend."""
        return np.append(np.arange(len(self.rates)), np.flatnonzero(self.paired))

    @cached_property
    def moving(self) -> np.ndarray:
        """The columns that have derivatives."""
        return np.flatnonzero(self.owners < len(self.free))

    @property
    def rank(self) -> int:
        return len(self.moving)

    @property
    def size(self) -> int:
        """The number of coefficients for each channel."""
        return len(self.owners) + self.trend_size

    @cached_property
    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """For each real parameter, its term, and whether it moves the rate by 1 or by i."""
        terms = np.arange(len(self.free))
        decays = terms[: 0 if self.constraint == "undamped" else None]
        turns = terms[self.paired[terms] | (not self.real and self.constraint != "real")]
        return np.append(decays, turns), np.repeat([1, 1j], [len(decays), len(turns)])

    @property
    def widths(self) -> np.ndarray:
        """The change in each free rate that makes it a different term."""
        return 0.7 * abs(self.free.real) + 3 / self.length

    def amplitudes(self, coefficients: np.ndarray) -> np.ndarray:
        """One complex number for each term, from the columns' coefficients along the last axis."""
        result = coefficients[..., : len(self.rates)].astype(complex)
        result[..., self.paired] -= 1j * coefficients[..., len(self.rates) : len(self.owners)]
        return result

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivative columns' coefficients for a unit change in each parameter."""
        terms, directions = self.parameters
        change = self.amplitudes(coefficients)[..., None, terms] * directions
        change = change * (self.owners[self.moving, None] == terms)
        if not self.real:
            return change
        return np.where(self.moving[:, None] < len(self.rates), change.real, -change.imag)

    def table(self, rows: slice, derivatives: bool = True) -> np.ndarray:
        """The columns at these samples, one to a row."""
        count, k = rows.stop - rows.start, np.arange(rows.start, rows.stop)
        if count <= 2 * _RUN:
            return self.table_at(k, derivatives)
        # Each term is built outwards from its larger end, as a product of two short tables.
        growing = self.anchors > 0
        signs = np.where(growing, -1, 1)[:, None]
        starts = np.where(growing, k[-1], k[0])[:, None] + signs * np.arange(0, count, _RUN)
        runs = _flushed(np.exp(self.rates[:, None] * signs * np.arange(_RUN)))
        waves = _flushed(self._waves(starts))[:, :, None] * runs[:, None]
        waves = waves.reshape(len(signs), starts.shape[1] * _RUN)[:, :count]
        for term in np.flatnonzero(growing):
            waves[term] = waves[term, ::-1]
        return self._columns(waves, k, derivatives)

    def table_at(self, k: np.ndarray, derivatives: bool = True) -> np.ndarray:
        return self._columns(self._waves(k), k, derivatives)

    def _waves(self, k: np.ndarray) -> np.ndarray:
        rates = self.rates[:, None]
        return np.exp(rates.real * (k - self.anchors[:, None]) + 1j * (rates.imag * k))

    def _columns(self, waves: np.ndarray, k: np.ndarray, derivatives: bool) -> np.ndarray:
        terms, size = len(self.rates), self.size
        table = np.empty((size + self.rank * derivatives, len(k)), float if self.real else complex)
        table[:terms] = waves.real if self.real else waves
        table[terms : len(self.owners)] = waves.imag[self.paired]
        if self.trend_size:
            table[len(self.owners) : size] = trend_table(k, self.length, self.trend_size)
        if derivatives:
            distances = k - self.anchors[self.owners[self.moving], None].astype(float)
            np.multiply(table[self.moving], distances, out=table[size:])
        return table


def trend_table(k: np.ndarray, length: int, size: int) -> np.ndarray:
    """Legendre's polynomials over the record, which are far from dependent at any degree."""
    return legvander(2 * k / max(length - 1, 1) - 1, size - 1).T


def _flushed(values: np.ndarray) -> np.ndarray:
    """Products of tiny numbers would be subnormal, and those are very slow."""
    return np.where(abs(values) < 1e-60, 0, values)
