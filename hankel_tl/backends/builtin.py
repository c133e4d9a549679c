"""The built-in FFT plugins. Each registers through the same hook as a third party's."""

from __future__ import annotations

import importlib.util
import os
import sys
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft

from hankel_tl.backends.arrays import Array, is_torch
from hankel_tl.backends.hookspec import FFT, hookimpl
from hankel_tl.errors import require


class _Builtin:
    name: str
    module: str

    @hookimpl
    def hankel_tl_fft(self: Any) -> FFT | None:
        # Looking for the module without importing it keeps start-up quick.
        found = sys.modules.get(self.module) or importlib.util.find_spec(self.module)
        return self if found else None

    def serves(self, array: Array) -> bool:
        return isinstance(array, np.ndarray)


class NumpyFFT(_Builtin):
    name = module = "numpy"

    def fft(self, x: Array, axis: int, workers: int) -> Array:
        return np.fft.fft(x, axis=axis)

    def ifft(self, x: Array, axis: int, workers: int) -> Array:
        return np.fft.ifft(x, axis=axis)

    def rfft(self, x: Array, axis: int, workers: int) -> Array:
        return np.fft.rfft(x, axis=axis)

    def irfft(self, x: Array, n: int, axis: int, workers: int) -> Array:
        return np.fft.irfft(x, n, axis)


class ScipyFFT(_Builtin):
    name = module = "scipy"

    def fft(self, x: Array, axis: int, workers: int) -> Array:
        return scipy.fft.fft(x, axis=axis, overwrite_x=True, workers=workers)

    def ifft(self, x: Array, axis: int, workers: int) -> Array:
        return scipy.fft.ifft(x, axis=axis, overwrite_x=True, workers=workers)

    def rfft(self, x: Array, axis: int, workers: int) -> Array:
        return scipy.fft.rfft(x, None, axis, None, False, workers)

    def irfft(self, x: Array, n: int, axis: int, workers: int) -> Array:
        return scipy.fft.irfft(x, n, axis, None, False, workers)


class TorchFFT(_Builtin):
    """Differentiable. The thread count is torch's own."""

    name = module = "torch"

    def serves(self, array: Array) -> bool:
        return is_torch(array)

    def fft(self, x: Array, axis: int, workers: int) -> Array:
        return sys.modules["torch"].fft.fft(x, dim=axis)

    def ifft(self, x: Array, axis: int, workers: int) -> Array:
        return sys.modules["torch"].fft.ifft(x, dim=axis)

    def rfft(self, x: Array, axis: int, workers: int) -> Array:
        return sys.modules["torch"].fft.rfft(x, dim=axis)

    def irfft(self, x: Array, n: int, axis: int, workers: int) -> Array:
        return sys.modules["torch"].fft.irfft(x, n, dim=axis)


class ComplexOnlyTorchFFT(TorchFFT):
    """Real FFTs by complex ones, as torch's compilers before 2.8 need for sizes that vary."""

    def rfft(self, x: Array, axis: int, workers: int) -> Array:
        torch = sys.modules["torch"]
        return torch.fft.fft(torch.complex(x, torch.zeros_like(x)))[..., : x.shape[-1] // 2 + 1]

    def irfft(self, x: Array, n: int, axis: int, workers: int) -> Array:
        torch = sys.modules["torch"]
        k = torch.arange(x.shape[-1], device=x.device)
        doubled = x * (1 + ((k > 0) & (2 * k < n)))
        return torch.fft.ifft(doubled, n).real


class DuccFFT(_Builtin):
    name, module = "ducc", "ducc0"

    def _library(self) -> Any:
        # Not a property: pluggy 1.5 and 1.6 read every attribute of a plugin that they register.
        return require(self.module, self.name).fft

    def fft(self, x: Array, axis: int, workers: int) -> Array:
        return self._library().c2c(x, axes=(axis,), out=x, nthreads=workers)

    def ifft(self, x: Array, axis: int, workers: int) -> Array:
        return self._library().c2c(x, axes=(axis,), forward=False, inorm=2, out=x, nthreads=workers)

    def rfft(self, x: Array, axis: int, workers: int) -> Array:
        return self._library().r2c(x, axes=(axis,), nthreads=workers)

    def irfft(self, x: Array, n: int, axis: int, workers: int) -> Array:
        return self._library().c2r(
            x, axes=(axis,), lastsize=n, forward=False, inorm=2, nthreads=workers
        )


@dataclass
class _Plan:
    run: Any
    is_measured: bool
    entries: int = 0
    """How many it has transformed."""


class FFTWFFT(_Builtin):
    """FFTW plans. A plan owns its buffers, so each thread keeps its own plans.

    Measuring the quickest plan takes up to seconds, and most shapes are seen only a few times. So
    a plan is first estimated, and is measured once it has done work that would repay that.
    """

    name = module = "pyfftw"
    MAX_PLANS = 12
    MEASURE_AFTER = 50_000_000
    """Entries, which take about as long to transform as a plan takes to measure."""

    def __init__(self) -> None:
        self._local, self._process = threading.local(), os.getpid()

    def _run(self, kind: str, x: Array, n: int | None, axis: int, workers: int) -> Array:
        pyfftw = require(self.module, self.name)
        if os.getpid() != self._process:  # FFTW would wait for threads that a fork left behind
            workers = 1
        plans = vars(self._local).setdefault("plans", {})
        key = (kind, x.shape, x.dtype, n, axis, workers)
        plan = plans.pop(key, None)
        if plan is None or (not plan.is_measured and plan.entries > self.MEASURE_AFTER):
            effort = "FFTW_ESTIMATE" if plan is None else "FFTW_MEASURE"
            try:
                plan = _Plan(self._planned(*key, effort), is_measured=plan is not None)
            except RuntimeError:  # MKL, if loaded first, answers for FFTW and plans fewer shapes
                return getattr(SCIPY, kind)(x, *([] if n is None else [n]), axis, workers)
        plans[key] = plan
        plan.entries += x.size
        if len(plans) > self.MAX_PLANS:
            del plans[next(iter(plans))]
        if x.strides != plan.run.input_strides or x.ctypes.data % plan.run.input_alignment:
            x, given = pyfftw.empty_aligned(x.shape, x.dtype), x
            x[...] = given
        if kind in ("fft", "ifft"):
            return plan.run(x, x)
        return plan.run(x, pyfftw.empty_aligned(plan.run.output_shape, plan.run.output_dtype))

    def _planned(
        self,
        kind: str,
        shape: tuple[int, ...],
        dtype: Any,
        n: int | None,
        axis: int,
        workers: int,
        effort: str,
    ) -> Any:
        pyfftw = require(self.module, self.name)
        buffer = pyfftw.empty_aligned(shape, dtype)  # planning overwrites its input
        if kind in ("fft", "ifft"):
            direction = "FFTW_FORWARD" if kind == "fft" else "FFTW_BACKWARD"
            return pyfftw.FFTW(buffer, buffer, (axis,), direction, (effort,), workers)
        build = getattr(pyfftw.builders, kind)
        return build(buffer, n, axis, planner_effort=effort, threads=workers)

    def fft(self, x: Array, axis: int, workers: int) -> Array:
        return self._run("fft", x, None, axis, workers)

    def ifft(self, x: Array, axis: int, workers: int) -> Array:
        return self._run("ifft", x, None, axis, workers)

    def rfft(self, x: Array, axis: int, workers: int) -> Array:
        return self._run("rfft", x, None, axis, workers)

    def irfft(self, x: Array, n: int, axis: int, workers: int) -> Array:
        return self._run("irfft", x, n, axis, workers)


SCIPY, TORCH = ScipyFFT(), TorchFFT()
BUILTINS = (NumpyFFT(), SCIPY, TORCH, DuccFFT(), FFTWFFT())
