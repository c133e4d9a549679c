import pickle

import numpy as np
import pytest

import hankel_tl as htl
from tests.helpers import ROOT, assert_close, dense_of, python, refused


def opened(release):
    return pickle.loads((ROOT / f"tests/stored/{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0"])
def test_stored_pickles_open(release):
    stored = opened(release)
    dense, ones = dense_of(np.array([1.0, 0] * 5), (3,) * 4), [1, 1, 1]
    assert_close(stored["tensor"], dense)
    assert_close(stored["unfolding"], dense.reshape(3, 27))
    assert stored["channels"][1, 1, 0] == 4
    for name in ("vandermonde", "nodal", "general"):
        assert_close(stored[name].to_hankel(), dense)
    for squares in (stored["sos"], stored["definiteness"].certificate, stored["exact_sos"]):
        assert squares(ones) == pytest.approx(41)
    assert stored["exact_vandermonde"].poles == (-1, 1)
    assert stored["eigenpair"].value == pytest.approx(32 / 7)
    assert all(map(repr, stored.values()))
    assert stored["constants"].c2_estimate == pytest.approx(3)
    assert stored["conjecture"].verdict == "holds"
    assert stored["fit"].predict(4) == pytest.approx(16)


def test_fields_that_the_first_release_lacked():
    stored = opened("0.1.0")
    assert stored["eigenpair"].error == np.inf and stored["general"].pole_error is None
    with refused(ValueError, "Fit the signal again"):
        stored["fit"].prediction_error(4)


def test_results_that_the_second_release_added():
    stored, k = opened("0.2.0"), np.arange(45)
    series, fit = 2 + 0.1 * k + np.cos(0.5 * k), stored["fit_with_trend"]
    assert_close(stored["completion"].values, series[:40], 1e-6)
    assert_close(stored["ssa"].forecast(5), series[40:])
    assert len(stored["ssa"].groups()) == 2
    assert (abs(fit.predict(k) - series) < 4 * fit.prediction_error(k)).all()
    assert stored["eigenpair"].proved_extreme and stored["vandermonde"].pole_error.max() < 1e-14


def test_lazy_sums_and_their_views():
    stored, factor = opened("0.5.0-sums"), np.arange(6.0).reshape(3, 2)
    tensor, mask = (dense_of(h, (3, 3, 3)) for h in (np.arange(1.0, 8), np.arange(7.0) % 2))
    residual = tensor - np.einsum("r,ir,jr,kr->ijk", [1, 2], *[factor] * 3)
    expected = {
        "residual": residual,
        "masked": (tensor + np.einsum("ia,jb,kc->ijk", *[factor] * 3)) * mask,
        "shifted": 1j * residual + 0.1,
        "moduli": residual**2,
        "unfolded": np.moveaxis(residual, 1, 0).reshape(3, 9),
    }
    for name, dense in expected.items():
        for value in (stored[name], pickle.loads(pickle.dumps(stored[name]))):
            assert_close(value, dense)
            assert_close(np.linalg.norm(value), np.linalg.norm(dense))


def test_a_newer_format_is_refused():
    H = htl.hilbert_tensor(2, 2)
    with refused(ValueError, "Upgrade"):
        H.__setstate__(H.__getstate__() | {"format": 2})


def test_errors_survive_the_pickler_that_dask_installs():
    code = """
import pickle, tblib.pickling_support, hankel_tl
kinds = hankel_tl.HankelError.__subclasses__()
tblib.pickling_support.install(*kinds)
copies = [pickle.loads(pickle.dumps(kind("why"))) for kind in kinds]
print({(type(error), str(error)) == (kind, "why") for kind, error in zip(kinds, copies)})
"""
    assert python("-c", code) == "{True}\n"


def test_results_that_the_third_release_added():
    stored, k = opened("0.3.0"), np.arange(45)
    waves = np.cos(np.outer(k, [0.5, 0.9]))
    assert_close(stored["fits"].predict(k), waves, 1e-8)
    assert_close(stored["fits"][1].frequency[0], 0.9 / (2 * np.pi), 1e-8)
    assert_close(stored["multilevel"].poles, [[0.9, 0.5]], 1e-8)
    lower, upper = stored["forecast"].interval(0.95)
    assert (lower < waves[40:]).all() and (waves[40:] < upper).all()
    assert np.flatnonzero(stored["robust_ssa"].outliers).tolist() == [20]
    assert_close(stored["measured"].poles, [1, 2], 1e-3)


@pytest.mark.parametrize("release", ["0.4.0", "0.5.0"])
def test_fits_of_counts(release):
    stored, k = opened(release), np.arange(45)
    decay = 1000 * np.exp(-0.1 * k)
    assert_close(stored["counts_fit"].predict(k), decay + 20, 1e-3)
    assert (stored["counts_fit"].prediction_error(k) > 0.5).all()
    assert_close(stored["counts_fits"].predict(k, terms=0), np.outer(decay, [1, 2]), 1e-3)


def test_a_lazy_sum_from_the_fifth_release():
    stored = opened("0.5.0")
    assert_close(stored["residual"].to_tensor(), stored["tensor"].to_tensor() - 1)
