"""Solving a square Hankel system, which is a Toeplitz system T with its columns reversed.

GMRES on FFT products is tried first, preconditioned by T. Chan's nearest circulant. That takes a
few steps for covariances and other matrices whose entries fall away from the diagonal. If it
stalls, `toeplitz_inverse` gives the whole inverse. That has no pivoting, so it may be rough, and
serves as the next preconditioner. If it breaks down, the diagonal is perturbed. Every answer is
judged by its backward error against the true matrix.

The size of the inverse is measured on a random vector. That has a share of about 1/√n in the
weakest direction, so it shows that direction only once its residual is far below this.

T. F. Chan, "An optimal circulant preconditioner for Toeplitz systems", SIAM J. Sci. Stat. Comput. 9
(1988), 766-771.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from hankel_tl.backends.transform import covering, of_length, spectrum_of
from hankel_tl.linalg.basis import norm
from hankel_tl.linalg.operator import Product
from hankel_tl.linalg.toeplitz_inverse import inverse_of

ACCEPTABLE = 1e-14
"""A backward error like that of a dense solver."""
MAX_INVERTED = 300_000
"""The inverse loses digits as the size grows, and at a million it is no guide."""

_ATTAINABLE = 2e-16
_CYCLE, _MAX_CYCLES, _LEAST_PROGRESS = 30, 20, 5
"""GMRES restarts after so many steps, for as long as each cycle divides the error by so much."""
_PERTURBATIONS = (0, 1e-7, 1e-4, 1e-2, 1)
"""Of the diagonal, relative to the largest entry. A larger one is stabler, but a poorer guide."""
_LEAST_EIGENVALUE = 1e-10

_CHANCE_OF_A_MISS = 1e-3
"""That a random vector has too little of some direction to show it."""
_MAX_POWER_STEPS = 40
_ROUNDING = 2e-15
"""Of an FFT product, relative to its norm."""
_SKETCH = 64
"""A matrix of lower rank than this is known to be singular after so many products."""


class HankelSolver:
    """A solver for a generator of odd length and size near 1. It reuses what worked before."""

    def __init__(self, h: np.ndarray) -> None:
        self.h, self.size = h, (len(h) + 1) // 2
        self.times = _toeplitz(h)
        self.norm = float(abs(spectrum_of(h, len(h))).max())
        """A bound on the spectral norm, that of a circulant which holds the matrix."""
        self._others = self._preconditioners()
        self._precondition = next(self._others)

    def solve(self, b: np.ndarray, tol: float = _ATTAINABLE) -> tuple[np.ndarray, float]:
        """The best solution that was found, and its backward error."""
        best = self._refined(b, tol)
        while best[1] > max(ACCEPTABLE, tol) and (following := next(self._others, None)):
            self._precondition = following
            best = min(best, self._refined(b, tol), key=lambda found: found[1])
        return best[0][::-1], best[1]

    def response(self, limit: float) -> float:
        """The largest entry of the solution for a random unit vector, or infinity.

        That vector may by chance hold little of the weakest direction. Where the response could
        then have passed `limit`, that direction is tried itself, at its usual share.
        """
        x = self._fully_solved(self._random_vectors(1)[0])
        largest = float(abs(x).max())
        if not _CHANCE_OF_A_MISS * limit < largest < limit:
            return largest
        weakest = self._fully_solved(x.conj() / norm(x))
        return max(largest, float(abs(weakest).max()) / self.size**0.5)

    def _fully_solved(self, target: np.ndarray) -> np.ndarray:
        """The largest of a solution and its corrections, for a unit vector. Infinite if none."""
        unsolved, parts = 1.0, []
        while unsolved > _CHANCE_OF_A_MISS / self.size**0.5:
            x, error = self.solve(target, ACCEPTABLE)
            residual = target - self.times(x[::-1])
            if not (error <= ACCEPTABLE and norm(residual) < 1 / 2):
                return np.full(self.size, np.inf)
            parts.append(unsolved * x)
            unsolved *= norm(residual)
            target = residual / (norm(residual) or 1)
        return max(parts, key=lambda part: abs(part).max())

    def has_condition_below(self, limit: float) -> bool:
        """Estimate ‖A‖‖A⁻¹‖ by the power method, and compare it. A close call counts as no."""
        forward = backward = self._random_vectors(1)[0]
        growth = 0.0
        for step in range(1, _MAX_POWER_STEPS + 1):
            forward = self.times(forward[::-1].conj())
            backward, error = self.solve(backward.conj(), ACCEPTABLE)
            latest = norm(forward) * norm(backward)  # at most the condition number
            if not (error <= ACCEPTABLE and 0 < latest < limit):
                return False
            growth += np.log(latest)
            # The start holds too much of each extreme direction for it to have grown unseen.
            if growth + np.log(self.size / _CHANCE_OF_A_MISS**2) < step * np.log(limit):
                return True
            forward, backward = forward / norm(forward), backward / norm(backward)
        return False

    def _random_vectors(self, count: int) -> np.ndarray:
        """Draw random rows of unit norm."""
        rows = np.random.default_rng(0).standard_normal((count, self.size)).astype(self.h.dtype)
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def _is_plainly_singular(self) -> bool:
        """Whether a row is zero or the rank is low, which every perturbation would be spent on."""
        zeros_between = np.diff(np.flatnonzero(np.r_[1, self.h, 1])) - 1
        if zeros_between.max() >= self.size:
            return True
        if self.size < _SKETCH**2:  # those cost no more than the test
            return False
        images = np.array([self.times(x) for x in self._random_vectors(_SKETCH)])
        values = np.linalg.svdvals(images.T)
        return bool(values[-1] <= _ROUNDING * values[0])

    def _refined(self, b: np.ndarray, tol: float) -> tuple[np.ndarray, float]:
        x, residual, error = np.zeros_like(b), b, 1.0 if b.any() else 0.0
        system = LinearOperator(
            (self.size,) * 2, lambda y: self.times(self._precondition(y)), dtype=b.dtype
        )
        for _ in range(_MAX_CYCLES):
            if error <= tol:
                break
            # Each cycle asks for at most half of the digits, which rounding cannot deny it.
            wanted = max(tol / error / 10, 1e-8)
            with np.errstate(all="ignore"):
                step = gmres(system, residual, rtol=wanted, restart=_CYCLE, maxiter=1)[0]
                trial = x + self._precondition(step)
                left = b - self.times(trial)
                new_error = norm(left) / (self.norm * norm(trial) + norm(b))
            stalled = not norm(left) < norm(residual) / _LEAST_PROGRESS
            if new_error < error:
                x, residual, error = trial, left, new_error
            if stalled:
                break
        return x, error

    def _preconditioners(self) -> Iterator[Product]:
        yield _inverse_of_nearest_circulant(self.h)
        if self.size > MAX_INVERTED or self._is_plainly_singular():
            return
        for perturbation in _PERTURBATIONS:
            if inverse := inverse_of(
                self.h + perturbation * np.eye(1, len(self.h), self.size - 1)[0]
            ):
                yield inverse


def _toeplitz(diagonals: np.ndarray) -> Product:
    """The matrix whose entry (i, j) is `diagonals[i - j + n - 1]`."""
    transform = covering(len(diagonals), diagonals)
    spectrum = transform.forward(diagonals)
    return lambda x: transform.convolve(x, 1, spectrum, len(x) - 1, len(diagonals)).copy()


def _inverse_of_nearest_circulant(h: np.ndarray) -> Product:
    size = (len(h) + 1) // 2
    shares = np.arange(size) / size
    column = (1 - shares) * h[size - 1 :] + shares * np.append(0, h[: size - 1])
    transform = of_length(size, h)
    eigenvalues = transform.forward(column)
    largest = abs(eigenvalues).max() or 1.0
    eigenvalues[abs(eigenvalues) < _LEAST_EIGENVALUE * largest] = largest
    # One period on each side makes it a Toeplitz matrix, whose FFTs have a fast length.
    inverse = transform.inverse(1 / eigenvalues, 0, size)
    return _toeplitz(np.append(inverse[1:], inverse))
