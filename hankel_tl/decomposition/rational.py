"""Arithmetic with no rounding, on Python's integers and fractions."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from hankel_tl.errors import HankelValueError

MAX_LENGTH = 2001
"""Of a generator whose rank is found exactly. The fractions' digits grow with the length."""
_AFFORDABLE = 2e5
"""Products of long integers that take some hundredths of a second."""
_UNUSED_EACH, _UNUSED_IN_ALL = 4, 24
"""Trailing zero bits. Rounded entries seldom have so many, each or in all."""


def as_multiples(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Python integers, and a denominator over which they equal these floats."""
    ratios = [value.as_integer_ratio() for value in values.tolist()]
    denominator = max(below for _, below in ratios)
    whole = [above * (denominator // below) for above, below in ratios]
    return np.array(whole, object), denominator


def rounded(value: Fraction) -> float:
    """The nearest float, which may be infinite."""
    try:
        return float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


def is_affordable(length: int, order: int) -> bool:
    """Whether `exact_product` takes no more than hundredths of a second."""
    return length**2 * (1 + order / 8) <= _AFFORDABLE


def exact_product(h: np.ndarray, x: np.ndarray, count: int) -> np.ndarray:
    """The generator that remains when `count` modes are contracted with x, as fractions."""
    (product, denominator), (entries, below) = as_multiples(h), as_multiples(x)
    for _ in range(count):
        product = np.convolve(product, entries[::-1], "valid")
    return product * Fraction(1, denominator * below**count)


def looks_exact(h: np.ndarray, precision: Any) -> bool:
    """Whether the entries show no sign of rounding: all are integers, or leave digits unused."""
    reach, h = 2 / float(precision.eps), np.append(h.real, h.imag)
    if abs(h).max() <= reach and (h == h.round()).all():
        return True
    if abs(h).min(where=h != 0, initial=1) < reach * float(precision.tiny):
        return False
    fractions, exponents = np.frexp(np.unique(abs(h[h != 0])))
    digits = (fractions * reach).astype(np.int64)
    unused, lower = np.log2(digits & -digits), exponents.max() - exponents
    # Integers times a power of two leave the more digits unused, the smaller they are. Only those
    # digits are evidence, since any rounded entry has a few to spare by chance.
    spare = (unused - lower).min()
    return bool(
        (unused >= _UNUSED_EACH).all() or (spare >= 0 and (lower + spare).sum() >= _UNUSED_IN_ALL)
    )


class Elimination:
    """Chebyshev's algorithm: the LDL factorisation of a Hankel matrix by a three-term recurrence.

    Row k holds the moments, from the k-th on, of the k-th monic orthogonal polynomial.
    """

    def __init__(self, h: list[Any]) -> None:
        self.rows: list[list[Any]] = []
        self.shifts: list[Any] = []
        self.at_infinity: Any = 0
        self.flaw: str | None = None
        row = h
        while row and row[0] > 0:
            above = self.rows[-1] if self.rows else [h[0] ** 0] + [0] * len(h)
            self.rows.append(row)
            if len(row) == 1:
                return
            shift, ratio = row[1] / row[0] - above[1] / above[0], row[0] / above[0]
            self.shifts.append(shift)
            row = [row[i] - shift * row[i - 1] - ratio * above[i] for i in range(2, len(row))]
        if len(h) % 2 and row[-1] >= 0:
            *row, self.at_infinity = row
        if any(entry != 0 for entry in row):
            sign = "negative" if row[0] < 0 else "zero, but the rest of its row is not"
            self.flaw = f"pivot {len(self.rows)} of its associated matrix is {sign}"

    def checked(self, subject: str = "The") -> Elimination:
        if self.flaw:
            raise HankelValueError(f"{subject} generator is not strong: {self.flaw}.")
        return self
