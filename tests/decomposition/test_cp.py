import warnings

import numpy as np
import pandas as pd
import pytest
import tensorly as tl
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorly.cp_tensor import CPTensor
from tensorly.decomposition import parafac

import hankel_tl as htl
from hankel_tl.decomposition.cp import solvers
from tests.helpers import (
    ROOT,
    assert_close,
    host,
    layouts,
    noise,
    noting_doubts,
    random_pair,
    real_and_complex,
    refused,
    seeds,
)


def dense(cp):
    weights, factors = host(cp[0]), list(map(host, cp[1]))
    operands = [x for mode, factor in enumerate(factors) for x in (factor, [mode, 20])]
    return np.einsum(weights, [20], *operands, list(range(len(factors))))


def error(H, cp):
    return np.linalg.norm(host(H.to_tensor()) - dense(cp)) / float(H.norm())


def test_collinear_decays_are_recovered_exactly(backend):
    k = np.arange(2998)
    H = htl.HankelTensor(0.999**k + 2 * 0.99**k + 0.5 * 0.9**k, order=3)
    weights, factors = cp = htl.cp_decomposition(H, 3)
    assert isinstance(cp, CPTensor) and tl.is_tensor(weights)
    assert_close(dense((weights, [f[::20] for f in factors])), H[::20, ::20, ::20], 1e-11)


@pytest.mark.parametrize("symmetric", [False, True])
def test_close_tones_in_noise(symmetric):
    k = np.arange(898)
    H = htl.HankelTensor(
        np.cos(0.3 * k) * 0.999**k + 0.5 * np.cos(0.31 * k + 1) + 0.05 * noise(898), order=3
    )
    assert htl.relative_error(H, htl.cp_decomposition(H, 6, symmetric=symmetric)) < 0.080


def test_mauna_loa():
    co2 = pd.read_csv(ROOT / "examples/data/co2_weekly.csv").co2_ppm.interpolate()
    H = htl.HankelTensor(co2, order=3)
    assert htl.relative_error(H, htl.cp_decomposition(H, 5)) < 0.00231


@real_and_complex
@pytest.mark.parametrize("symmetric", [False, True])
@settings(max_examples=10)
@given(seed=seeds, order=st.integers(2, 5), decays=st.integers(1, 2), tones=st.integers(0, 1))
def test_sums_of_exponentials_are_exact(backend, complex_, symmetric, seed, order, decays, tones):
    random, k = np.random.default_rng(seed), np.arange(order * 11 + 1)[:, None]
    h = (np.array([0.95, -0.7])[:decays] ** k) @ random.choice([-1, 2], decays)
    h = h + tones * np.cos(random.uniform(0.5, 2.5) * k[:, 0] + 1) * 0.97 ** k[:, 0]
    H = htl.HankelTensor(h * (1 + 1j if complex_ else 1), order=order)
    cp = htl.cp_decomposition(H, decays + tones * (2 if complex_ else order), symmetric=symmetric)
    assert error(H, cp) < 1e-10
    assert all(np.iscomplexobj(host(factor)) == complex_ for factor in cp.factors)
    assert not symmetric or all((factor == cp.factors[0]).all() for factor in cp.factors)


@real_and_complex
@settings(max_examples=15)
@given(seed=seeds, layout=layouts(min_order=2, max_size=3), rank=st.integers(1, 3))
def test_never_worse_than_parafac(complex_, seed, layout, rank):
    H, T = random_pair([size + 4 for size in layout[0]], layout[1], complex_, seed)
    with warnings.catch_warnings(action="ignore", category=htl.AccuracyWarning):
        cp = htl.cp_decomposition(H, rank, n_starts=0, n_iter_max=30)
    assert error(H, cp) <= error(H, parafac(T, rank)) + 1e-9


def test_channels_and_levels(backend):
    i, j = np.indices((20, 15))
    channels = htl.HankelTensor(np.cos(0.3 * i + j * j) + 0.9**i * j, (10, 11, 15), (0, 0, 1))
    waves = np.exp(0.3j * i + 0.5j * j) + np.exp(0.3j * i - 0.9j * j)  # one pole is shared
    assert error(channels, htl.cp_decomposition(channels, 4)) < 1e-10
    levels = htl.HankelTensor(waves, (10, 11, 8, 8), (0, 0, 1, 1))
    assert error(levels, htl.cp_decomposition(levels, 2)) < 1e-10


def test_a_long_generator_and_a_high_order():
    for shape in ((3000,) * 3, (5,) * 20):
        H = htl.vandermonde_tensor([0.999, -0.9], [1, 2], shape)
        factor = htl.cp_decomposition(H, 2).factors[-1]
        assert_close(np.sort(factor[1] / factor[0]), [-0.9, 0.999], 1e-9)


def test_conjugate_gradients_serve_high_ranks(monkeypatch):
    H = htl.hilbert_tensor(3, 12)
    direct = error(H, htl.cp_decomposition(H, 3, n_starts=0))
    monkeypatch.setattr(solvers, "_DIRECT_UP_TO", 0)
    assert error(H, htl.cp_decomposition(H, 3, n_starts=0)) == pytest.approx(direct, rel=1e-3)


def test_diverging_terms_warn_and_the_cures_work():
    k = np.arange(88)
    tone, ramp = (htl.HankelTensor(h, order=3) for h in (np.cos(0.3 * k), k * 0.95**k))
    for H in (tone, ramp):
        with pytest.warns(htl.AccuracyWarning, match="higher rank, or a complex generator"):
            htl.cp_decomposition(H, 2)
        assert error(H, htl.cp_decomposition(H, 3)) < 1e-10
    assert error(tone, htl.cp_decomposition(tone.astype(complex), 2)) < 1e-10


@pytest.mark.parametrize(
    "H",
    [
        htl.HankelTensor(noise(9), order=1),
        htl.HankelTensor(noise(4), order=3),
        htl.HankelTensor([3.0], order=3),
        htl.HankelTensor(np.zeros(7), order=3),
        htl.HankelTensor(1e200 * 0.5 ** np.arange(7), order=3),
        htl.HankelTensor(np.float32(0.9) ** np.arange(28, dtype="f4"), order=3),
    ],
)
def test_more_terms_than_needed(H):
    cp = htl.cp_decomposition(H, 4)
    assert cp.rank == 4 and cp.weights.dtype == H.dtype
    assert_close(dense(cp), H, 100 * np.finfo(H.dtype).eps)


def test_seeds_progress_and_refusals(capsys):
    H = htl.HankelTensor(noise(13), (4, 5, 6))
    first, second = (htl.cp_decomposition(H, 1, verbose=True) for _ in range(2))
    assert (first.factors[0] == second.factors[0]).all() and "CP" in capsys.readouterr().err
    with refused(ValueError, "square"):
        htl.cp_decomposition(H, 2, symmetric=True)
    with refused(TypeError, "HankelTensor"):
        htl.cp_decomposition(np.ones((2, 2)), 1)
    with refused(ValueError, "at least 1"):
        htl.cp_decomposition(H, 0)
    with refused(MemoryError, "Lower the rank"):
        htl.cp_decomposition(H, 10**6)


@pytest.mark.parametrize("channels", [(), (2,)])
@pytest.mark.parametrize("shape", [(30,), (15, 16), (10, 11, 11), (8, 8, 8, 9)])
def test_a_real_fit_gives_a_real_cp_tensor(backend, shape, channels):
    k = np.arange(30).reshape(-1, *[1] * len(channels))
    signal = np.cos(0.4 * k + noise(channels)) * 1.01**k - (-0.8) ** k
    cp = htl.fit_exponentials(signal, 3).to_cp((*shape, *channels), real=True)
    assert cp.rank == 1 + len(shape) + len(channels) and not np.iscomplexobj(dense(cp))
    axes = (0,) * len(shape) + (1,) * len(channels)
    assert_close(dense(cp), htl.HankelTensor(signal, (*shape, *channels), axes), 1e-9)
    with refused(ValueError, "complex signal"):
        htl.fit_exponentials(1j * signal, 3).to_cp((*shape, *channels), real=True)


@real_and_complex
@pytest.mark.parametrize("length", range(998, 1004))
def test_a_repeated_pole_is_split_into_terms_whose_error_can_be_measured(length, complex_):
    t = np.linspace(0, 1, length) * (1 + 0j if complex_ else 1)
    for generator in (t, t * np.exp(-2 * t)):
        H = htl.HankelTensor(generator, order=3)
        with noting_doubts():
            model = htl.cp_decomposition(H, 2, n_starts=2)
            assert htl.relative_error(H, model) < 5e-3
        assert abs(model.weights).max() < 1e5 * H.norm()


def test_the_polish_is_skipped_only_where_the_singular_values_leave_no_room(monkeypatch):
    def errors():
        tensors = (htl.HankelTensor(h, order=3) for h in generators)
        with noting_doubts():
            return np.array(
                [htl.relative_error(H, htl.cp_decomposition(H, 3, n_starts=1)) for H in tensors]
            )

    k = np.arange(2998)
    generators = [np.cos((0.3 + seed) * k) + 0.3 * noise(2998, seed=seed) for seed in range(3)]
    generators += [noise(298, seed=seed).cumsum() for seed in range(3)]
    quick = errors()
    monkeypatch.setattr("hankel_tl.decomposition.cp.search._NEAR_BEST", 0)
    assert (quick <= 1.001 * errors()).all()
