import numpy as np
import pytest
import tensorly as tl
from scipy.signal import lfilter
from skimage import data as pictures
from skimage.restoration import inpaint_biharmonic

import hankel_tl as htl
from tests.helpers import (
    DEGENERATE,
    ROOT,
    assert_close,
    degenerate,
    host,
    noise,
    real_and_complex,
    refused,
)

K = np.arange(600)


def chance(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def rms(values):
    return np.sqrt(np.nanmean(abs(values) ** 2))


def checked_error(truth, gaps, *arguments, **options):
    """The true error, after checking the estimate of it and the observed samples."""
    gaps = np.broadcast_to(gaps, truth.shape)
    c = htl.complete(np.where(gaps, np.nan, truth), *arguments, **options)
    kept, error = ~gaps & ~np.isnan(truth), rms((c.values - truth)[gaps])
    assert c.converged and (c.values[kept] == truth[kept]).all()
    assert error / 2 < c.error < 2 * error
    return error


@real_and_complex
@pytest.mark.parametrize("gaps", [chance(600, 0.5), abs(K - 300) < 40, K > 570])
def test_exact_signals(backend, gaps, complex_):
    truth = 7 + np.exp((0.3j - 0.001) * K) + 0.5 * np.exp(-1.1j * K)
    truth = truth if complex_ else truth.real
    c = htl.complete(np.where(gaps, 1e9, truth), 40, mask=~gaps)
    assert tl.is_tensor(c.values) and c.error < 1e-6 and c.n_filled == gaps.sum()
    assert_close(c.values, truth, 1e-6)


def test_mauna_loa():
    record = np.genfromtxt(ROOT / "examples/data/co2_weekly.csv", delimiter=",", skip_header=1)[
        :, 1
    ]
    k = np.arange(len(record))
    assert checked_error(record, (k >= 500) & (k < 2040) & ((k - 500) % 300 < 40), 156) < 0.52


def test_a_noisy_process_is_filled_better_than_by_lines():
    ratios = []
    for seed in range(12):
        clean = lfilter([1], [1, -1.88, 0.9], noise(600, seed=seed))
        truth, gaps = clean / clean.std() + 0.1 * noise(600, seed=99), chance(600, 0.1, seed)
        lines = np.interp(K, K[~gaps], truth[~gaps])
        ratios.append(checked_error(truth, gaps, 60) / rms((lines - truth)[gaps]))
    assert np.mean(ratios) < 1


def test_a_texture():
    brick, gaps = pictures.brick()[:128, :128] / 255, chance((128, 128), 0.5)
    gaps[[20, 60, 61]] = gaps[:, [30, 70, 110]] = True
    rival = rms((inpaint_biharmonic(brick * ~gaps, gaps) - brick)[gaps])
    assert checked_error(brick, gaps, (12, 12)) < 0.7 * rival


def test_missing_traces():
    i, j = np.indices((50, 40))
    truth = (
        np.exp(0.3j * i + 0.5j * j) + np.exp(-0.7j * i + 0.2j * j) + 0.05 * noise((50, 40), True)
    )
    assert checked_error(truth, chance((1, 40), 0.35), (8, 8)) < 0.1


def test_other_sensors_stand_in_for_one_that_is_out():
    table = lfilter([1], [1, -0.95], noise((3, 600))).T @ noise((3, 8), seed=1)
    table = table / table.std(axis=0) + 0.1 * noise((600, 8), seed=2)
    assert checked_error(table, np.outer(abs(K - 300) < 100, np.arange(8) == 2), 30) < 0.16


@pytest.mark.parametrize("scale", [1e-300, 1e300, np.float32(1)])
def test_units_and_precision(scale):
    signal = np.where(chance(600, 0.2), np.nan, np.cos(0.3 * K) + 0.1 * noise(600))
    scaled = (scale * signal).astype(np.result_type(scale))
    values = host(htl.complete(scaled).values)
    assert values.dtype == scaled.dtype
    assert_close(values / scale, htl.complete(signal).values, 1e-5)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.where(chance(600, 0.2), np.nan, noise(600)), "no better than by the mean"),
        (np.where(K % 2, np.nan, np.cos(0.3 * K)), "no two neighbouring"),
        (np.c_[np.cos(K), np.sin(K), np.nan * K], "channel 2"),
        (np.where(abs(K - 300) < 270, np.nan, np.cos(K) + 0.1 * noise(600)), "cannot determine"),
    ],
)
def test_gaps_that_the_data_cannot_determine(data, cause):
    with pytest.warns(htl.AccuracyWarning, match=cause):
        assert np.isfinite(htl.complete(data, 20).values).all()


def test_limits():
    signal = np.where(chance(600, 0.3), np.nan, np.cos(K))
    with pytest.warns(htl.AccuracyWarning, match="n_iter_max"):
        assert not htl.complete(signal, n_iter_max=3).converged
    with refused(ValueError, "fit inside"):
        htl.complete(signal, 601)
    with refused(MemoryError, "shorter window"):
        htl.complete(np.tile(signal, 100), 20_000)


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_column_is_not_spoiled_by_rough_ones(seed):
    k = np.arange(200)
    table = np.c_[1000 + k + 0.002 * k**2, noise((200, 4), seed=seed).cumsum(axis=0)]
    lost = noise(table.shape, seed=seed + 9) > 1.3
    lost[[0, -1]] = False
    lines = np.interp(k, k[~lost[:, 0]], table[~lost[:, 0], 0])
    filled = htl.complete(table, mask=~lost).values
    assert np.linalg.norm(filled[:, 0] - table[:, 0]) <= np.linalg.norm(lines - table[:, 0])


def test_the_error_of_a_missing_end():
    ratios = []
    for seed in range(12):
        walk = noise(150, seed=seed).cumsum().cumsum()
        c = htl.complete(walk, mask=np.arange(150) < 138)
        ratios.append(np.sqrt(np.mean((c.values - walk)[138:] ** 2)) / c.error)
    assert 0.5 < np.sqrt(np.mean(np.square(ratios))) < 2


@pytest.mark.parametrize(("period", "unseen"), [(24, 8), (7, 2), (4, 1)])
def test_gaps_that_recur_with_a_cycle(period, unseen):
    k = np.arange(600)
    seen, rough = k % period >= unseen, 0.05 * noise(600)
    with pytest.warns(htl.AccuracyWarning, match=f"every {period} samples"):
        htl.complete(noise(period, seed=1)[k % period] + rough, mask=seen)
    assert np.std(htl.complete(np.cos(0.3 * k) + rough, mask=seen).values - np.cos(0.3 * k)) < 0.06


def test_a_channel_with_two_samples():
    table = np.cos(0.3 * np.arange(200)[:, None] + [0, 1])
    table[2:, 1] = np.nan
    with pytest.warns(htl.AccuracyWarning, match="channel 1"):
        c = htl.complete(table)
    assert c.error > 0.5 and (c.values[:2] == table[:2]).all()


@pytest.mark.parametrize("family", ["constant", "decay", "ramp", "tone", "decay and faint tone"])
@pytest.mark.parametrize(("length", "window"), [(64, None), (300, None), (300, 16)])
def test_spare_rank_does_not_take_up_a_gap(family, length, window):
    for seed in range(4):
        record, gaps = degenerate(family, length, seed), chance(length, 0.1, seed)
        gaps[5 : 6 + length // 20] = True
        filled = htl.complete(record, window, mask=~gaps, rank=DEGENERATE[family][0] + 5)
        assert_close(filled.values, record, 1e-5)
