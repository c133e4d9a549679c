"""Fits along several axes."""

import numpy as np
import pytest
import tensorly as tl

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, real_and_complex, refused

RATES = np.array(
    [
        [-0.02 - 1j, -0.05 + 2j],
        [-0.03 + 0.5j, -0.01 + 0.7j],
        [-0.03 + 0.5j, 0.01 + 1.5j],
        [-0.01 + 2j, -0.01 + 0.7j],
    ]
)
SIZES = np.array([1, 2j, -1.5, 0.5 + 1j])


def peaks(*lengths):
    i, j = np.indices(lengths)
    return np.exp(i[..., None] * RATES[:, 0] + j[..., None] * RATES[:, 1]) @ SIZES


@pytest.mark.parametrize("refine", [True, False])
def test_terms_that_share_a_coordinate_come_apart(backend, refine):
    fit = htl.fit_exponentials(peaks(20, 24), 4, axis=(0, 1), dt=(0.5, 2), refine=refine)
    order = np.lexsort(host(fit.frequency).round(6).T[::-1])
    assert_close(host(fit.poles)[order], np.exp(RATES), 1e-9)
    assert_close(host(fit.coefficients)[order], SIZES, 1e-9)
    assert_close(host(fit.frequency)[order], RATES.imag / (2 * np.pi) / [0.5, 2], 1e-9)
    assert_close(fit.predict(range(30), [0, 25]), peaks(30, 26)[:, [0, 25]], 1e-9)
    H = htl.hankelize(peaks(20, 24), (8, 9))
    assert_close(tl.cp_to_tensor(fit.to_cp(H.shape)), H.to_tensor(), 1e-9)
    assert "frequency 1" in repr(fit)


def test_real_data_with_channels_and_three_axes():
    i, j, k = np.indices((9, 8, 7))
    cube = (np.cos(0.5 * i - 0.9 * j + 0.2 * k) + 0.9**i * 1.1**j)[..., None] * [1, -2]
    fit = htl.fit_exponentials(cube, 3, axis=(0, 1, 2))
    assert fit.poles.shape == (3, 3) and fit.amplitude.shape == (3, 2)
    assert_close(fit.predict(), cube, 1e-9)
    H = htl.hankelize(cube, axis=(0, 1, 2))
    assert_close(tl.cp_to_tensor(fit.to_cp(H.shape, H.axes)).real, H.to_tensor(), 1e-9)


@real_and_complex
def test_errors_are_the_cramer_rao_bound_and_the_scatter(complex_):
    i, j = np.indices((14, 12))

    def model(p):
        wave = np.exp(
            p[0] + 1j * p[1] + (2j * np.pi * p[2] - p[3]) * i + (2j * np.pi * p[4] - p[5]) * j
        )
        return wave if complex_ else 2 * wave.real

    truth = np.array([0, 0.3, 0.1, -0.02, 0.2, 0.04])
    slopes = np.array(
        [(model(truth + d) - model(truth - d)).ravel() / 2e-6 for d in 1e-6 * np.eye(6)]
    )
    bound = 0.05 * np.sqrt(np.linalg.inv((slopes.conj() @ slopes.T).real).diagonal())
    found, stated = [], []
    for seed in range(100):
        f = htl.fit_exponentials(
            model(truth) + 0.05 * noise(i.shape, complex_, seed), 2 - complex_, axis=(0, 1)
        )
        found.append(f.frequency[-1])
        rates = np.transpose([f.frequency_error[-1], f.damping_error[-1]]).ravel()
        stated.append([f.amplitude_error[-1], f.phase_error[-1], *rates])
    np.testing.assert_allclose(np.mean(stated, axis=0), bound, rtol=0.03)
    np.testing.assert_allclose(np.std(found, axis=0), bound[[2, 4]], rtol=0.2)


@pytest.mark.parametrize(
    "options",
    [
        {"trend": 0},
        {"constraint": "stable"},
        {"weights": np.ones((9, 9))},
        {"known_frequencies": [0.1]},
        {"independent": True},
        {"order": 3},
        {"mask": np.eye(9)},
        {"rank": None},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_options_are_refused_by_name(options):
    with refused(ValueError, next(iter(options))):
        htl.fit_exponentials(peaks(9, 9), **{"rank": 2, "axis": (0, 1)} | options)


def test_too_high_a_rank_warns():
    with pytest.warns(htl.AccuracyWarning, match="Lower the rank"):
        htl.fit_exponentials(peaks(20, 20) + 0.1 * noise((20, 20), True), 6, axis=(0, 1))
