"""`cp_decomposition` against TensorLy's alternating least squares."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from harness import Row, at_most, co2, duration, memory, race
from stock import with_our_algebra
from tensorly.decomposition import parafac

import hankel_tl as htl


def problems() -> Iterator[tuple[str, np.ndarray, int]]:
    k = np.arange(2998)
    yield "Three decays, 1000³", 0.999**k + 2 * 0.99**k + 0.5 * 0.9**k, 3
    k, noise = k[:898], 0.05 * np.random.default_rng(0).standard_normal(898)
    yield (
        "Two close tones in noise, 300³",
        np.cos(0.3 * k) * 0.999**k + 0.5 * np.cos(0.31 * k + 1) + noise,
        6,
    )
    record = co2()
    seen = np.flatnonzero(~np.isnan(record))
    yield "Mauna Loa, 762³", np.interp(np.arange(len(record)), seen, record[seen]), 5


def million_cubed() -> None:
    k = np.arange(2_999_998)
    h = (
        sum(np.exp(-k / 10**j) * 2.0**-j for j in (3, 4, 5, 6))
        + np.cos(0.3 * k)
        + np.cos(1.1 * k) / 2
    )
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(k))
    H = htl.HankelTensor(h + noise, order=3)
    del h, k, noise
    assert htl.cp_decomposition(H, 10).rank == 10


def cp() -> Iterator[Row]:
    for case, h, rank in problems():
        H = htl.HankelTensor(h, order=3)
        ours = partial(htl.cp_decomposition, H, rank)
        stock = partial(with_our_algebra, partial(parafac, n_iter_max=2000, tol=0), H, rank)
        times = race(ours, stock, seconds=0, rounds=1)
        errors = [entrywise_error(H, run()) for run in (ours, stock)]
        measured = (
            f"error {errors[0]:.3g} in {duration(times[0])}; `parafac` {errors[1]:.3g} after "
            f"2,000 sweeps, in {duration(times[1])}"
        )
        if H.shape[0] <= 300:
            (dense,) = race(partial(parafac, H.to_tensor().copy(), rank), seconds=0, rounds=0)
            measured += f", and {duration(dense)} with its defaults on the dense array"
        yield Row(f"{case}, rank {rank}", measured)
    yield from against_one_svd()
    yield memory("`cp_decomposition`, 1,000,000³, rank 10, in noise", 1, million_cubed)


def against_one_svd() -> Iterator[Row]:
    """The floor of the job: the leading singular vectors of one Hankel matrix of the generator."""
    for n in (10_000, 100_000):
        k = np.arange(3 * n - 2)
        noise = np.random.default_rng(1).standard_normal(len(k))
        for name, h, rank in (
            ("tones", np.cos(0.3 * k) + 0.5 * np.cos(1.1 * k) + 0.3 * noise, 6),
            ("decays", sum(np.exp(-rate * k / n) for rate in (1, 9, 40)) + 0.01 * noise, 3),
        ):
            ours = partial(htl.cp_decomposition, htl.HankelTensor(h, order=3), rank)
            floor = partial(htl.truncated_svd, htl.hankelize(h, n), rank)
            times = race(ours, floor, seconds=0, rounds=1)
            yield at_most(f"`cp_decomposition` of {name}, {n:,}³, against one SVD", *times)


def entrywise_error(H: htl.HankelTensor, model: tuple) -> float:
    """Slice by slice, because inner products cannot resolve an error below 1e-7."""
    weights, (first, second, third) = model
    squares = sum(
        np.sum((H[i].to_tensor() - second * (weights * row) @ third.T) ** 2)
        for i, row in enumerate(first)
    )
    return squares**0.5 / H.norm()
