"""An FFT plugin that passes its work to NumPy and counts the calls."""

from collections import Counter

import numpy as np

import hankel_tl

calls: Counter[str] = Counter()


class CountingFFT:
    name = "counting"

    def serves(self, array: object) -> bool:
        return isinstance(array, np.ndarray)

    def fft(self, x: np.ndarray, axis: int, workers: int) -> np.ndarray:
        calls["fft"] += 1
        return np.fft.fft(x, axis=axis)

    def ifft(self, x: np.ndarray, axis: int, workers: int) -> np.ndarray:
        calls["ifft"] += 1
        return np.fft.ifft(x, axis=axis)

    def rfft(self, x: np.ndarray, axis: int, workers: int) -> np.ndarray:
        calls["rfft"] += 1
        return np.fft.rfft(x, axis=axis)

    def irfft(self, x: np.ndarray, n: int, axis: int, workers: int) -> np.ndarray:
        calls["irfft"] += 1
        return np.fft.irfft(x, n, axis)


@hankel_tl.hookimpl
def hankel_tl_fft() -> CountingFFT:
    return CountingFFT()
