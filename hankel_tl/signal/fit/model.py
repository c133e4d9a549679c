"""The functions that a fit adds up: exponentials, known lines and a polynomial."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from hankel_tl.moved import former_classes

__getattr__ = former_classes(__name__)

FASTEST = 46.0
"""A term with this rate changes by 1e20 in a step: it is a spike in the first or last sample."""

# In line widths: two poles this close have merged, and are put this far from their middle.
_MERGED, _SPLIT = 0.4, 0.3

_SCALE_RATIO = 3.5
"""Between neighbouring decays. A term halfway between two loses a tenth of its energy."""
_SLOWEST, _QUICKEST = 5, 2
"""The decays run from this many e-foldings in the record, to this many in one sample."""

_RUN = 32
"""Long tables are products of this many consecutive powers with every so-many-th power."""
_DIRECT_UP_TO = 1000
"""For so few entries, exponentials cost less than setting up those products."""

_FLUSHED = 1e-60
"""A product of four such numbers, as in a Gram matrix of the table, is still normal."""

_STRUCTURE = ("paired", "owners", "moving", "parameters", "_slope_pattern")
"""The cached properties that a small change in the rates leaves as they are."""


@dataclass(frozen=True, eq=False)
class ExponentialModel:
    """Each term is `exp(rate * k)`, scaled to a peak of 1 over `length` samples.

    In a real signal an oscillating term stands for a conjugate pair of poles, and has two columns,
    its cosine and its sine. The columns are: every term, the sines, the trend, and then the
    derivatives of the free terms' columns with respect to their rates.

    `free` may have a leading axis, for a batch of models in which the same terms are pairs.
    """

    length: int
    real: bool
    constraint: str | None
    trend_size: int
    known: np.ndarray
    free: np.ndarray

    def with_rates(self, rates: np.ndarray) -> ExponentialModel:
        return replace(self, free=np.asarray(rates, complex))

    def with_similar_rates(self, rates: np.ndarray) -> ExponentialModel:
        """Replace the rates quickly, where the same ones are still pairs."""
        model = ExponentialModel(
            self.length, self.real, self.constraint, self.trend_size, self.known, rates
        )
        vars(model).update({name: getattr(self, name) for name in _STRUCTURE})
        return model

    def with_poles(self, poles: np.ndarray) -> ExponentialModel:
        """The nearest terms that the constraint allows. Those that would coincide are left out."""
        rates = np.unique(next(self.grouped_rates(poles[None]))[1])
        return self.with_rates(rates[self.is_new(rates)])

    def grouped_rates(self, poles: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows of `poles` that have equally many pairs, and their nearest allowed rates.

        The pairs come first. Poles that the constraint makes equal are both kept.
        """
        with np.errstate(divide="ignore"):
            growth, angles = self.allowed(np.log(abs(poles))), np.angle(poles)
        if self.constraint == "real":  # a pair must not become one pole twice
            apart = _SPLIT * line_widths(growth, self.length) * np.sign(poles.imag)
            growth, angles = growth + (apart if self.real else 0), nearest_axis(angles)
        if not self.real or self.constraint == "real":
            yield np.arange(len(poles)), growth + 1j * angles
            return
        rates = growth + 1j * np.where(poles.imag == 0, nearest_axis(angles), angles)
        rates = np.take_along_axis(rates, np.argsort(-np.sign(poles.imag), axis=1), axis=1)
        pairs = np.count_nonzero(poles.imag > 0, axis=1)
        for count in np.unique(pairs):
            own = np.flatnonzero(pairs == count)
            free = rates[own, : poles.shape[1] - count]
            free.imag[:, :count] = free.imag[:, :count].clip(1e-15, np.pi - 1e-15)
            yield own, free

    def split_or_joined(self, distance: float = _SPLIT) -> tuple[np.ndarray, np.ndarray]:
        """The models in which two poles have merged, and their poles with those two turned.

        Two real poles cannot pass through each other to become a pair, nor the other way. The
        new poles lie `distance` line widths from their middle.
        """
        poles = self.free_poles
        if not self.real or self.rank < 2 or self.constraint in ("real", "undamped"):
            return np.zeros(0, int), poles[:0]
        growth, is_real = np.log(abs(poles)), poles.imag == 0
        distances, widths = self._distances()
        rows = np.flatnonzero(distances.min(axis=(1, 2)) < _MERGED)
        first, second = _closest(distances[rows])
        apart, middle = np.minimum(distance * widths[rows, first], 1), growth[rows, first]
        if self.constraint == "stable":  # both must stay within the bound
            middle = np.minimum(middle, np.where(is_real[rows, first], 0, -apart))
        apart = apart * np.where(is_real[rows, first], 1j, 1)
        centre = np.copysign(np.exp(middle), poles[rows, first].real)
        poles[rows, first], poles[rows, second] = centre * np.exp(apart), centre * np.exp(-apart)
        return rows, poles[rows]

    def held_apart(self, distance: float) -> tuple[np.ndarray, np.ndarray]:
        """The models in which two poles have merged, and their poles with those two moved apart.

        They end `distance` line widths from their middle, on the line through them. So a pair stays
        one, and real poles stay real.
        """
        poles, (distances, widths) = self.free_poles, self._distances()
        rows = np.flatnonzero(distances.min(axis=(1, 2)) < 2 * distance)
        first, second = _closest(distances[rows])
        gap = np.log(poles[rows, first] / poles[rows, second])
        direction = np.where(gap == 0, 1, np.sign(gap))
        stretch = np.exp(direction * distance * widths[rows, first] - gap / 2)
        is_pair = self.real & (poles[rows, first].imag != 0)
        poles[rows, first] *= stretch
        poles[rows, second] /= stretch
        poles[rows[is_pair], second[is_pair]] = poles[rows[is_pair], first[is_pair]].conj()
        return rows, poles[rows]

    def _distances(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances between poles that can merge, in line widths, and those widths.

        In a real signal, those are two real poles or a conjugate pair. Others count as infinite.
        """
        poles = self.free_poles
        widths, is_real = line_widths(np.log(abs(poles)), self.length), poles.imag == 0
        distances = abs(np.log(poles[:, :, None] / poles[:, None])) / widths[..., None]
        are_twins = is_real[:, :, None] & is_real[:, None]
        are_twins |= poles[:, :, None] == poles[:, None].conj()
        can_merge = (are_twins | (not self.real)) & ~np.eye(self.rank, dtype=bool)
        return np.where(can_merge, distances, np.inf), widths

    def is_new(self, rates: np.ndarray) -> np.ndarray:
        """Whether each differs from every term here by more than rounding, over the record."""
        least = 1e-9 / self.length
        is_new = (abs(rates[..., None] - self.rates[..., None, :]) > least).all(axis=-1)
        return is_new & (abs(rates) > least) if self.trend_size else is_new

    def moved(self, step: np.ndarray) -> ExponentialModel:
        """Return the model after this change in its `parameters`."""
        terms, directions = self.parameters
        growth, angles = self.free.real.copy(), self.free.imag.copy()
        growth[..., terms[directions == 1]] += step[..., directions == 1]
        angles[..., terms[directions != 1]] += step[..., directions != 1]
        angles = np.where(abs(angles) > np.pi, angles - np.copysign(2 * np.pi, angles), angles)
        if self.real:  # a pair must stay off the real axis, to remain a pair
            inside = abs(angles).clip(1e-15, np.pi - 1e-15)
            angles = np.where(self.paired[: angles.shape[-1]], inside, angles)
        return self.with_similar_rates(self.allowed(growth) + 1j * angles)

    def allowed(self, growth: np.ndarray) -> np.ndarray:
        """The nearest rates of growth that the constraint allows."""
        if self.constraint == "undamped":
            return np.zeros(growth.shape)
        return growth.clip(-FASTEST, 0 if self.constraint == "stable" else FASTEST)

    @cached_property
    def rates(self) -> np.ndarray:
        """The free ones, and then the known ones."""
        if not len(self.known):
            return self.free
        known = np.broadcast_to(self.known, (*self.free.shape[:-1], len(self.known)))
        return np.concatenate([self.free, known], axis=-1)

    @property
    def free_poles(self) -> np.ndarray:
        """The poles of the moving columns, conjugates last, with the shape (models, rank)."""
        rates = np.atleast_2d(self.free)
        poles = poles_from(rates)
        return np.concatenate([poles, poles[:, self.paired[: rates.shape[1]]].conj()], axis=1)

    @cached_property
    def paired(self) -> np.ndarray:
        return self.real & (np.atleast_2d(self.rates)[0].imag % np.pi != 0)

    @property
    def anchors(self) -> np.ndarray:
        """The sample at which each term peaks."""
        return np.where(self.rates.real > 0, self.length - 1, 0)

    @cached_property
    def owners(self) -> np.ndarray:
        """The term of each column before the trend."""
        return np.append(np.arange(len(self.paired)), np.flatnonzero(self.paired))

    @cached_property
    def moving(self) -> np.ndarray:
        """The columns that have derivatives."""
        return np.flatnonzero(self.owners < self.free.shape[-1])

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
        terms = np.arange(self.free.shape[-1])
        decays = terms[:0] if self.constraint == "undamped" else terms
        turns = terms[self.paired[terms] | (not self.real and self.constraint != "real")]
        return np.append(decays, turns), np.repeat([1, 1j], [len(decays), len(turns)])

    @property
    def rate_freedom(self) -> float:
        """The degrees of freedom in the rates, counted in samples. A complex sample has two."""
        return len(self.parameters[0]) / (1 if self.real else 2)

    @property
    def widths(self) -> np.ndarray:
        """The change in each free rate that makes it a different term."""
        return line_widths(self.free.real, self.length)

    def amplitudes(self, coefficients: np.ndarray) -> np.ndarray:
        """One complex number for each term, from the columns' coefficients along the last axis."""
        count = len(self.paired)
        result = coefficients[..., :count].astype(complex)
        if self.real:
            result[..., self.paired] -= 1j * coefficients[..., count : len(self.owners)]
        return result

    @cached_property
    def _slope_pattern(self) -> np.ndarray:
        """What a term's amplitude is multiplied by, for each derivative column and parameter."""
        terms, directions = self.parameters
        is_sine = self.moving[:, None] >= len(self.paired)
        own = self.owners[self.moving, None] == terms
        return np.where(own, np.where(is_sine, 1j * directions, directions), 0)

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivative columns' coefficients for a unit change in each parameter."""
        change = self.amplitudes(coefficients)[..., None, self.parameters[0]] * self._slope_pattern
        return change.real if self.real else change

    def table(self, rows: slice, derivatives: bool = True) -> np.ndarray:
        """The columns at these samples, one to a row."""
        k = np.arange(rows.start, rows.stop)
        if len(k) <= 2 * _RUN or len(k) * self.rates.size <= _DIRECT_UP_TO:
            return self.table_at(k, derivatives)
        # Each term is built outwards from its larger end, so that nothing overflows.
        growing = self.rates.real > 0
        signs = np.where(growing, -1, 1)[..., None]
        starts = np.where(growing, k[-1], k[0])[..., None] + signs * np.arange(0, len(k), _RUN)
        runs = _flushed(np.exp(self._exponents * signs * np.arange(_RUN)))
        waves = _flushed(self._waves(starts))[..., None] * runs[..., None, :]
        waves = waves.reshape(*growing.shape, -1)[..., : len(k)]
        if growing.any():
            waves[growing] = waves[growing][:, ::-1]
        return self._columns(waves, k, derivatives)

    def values(self, coefficients: np.ndarray, blocks: Iterator[slice]) -> np.ndarray:
        """The sums of the columns times these coefficients, a block of samples at a time."""
        tables = (self.table(rows, derivatives=False) for rows in blocks)
        return np.concatenate([coefficients @ table for table in tables], axis=2)

    def table_at(self, k: np.ndarray, derivatives: bool = True) -> np.ndarray:
        return self._columns(self._waves(k), k, derivatives)

    @property
    def _exponents(self) -> np.ndarray:
        """The rates as a column, real if they can be."""
        return (self.rates if self.rates.imag.any() else self.rates.real)[..., None]

    def _waves(self, k: np.ndarray) -> np.ndarray:
        rates = self._exponents
        growth = rates.real * (k - self.anchors[..., None])
        return np.exp(growth if rates.dtype.kind == "f" else growth + 1j * (rates.imag * k))

    def _columns(self, waves: np.ndarray, k: np.ndarray, derivatives: bool) -> np.ndarray:
        terms, size = len(self.paired), self.size
        width = size + self.rank if derivatives else size
        table = np.empty((*waves.shape[:-2], width, len(k)), float if self.real else complex)
        table[..., :terms, :] = waves.real if self.real else waves
        if len(self.owners) > terms:
            table[..., terms : len(self.owners), :] = waves.imag[..., self.paired, :]
        if self.trend_size:
            table[..., len(self.owners) : size, :] = trend_table(k, self.length, self.trend_size)
        if derivatives:
            anchors = self.anchors[..., self.owners[self.moving], None].astype(float)
            distances = k - anchors if anchors.any() else k.astype(float)
            moving = self.moving if len(self.known) else slice(self.rank)  # which saves a copy
            np.multiply(table[..., moving, :], distances, out=table[..., size:, :])
        return table


def _closest(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of the least entry in each of a stack of square matrices."""
    count, size = distances.shape[:2]
    return np.divmod(distances.reshape(count, size**2).argmin(axis=1), size)


def poles_from(rates: np.ndarray) -> np.ndarray:
    """A negative real pole comes out exactly real."""
    return np.where(rates.imag == np.pi, -np.exp(rates.real), np.exp(rates))


def line_widths(growth: np.ndarray, length: int | np.ndarray) -> np.ndarray:
    """Estimate a term's spectral half width, from its decay and from the record's length."""
    return 0.7 * abs(growth) + 3 / length


def decay_rates(length: int) -> np.ndarray:
    """The decays at which a search looks for terms that a fit lacks."""
    count = max(round(math.log(_QUICKEST * length / _SLOWEST, _SCALE_RATIO)), 0) + 1
    return np.geomspace(min(_SLOWEST / length, 1), _QUICKEST, count)


def nearest_axis(angles: np.ndarray) -> np.ndarray:
    """0 for a positive real pole, or π for a negative one."""
    return np.where(abs(angles) > np.pi / 2, np.pi, 0.0)


def trend_table(k: np.ndarray, length: int, size: int) -> np.ndarray:
    """Legendre's polynomials over the record, which are far from dependent at any degree."""
    if size <= 1:  # the usual case, in a tenth of the time
        return np.ones((size, len(k)))
    return legvander(2 * k / max(length - 1, 1) - 1, size - 1).T


def _flushed(values: np.ndarray) -> np.ndarray:
    """Products of tiny numbers would be subnormal, and those are very slow."""
    return np.where(abs(values) < _FLUSHED, 0, values)
