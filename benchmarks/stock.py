"""TensorLy's own functions on a Hankel tensor, against the same on its dense form."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import tensorly as tl
from harness import Row, agree, at_most, faster, memory, race
from solvers import waves
from tensorly.decomposition import parafac, tucker

import hankel_tl as htl

SHAPES = [
    ((100, 100, 100), (0, 0, 0)),
    ((32, 32, 32, 32), (0, 0, 0, 0)),
    ((1000, 1000), (0, 0)),
    ((50, 20_000), (0, 0)),
    ((24, 660, 64), (0, 0, 1)),
    ((4, 500, 500), (0, 0, 1)),
    ((8, 50, 50, 50), (0, 0, 1, 2)),
    ((2, 2, 500, 500), (0, 0, 1, 2)),
    ((8, 73, 8, 73, 3), (0, 0, 1, 1, 2)),
    ((10,) * 6, (0, 0, 1, 1, 2, 2)),
]


def with_our_algebra(function: Callable[..., Any], *arguments: Any) -> Any:
    tl.tenalg.set_backend("hankel")
    try:
        return function(*arguments)
    finally:
        tl.tenalg.set_backend("core")


def decompose(name: str, rank: int, sweeps: int, tensor: Any) -> Any:
    if isinstance(tensor, htl.HankelTensor):  # a new tensor, so nothing is cached
        tensor = htl.HankelTensor(tensor.generator, tensor.shape, tensor.axes)
    with warnings.catch_warnings(action="ignore"):  # about ranks above a mode's size
        if name == "tucker":
            return tucker(tensor, [min(rank, n) for n in tensor.shape], n_iter_max=sweeps, tol=0)
        return parafac(tensor, rank, n_iter_max=sweeps, tol=0, random_state=0, l2_reg=1e-9)


def random_tensor(shape: tuple[int, ...], axes: tuple[int, ...]) -> htl.HankelTensor:
    spans = np.bincount(axes, np.array(shape) - 1).astype(int) + 1
    return htl.HankelTensor(np.random.default_rng(0).standard_normal(spans), shape, axes)


def large(name: str, n: int) -> None:
    H = htl.HankelTensor(waves(3 * n - 2, 2), order=3)
    assert htl.relative_error(H, with_our_algebra(decompose, name, 4, 5, H)) < 1


def tucker_sweep(factors: list[np.ndarray], tensor: Any) -> list[np.ndarray]:
    product = partial(tl.tenalg.multi_mode_dot, tensor, factors, transpose=True)
    return [product(skip=mode) for mode in range(len(factors))]


def core_by_convolutions(h: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    """Convolve pairs of rows of two factors, and multiply by the third correlated with h."""
    length = scipy.fft.next_fast_len(len(h), real=True)
    first, second, third = (scipy.fft.rfft(factor, length) for factor in factors)
    size = len(h) - factors[2].shape[1] + 1
    last = scipy.fft.irfft(scipy.fft.rfft(h, length) * third.conj(), length)[:, :size]
    return np.array([scipy.fft.irfft(row * second, length)[:, :size] @ last.T for row in first])


def tensorly() -> Iterator[Row]:
    for shape, axes, ranks, limit in (
        ((16, 113, 16, 113, 3), (0, 0, 1, 1, 2), (8, 50, 8, 50, 3), 0.2),
        ((8, 193, 60, 60), (0, 0, 1, 2), (4, 20, 20, 20), 0.4),
        ((24, 1977, 64), (0, 0, 1), (8, 20, 8), 0.5),
    ):
        H, random = random_tensor(shape, axes), np.random.default_rng(1)
        sweep = partial(tucker_sweep, [random.standard_normal(size) for size in zip(shape, ranks)])
        ours, dense = partial(with_our_algebra, sweep, H), partial(sweep, H.to_tensor().copy())
        for pair in zip(ours(), dense()):
            agree(*pair)
        case = f"Mode products of a Tucker sweep, shape {shape}, axes {axes}, ranks {ranks}"
        yield at_most(case, *race(ours, dense), limit)
    for rank in (10, 20):
        H = random_tensor((10_000,) * 3, (0, 0, 0))
        factors = list(np.random.default_rng(1).standard_normal((3, rank, 10_000)))
        ours = partial(with_our_algebra, lambda *a: tl.tenalg.multi_mode_dot(*a), H, factors)
        theirs = partial(core_by_convolutions, H.generator, factors)
        agree(ours(), theirs())
        case = f"`multi_mode_dot`, 10,000³, rank {rank}, against batched convolutions"
        yield at_most(case, *race(ours, theirs, seconds=1), 1)
    H = htl.HankelTensor(waves(598, 15), order=3)
    for name, sweeps in (("parafac", 20), ("tucker", 5)):
        for rank in (4, 30):
            run = partial(decompose, name, rank, sweeps)
            ours, dense = partial(with_our_algebra, run, H), partial(run, H.to_tensor().copy())
            agree(*(tl.norm(H - side().to_tensor()) for side in (ours, dense)), 1e-6)
            times = race(ours, seconds=1)[0], race(dense, seconds=0, rounds=1)[0]
            yield faster(f"`{name}`, 200³, rank {rank}, {sweeps} sweeps", *times)
        yield memory(f"`{name}`, 100,000³, rank 4", 1, large, name, 10**5)


def sweeps() -> Iterator[Row]:
    """The worst case among shapes of about a million entries, where the dense form does best."""
    for name in ("parafac", "tucker"):
        results = []
        for shape, axes in SHAPES:
            H = random_tensor(shape, axes)
            for rank in (2, 10, 50):
                run = partial(decompose, name, rank, 5)
                ours, dense = partial(with_our_algebra, run, H), partial(run, H.to_tensor().copy())
                times = race(ours, dense, seconds=0, rounds=1)
                results.append((times[0] / times[1], shape, rank, times))
        _, shape, rank, times = max(results)
        case = f"`{name}`, the worst of {len(results)} shapes and ranks: {shape} at rank {rank}"
        yield at_most(case, *times, 1)
