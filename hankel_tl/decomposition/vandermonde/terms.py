"""Sums of exponentials, with repeated poles, evaluated without overflow."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import binom

from hankel_tl.guards import UNDERFLOW
from hankel_tl.linalg.projection import blocks

_RUN = 64
_MAX_GROWTH = 50
"""The most decimal digits by which a term may grow before it is counted from the far end."""


@dataclass(frozen=True, eq=False)
class Terms:
    """The functions `binom(k, l) * base**(k - l)` for each pole and each l below its multiplicity.

    A pole that grows too fast is `mirrored`: its base is the reciprocal, and k counts back from
    the last of `length` entries. A pole at infinity is thus a mirrored zero.
    """

    bases: np.ndarray
    mirrored: np.ndarray
    multiplicities: np.ndarray
    length: int

    @classmethod
    def of(cls, poles: np.ndarray, length: int, multiplicities: Any = 1) -> Terms:
        infinite = np.isinf(poles)
        counts = np.broadcast_to(multiplicities, poles.shape)
        return cls(poles, infinite, counts, length).moved(np.where(infinite, 0, poles))

    def moved(self, bases: np.ndarray) -> Terms:
        flipped = abs(bases) > 10 ** (_MAX_GROWTH / max(self.length - 1, 1))
        bases = np.where(flipped, 1 / np.where(flipped, bases, 1), bases)
        return replace(self, bases=bases, mirrored=self.mirrored ^ flipped)

    @property
    def poles(self) -> np.ndarray:
        inverse = np.where(self.bases == 0, np.inf, 1 / np.where(self.bases == 0, 1, self.bases))
        return np.where(self.mirrored, inverse, self.bases)

    @property
    def count(self) -> int:
        return int(self.multiplicities.sum())

    def table(self, rows: slice | np.ndarray, derivatives: Any = ()) -> np.ndarray:
        """A column for each function, then the next one up for each pole in `derivatives`."""
        wanted = [(pole, i) for pole, count in enumerate(self.multiplicities) for i in range(count)]
        wanted += [(pole, self.multiplicities[pole]) for pole in derivatives]
        if not isinstance(rows, slice):
            return self._at(rows, *np.array(wanted).T)
        size = rows.stop - rows.start
        table = np.zeros((len(wanted), size), self.bases.dtype)
        for column, (pole, order) in zip(table, wanted):
            first = rows.start
            if self.mirrored[pole]:
                first, column = self.length - rows.stop, column[::-1]
            k = np.arange(max(first, order), first + size)
            if len(k):
                run = _powers(self.bases[pole], k[0] - order, len(k))
                column[size - len(k) :] = (
                    run * (k if order == 1 else binom(k, order)) if order else run
                )
        return table.T

    def _at(self, rows: np.ndarray, poles: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Evaluate the terms at scattered entries."""
        k = np.where(self.mirrored[poles, None], self.length - 1.0 - rows, rows)
        bases, exponents = self.bases[poles, None], np.maximum(k - orders[:, None], 0)
        is_normal = exponents * np.log(abs(bases) + UNDERFLOW) > math.log(np.finfo(float).tiny)
        table = np.power(bases, exponents, where=is_normal, out=np.zeros(k.shape, bases.dtype))
        for order in range(orders.max()):  # the binomial coefficient
            table[orders > order] *= (k[orders > order] - order) / (order + 1)
        return table.T

    def values(self, coefficients: np.ndarray, absolute: bool = False) -> np.ndarray:
        """The sum of the terms at every entry, or the sum of their sizes."""
        tables = (self.table(rows) for rows in blocks(self.length, self.count))
        with np.errstate(all="ignore"):
            return np.concatenate(
                [abs(t) @ abs(coefficients) if absolute else t @ coefficients for t in tables]
            )

    def from_the_start(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Each pole's coefficients with k counted from entry 0, except at infinity."""
        groups = np.split(coefficients, np.cumsum(self.multiplicities))[:-1]
        last = self.length - 1
        for pole in np.flatnonzero(self.mirrored & (self.bases != 0)):
            base, own = self.bases[pole], groups[pole]
            # Two half powers, since a whole one may underflow where the product does not.
            groups[pole] = np.array(
                [
                    sum(
                        own[j]
                        * ((-1) ** i * math.comb(last - i, j - i))
                        * base ** (last // 2)
                        * base ** (last - last // 2 - i - j)
                        for j in range(i, len(own))
                    )
                    for i in range(len(own))
                ]
            )
        return groups


def _powers(base: Any, first: int, count: int) -> np.ndarray:
    """Many are made as products of two short tables, since a product is cheaper than a power."""
    if count <= 4 * _RUN:
        return base ** np.arange(first, first + count)
    coarse = base ** np.arange(first, first + count, _RUN)
    return np.outer(coarse, base ** np.arange(_RUN)).ravel()[:count]
