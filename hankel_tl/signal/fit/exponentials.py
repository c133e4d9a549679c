"""Fitted terms as every kind of result holds them: their values, their CP form and their table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from tensorly.cp_tensor import CPTensor

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import Layout
from hankel_tl.decomposition.vandermonde.result import cp_tensor
from hankel_tl.errors import HankelTypeError, HankelValueError, as_selection
from hankel_tl.hints import ArrayLike
from hankel_tl.printing import with_error

_TIMES = ("date", "timestamp", "timedelta", "period")


class Exponentials(NamedTuple):
    """The sum over terms of `anchored * exp(rates · (k - anchors))`, for sample numbers k.

    Each term is anchored where it is largest in the data, so that nothing overflows there.
    """

    rates: np.ndarray
    """This and the next have the shape (terms, axes)."""
    anchors: np.ndarray
    anchored: np.ndarray
    """Of shape (terms, channels)."""

    @classmethod
    def within(
        cls, lengths: Sequence[int], rates: np.ndarray, anchored: Any = None
    ) -> Exponentials:
        """Anchored in data of these lengths."""
        return cls(rates, np.where(rates.real > 0, np.subtract(lengths, 1), 0), anchored)

    def waves(self, grid: Sequence[np.ndarray]) -> list[np.ndarray]:
        """For each axis, a row for each term at these samples."""
        rates = self.rates if self.rates.imag.any() else self.rates.real  # which is quicker
        return [
            np.exp(rates[..., [axis]] * (k.ravel() - self.anchors[..., [axis]]))
            for axis, k in enumerate(grid)
        ]

    def on_grid(self, grid: Sequence[np.ndarray]) -> np.ndarray:
        """The sum, of shape (channels, *lengths). It is not finite where a term overflows."""
        with np.errstate(all="ignore"):
            return summed(self.anchored, self.waves(grid))

    def cp_factors(
        self, shape: Sequence[int], owners: Sequence[int], has_channels: bool
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Weights and factors. Modes index the axes in `owners`, and the last any channels."""
        sizes, weights, last = list(Layout.parse(shape).shape), self.anchored[:, 0], []
        if has_channels:
            weights, last = np.ones(len(weights), complex), [self.anchored.T.copy()]
            if len(sizes) < 2 or sizes.pop() != len(last[0]):
                raise HankelValueError(
                    f"shape must end with the number of channels, {len(last[0])}, but is {shape}."
                )
        axes, owners = self.rates.shape[1], owners[: len(sizes)]
        if len(owners) != len(sizes) or set(owners) != set(range(axes)):
            raise HankelValueError(
                f"Each of the {axes} fitted axes needs a mode of the shape {shape}. Say which "
                "with axes=, as for HankelTensor."
            )
        anchors, factors = self.anchors.astype(float), []
        with np.errstate(all="ignore"):
            for size, axis in zip(sizes, owners):  # each factor has a peak of 1
                rates = self.rates[:, axis]
                peaks = np.where(rates.real > 0, size - 1, 0)
                factors.append(np.exp(rates * (np.arange(size)[:, None] - peaks)))
                anchors[:, axis] -= peaks
            return weights * np.exp(-(anchors * self.rates).sum(axis=1)), factors + last


def summed(coefficients: np.ndarray, waves: list[np.ndarray]) -> np.ndarray:
    """The weighted outer products of the waves' rows, of shape (channels, *lengths)."""
    values = coefficients.mT
    for rows in waves[:-1]:
        values = values[..., None, :] * rows.T
    return values @ waves[-1]


def as_prediction(values: np.ndarray, real: bool, template: Array) -> Array:
    """Convert predicted values to the library and precision of the fit."""
    values = np.array(values.real if real else values, order="C")
    return checks.check_no_overflow(arrays.like(values, template), "A growing term")


def as_cp(weights: np.ndarray, factors: list[np.ndarray], template: Array) -> CPTensor:
    weights = checks.check_no_overflow(arrays.like(weights, template), "A growing term")
    return cp_tensor(weights, [arrays.like(factor, template) for factor in factors])


def shown(fit: Any, name: str, column: int = 0, factors: Any = 1) -> list[str]:
    """A field's values with their errors, for the first channel or for one axis."""
    values, errors = (arrays.on_host(getattr(fit, field)) for field in (name, f"{name}_error"))
    values, errors = (
        x.reshape(len(x), math.prod(x.shape[1:]))[:, column] * factors for x in (values, errors)
    )
    return list(map(with_error, values, errors))


def chosen_terms(terms: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """A mask over poles of this shape, (poles, *channels), and whether the trend is wanted."""
    if terms is None:
        return np.ones(shape, bool), True
    chosen, with_trend, parts = np.zeros(shape, bool), False, [terms]
    if isinstance(terms, list | tuple) and terms:
        is_mask = all(isinstance(term, bool | np.bool_) for term in terms)
        parts = [np.array(terms)] if is_mask else list(terms)
    for part in parts:
        if isinstance(part, str) and part == "trend":
            with_trend = True
        elif not arrays.is_boolean(part):
            chosen[as_selection(part, "terms", len(chosen))] = True
        elif tuple(part.shape) == shape:
            chosen |= arrays.to_numpy(part)
        elif tuple(part.shape) == shape[:1]:
            chosen[arrays.to_numpy(part)] = True
        else:
            raise HankelValueError(f"A mask of terms needs the shape of poles, {shape}.")
    return chosen, with_trend


def sample_numbers(indices: ArrayLike) -> np.ndarray:
    if arrays.is_boolean(indices):
        raise HankelTypeError(
            "indices are sample numbers, not booleans. For a mask, pass np.flatnonzero(mask)."
        )
    if any(word in f"{type(indices)} {getattr(indices, 'dtype', '')}".lower() for word in _TIMES):
        raise HankelTypeError(
            "indices are sample numbers, not times. The first sample is 0, and each step of the "
            "time index counts 1, so pass np.arange(n)."
        )
    given = checks.as_array(indices, "indices")
    checks.warn_if_gradient_is_lost(given, "predict")
    given = arrays.on_host(given)
    checks.check_finite(given, "indices")
    if arrays.is_complex(given):
        raise HankelValueError("indices must be real sample numbers, not complex.")
    return given
