"""`weights="poisson"`, against a general minimiser of the likelihood."""

import numpy as np
import pytest
from scipy.optimize import minimize

import hankel_tl as htl
from tests.helpers import host, noting_doubts, refused

K = np.arange(120)


def most_likely(counts, means_of, start):
    seen = ~np.isnan(counts)

    def loss(parameters):
        means = means_of(parameters)[seen]
        return np.sum(means - counts[seen] * np.log(means)) if means.min() > 0 else np.inf

    options = {"xatol": 1e-9, "fatol": 1e-10, "maxiter": 20_000, "maxfev": 20_000}
    return minimize(loss, start, method="Nelder-Mead", options=options).x


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(("peak", "level"), [(2000, 20), (30, 0.5)])
def test_the_likelihood_is_greatest(backend, gaps, peak, level):
    def means_of(p):
        return p[0] * np.exp(-p[1] * K) + p[2]

    truth = [peak, 0.06, level]
    counts = np.random.default_rng(0).poisson(means_of(truth), (3, len(K))) * 1.0
    counts[:, 20:30] *= np.nan if gaps else 1
    fits = htl.fit_exponentials(counts.T, 1, trend=0, weights="poisson", independent=True)
    for own, together in zip(counts, fits):
        expected = most_likely(own, means_of, truth)
        for f in (together, htl.fit_exponentials(own, trend=0, weights="poisson")):
            found = np.ravel([host(x) for x in (f.amplitude, f.damping, f.trend)])
            errors = [host(x) for x in (f.amplitude_error, f.damping_error, f.trend_error)]
            assert (abs(found - expected) < 0.05 * np.ravel(errors)).all()


def test_channels_that_share_a_rate():
    def means_of(p):
        return (np.exp(-p[0] * K) * p[1:3, None] + p[3:, None]).ravel()

    truth = np.array([0.05, 500, 40, 3, 8])
    counts = np.random.default_rng(0).poisson(means_of(truth)) * 1.0
    f = htl.fit_exponentials(counts.reshape(2, -1).T, 1, trend=0, weights="poisson")
    assert abs(f.damping - most_likely(counts, means_of, truth)[0]) < 0.02 * f.damping_error


@pytest.mark.parametrize(
    ("terms", "level"),
    [([(400, 0.03), (600, 0.15)], 5), ([(400, 0.04), (600, 0.2)], None), ([(4, 0.07)], None)],
)
def test_intervals_cover(terms, level):
    means = sum(size * np.exp(-rate * K) for size, rate in terms) + (level or 0)
    counts = np.random.default_rng(0).poisson(means, (600, len(K))).T
    options = {"trend": None if level is None else 0, "weights": "poisson", "independent": True}
    f = htl.fit_exponentials(counts, len(terms), **options)
    hits = abs(f.damping - np.array(terms)[:, 1:]) < 1.96 * f.damping_error
    assert (abs(hits.mean(axis=1) - 0.95) < 0.03).all()


def test_counts_that_scatter_more_than_counting_get_wider_errors():
    counts = np.random.default_rng(0).poisson(100 * np.exp(-0.05 * K) + 3)
    plain, amplified = (
        htl.fit_exponentials(gain * counts, 1, trend=0, weights="poisson") for gain in (1, 16)
    )
    assert 0.8 < amplified.damping_error / plain.damping_error < 1.05


@pytest.mark.parametrize("weights", [None, "poisson"])
def test_sparse_noise_has_no_terms(weights):
    counts = np.random.default_rng(0).poisson(np.geomspace(0.01, 0.3, 1500), (128, 1500))
    with pytest.warns(htl.AccuracyWarning, match="could not be fitted"):
        fits = htl.fit_exponentials(counts, 1, trend=0, weights=weights, independent=True)
    assert fits.converged.mean() < 0.01


def test_what_is_not_counts_is_refused():
    for signal in (np.cos(K), 1j * K):
        with refused(ValueError, "is for counts"):
            htl.fit_exponentials(signal, 1, weights="poisson")
    with refused(ValueError, "poisson"):
        htl.fit_exponentials(K, 1, weights="normal")
    with refused(ValueError, "does not take weights"):
        htl.fit_exponentials(np.ones((9, 9)), 1, axis=(0, 1), weights="poisson")


def test_a_batch_of_two_lifetimes_reaches_the_optimum():
    """There, with a constant in the model, the curve adds up to the counts."""
    k = np.arange(32)
    counts = np.random.default_rng(0).poisson(
        110 * np.exp(-k / 2.5) + 55 * np.exp(-k / 13), (300, 32)
    )
    counts[0, :16] = 161, 137, 96, 86, 74, 37, 37, 48, 35, 39, 22, 30, 24, 24, 25, 22
    counts[0, 16:] = 12, 17, 25, 13, 8, 15, 12, 10, 7, 7, 8, 8, 12, 6, 4, 3
    with noting_doubts():
        f = htl.fit_exponentials(counts.T, 2, trend=0, weights="poisson", independent=True)
    assert f.converged[0] and f.converged.mean() > 0.97
    assert abs(f.predict(k).sum(axis=0) / counts.sum(axis=1) - 1)[f.converged].max() < 5e-3


def test_a_batch_keeps_a_quick_lifetime_from_a_negative_pole():
    t = 0.08 * np.arange(128)[:, None]
    means = 42 * np.exp(-t / 0.4) + 18 * np.exp(-t / 2.5) + 0.5
    counts = np.random.default_rng(0).poisson(means, (128, 300))
    options = {"trend": 0, "weights": "poisson", "constraint": "real"}
    with noting_doubts():
        f = htl.fit_exponentials(counts, 2, independent=True, **options)
    assert (f.poles.real > 0).all(axis=0).mean() > 0.985


@pytest.mark.parametrize("seed", range(4))
def test_a_stray_count_is_no_fault_but_a_burst_is(seed):
    counts = np.random.default_rng(seed).poisson(20 * np.exp(-np.arange(128) / 3))
    counts[90] = 1
    htl.fit_exponentials(counts, 1, trend=0, weights="poisson")
    counts[90] = 500
    with pytest.warns(htl.AccuracyWarning, match="sample 90"):
        htl.fit_exponentials(counts, 1, trend=0, weights="poisson")
