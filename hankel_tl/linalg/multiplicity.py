"""Checking that Lanczos iterations missed no singular value, such as a copy of a repeated one.

A few Lanczos steps from a random start in the rest of the space either show a larger value, or
bound the share that it could have in that start. Once the bound is far below the share that any
direction has by chance, there is none. The test is our own.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from hankel_tl.backends.arrays import conjugate
from hankel_tl.guards import TINY
from hankel_tl.linalg.basis import norm, project_out, random_vector
from hankel_tl.linalg.operator import Operator, Triplets
from hankel_tl.progress import Tick

_MAX_PRODUCTS = 30
_CHANCE_OF_A_MISS = 1e-3


def may_hide_a_copy(
    matrix: Operator, found: Triplets, tol: float, random: np.random.Generator, tick: Tick
) -> bool:
    """Whether the rest of the space holds a copy of a value above the least that was found."""
    sizes = abs(found.values)
    larger = sizes[sizes > _floor(sizes, tol)]  # a copy of the last value would change nothing
    return bool(len(larger)) and may_hide_a_value(matrix, found, larger[-1], tol, random, tick)


def _floor(sizes: np.ndarray, tol: float) -> float:
    """The least value that differs from the last by more than their errors."""
    return float(sizes[-1] * (1 + max(1e-10, 10 * tol)) + 1e-14 * sizes[0])


def may_hide_a_value(
    matrix: Operator,
    found: Triplets,
    copy: float,
    tol: float,
    random: np.random.Generator,
    tick: Tick,
) -> bool:
    """Test whether Lanczos may have missed a singular value of `copy` or more."""
    sizes = abs(found.values)
    floor, largest, copy = _floor(sizes, tol), float(sizes[0]), float(copy)
    if matrix.squared_norm * (1 + 1e-12) - sizes @ sizes < copy**2:
        return False
    sides = [(matrix.times, found.left)]
    if matrix.transpose_times is not None:
        sides.append((matrix.transpose_times, found.right))
    x = random_vector(random, found.right)
    project_out(x, found.right)
    x /= norm(x)
    before, beta = x, 0.0
    drift = least_drift = max(10 * tol, 1e-13)
    tridiagonal = np.zeros((_MAX_PRODUCTS + 1,) * 2, matrix.dtype)
    # The share that a hidden copy has in each Lanczos vector obeys the same recurrence as they
    # do. It cannot pass 1, so its growth bounds the share in the start, whatever its phase.
    shares, earlier = [1 + 0j, 1j], [0j, 0j]
    for step, (times, known) in zip(range(_MAX_PRODUCTS), itertools.cycle(sides)):
        image = times(conjugate(x))
        tick()
        if step:
            image -= beta * before
        alpha = project_out(image, x[None]).item() if matrix.is_symmetric else 0
        # The vectors drift back towards the known ones, by a bounded factor in each step.
        drift *= 3 * largest / ((size := norm(image)) + TINY * largest)
        if drift > 1e-3:
            project_out(image, known)
            project_out(x, sides[(step + 1) % len(sides)][1])
            drift, size = least_drift, norm(image)
        pushed = [copy * s.conjugate() - alpha * s - beta * e for s, e in zip(shares, earlier)]
        beta = size
        tridiagonal[step, step] = alpha
        tridiagonal[step + 1, step] = tridiagonal[step, step + 1] = beta
        is_bounded = _least_stretch(*pushed) * _CHANCE_OF_A_MISS >= beta * math.sqrt(len(x))
        if is_bounded or beta < 1e-15 * largest:
            break
        image /= beta
        before, x, earlier, shares = x, image, shares, [share / beta for share in pushed]
    # The largest value that was seen only grows, so one look at the end serves.
    return bool(np.linalg.norm(tridiagonal[: step + 2, : step + 1], 2) > floor)


def _least_stretch(of_one: complex, of_i: complex) -> float:
    """The least singular value of the real-linear map that takes 1 and i to these numbers."""
    linear, mirrored = abs(of_one - 1j * of_i) / 2, abs(of_one + 1j * of_i) / 2
    return abs((of_one.conjugate() * of_i).imag) / (linear + mirrored + TINY)
