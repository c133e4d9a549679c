"""The eigenvalue equations of a Hankel tensor, and Newton's method for them."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from hankel_tl.backends.pointwise import power
from hankel_tl.convolution.correlator import Correlator
from hankel_tl.errors import HankelOverflowError
from hankel_tl.progress import Tick, silent

DENSE_UP_TO = 300


class Equations:
    """`H x^(m-1) = value * x**exponent` for unit rows x: the exponent is 1 for Z, m - 1 for H."""

    def __init__(self, h: np.ndarray, order: int, kind: str) -> None:
        self.scale = float(abs(h).max()) or 1.0
        self.h, self.order, self.kind = h / self.scale, order, kind
        self.dim = (len(h) - 1) // order + 1
        if order * math.log10(self.dim) > 150:
            raise HankelOverflowError(
                f"At order {order}, dimension {self.dim}, eigenvalues overflow. Lower the order."
            )
        self.exponent = 1 if kind == "z" else order - 1
        self._correlator = Correlator(self.h)

    def apply(self, x: np.ndarray, entrywise: bool = False) -> np.ndarray:
        return self._correlator([(x, self.order - 1)], entrywise=entrywise)

    def matrices(self, x: np.ndarray) -> np.ndarray:
        """The generators of the Hankel matrices `H x^(m-2)`."""
        if self.order == 2:
            return np.broadcast_to(self.h, (*x.shape[:-1], len(self.h)))
        return self._correlator([(x, self.order - 2)], entrywise=False)

    def errors(self, x: np.ndarray, product: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value that fits each row best, and what is left of the equations."""
        side = power(x, self.exponent)
        peak = abs(side).max(axis=-1, keepdims=True)
        side = side / peak
        fitted = (np.vecdot(product, side) / np.vecdot(side, side))[..., None]
        return (fitted / peak)[..., 0], product - fitted * side

    @cached_property
    def _absolute(self) -> Correlator:
        return Correlator(abs(self.h))

    def judge(
        self, x: np.ndarray, product: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values, and residuals relative to the sizes of the terms that the product adds up."""
        product = self.apply(x) if product is None else product
        values, errors = self.errors(x, product)
        signed = x.min() < 0 or self.h.min() < 0
        terms = self._absolute([(abs(x), self.order - 1)], entrywise=False) if signed else product
        least = abs(self.h).min(where=self.h != 0, initial=1)
        sizes = np.maximum(abs(terms).max(axis=-1), least)
        return values, abs(errors).max(axis=-1) / sizes

    def newton(self, x: np.ndarray, steps: int, tick: Tick = silent) -> np.ndarray:
        """For each row, the iterate with the smallest error. Steps are damped far from a root."""
        x = x / np.linalg.norm(x, axis=-1, keepdims=True)
        best, least, active = x.copy(), np.full(len(x), np.inf), np.arange(len(x))
        for remaining in reversed(range(steps + 1)):
            product = self.apply(x)
            values, errors = self.errors(x, product)
            sizes = abs(errors).max(axis=-1)
            settled = (sizes > least[active] / 2) & (sizes < 1e-13) | (
                sizes <= 1e-15 * abs(product).max(axis=-1)
            )
            improved = sizes < least[active]
            best[active[improved]], least[active[improved]] = x[improved], sizes[improved]
            active, x, values, errors = (a[~settled] for a in (active, x, values, errors))
            if not len(active) or not remaining:
                break
            solve = self._dense_steps if self.dim <= DENSE_UP_TO else self._iterative_steps
            slopes = self.exponent * values[:, None] * x ** (self.exponent - 1)
            step = solve(x, (self.order - 1) * self.matrices(x), slopes, errors)
            x = x - step / np.maximum(2 * np.linalg.norm(step, axis=-1, keepdims=True), 1)
            x /= np.linalg.norm(x, axis=-1, keepdims=True)
            tick()
        return best

    def _dense_steps(
        self, x: np.ndarray, generators: np.ndarray, slopes: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        k = np.arange(self.dim)
        system = np.zeros((len(x), self.dim + 1, self.dim + 1))
        system[:, :-1, :-1] = generators[:, k[:, None] + k]
        # The small shift keeps the system solvable at eigenvectors that are not isolated.
        size = abs(generators).max(axis=-1, keepdims=True) + abs(slopes).max(axis=-1, keepdims=True)
        system[:, k, k] += 1e-15 * size + 1e-200 - slopes
        system[:, :-1, -1], system[:, -1, :-1] = power(x, self.exponent), x
        targets = np.pad(errors, ((0, 0), (0, 1)))[..., None]
        try:
            steps = np.linalg.solve(system, targets)
        except np.linalg.LinAlgError:
            steps = np.linalg.pinv(system) @ targets
        return np.clip(np.nan_to_num(steps[:, :-1, 0]), -1e100, 1e100)

    def _iterative_steps(
        self, x: np.ndarray, generators: np.ndarray, slopes: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        return np.array([self._minres(*row) for row in zip(x, generators, slopes, errors)])

    def _minres(
        self, x: np.ndarray, generator: np.ndarray, slope: np.ndarray, error: np.ndarray
    ) -> np.ndarray:
        matrix, side = Correlator(generator), power(x, self.exponent)
        side = side / np.linalg.norm(side)

        def times(step: np.ndarray) -> np.ndarray:
            step = step - (step @ side) * side
            image = matrix.spectra.correlate([(step, 1)]) - slope * step
            return image - (image @ side) * side

        operator = LinearOperator((self.dim, self.dim), times, dtype=float)
        size = abs(error).max()
        return size * minres(operator, error / size, rtol=1e-8, maxiter=300)[0]
