"""Judging a generator's entries by their own sizes, which may span hundreds of decades.

Nothing here changes if the generator is scaled, or graded by the powers of a number.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def ldexp(values: np.ndarray, exponents: Any) -> np.ndarray:
    """`values * 2**exponents`, real or complex, with no rounding."""
    with np.errstate(over="ignore"):
        if values.dtype.kind != "c":
            return np.ldexp(values, exponents)
        parts = np.ldexp(values.real, exponents), np.ldexp(values.imag, exponents)
        return np.stack(parts, axis=-1).view(complex)[..., 0]


def envelope(h: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The entries' sizes, with the dips filled where terms cancel or an entry is zero."""
    k, known = np.arange(len(h)), np.flatnonzero(h)
    if not known.size:
        return np.full(len(h), floor or 1.0)
    logs = np.log2(abs(h[known]))
    slope = (logs[-1] - logs[0]) / max(known[-1] - known[0], 1)
    logs = np.interp(k, known, logs - slope * known) + slope * k
    for step in (1, 2, 1):  # the logarithm of a sum of the terms' sizes is convex
        middle = (logs[: -2 * step] + logs[2 * step :]) / 2
        logs[step:-step] = np.maximum(logs[step:-step], middle)
    if len(h) > 4:  # an end has one neighbour, and so is continued from there
        for run in (logs, logs[::-1]):
            run[1] = max(run[1], min(2 * run[2] - run[3], (3 * run[2] - run[4]) / 2))
            run[0] = max(run[0], min(2 * run[1] - run[2], (3 * run[1] - run[3]) / 2))
    return np.maximum(np.exp2(np.clip(logs, -1070, 1023.9)), floor)


def worst_miss(h: np.ndarray, rebuilt: np.ndarray, sizes: np.ndarray) -> float:
    """The largest error of an entry, relative to its size."""
    with np.errstate(all="ignore"):
        misses = abs(h - rebuilt) / sizes
    return float(np.nan_to_num(misses, nan=np.inf).max(where=h != rebuilt, initial=0))


def looks_like_noise(values: np.ndarray) -> bool:
    """Whether these have one size and follow no pattern, so that their matrix has full rank."""
    k = np.arange(min((len(values) + 1) // 2, 20))
    if len(k) < 8 or not np.isfinite(values).all():
        return False
    matrix = values[k[:, None] + k]
    spectrum = np.linalg.svd(matrix / (abs(matrix).max() or 1), compute_uv=False)
    return bool(spectrum[len(k) // 2] > 0.1 * spectrum[0])
