"""What an FFT plugin provides."""

from __future__ import annotations

from typing import Protocol

import pluggy

from hankel_tl.backends.arrays import Array

PROJECT = "hankel_tl"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)
"""Marks a plugin's `hankel_tl_fft` function."""


class FFT(Protocol):
    """Transforms along one axis, scaled as in `numpy.fft`.

    Each keeps the precision of `x` and returns an array that the library may keep or change.
    A NumPy `x` is scratch space, which may be strided and may be overwritten. `workers` is the
    most threads to use. Calls may come from several threads at once.
    """

    name: str

    def serves(self, array: Array) -> bool:
        """Whether these transforms accept `array`. If not, the default for it is used."""

    def fft(self, x: Array, axis: int, workers: int) -> Array: ...

    def ifft(self, x: Array, axis: int, workers: int) -> Array: ...

    def rfft(self, x: Array, axis: int, workers: int) -> Array: ...

    def irfft(self, x: Array, n: int, axis: int, workers: int) -> Array: ...


@hookspec
def hankel_tl_fft() -> FFT | None:
    """Return the plugin's transforms, or None if they are not available on this machine."""
