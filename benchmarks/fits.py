"""Fitting exponentials."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from harness import Row, agree, co2, duration, faster, memory, race

import hankel_tl as htl

FREQUENCIES = np.linspace(-0.4, 0.41, 10)


def resonances(length: int) -> np.ndarray:
    k, noise = np.arange(length), np.random.default_rng(0).standard_normal(2 * length).view(complex)
    return (
        sum(np.exp((2j * np.pi * f - (1 + j) / length) * k) for j, f in enumerate(FREQUENCIES))
        + 0.1 * noise
    )


def long_fit(length: int, rank: int | None = 10, missing: float = 0) -> None:
    signal = resonances(length)
    signal[np.random.default_rng(1).integers(length, size=int(missing * length))] = np.nan
    agree(np.sort(htl.fit_exponentials(signal, rank).frequency), FREQUENCIES, 1e-6)


def signals() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore"):
        import hlsvdpropy

        measured = hlsvdpropy.get_testdata()
    signal = resonances(8192)
    ours = partial(htl.fit_exponentials, signal, 10, refine=False)
    sparse = partial(hlsvdpropy.hlsvdpro, signal, 10, sparse=True)  # its dense mode takes minutes
    agree(np.sort(ours().frequency), np.sort(sparse()[2]), 1e-5)
    theirs = race(sparse, rounds=2)[0]
    yield faster(
        "Unrefined fit, 8,192 complex samples, rank 10, against hlsvdpropy's sparse mode",
        race(ours)[0],
        theirs,
        15,
    )
    yield memory("Refined fit, 1,000,000 complex samples, rank 10", 2, long_fit, 10**6)
    yield memory("The same with the rank not given", 2, long_fit, 10**6, None)
    yield memory("The same at rank 10, with 10% missing", 2, long_fit, 10**6, 10, 0.1)

    runs = partial(htl.fit_exponentials, measured, 20), partial(hlsvdpropy.hlsvdpro, measured, 20)
    residual, times = runs[0]().residual, race(*runs, rounds=2)
    lines = hlsvdpropy.create_hlsvd_fids(hlsvdpropy.hlsvd(measured, 20, 1), 1024, 1, True, False)
    left = np.linalg.norm(measured - lines) / np.linalg.norm(measured)
    yield Row(
        "hlsvdpropy's MR spectroscopy signal, rank 20: relative residual",
        f"{residual:.5f} in {duration(times[0])}; hlsvdpropy {left:.5f} in {duration(times[1])}",
        "≤ 0.0470",
        residual <= 0.047,
    )
    fit = htl.fit_exponentials(co2(), 6)
    periods = " and ".join(f"{1 / f:.3f}" for f in fit.frequency[[2, 4]])
    yield Row(
        "Mauna Loa record, rank 6: RMS residual",
        f"{fit.rms:.3f} ppm (periods {periods} weeks)",
        "≤ 0.64",
        fit.rms <= 0.64,
    )

    k, rate = np.arange(200), -0.01 + 2j * np.pi * 0.12
    clean = np.exp(rate * k)
    variance, weights = np.mean(abs(clean) ** 2) / 100, abs(clean) ** 2
    bound = np.sqrt(variance / (2 * weights @ (k - np.average(k, weights=weights)) ** 2)) / (
        2 * np.pi
    )
    noisy = clean + np.sqrt(variance / 2) * np.random.default_rng(0).standard_normal(
        (2000, 400)
    ).view(complex)
    ratio = (
        np.sqrt(np.mean([(htl.fit_exponentials(row, 1).frequency - 0.12) ** 2 for row in noisy]))
        / bound
    )
    yield Row(
        "Frequency RMSE at 20 dB, 2,000 trials, against the Cramér–Rao bound",
        f"{ratio:.3f}×",
        "≤ 1.1×",
        ratio <= 1.1,
    )
