"""The fit finds every term, and takes the model that the user states."""

import numpy as np
import pytest
import tensorly as tl
from scipy.optimize import least_squares

import hankel_tl as htl
from tests.helpers import assert_close, dense_of, host, noise, real_and_complex, refused

F = htl.fit_exponentials


@pytest.mark.parametrize(("length", "rank"), [(2000, None), (20_000, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_a_short_lived_tone_in_a_long_record(length, rank, seed):
    k = np.arange(length)
    signal = np.exp(-0.05 * k) * np.cos(0.2 * np.pi * k) + 0.05 * noise(length, seed=seed)
    for f in (F(signal, rank), F(signal[::-1], rank)):
        assert f.rank == 2 and abs(f.frequency[0] - 0.1) < 4 * f.frequency_error[0] < 0.002


@pytest.mark.parametrize("seed", range(24))
def test_a_random_family_of_lifetimes(seed):
    random, complex_ = np.random.default_rng(seed), seed % 3 == 0
    length, count = int(10 ** random.uniform(2, 4)), random.integers(1, 5)
    rates = -(10 ** random.uniform(np.log10(0.3 / length), -0.8, count))
    rates = rates + 1j * random.permutation(np.linspace(0.4, 2.8, 6))[:count]
    terms = np.exp(np.outer(range(length), rates) + 1j * random.uniform(0, 6, count))
    terms = terms if complex_ else terms.real
    clean = terms / np.linalg.norm(terms, axis=0) @ 10 ** random.uniform(1.2, 2.5, count)
    errors, seen = noise(length, complex_, seed), random.random(length) > 0.2 * (seed % 2)
    for f in (F(clean + errors, rank, mask=seen) for rank in (None, count * (2 - complex_))):
        assert f.rank == count * (2 - complex_) and f.rms**2 < np.mean(abs(errors[seen]) ** 2)


@pytest.mark.parametrize("constraint", [None, "real", "stable"])
def test_three_decays(constraint):
    rates, k = np.array([0.01, 0.05, 0.3]), np.arange(1000)
    f = F(np.exp(-np.outer(k, rates)) @ [3, 2, 1] + 0.01 * noise(1000), constraint=constraint)
    assert f.rank == 3 and (abs(f.damping - rates) < 3 * f.damping_error).all()


def test_gaps_at_the_ends_change_nothing():
    signal = np.cos(0.3 * np.arange(150)) + np.cumsum(noise(150)) / 5
    plain, padded = F(signal, 5), F(np.r_[np.nan, np.nan, signal, np.nan], 5)
    assert_close(padded.predict(np.arange(2, 152)), plain.predict(range(150)))
    assert_close(padded.coefficients * padded.poles**2, plain.coefficients)


@pytest.mark.parametrize(("rank", "level"), [(None, 0), (8, 0), (None, 0.01)])
def test_few_snapshots_of_many_channels(rank, level):
    angles = np.array([0.3, 0.9, 1.5, 2.4])
    snapshots = (np.exp(1j * np.outer(range(12), angles)) @ noise((4, 500), True)).real
    f = F(snapshots + level * noise((12, 500), seed=1), rank)
    assert_close(2 * np.pi * f.frequency[::2], angles, level + 1e-10)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_stated_model_against_a_general_solver(weighted):
    t, truth = 0.5 * np.arange(120), [0.11, 1.5, 0.4, 2, -1, 3, 0.05]
    weights = np.exp(noise(120, seed=1) * weighted)

    def model(p):
        waves = [np.cos(2 * np.pi * f * t + phase) for f, phase in ((p[0], p[2]), (0.3, p[4]))]
        return p[1] * waves[0] + p[3] * waves[1] + p[5] + p[6] * t

    y = model(truth) + 0.2 * noise(120) / weights**0.5
    best = least_squares(lambda p: (model(p) - y) * weights**0.5, truth, "cs", ftol=1e-15)
    covariance = np.linalg.inv(best.jac.T @ best.jac) * 2 * best.cost / (120 - 7)
    f = F(y, 2, dt=0.5, weights=weights, constraint="undamped", trend=1, known_frequencies=[0.3])
    assert f.rank == 2 and not f.damping.any()
    for suffix, expected in (("", best.x), ("_error", np.sqrt(covariance.diagonal()))):
        frequency, size, phase, trend = (
            getattr(f, name + suffix) for name in ("frequency", "amplitude", "phase", "trend")
        )
        found = [frequency[0], 2 * size[0], phase[0], 2 * size[2], phase[2], *trend]
        np.testing.assert_allclose(found, expected, 1e-5)
    slopes = best.jac / weights[:, None] ** 0.5
    assert_close(
        f.prediction_error(range(120)), np.sqrt((slopes @ covariance * slopes).sum(1)), 1e-5
    )


@real_and_complex
def test_constraints_hold_and_are_optimal(complex_):
    k = np.arange(200)
    wave = np.exp((0.004 + 0.5j) * k) + np.exp((-0.02 + 1.5j) * k)
    y, rank = (wave if complex_ else wave.real) + 0.05 * noise(200, complex_), 4 - 2 * complex_
    free, stable, undamped = (F(y, rank, constraint=c) for c in (None, "stable", "undamped"))
    assert free.damping[0] < 0 == stable.damping[0] and stable.damping[-1] > 0.01
    assert free.rms < stable.rms < undamped.rms and not undamped.damping.any()
    decays = F(0.9**k + 2 * (-0.8) ** k + (1 + 1j * complex_ if complex_ else 1), constraint="real")
    assert_close(decays.poles, [1, 0.9, -0.8], 1e-9)


@real_and_complex
@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("refine", [True, False])
def test_trends_and_known_lines_with_channels_and_gaps(backend, rank, refine, complex_):
    k = np.arange(300)[:, None]
    line = np.exp(-0.4j * np.pi * k) if complex_ else np.cos(0.4 * np.pi * k)
    parts = [0.99**k * np.cos(0.3 * k) * [1, 2], line * [3, -1], [5, 1] + 1e-4 * k**2 * [1, -2]]
    seen = (k > 3) & ((k % 17 > 0) | (not refine))
    f = F(sum(parts), rank, mask=seen[:, 0], trend=2, known_frequencies=[-0.2], refine=refine)
    assert f.rank == 2
    assert_close(f.trend, [[5, 1], [0, 0], [1e-4, -2e-4]], 1e-8)
    for terms, part in zip(([0, 1], abs(host(f.frequency)) > 0.1, "trend"), parts):
        assert_close(f.predict(k[:, 0], terms), part, 1e-8)


def test_some_terms_alone():
    k = np.arange(40)
    f = F(2 + np.cos(k) + 0.9**k, trend=0)
    assert_close(f.predict(k, terms=1), np.cos(k))
    for terms in ([0, "trend"], [f.frequency == 0, "trend"]):
        assert_close(f.predict(k, terms=terms), 2 + 0.9**k)
    assert_close(tl.cp_to_tensor(f.to_cp((3, 4), real=True)), dense_of(f.predict(k), (3, 4)))
    with refused(IndexError, "terms"):
        f.predict(k, terms=[3])
    with refused(ValueError, "sloping"):
        F(k, 0, trend=1).to_cp((3, 4))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraint": "positive"}, "one of"),
        ({"known_frequencies": [0.7]}, "half of the sampling rate"),
        ({"known_frequencies": [0.1, -0.1]}, "must differ"),
        ({"known_frequencies": [0], "trend": 0}, "must differ"),
        ({"trend": 30}, "need 31 samples"),
        ({"weights": -np.ones(20)}, "not negative"),
        ({"weights": np.ones(19)}, "weights has shape"),
    ],
)
def test_refusals(options, cause):
    with refused(ValueError, cause):
        F(noise(20), **options)
