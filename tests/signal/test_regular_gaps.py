"""Gaps that alternate, that the data cause, or that lie at the loud start of a decay."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

import hankel_tl as htl
from tests.helpers import ROOT, rms


def completed(truth, lost, **options):
    """The result, its true error, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        c = htl.complete(np.where(lost, np.nan, truth), **options)
    return c, rms((c.values - truth)[lost]), " ".join(str(one.message) for one in caught)


def error_of_lines(truth, lost):
    k = np.arange(len(lost))
    lines = [np.interp(k, k[~lost], row[~lost]) - row for row in np.atleast_2d(truth)]
    return rms(np.array(lines)[:, lost])


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("frequency", np.arange(1, 5) * 0.3)
def test_every_other_sample_is_filled_with_the_slow_wave(frequency, first, rank):
    k = np.arange(200)
    _, error, heard = completed(np.cos(frequency * k), k % 2 == first, rank=rank)
    assert error < 1e-6 and "assumes the slow one" in heard


def test_a_few_neighbours_can_show_that_the_wave_is_quick():
    k = np.arange(200)
    assert completed(np.cos(2.8 * k), (k % 2 == 1) & (k % 50 != 1))[1] < 1e-6


@pytest.mark.parametrize("spared", [1, 151, 301])
def test_every_other_week_of_mauna_loa(spared):
    truth = pd.read_csv(ROOT / "examples/data/co2_weekly.csv").co2_ppm.to_numpy()[-600:]
    lost = (np.arange(600) % 2 == 1) & (np.arange(600) != spared)
    assert completed(truth, lost)[1] < 1.02 * error_of_lines(truth, lost)


@pytest.mark.parametrize("seed", range(3))
def test_every_other_column_of_a_picture(seed):
    truth = gaussian_filter(np.random.default_rng(seed).standard_normal((32, 32)), 2 + seed)
    lost = np.arange(32) % 2 == 1
    error = completed(truth, np.tile(lost, (32, 1)), axis=(0, 1))[1]
    assert error < error_of_lines(truth, lost)


def test_a_wave_with_its_negative_half_missing_warns():
    warned = []
    for seed in range(30):
        random = np.random.default_rng(seed)
        k = np.arange(random.integers(60, 300))
        y = 2 * np.sin(random.uniform(0.3, 0.9) * k + random.uniform(0, 6))
        y += 0.05 * random.standard_normal(len(k))
        warned.append("never seen" in completed(y, y < 0)[2])
    assert np.mean(warned) > 0.9


def test_the_error_of_a_decay_with_a_distorted_start_is_right_or_doubted():
    k, is_sound = np.arange(500), []
    for seed in range(15):
        random = np.random.default_rng(seed)
        y = np.exp(np.outer(k, -0.03 + 1j * random.uniform(-1, 1, 3))).sum(axis=1)
        y = y * (1 + 0.3 * (-0.5) ** k) + 1e-3 * random.standard_normal(500)
        c, error, heard = completed(y, random.random(500) < 0.5)
        is_sound.append(error < 3 * c.error or "far louder" in heard)
    assert np.mean(is_sound) > 0.8


def test_a_steady_record_with_a_gap_at_its_start_does_not_warn():
    random, k = np.random.default_rng(0), np.arange(300)
    y = np.cos(0.3 * k) + 1e-3 * random.standard_normal(300)
    assert not completed(y, (k == 1) | (random.random(300) < 0.2))[2]
