"""The real roots of a polynomial with integer coefficients, by Descartes' rule of signs."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np

_CLUSTER = Fraction(1, 2**100)
"""Roots that agree to this share count as one repeated root."""


class Root(NamedTuple):
    """An interval that holds one root. Coefficients are by ascending power."""

    coefficients: np.ndarray
    low: Fraction
    high: Fraction
    sign_after_low: int
    """0 if the interval cannot be narrowed."""

    def halved(self) -> Root:
        middle = _middle(self.low, self.high)
        if not (value := _numerator(self.coefficients, middle)):
            return Root(self.coefficients, middle, middle, 0)
        if (value > 0) == (self.sign_after_low > 0):
            return self._replace(low=middle)
        return self._replace(high=middle)


def evaluate(coefficients: np.ndarray, t: Fraction) -> Fraction:
    """The value at a t whose denominator is a power of two."""
    return Fraction(_numerator(coefficients, t), t.denominator ** (len(coefficients) - 1))


def _numerator(coefficients: np.ndarray, t: Fraction) -> int:
    value, above, bits = 0, t.numerator, t.denominator.bit_length() - 1
    for done, coefficient in enumerate(coefficients[::-1].tolist()):
        value = value * above + (coefficient << bits * done)
    return value


def roots_up_to_one(coefficients: np.ndarray) -> Iterator[Root]:
    """The roots from -1 to 1. For the zero polynomial, only these two and 0."""
    for t in map(Fraction, (-1, 0, 1)):
        if not _numerator(coefficients, t):
            yield Root(coefficients, t, t, 0)
    if len(used := np.flatnonzero(coefficients)) < 2:
        return
    low, high = _below_every_root(coefficients[used[0] :]), Fraction(1)
    pending = [(-high, -low), (low, high)]
    while pending:
        low, high = pending.pop()
        signs = [c > 0 for c in _on_half_line(coefficients, low, high) if c]
        changes = sum(a != b for a, b in pairwise(signs))
        if changes == 1:
            yield Root(coefficients, low, high, 1 if signs[0] else -1)
        elif changes and high - low < _CLUSTER * abs(low):
            yield Root(coefficients, low, high, 0)
        elif changes:
            middle = _middle(low, high)
            pending += [(low, middle), (middle, high)]
            if not _numerator(coefficients, middle):
                yield Root(coefficients, middle, middle, 0)


def _below_every_root(coefficients: np.ndarray) -> Fraction:
    """Fujiwara's bound, lowered to a power of two."""
    first, *rest = (abs(c).bit_length() for c in coefficients)
    octaves = max((bits - first) // j + 3 for j, bits in enumerate(rest, 1) if bits)
    return Fraction(1, 2 ** max(octaves, 1))


def _middle(low: Fraction, high: Fraction) -> Fraction:
    """Wide intervals are halved on a logarithmic scale. None holds zero."""
    near, far = sorted((low, high), key=abs)
    octaves = int(far / near).bit_length() - 1
    return near * 2 ** (octaves // 2) if octaves > 1 else (low + high) / 2


def _on_half_line(coefficients: np.ndarray, low: Fraction, high: Fraction) -> np.ndarray:
    """The polynomial whose positive roots x are the given one's at `(low + high x) / (1 + x)`."""
    below = max(low.denominator, high.denominator)
    start, width = int(low * below), int((high - low) * below)
    shifted = np.zeros(len(coefficients), object)
    for done, coefficient in enumerate(coefficients[::-1]):
        shifted[1 : done + 1] = shifted[1 : done + 1] * start + shifted[:done] * width
        shifted[0] = shifted[0] * start + (coefficient << (below.bit_length() - 1) * done)
    for end in range(len(shifted), 1, -1):
        shifted[:end] = np.cumsum(shifted[:end])
    return shifted
