"""How often a fit misses a term or invents one, and whether stated errors hold."""

import warnings
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from harness import Row
from scipy.signal import lfilter

import hankel_tl as htl


def random_signal(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One to four damped tones, with their frequencies and linewidths.

    Each lasts from 10 samples to the whole record, and holds 100 to 10,000 noise variances.
    """
    length, count = int(10 ** random.uniform(2, 4)), random.integers(1, 5)
    k, frequencies = np.arange(length), random.permutation(np.linspace(0.06, 0.44, 5))[:count]
    frequencies += random.uniform(-0.02, 0.02, count)
    dampings = 10 ** random.uniform(-np.log10(length), -1, count)
    phases = 2 * np.pi * (np.outer(k, frequencies) + random.random(count))
    terms = np.exp(-np.outer(k, dampings)) * np.cos(phases)
    sizes = 10 ** random.uniform(1, 2, count) / np.linalg.norm(terms, axis=0)
    return terms @ sizes + random.standard_normal(length), frequencies, dampings / np.pi


def searches() -> Iterator[Row]:
    random, terms, missed, extra = np.random.default_rng(0), 0, 0, 0
    for _ in range(300):
        signal, frequencies, widths = random_signal(random)
        fit = htl.fit_exponentials(signal)
        found = (abs(fit.frequency[:, None] - frequencies) < widths + 1 / len(signal)).any(axis=0)
        terms, missed = terms + len(found), missed + np.count_nonzero(~found)
        extra += fit.rank > 2 * len(frequencies)
    case = "300 signals of 100 to 10,000 samples with 1 to 4 damped tones, rank not given"
    yield Row(case, f"{missed} of {terms} tones missed; extra terms in {extra} signals")
    lengths = (10 ** random.uniform(1.3, 3.7, 1000)).astype(int)
    false = sum(htl.fit_exponentials(random.standard_normal(n)).rank > 0 for n in lengths)
    yield Row("1,000 records of white noise, 20 to 5,000 samples", f"terms found in {false}")


def coverage() -> Iterator[Row]:
    k, random = np.arange(300), np.random.default_rng(0)
    tone, noise = np.exp(-0.003 * k) * np.cos(0.2 * k), lambda *n: random.normal(0, 0.1, (300, *n))
    for case, draw, rank, amplitude in (
        ("white noise", lambda: tone + noise(), 2, 0.5),
        ("AR(1) noise at 0.5", lambda: tone + lfilter([1], [1, -0.5], noise()), 2, 0.5),
        ("noise that six channels share", lambda: tone[:, None] + noise(1) + noise(6) / 5, 2, 0.5),
        ("a Poisson decay", lambda: random.poisson(1000 * np.exp(-0.02 * k)), 1, 1000),
    ):
        fits = [htl.fit_exponentials(draw(), rank) for _ in range(500)]
        hits = [
            abs(f.amplitude - amplitude).flat[0] < 1.96 * f.amplitude_error.flat[0] for f in fits
        ]
        yield Row(f"95% intervals of the amplitude, 500 fits, {case}", f"cover {np.mean(hits):.0%}")


def pole_errors() -> Iterator[Row]:
    random, ratios = np.random.default_rng(0), []
    for _ in range(300):
        count = random.integers(2, 5)
        poles = np.sort(random.choice(np.arange(-9.5, 10), count, replace=False)) * random.random()
        terms = list(zip(map(Fraction, 10 ** random.uniform(-2, 2, count)), map(Fraction, poles)))
        h = [float(sum(w * p**k for w, p in terms)) for k in range(random.integers(10, 100))]
        for decompose in (htl.vandermonde_decomposition, htl.general_vandermonde_decomposition):
            v = decompose(htl.HankelTensor(h, order=2))
            ratios += list(abs(v.poles - poles) / v.pole_error)
    ratios = np.array(ratios)
    measured = (
        f"covers {np.mean(ratios <= 1):.1%}; of those with an error, over 100× too large for "
        f"{np.mean(ratios[ratios > 0] < 0.01):.0%}"
    )
    yield Row(f"`pole_error` of {len(ratios):,} poles of graded power sums", measured)


def reliability() -> Iterator[Row]:
    with warnings.catch_warnings(action="ignore", category=htl.AccuracyWarning):
        for rows in (searches, coverage, pole_errors):
            yield from rows()
