"""Each heuristic of filling, forecasting or denoising must lower the loss in a random family.

Where no switch turns one off, the test's limit lies between the mean losses with it and without.
"""

import numpy as np
import pytest
from scipy.signal import lfilter

import hankel_tl as htl
from hankel_tl.signal import forecasting
from hankel_tl.signal.completion.blend import _by_lines
from tests.helpers import rms, tones
from tests.signal.ablation import gains_from, mean_loss

pytestmark = pytest.mark.filterwarnings("ignore::hankel_tl.AccuracyWarning")


def mean_below(limit, count=6):
    """Turns a function from a random generator to a loss into a test."""

    def decorate(loss):
        def test():
            assert mean_loss(loss, count) < limit

        return test

    return decorate


def red_noise(random, shape, memory):
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.standard_normal(shape), axis=0)


def fill_error(truth, lost, **options):
    return rms((htl.complete(np.where(lost, np.nan, truth), **options).values - truth)[lost])


def understatement(truth, lost, **options):
    c = htl.complete(np.where(lost, np.nan, truth), **options)
    return max(np.log(rms((c.values - truth)[lost]) / c.error), 0)


def by_lines(data, size, holdout, *_):
    return _by_lines(data, holdout)


def forecast_error(truth, steps):
    return rms(htl.forecast(truth[:-steps], steps).values - truth[-steps:])


@gains_from({"completion.blend._AMPLE": 0}, 0.97, 10)
def test_a_shorter_window_for_a_short_record(random):
    y = lfilter([1], [1, -1, 0.8], random.standard_normal(200))
    return fill_error(y, random.random(200) < 0.2, window=60)


@gains_from({"completion.blend.interpolated": np.nan_to_num}, 0.97, 40)
def test_lines_for_a_random_walk(random):
    return fill_error(np.cumsum(random.standard_normal(30)), random.random(30) < 0.3)


@gains_from({"completion.blend._joint_lags": lambda _: 0, "completion.blend._GRAM_ROOM": 0}, 0.7, 6)
def test_joint_channels_for_an_outage(random):
    y = red_noise(random, (400, 2), 0.97) @ random.standard_normal((2, 5))
    y += 0.3 * red_noise(random, (400, 5), 0.97)
    lost = np.zeros(y.shape, bool)
    lost[100:130, 0] = lost[250:280, 1] = True
    return fill_error(y, lost)


@gains_from({"completion.blend.filled_alone": by_lines}, 0.85, 4)
def test_unrelated_channels_each_by_itself(random):
    y = tones(random, 200, 10) + 0.1 * random.standard_normal((200, 10))
    return fill_error(y, random.random(y.shape) < 0.3, window=10)


@gains_from({"completion.blend._SAMPLES_FOR_A_POWER": 1e-9}, 0.99, 10)
def test_pooling_the_errors_of_short_channels(random):
    return fill_error(red_noise(random, (40, 30), 0.8), random.random((40, 30)) < 0.1)


@gains_from({"completion.path._SLOW_FALL": 4}, 0.95, 12)
def test_a_slow_fall_of_epsilon_while_the_fill_moves(random):
    y = tones(random, 300, 4).sum(1) + 0.01 * random.standard_normal(300)
    return fill_error(y, random.random(300) < 0.82, window=100)


@gains_from({"completion.path._COARSE": 1e9}, 0.9, 6)
def test_patience_while_epsilon_falls(random):
    k = np.arange(300)
    lost = (abs(k - 150) < 10) | (random.random(300) < 0.2)
    return fill_error(np.cos(0.02 * k + 5) + 1e-4 * np.cos(2 * k), lost, window=20)


@gains_from({"completion.ends._LEAST_SHARE": 2}, 0.7, 15)
def test_fresh_errors_at_an_end(random):
    return understatement(red_noise(random, 120, 0.98), np.arange(120) >= 108)


@gains_from({"completion.holdout._CHANCE": 1e-99}, 0.7, 6)
def test_hidden_patches_like_the_real_ones(random):
    return understatement(red_noise(random, 400, 0.95), np.arange(400) % 97 > 84, window=20)


@gains_from({"completion.filling._MOST_FOR_A_LONG_GAP": 0}, 0.7, 2)
def test_a_default_window_that_spans_a_long_gap(random):
    k = np.arange(600)
    y = random.standard_normal(90)[k % 90] + 0.05 * random.standard_normal(600)
    return fill_error(y, (k >= 250) & (k < 330))


@mean_below(0.0117)
def test_momentum_at_a_known_rank(random):
    y = tones(random, 400, 2).sum(1) + 0.01 * random.standard_normal(400)
    return fill_error(y, random.random(400) < 0.8, rank=4, n_iter_max=20)


@mean_below(0.62)
def test_shrinkage_at_too_high_a_rank(random):
    clean, lost = tones(random, 400, 2).sum(1), random.random(400) < 0.3
    y = np.where(lost, np.nan, clean + 0.7 * random.standard_normal(400))
    return rms((htl.complete(y, rank=30).values - clean)[lost])


def about_one_drift(is_tapered, about_drift=forecasting._about_drift):
    """A switch that gives every recurrence the same kind of drift."""

    def replacement(series, _, steps):
        hann = np.hanning(series.shape[1] + 1)[1:-1]
        return about_drift(series, hann if is_tapered else None, steps)

    return {"forecasting._about_drift": replacement}


@gains_from(about_one_drift(is_tapered=False), 0.85, 10)
def test_a_tapered_drift_and_weights_for_a_cut_cycle(random):
    y = np.cos(random.uniform(0.25, 0.6) * np.arange(130) + random.uniform(0, 6))
    return forecast_error(y + 0.02 * random.standard_normal(130), 30)


@gains_from(about_one_drift(is_tapered=True), 0.99, 20)
def test_a_plain_drift_for_a_random_walk(random):
    walks = np.cumsum(1 + random.standard_normal((6, 50)), axis=1)
    return np.mean([forecast_error(walk, 20) for walk in walks])


def test_an_unstable_recurrence_is_held_in_bounds():
    y = np.exp(0.1 * np.arange(40)) * np.cos(np.arange(40))
    assert abs(htl.forecast(y, 200).values).max() < 200 * 4 * abs(y).max()


@gains_from({"ssa.truncating._NOISE_EDGE": 1}, 0.99, 10)
def test_shrinkage_that_allows_for_the_edge_of_the_noise(random):
    clean = tones(random, 300, 2).sum(1)
    return rms(htl.denoise(clean + 0.5 * random.standard_normal(300), 12, shrink=True) - clean)


@mean_below(0.5, count=10)
def test_the_largest_spikes_are_taken_out_first(random):
    y = tones(random, 300, 1).sum(1) + 0.02 * random.standard_normal(300)
    places = random.choice(300, 3, False)
    y[places] += 10 ** random.uniform(2, 6, 3)
    return (htl.ssa(y, 2, 20, robust=True).outliers != np.isin(range(300), places)).sum()


@mean_below(10, count=10)
def test_what_a_spike_leaks_into_its_neighbours_is_no_outlier(random):
    y = tones(random, 300, 2).sum(1) + 0.02 * random.standard_normal(300)
    places = random.choice(300, 6, False)
    y[places] += 10 ** random.uniform(0, 3, 6)
    return (htl.ssa(y, 4, 30, robust=True).outliers != np.isin(range(300), places)).sum()


@gains_from({"ssa.grouping._LONE_TREND": 0}, 0.5, 20)
def test_a_slow_component_with_no_partner_is_a_trend(random):
    return 2 - len(htl.ssa(np.cumsum(random.standard_normal(400)), 2, 40).trend)


def test_a_missing_margin_teaches_nothing():
    random = np.random.default_rng(0)
    y = tones(random, 300, 2).sum(1) + 0.5 * red_noise(random, 300, 0.9)
    late = htl.ssa(np.where(np.arange(300) < 150, np.nan, y), 4, 40).reconstruct()
    assert rms(late[190:] - htl.ssa(y[150:], 4, 40).reconstruct()[40:]) < 1e-8
