"""The fit's standard errors hold in real noise, and it warns where it would mislead."""

import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import hankel_tl as htl
from tests.helpers import assert_close, noise, real_and_complex

F = htl.fit_exponentials
K = np.arange(300)
TONE = np.exp(-0.003 * K) * np.cos(0.2 * K)


def red(seed, pole=0.5):
    return 0.1 * lfilter([1], [1, -pole], noise(300, seed=seed))


NOISY = {
    "autoregressive": lambda seed: TONE + red(seed),
    "with gaps": lambda seed: np.where(noise(300, seed=seed + 999) > 0.5, np.nan, TONE + red(seed)),
    "shared": lambda seed: (TONE + red(seed, 0))[:, None] + 0.02 * noise((300, 6), seed=seed + 999),
    "fading": lambda seed: TONE + red(seed, 0) * (0.1 + np.exp(-0.02 * K)),
}


@pytest.mark.parametrize("kind", NOISY)
def test_errors_match_the_scatter_in_noise_that_is_not_white(kind):
    fits = [F(NOISY[kind](seed), 2) for seed in range(60)]
    values = [
        [f.frequency[0], f.damping[0], f.amplitude.flat[0], f.predict(150).flat[0]] for f in fits
    ]
    errors = [
        [
            f.frequency_error[0],
            f.damping_error[0],
            f.amplitude_error.flat[0],
            f.prediction_error(150).flat[0],
        ]
        for f in fits
    ]
    # The scatter of 60 trials is itself uncertain by 9%.
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(values, axis=0), rtol=0.27)


def test_intervals_cover_a_poisson_decay():
    fits = [F(np.random.default_rng(s).poisson(1000 * np.exp(-0.02 * K)), 1) for s in range(100)]
    assert sum(abs(f.amplitude[0] - 1000) < 1.96 * f.amplitude_error[0] for f in fits) >= 88


@pytest.mark.parametrize("kind", NOISY)
def test_such_noise_is_seldom_taken_for_terms(kind):
    with warnings.catch_warnings(action="ignore", category=htl.AccuracyWarning):
        assert np.median([F(NOISY[kind](seed)).rank for seed in range(5)]) == 2


@pytest.mark.parametrize("seed", range(4))
def test_a_random_walk_is_no_sum_of_tones(seed):
    with pytest.warns(htl.AccuracyWarning, match="not white noise"):
        F(np.cumsum(noise(400, seed=seed)))


@pytest.mark.parametrize("rows", [2, 5, 20])
def test_series_in_rows(rows):
    table = np.outer(1 + noise(rows) / 4, TONE) + 0.01 * (rows > 2) * noise((rows, 300))
    with pytest.warns(htl.AccuracyWarning, match="axis=1"):
        F(table)
    assert F(table, axis=1).frequency[0] == pytest.approx(0.1 / np.pi, rel=1e-3)


@pytest.mark.parametrize("places", [[0], [2], [100], [299], [50, 51, 52], [20, 200]])
@pytest.mark.parametrize("rank", [None, 2])
def test_a_wild_sample_is_named(places, rank):
    signal = TONE + 0.01 * noise(300)
    signal[places] = -999
    with pytest.warns(htl.AccuracyWarning, match=f"sample {places[0]}, which is -999"):
        F(signal, rank)


def test_a_pulse_train_is_fitted_or_doubted():
    pulses = 1.0 * (np.arange(399) % 50 == 0)
    with pytest.warns(htl.AccuracyWarning):
        F(pulses)
    assert_close(F(pulses, max_rank=60).predict(range(399)), pulses)


@pytest.mark.parametrize(
    ("signal", "rank", "degree"),
    [
        (5 + 0.01 * K, None, 1),
        (np.arange(20.0), None, 1),
        (5 + 0.01 * K + 0.01 * noise(300), None, 1),
        (1 + 1e-4 * (K - 90) ** 2 + TONE, 5, 2),
    ],
)
def test_a_polynomial_asks_for_a_trend(signal, rank, degree):
    with pytest.warns(htl.AccuracyWarning, match=f"trend={degree}"):
        f = F(signal, rank)
    assert f.rms == pytest.approx(F(signal, trend=degree).rms, rel=0.01, abs=1e-6)


def test_terms_that_cancel():
    with pytest.warns(htl.AccuracyWarning, match="repeated pole"):
        F(K * TONE, 4)


def test_a_prediction_that_rests_on_doubtful_growth():
    f = F(20 + TONE + np.exp(0.2 * (K - 299)) + 0.2 * noise(300), 4)
    assert abs(f.predict(299) - 21 - TONE[-1]) < 3 * f.prediction_error(299)
    with pytest.warns(htl.AccuracyWarning, match="growing"):
        f.predict(320)
    sure = F(np.exp(0.02 * K) + 0.2 * noise(300), 1)
    assert sure.predict(450) == pytest.approx(np.exp(9), rel=0.01)


def test_a_sinusoid_prints_as_one_row_with_the_digits_that_it_has():
    k = np.arange(4000)
    f = F(3 * np.cos(2 * np.pi * 4400.123456 / 44100 * k) + 1e-5 * noise(4000), 2, dt=1 / 44100)
    _, _, row = repr(f).splitlines()
    frequency, _, error, *_ = cells = row.split()[2:]
    assert abs(float(frequency) - f.frequency[0]) < float(error) / 10 and len(frequency) < 15
    assert float(cells[6]) == pytest.approx(3, abs=1e-5)


@real_and_complex
def test_rounding_to_single_precision_stays_within_the_errors(complex_):
    wave = 3 * np.exp((0.7j - 1e-4) * np.arange(20_000) + 1j)
    f = F(wave.astype("c8") if complex_ else 2 * wave.real.astype("f4"), 2 - complex_)
    for name, true in {
        "frequency": 0.35 / np.pi,
        "damping": 1e-4,
        "amplitude": 3,
        "phase": 1,
    }.items():
        assert abs(float(getattr(f, name)[0]) - true) <= 3 * float(getattr(f, f"{name}_error")[0])


@pytest.mark.parametrize("seed", range(12))
def test_a_decay_survives_noise_that_decays_with_it(seed):
    k = np.arange(400)
    with warnings.catch_warnings(action="ignore", category=htl.AccuracyWarning):
        f = F(np.exp(-0.03 * k) * (1 + 0.02 * noise(400, seed=seed)))
    assert abs(f.damping - 0.03).min() < 0.002


@pytest.mark.parametrize("seed", range(4))
def test_a_line_through_a_random_walk(seed):
    with pytest.warns(htl.AccuracyWarning, match="wanders"):
        F(np.cumsum(noise(400, seed=seed)), 0, trend=1)


@pytest.mark.parametrize("rows", [8, 10, 12, 101])
def test_noisy_series_in_rows(rows):
    table = np.outer(noise(rows), TONE) + 0.05 * noise((rows, 300), seed=1)
    with pytest.warns(htl.AccuracyWarning, match="axis=1"):
        F(table)


@pytest.mark.parametrize(("places", "code"), [(-1, 1e20), (0, 9.97e36), (K % 4 == 1, -999)])
def test_codes_for_missing_values(places, code):
    signal = TONE.copy()
    signal[places] = code
    with pytest.warns(htl.AccuracyWarning, match="code for a missing"):
        F(signal)
