"""The search for extreme eigenvalues, against L-BFGS from random starts on FFT products."""

import time
from collections.abc import Iterator
from itertools import product

import numpy as np
import scipy.fft
import scipy.optimize
from harness import Row, duration

import hankel_tl as htl

STARTS = 20


def generators(length: int, seed: int) -> dict[str, np.ndarray]:
    random, k = np.random.default_rng(seed), np.arange(length)
    noise, rates = random.standard_normal(length), random.uniform(0.1, 3, 3)
    return {
        "noise": noise,
        "tone in noise": np.cos(0.3 * k) + noise,
        "damped tones": np.exp(-np.outer(k, [1, 3, 9]) / length + 1j * np.outer(k, rates)).real.sum(
            1
        ),
        "chirp": np.cos(k**2 / length),
        "walk": noise.cumsum() - noise.cumsum().mean(),
        "spikes": noise * (random.random(length) < 0.02),
        "decaying noise": noise * np.exp(-6 * k / length),
    }


def by_lbfgs(h: np.ndarray, order: int, p: int, starts: int) -> float:
    dim, length = (len(h) - 1) // order + 1, scipy.fft.next_fast_len(len(h), real=True)
    spectrum = scipy.fft.rfft(h, length)

    def negated_quotient(x: np.ndarray) -> tuple[float, np.ndarray]:
        x = x / (norm := np.linalg.norm(x, p))
        product = scipy.fft.irfft(
            spectrum * scipy.fft.rfft(x, length).conj() ** (order - 1), length
        )[:dim]
        value = product @ x
        return -value, -order * (product - value * x * (x * x) ** (p // 2 - 1)) / norm

    points = np.random.default_rng(0).standard_normal((starts, dim))
    return -min(
        scipy.optimize.minimize(negated_quotient, x, jac=True, method="L-BFGS-B").fun
        for x in points
    )


def raced(cases: list[tuple[np.ndarray, int, str]], starts: int, title: str) -> Iterator[Row]:
    ratios, widths, seconds = [], [], np.zeros(2)
    for h, order, kind in cases:
        start = time.perf_counter()
        ours = getattr(htl, f"{kind}_eigenpair")(htl.HankelTensor(h, order=order))
        middle = time.perf_counter()
        ratios.append(ours.value / by_lbfgs(h, order, 2 if kind == "z" else order, starts))
        seconds += middle - start, time.perf_counter() - middle
        widths.append(ours.bounds[1] / ours.value)
    measured = (
        f"{np.median(ratios):.2f}× its value at the median, and from {min(ratios):.2f}× to "
        f"{max(ratios):.3g}×, in {seconds[0] / seconds[1]:.2f}× the time "
        f"({duration(seconds[0] / len(cases))} each)"
    )
    yield Row(
        f"{title}, against L-BFGS from {starts} starts",
        measured,
        "≥ 0.95× the value",
        min(ratios) >= 0.95,
    )
    yield Row("Their upper bounds", f"{np.median(widths):.1f}× the value at the median")


def medium_cases() -> list[tuple[np.ndarray, int, str]]:
    kinds = [(3, "z"), (4, "z"), (6, "z"), (4, "h")]
    return [
        (h, order, kind)
        for seed, (dim, (order, kind)) in enumerate(product((100, 300, 1000), kinds))
        for h in generators(order * (dim - 1) + 1, seed).values()
    ]


def eigenvalues() -> Iterator[Row]:
    cases = medium_cases()
    yield from raced(cases, STARTS, f"{len(cases)} largest eigenvalues at n = 100 to 1,000")
    tone = generators(399_997, 0)["tone in noise"]
    yield from raced([(tone, 4, "z")], 2, "A tone in noise, order 4, n = 100,000")
