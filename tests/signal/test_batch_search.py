"""A batch's own ways to its sums and its starts, against the table and the truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hankel_tl as htl
from hankel_tl.linalg.dense import back_substituted
from hankel_tl.signal.fit import moves, selection
from hankel_tl.signal.fit.batch import fitting, gram
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.samples import Samples
from hankel_tl.signal.fit.single import fitting as single
from tests.helpers import assert_close, host, noise, noting_doubts, real_and_complex, refused


@real_and_complex
@given(
    length=st.integers(4, 150),
    angles=st.lists(st.sampled_from([0, 0.3, 2, np.pi]), min_size=1, max_size=3),
    size=st.sampled_from([1e-9, 0.02, 20]),
    trend=st.integers(0, 3),
    known=st.booleans(),
    uneven=st.booleans(),
)
def test_the_sums_are_those_of_the_table(complex_, length, angles, size, trend, known, uneven):
    rates = (size * noise((5, len(angles)))).clip(-46, 46) + 1j * np.array(angles)
    model = ExponentialModel(length, not complex_, None, trend, np.full(1 * known, 1j), rates)
    weights = abs(noise((5, length), seed=2)) if uneven else None
    samples = Samples.apart(noise((5, length), complex_), weights, 1e-15)
    table = model.table_at(np.arange(length))
    both = samples.weighted(np.concatenate([table, samples.data], axis=1))
    assert_close(gram.gram_matrices(samples, model), both.conj() @ both.mT)
    coefficients = noise((5, 1, model.size), complex_)
    assert_close(gram.model_values(model, coefficients), coefficients @ table[:, : model.size])
    run = gram.run_length(length)
    variances = abs(noise((5, length // run)))
    spread = variances.take(np.arange(length) // run, axis=1, mode="clip")[:, None]
    expected = both[:, :-1].conj() * spread @ both[:, :-1].mT
    assert_close(gram.gram_matrices(samples, model, variances), expected)


@real_and_complex
@pytest.mark.parametrize("count", [269, 270])
def test_triangular_solves_on_both_sides_of_their_switch(complex_, count):
    upper, b = np.triu(noise((count, 3, 3), complex_)) + 9 * np.eye(3), noise((count, 3, 2))
    assert_close(back_substituted(upper, b), np.linalg.solve(upper, b))
    assert_close(back_substituted(upper), np.linalg.inv(upper))


@pytest.mark.parametrize("level", 10.0 ** np.arange(-13, 0, 2))
@pytest.mark.parametrize("faintest", [1, 1e-3, 1e-6])
def test_no_jump_where_gram_matrices_and_single_precision_give_way(level, faintest):
    k = np.arange(100)
    data = np.exp((0.3j - 0.01) * k) + faintest * np.exp((2j - 0.02) * k)
    data += level * faintest * noise(100, True) * 1e-1 + 1e-13 * noise(100, True, seed=1)
    together = htl.fit_exponentials(data[:, None], 2, independent=True)[0]
    alone = htl.fit_exponentials(data, 2)
    assert (abs(together.damping - alone.damping) < 0.3 * alone.damping_error).all()
    assert_close(together.damping_error / alone.damping_error, [1, 1], 0.02)


@pytest.mark.parametrize("offset", [None, 3, 1e7])
@pytest.mark.parametrize("gaps", [False, True])
def test_the_scan_finds_any_real_pole(offset, gaps):
    poles, k = np.array([-1.02, -0.9, -0.1, 0.01, 0.5, 0.97, 0.9995, 1.001, 1.3]), np.arange(70)
    data = poles ** k[:, None] / (abs(poles) ** k[:, None]).max(axis=0) + (offset or 0)
    data[10:25] *= np.nan if gaps else 1
    with pytest.MonkeyPatch.context() as patch:  # the steepest decay is also a wild sample
        patch.setattr("hankel_tl.signal.fit.batch.fitting.wild_samples", np.isinf)
        f = htl.fit_exponentials(data, 1, trend=offset and 0, independent=True)
    assert_close(f.poles[0], poles, 1e-5 if offset == 1e7 else 1e-9)


def tones(random, count, length):
    frequencies = random.uniform(0.03, 0.47, (count, 1))
    angles = 2 * np.pi * (frequencies * np.arange(length) + random.random((count, 1)))
    return np.cos(angles), frequencies[:, 0]


@pytest.mark.filterwarnings("ignore:.*could not be fitted")
@pytest.mark.parametrize(
    "is_missing", [lambda k: abs(k - 49.5) < 20, lambda k: k % 24 >= 12, lambda k: k % 10 >= 4]
)
def test_cycles_are_counted_rightly_across_gaps(is_missing):
    random = np.random.default_rng(0)
    clean, frequencies = tones(random, 400, 100)
    data = np.where(is_missing(np.arange(100)), np.nan, clean + 0.2 * noise(clean.shape))
    f = htl.fit_exponentials(data, 2, axis=1, independent=True, constraint="undamped")
    assert np.mean(~(abs(f.frequency[0] - frequencies) < 8 * f.frequency_error[0])) < 0.01


@pytest.mark.filterwarnings("ignore:.*could not be fitted")
@pytest.mark.parametrize("family", [False, True])
def test_a_brief_tone_is_not_taken_for_two_real_poles(family):
    k = np.arange(128)
    clean, frequencies = np.cos(0.6 * np.pi * k + 1.5), 0.3
    if family:
        clean, frequencies = tones(np.random.default_rng(0), 400, 128)
    data = np.exp(-0.2 * k) * clean + 0.1 * noise((400, 128))
    f = htl.fit_exponentials(data, 2, axis=1, independent=True)
    assert f.converged.mean() > 0.97
    assert np.mean(abs(f.frequency[0] - frequencies) > 0.1) < 0.01


@real_and_complex
def test_predicting_some_terms(backend, complex_):
    k, wave = np.arange(80)[:, None], (lambda x: np.exp(1j * x)) if complex_ else np.cos
    water, peak = 9 * wave(k * [0.1, 2.0, 0.2]), wave(k * [1.0, 0.7, 1.5]) * 0.98**k
    rank = 2 if complex_ else 4
    fits = htl.fit_exponentials(water + peak + 5, rank, trend=0, independent=True)
    assert_close(fits.predict(k[:, 0], terms=fits.amplitude > 2), water, 1e-8)
    assert_close(fits.predict(k[:, 0], terms=[fits.amplitude < 2, "trend"]), peak + 5, 1e-8)
    for terms in (0, [1], "trend", np.arange(rank) == 0):
        alone = [host(fit.predict(k[:, 0], terms)) for fit in fits]
        assert_close(fits.predict(k[:, 0], terms), np.transpose(alone))
    with refused(ValueError, "shape of poles"):
        fits.predict(0, terms=np.ones((rank, 2), bool))


def test_a_batch_with_nothing_to_fit():
    with refused(ValueError, "nothing to fit"):
        htl.fit_exponentials(noise((20, 3)), 0, independent=True)


def count_fitted(monkeypatch, data, **options):
    """With and without the allowance for heavy tails."""
    counts = []
    for allowance in (fitting._HEAVY_TAIL, 0):
        with monkeypatch.context() as patch, noting_doubts():
            patch.setattr(fitting, "_HEAVY_TAIL", allowance)
            counts.append(
                htl.fit_exponentials(data, 1, independent=True, **options).converged.sum()
            )
    return counts


def test_heavy_tails_are_allowed_for_at_no_cost_in_normal_noise(monkeypatch):
    random = np.random.default_rng(0)
    rates = 2j * np.pi * random.uniform(-0.5, 0.5, 2000) - 3 / 16
    decays = np.exp(rates * np.arange(16)[:, None]) + 0.35 * noise((16, 2000), True)
    allowing, plain = count_fitted(monkeypatch, decays)
    assert allowing >= 0.98 * plain > 300
    allowing, plain = count_fitted(monkeypatch, random.standard_t(3, (256, 8000)), trend=0)
    assert allowing < 0.85 * plain


def test_a_poor_fit_is_examined_without_a_new_search(monkeypatch):
    monkeypatch.setattr(single, "_searched", None)
    k = np.arange(300)[:, None]
    data = 5 + k / 100 + np.cos(k * np.linspace(0.3, 2.7, 8)) + 0.1 * noise((300, 8))
    assert htl.fit_exponentials(data, 1, independent=True).converged.all()


def test_a_pole_that_starts_with_the_wrong_sign_crosses_zero():
    k = np.arange(60)
    y = 0.97**k + 0.9**k + 0.7**k + 0.01 * np.random.default_rng(372).standard_normal(60)
    fits = htl.fit_exponentials(y[:, None], 3, independent=True)
    assert_close(fits.poles[:, 0], [0.969, 0.888, 0.689], 2e-3)


def test_a_true_repeated_pole_is_not_replaced_by_a_poor_fit():
    ramps = np.arange(50.0)[:, None] * np.linspace(1, 2, 20) + 3
    with noting_doubts():
        fits = htl.fit_exponentials(ramps, 2, independent=True)
    assert not (fits.residual > 1e-6).any()


@pytest.mark.parametrize("level", [0.1, 1])
def test_a_long_record_with_gaps_needs_no_fresh_start(monkeypatch, level):
    doubted = []
    monkeypatch.setattr(selection, "forward_selection", lambda _, rows: doubted.extend(rows) or [])
    for seed in range(10):
        random = np.random.default_rng(seed)
        clean, frequencies = tones(random, 3, 5000)
        y = clean.sum(axis=0) + level * random.standard_normal(5000)
        with noting_doubts():
            fit = htl.fit_exponentials(y, 6, mask=random.random(5000) > 0.1)
        assert_close(fit.frequency[::2], np.sort(frequencies), 1e-3)
    assert len(doubted) <= 2


@pytest.mark.parametrize("growth", [-2, -0.02, 0, 0.3])
def test_the_real_candidates_are_their_powers_in_every_block(growth):
    model = ExponentialModel(900, True, None, 0, np.zeros(0), np.zeros(0))
    k = np.arange(900)
    expected = np.exp(growth * (k - 899 * (growth > 0))) * np.array([[1], [-1]]) ** k
    found = np.zeros((2, 900))
    for start in range(0, 900, 75):
        rows = slice(start, start + 75)
        alive, waves = moves._real_waves(model, np.array([growth], float), rows)
        found[alive, rows] = waves
    assert_close(found, expected)
