"""Products against the FFT that they are built on."""

import compileall
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.fft
import scipy.linalg
import tensorly as tl
from harness import Row, agree, at_most, faster, race

import hankel_tl as htl


def problem(n: int, order: int = 4, dtype: str = "float64") -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    values = random.standard_normal((2, order * (n - 1) + 1 + n))
    values = (values[0] + 1j * values[1] if "complex" in dtype else values[0]).astype(dtype)
    return values[n:], values[:n] / n**0.5


def pair(h: np.ndarray) -> Callable[[], np.ndarray]:
    """One SciPy transform and its inverse at the fast length, in the dtype of h."""
    length = scipy.fft.next_fast_len(len(h), real=True)
    padded = np.pad(h, (0, length - len(h)))
    if np.iscomplexobj(h):
        return lambda: scipy.fft.ifft(scipy.fft.fft(padded))
    return lambda: scipy.fft.irfft(scipy.fft.rfft(padded), length)


def printed_formula(h: np.ndarray, x: np.ndarray, order: int = 4) -> np.ndarray:
    return np.fft.fft(np.fft.ifft(h) * np.fft.fft(x, len(h)) ** (order - 1))[: len(x)]


def dense_apply(dense: np.ndarray, x: np.ndarray) -> np.ndarray:
    return tl.tenalg.multi_mode_dot(dense, [x] * 3, [1, 2, 3])


def products() -> Iterator[Row]:
    for n, limit in ((10**3, 1.3), (10**4, 1.3), (10**5, 0.6), (10**6, 0.6)):
        h, x = problem(n)
        H = htl.HankelTensor(h, order=4)
        agree(H.apply(x), printed_formula(h, x))
        yield at_most(
            f"`apply`, n = {n:,}, against the pair", *race(partial(H.apply, x), pair(h)), limit
        )
    for n, limit in ((10, 1), (100, None), (10**5, None)):
        h, x = problem(n)
        H = htl.HankelTensor(h, order=4)
        agree(H.apply(x), printed_formula(h, x))
        times = race(partial(H.apply, x), partial(printed_formula, h, x))
        yield at_most(f"`apply`, n = {n:,}, against the printed formula", *times, limit)
    agree(H.form(x), H.apply(x) @ x)
    yield at_most(
        "`form` against `apply`, n = 100,000", *race(lambda: H.form(x), lambda: H.apply(x)), 0.7
    )
    threads = htl.set_threads(1)
    times = race(partial(H.apply, x), pair(h))
    htl.set_threads(threads)
    yield at_most("`apply` on one thread, n = 100,000, against the pair", *times)
    times = race(lambda: htl.HankelTensor(h, order=4).apply(x), pair(h))
    yield at_most("A new tensor's first `apply`, n = 100,000, against the pair", *times)
    graded = htl.HankelTensor(np.exp(-1e-3 * np.arange(len(h))), order=4)
    agree(graded.apply(x), graded.apply(x, method="fft"))
    times = race(lambda: graded.apply(x), pair(h), rounds=1)
    yield at_most(
        "`apply`, n = 100,000, entries spanning 174 orders of magnitude, against the pair", *times
    )

    h, x = problem(60)
    H = htl.HankelTensor(h, order=4)
    dense = partial(dense_apply, H.to_tensor(), x)
    agree(H.apply(x), dense())
    yield faster("`apply`, n = 60, against dense TensorLy", *race(lambda: H.apply(x), dense))

    h, x = problem(10**5, order=2)
    H, n = htl.HankelTensor(h, order=2), len(x)
    toeplitz = partial(scipy.linalg.matmul_toeplitz, (h[n - 1 :], h[n - 1 :: -1]), x[::-1])
    agree(H @ x, toeplitz())
    yield faster(
        "Matrix times vector, n = 100,000, against `matmul_toeplitz`",
        *race(lambda: H @ x, toeplitz),
        15,
    )

    compileall.compile_dir(htl.__path__[0], quiet=1)  # as pip has done for TensorLy
    imports = (
        partial(subprocess.check_call, [sys.executable, "-c", f"import {name}"])
        for name in ("hankel_tl", "tensorly")
    )
    yield at_most("`import hankel_tl` against `import tensorly`", *race(*imports, rounds=10), 1.2)


def plugins() -> Iterator[Row]:
    for n in (10**3, 10**5):
        h, x = problem(n)
        H = htl.HankelTensor(h, order=4)
        for name in ("numpy", "ducc", "pyfftw"):
            with htl.fft_context(name):
                agree(H.apply(x), printed_formula(h, x))
                times = race(partial(H.apply, x), pair(h))
            yield at_most(f"`apply` with `{name}`, n = {n:,}, against the pair", *times)
    for dtype in ("float32", "complex128"):
        h, x = problem(10**5, dtype=dtype)
        H = htl.HankelTensor(h, order=4)
        agree(H.apply(x), printed_formula(h, x), 1e-4 if dtype == "float32" else 1e-10)
        yield at_most(
            f"`apply` in {dtype}, n = 100,000, against that dtype's pair",
            *race(partial(H.apply, x), pair(h)),
        )

    import torch

    for n in (10**3, 10**5):
        h, x = problem(n)
        product = partial(htl.HankelTensor(torch.tensor(h), order=4).apply, torch.tensor(x))
        agree(product().numpy(), printed_formula(h, x))
        yield at_most(
            f"`apply` on torch tensors, n = {n:,}, against the pair", *race(product, pair(h))
        )
