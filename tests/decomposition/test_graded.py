"""Poles of graded generators are right to their `pole_error`, or come with a warning."""

import math
import re
import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hankel_tl as htl
from hankel_tl import exact
from tests.helpers import assert_close, host, noise, seeds

STRONG, GENERAL = htl.vandermonde_decomposition, htl.general_vandermonde_decomposition
both = pytest.mark.parametrize("decompose", [STRONG, GENERAL], ids=["strong", "general"])


def bell_numbers(count):
    numbers = [1]
    for n in range(count - 1):
        numbers.append(sum(math.comb(n, j) * b for j, b in enumerate(numbers)))
    return numbers


MOMENTS = {
    "Bell": bell_numbers(32),
    "factorial": [math.factorial(k) for k in range(32)],
    "Catalan": [math.comb(2 * k, k) // (k + 1) for k in range(32)],
    "Hilbert": [Fraction(1, k + 1) for k in range(32)],
}


def tensor(entries, dtype=float):
    return htl.HankelTensor(np.array([float(entry) for entry in entries], dtype), order=1)


def power_sum(poles, weights, length):
    terms = [(Fraction(p), Fraction(w)) for p, w in zip(poles, weights)]
    return tensor(sum(w * p**k for p, w in terms) for k in range(length))


@both
def test_a_small_pole_beside_a_growing_one(backend, decompose):
    v = decompose(htl.HankelTensor(2.0 ** np.arange(401) + 1, order=4))
    assert (abs(host(v.poles) - [1, 2]) <= host(v.pole_error)).all()
    assert host(v.pole_error).max() < 1e-14 and type(v.pole_error) is type(v.poles)
    assert float(v.to_hankel().generator[0]) == pytest.approx(2) and "error" in repr(v)


@pytest.mark.parametrize("length", [12, 13, 20, 24])
def test_small_entries_are_not_taken_for_noise(length):
    h = np.exp(np.arange(length) ** 2 / 2)
    c = GENERAL(tensor(h))
    assert len(c.poles) == (length + 1) // 2
    np.testing.assert_allclose(c.to_hankel().generator, h, rtol=1e-10)


@both
def test_errors_cover_and_are_seldom_far_too_large(decompose):
    random, excess = np.random.default_rng(0), []
    for trial in range(80):
        count = random.integers(2, 5)
        poles = np.sort(random.choice([*range(-9, 0), *range(1, 10)], count, replace=False))
        poles = poles * (1 if trial % 2 else random.uniform(0.05, 1))
        weights = random.integers(1, 6, count) * random.choice(
            [1, -1][: 1 + (decompose is GENERAL)], count
        )
        v = decompose(power_sum(poles.tolist(), weights.tolist(), random.integers(10, 200)))
        errors = abs(v.poles - poles)
        assert (errors <= v.pole_error).all()
        excess += list(v.pole_error[errors > 0] > 100 * errors[errors > 0])
    assert np.mean(excess) < 0.1


@both
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("name", MOMENTS)
def test_moments_give_every_pole_or_a_warning(decompose, name, dtype):
    doubted = []
    for length in range(4, 33, 2):
        moments = MOMENTS[name][:length]
        with warnings.catch_warnings(record=True, action="always") as caught:
            v = decompose(tensor(moments, dtype))
        assert all(warning.category is htl.AccuracyWarning for warning in caught)
        doubted.append(bool(caught))
        if not caught:
            true = np.array(exact.vandermonde_decomposition(moments).poles, float)
            assert len(v.poles) == length // 2 and (abs(v.poles - true) <= v.pole_error).all()
    assert not any(doubted[: 2 if dtype == "f4" else 6])


@both
def test_errors_allow_for_noise(decompose):
    k = np.arange(61)
    for seed in range(10):
        v = decompose(tensor(0.5**k + 0.9**k + 1e-8 * noise(61, seed=seed)), tol=1e-7)
        assert (abs(v.poles - [0.5, 0.9]) <= v.pole_error).all() and v.pole_error.max() < 1e-5


@both
@given(seed=seeds, scale=st.floats(-60, 60), slope=st.floats(-6, 6))
def test_scaling_and_grading_only_scale_the_poles(decompose, seed, scale, slope):
    random = np.random.default_rng(seed)
    poles = np.sort(random.choice([-3, -2, -1, 0.5, 1, 2, 4], 3, replace=False)) * 10**slope
    v = decompose(power_sum(poles, 10**scale * random.uniform(1, 9, 3), random.integers(7, 30)))
    np.testing.assert_allclose(v.poles, poles, rtol=1e-8)


def test_fixed_nodes_say_when_they_lose_small_entries():
    with pytest.warns(htl.AccuracyWarning, match="small generator entry"):
        htl.nodal_vandermonde_decomposition(tensor(2.0 ** np.arange(80)))
    nodes = 2 * np.exp(2j * np.pi * np.arange(80) / 80)
    v = htl.nodal_vandermonde_decomposition(tensor(2.0 ** np.arange(80)), nodes)
    assert v.to_hankel().generator[0] == pytest.approx(1) and not v.pole_error.any()


@pytest.mark.parametrize("peak", [1e5, 1e9, 1e13])
@pytest.mark.parametrize("length", [5, 6, 9])
def test_a_peak_excuses_no_wrong_end(peak, length):
    for place in range(length):
        h = np.where(np.arange(length) == place, peak, np.arange(1.0, length + 1))
        with warnings.catch_warnings(record=True, action="always") as caught:
            rebuilt = GENERAL(tensor(h)).to_hankel().generator
        assert all(warning.category is htl.AccuracyWarning for warning in caught)
        assert caught or np.allclose(rebuilt[[0, -1]], h[[0, -1]], rtol=1e-3)


@pytest.mark.parametrize("period", [4, 6, 8, 16])
def test_zeros_that_rounding_left_behind_raise_no_doubt(period):
    for length in range(4, 20):
        h = np.sin(2 * np.pi * (np.arange(length) / period + 1))
        assert len(GENERAL(tensor(h)).poles) == 2


@pytest.mark.parametrize("length", [100, 601, 1198])
@pytest.mark.parametrize("step", [1e-8, 1e-4])
def test_the_tol_that_a_refusal_names_gives_the_poles(backend, length, step):
    poles = np.array([-0.95, 0.5, 0.9, 0.99])
    h = (poles ** np.arange(length)[:, None]).sum(axis=1)
    trained = htl.HankelTensor(h + step * np.random.default_rng(0).choice([-1, 1], length), order=3)
    with pytest.raises(htl.HankelError, match="not strong") as refusal:
        htl.vandermonde_decomposition(trained)
    tol = float(re.search(r"tol=(\S+)\.( |$)", str(refusal.value))[1])
    assert_close(htl.vandermonde_decomposition(trained, tol=tol).poles, poles, 300 * step)


@pytest.mark.parametrize("faint", [-1e-20, -1e-25, -1e-30])
def test_a_faint_negative_term_is_not_taken_for_cancellation(faint):
    k = np.arange(201)
    H = htl.HankelTensor(0.3**k + faint * 0.97**k, order=4)
    with pytest.raises(htl.HankelError, match=r"entry \d+ of its generator.* is -"):
        htl.vandermonde_decomposition(H)
    assert_close(htl.general_vandermonde_decomposition(H).poles, [0.3, 0.97])


@pytest.mark.parametrize("length", [21, 237, 799])
def test_the_allowance_for_rounding_does_not_hide_a_dent(length):
    assert not htl.is_strong(htl.HankelTensor(1 - 1e-10 * (np.arange(length) == 10), order=2))
