"""Time both sides of each switch between methods, to place the library's thresholds."""

from functools import partial

import numpy as np
import torch
from harness import race
from products import problem

import hankel_tl as htl
from hankel_tl.backends import transform


def with_setting(name: str, value: float, H: htl.HankelTensor, x: np.ndarray) -> None:
    previous = getattr(transform, name)
    setattr(transform, name, value)
    H.apply(x)
    setattr(transform, name, previous)


def report(title: str, *functions: partial) -> None:
    first, second = race(*functions, seconds=0.3)
    print(f"{title}: {first / second:.2f}")


if __name__ == "__main__":
    for rows, sizes in ((0, (100, 200, 300, 500)), (4, (10, 20, 40, 80)), (100, (3, 6, 10, 20))):
        for n in sizes:
            h, x = problem(n)
            H, x = htl.HankelTensor(h, order=4), np.tile(x, (rows, 1)) if rows else x
            title = (
                f"direct over FFT, {max(rows, 1)} rows, {max(rows, 1) * 6 * n * n} multiplications"
            )
            report(title, partial(H.apply, x, method="direct"), partial(H.apply, x, method="fft"))
    for name, sizes, convert in (
        ("SPLIT_FROM", (1000, 2000, 4000, 8000), np.asarray),
        ("SPLIT_TORCH_FROM", (10**4, 3 * 10**4, 10**5, 10**6), torch.tensor),
        ("THREADS_FROM", (2 * 10**4, 5 * 10**4, 10**5, 3 * 10**5), np.asarray),
    ):
        for n in sizes:
            h, x = map(convert, problem(n))
            sides = (
                partial(with_setting, name, value, htl.HankelTensor(h, order=4), x)
                for value in (0, np.inf)
            )
            report(f"{name} on over off, length {len(h)}", *sides)
