"""Windows that are short, over levels and channels, against the formed matrix of windows."""

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from tensorly.decomposition import tucker

import hankel_tl as htl
from hankel_tl.decomposition.vandermonde.pencil import shift_poles
from hankel_tl.matrix import squared
from hankel_tl.signal.completion import blend, low_rank
from hankel_tl.signal.fit import tucker as tucker_start
from tests.helpers import assert_close, dense_ssa, graded, noise, real_and_complex, rms


@pytest.fixture(params=[True, False], ids=["squared", "Lanczos"])
def route(request, monkeypatch):
    monkeypatch.setattr(squared, "is_quicker_by_gram", lambda *_: request.param)


@real_and_complex
@pytest.mark.parametrize(
    ("shape", "window"),
    [((300,), (20,)), ((300,), (285,)), ((24, 20, 3), (4, 3, 3)), ((24, 20, 3), (4, 5, 1))],
)
def test_denoising_is_the_same_by_either_route(route, complex_, shape, window):
    data = noise(shape, complex_)
    assert_close(htl.denoise(data, 5, window=window), dense_ssa(data, window, 5), 1e-8)


def test_the_choice_follows_the_window():
    def is_squared(shape, window, rank):
        return squared.is_quicker_by_gram(shape, window, 16, rank)

    assert is_squared((128, 128, 8), (6, 6, 8), 50)
    assert is_squared((400,), (50,), 4)
    assert not is_squared((4000,), (2000,), 4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("faintest", [0.3, 2e-2, 5e-3, 2e-4, 5e-5, 1e-7, 1e-10])
def test_faint_terms_survive_on_both_sides_of_the_switch(backend, dtype, faintest):
    data = graded(faintest).astype(dtype)
    tol = 1e-11 if dtype == "float64" else 3e-6
    exact = data.astype(float)
    assert_close(htl.denoise(tl.tensor(data), 4, window=24), dense_ssa(exact, (24,), 4), tol)
    batch = htl.hankelize(tl.tensor(np.array([data, data[::-1]])), 24, axis=1)
    U, S, Vh = (tl.to_numpy(x)[0] for x in htl.truncated_svd(batch, 4))
    expected = np.linalg.svd(htl.hankelize(exact, 24).to_backend("numpy").to_tensor())[1][:4]
    assert_close(S, expected, tol / 100 if dtype == "float64" else tol)
    assert_close(Vh @ Vh.T, np.eye(4), tol)
    assert_close(U.T @ U, np.eye(4), tol)


@given(seed=st.integers(0, 10**6), level=st.sampled_from([0, 1e-6, 0.3, 1, 5]))
def test_sweeps_find_the_leading_pairs_or_hand_over(seed, level):
    random, k = np.random.default_rng(seed), np.arange(200)
    series = np.cos(random.uniform(0.1, 3, (2, 6, 1)) * k).sum(0)
    series += level * random.standard_normal(series.shape)
    found = htl.denoise(series, 4, window=40, axis=1, independent=True)
    assert_close(found, [dense_ssa(one, (40,), 4) for one in series], 1e-8)


def test_shrinkage_differs_between_the_routes_by_far_less_than_the_noise(monkeypatch):
    clean, results = np.cos(0.3 * np.arange(600)), []
    for choice in (True, False):
        monkeypatch.setattr(squared, "is_quicker_by_gram", lambda *_, choice=choice: choice)
        results.append(htl.denoise(clean + noise(600), 2, window=40, shrink=True))
    assert rms(results[0] - results[1]) < 0.2 * rms(results[0] - clean)


def coils(side=48, count=4, lines=False):
    """K-space of an ellipse through smooth coils, and the same with half of its samples."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    around = np.exp(2j * np.pi * np.arange(count) / count)
    offsets = (x + 1j * y)[..., None] - around
    picture = (x**2 / 0.8 + y**2 / 0.9 < 1) * (1 + 0.3 * noise(x.shape))
    pictures = picture[..., None] * np.exp(-(abs(offsets) ** 2) / 2 + 1j * (offsets / around).imag)
    data = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(pictures, (0, 1)), axes=(0, 1)), (0, 1))
    data = data / data.std() + 1e-3 * noise(data.shape, True)
    radius = abs(y[:, :1]) if lines else np.hypot(x, y)
    lost = (np.random.default_rng(0).random(radius.shape) < 0.5) & (radius > 0.2)
    lost = np.broadcast_to(lost[..., None], data.shape)
    return data, np.where(lost, np.nan, data), lost


@pytest.mark.parametrize("lines", [False, True])
@pytest.mark.parametrize(("window", "rank"), [((5, 5), None), ((5, 5, 4), 45)])
def test_coils_predict_each_other_and_the_error_is_known(lines, window, rank):
    data, damaged, lost = coils(lines=lines)
    c = htl.complete(damaged, window, rank=rank)
    error = rms((c.values - data)[lost])
    assert error < 0.4 * rms(data[lost])
    assert error / 3 < c.error < 3 * error


def test_a_fill_at_a_rank_is_exact_by_either_route_though_a_term_is_faint(route):
    data = graded(1e-5)
    damaged = np.where(np.random.default_rng(0).random(len(data)) < 0.2, np.nan, data)
    assert_close(htl.complete(damaged, 24, rank=4).values, data, 1e-7)


def test_a_fill_that_only_drifts_is_ended(monkeypatch):
    damaged = coils(32, lines=True)[1]
    assert htl.complete(damaged, (5, 5, 4), rank=42).converged
    monkeypatch.setattr(low_rank, "_PATIENCE", 1000)
    with pytest.warns(htl.AccuracyWarning, match="still improving"):
        htl.complete(damaged, (5, 5, 4), rank=42)


@pytest.mark.parametrize(
    ("shape", "window", "expected"),
    [
        ((8, 128, 128), (6, 6), [6, 6]),
        ((4, 20, 20), (6, 6), [4, 4]),  # too few positions for more
        ((5, 4000), (200,), [113]),  # a Gram matrix far larger than the data
    ],
)
def test_the_window_that_spans_channels_is_the_one_asked_for_if_it_can_be(shape, window, expected):
    assert blend._spanning_window(np.zeros(shape), window) == expected


def test_a_rank_that_needs_the_channels_inside_the_window_says_so():
    with pytest.raises(htl.HankelError, match="at most 36.*spans the 8 channels allows more"):
        htl.denoise(noise((20, 20, 8)), 50, window=(6, 6), axis=(0, 1))


def two_close_peaks(seed):
    k = np.arange(25)
    clean = np.exp((0.4j * np.pi - 0.01) * k) + np.exp((0.44j * np.pi - 0.02) * k)
    return clean + 0.15 * noise(25, True, seed=seed)


@pytest.mark.filterwarnings("ignore::hankel_tl.AccuracyWarning")
@pytest.mark.parametrize("order", [3, 4])
def test_a_fit_of_higher_order_takes_the_factor_of_tuckers_iteration(monkeypatch, order):
    monkeypatch.setattr(tucker_start, "_LEAST_GAIN", 1e-14)
    for seed in range(4):
        data = two_close_peaks(seed)
        dense = htl.hankelize(data, order=order).to_tensor()
        factor = tucker(dense, [2] * order, tol=1e-15, n_iter_max=300)[1][0]
        expected = shift_poles(factor[:-1], factor[1:])
        found = htl.fit_exponentials(data, 2, order=order, refine=False).poles
        assert_close(np.sort_complex(found), np.sort_complex(expected), 1e-3)
