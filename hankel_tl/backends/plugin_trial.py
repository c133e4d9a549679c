"""Trying a user's FFT plugin on short transforms whose results are known.

A plugin that scales, signs or rounds differently from `numpy.fft` would make every product wrong
with no error. The known results come from the DFT's matrix, so they depend on no FFT.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.backends.hookspec import FFT
from hankel_tl.errors import HankelValueError

_LENGTHS = (16, 15)
"""Only an odd length shows whether `irfft` heeds its `n`."""
_ROUNDINGS = 1000
"""So many rounding units are far above an FFT's error, and far below the next precision's."""


class _Trial(NamedTuple):
    """A call of one transform, and its true result."""

    name: str
    x: np.ndarray
    options: tuple[int, ...]
    """The arguments between `x` and `workers`."""
    expected: np.ndarray
    length: int


def check_plugin(fft: FFT, template: Array) -> None:
    """Refuse a plugin that is wrong for arrays of this library, device and precision."""
    for trial in _trials():
        x = arrays.like(trial.x.copy(), template)
        try:
            result = getattr(fft, trial.name)(x, *trial.options, 1)
        except Exception:  # a transform that it lacks will be as loud when it is really needed
            continue
        if fault := _fault(trial, x, result):
            raise HankelValueError(
                f"The FFT plugin {fft.name!r} is wrong: for {x.dtype} of shape {tuple(x.shape)}, "
                f"its {trial.name} {fault}. See docs/fft-plugins.md."
            )


def _trials() -> Iterator[_Trial]:
    """Each transform along the last axis, and the complex ones along the axis before it too."""
    random = np.random.default_rng(0)
    for n in _LENGTHS:
        matrix = np.exp(-2j * np.pi / n * (np.outer(range(n), range(n)) % n))
        real, imaginary = random.standard_normal((2, 2, n))
        signal, half = real + 1j * imaginary, (real @ matrix)[:, : n // 2 + 1]
        yield _Trial("rfft", real, (-1,), half, n)
        yield _Trial("irfft", half, (n, -1), real, n)
        yield _Trial("fft", signal, (-1,), signal @ matrix, n)
        yield _Trial("ifft", signal @ matrix, (-1,), signal, n)
        yield _Trial("fft", signal.T, (-2,), matrix @ signal.T, n)
        yield _Trial("ifft", matrix @ signal.T, (-2,), signal.T, n)


def _fault(trial: _Trial, x: Array, result: Any) -> str:
    """Say what is wrong with a result, and its cure. An empty string means that nothing is."""
    if not (arrays.is_torch(result) if arrays.is_torch(x) else isinstance(result, np.ndarray)):
        return f"returns a {type(result).__name__}. Return an array of the library of x"
    found, expected = arrays.to_numpy(result), trial.expected
    if found.shape != expected.shape:
        return f"returns the shape {found.shape}, not {expected.shape}. Heed n and axis"
    tolerance = _ROUNDINGS * arrays.eps(x) * abs(expected).max()
    error = abs(found - expected).max()
    if error <= tolerance:
        return ""
    if error <= _ROUNDINGS * np.finfo(np.float32).eps * abs(expected).max():
        return f"returns {result.dtype} that is right only to {error:.0e}. Keep the precision of x"
    scale = np.vdot(expected, found).real / np.vdot(expected, expected).real
    if abs(found - scale * expected).max() < 1e-3 * abs(found).max():
        return (
            f"is {scale:.4g} times numpy.fft's, at length {trial.length}. Scale as that does: the "
            "inverses divide by the length, and the forward transforms are not scaled"
        )
    return (
        f"differs from numpy.fft's along axis {trial.options[-1]}. Check the sign of the exponent, "
        "the order of the frequencies, and the axis"
    )
