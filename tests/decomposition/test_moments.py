"""Moments with a support or an error, and results that must not pass in silence."""

import warnings

import numpy as np
import pytest
import tensorly as tl

import hankel_tl as htl
from tests.helpers import assert_close, dense_of, host, refused

INF = np.inf


def V(h, **options):
    return htl.vandermonde_decomposition(htl.HankelTensor(h, order=2), **options)


def moments(nodes, weights, count):
    return host(nodes) ** np.arange(count)[:, None] @ host(weights)


def distribution(random, count):
    """The moments and support of a lognormal, gamma, beta or normal law, in any units."""
    k, (a, b) = np.arange(count), random.uniform(0.5, 6, 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    h, support = [
        (np.exp(a / 15 * k**2), (0, INF)),
        (np.cumprod(np.r_[1, a + k[:-1]]) * (-1.0) ** k, (-INF, 0)),
        (np.cumprod(np.r_[1, (a + k[:-1]) / (a + b + k[:-1])]), (0, 1)),
        (moments(nodes + a - 3, weights, count), (-INF, INF)),
    ][random.integers(4)]
    unit = 10 ** random.uniform(-7, 5)
    return h * unit**k, (support[0] * unit, support[1] * unit)


def check_measure(v, h, support, rtol):
    poles, weights = host(v.poles), host(v.coefficients)
    assert support[0] <= poles.min() and poles.max() <= support[1] and weights.min() > 0
    assert len(poles) <= len(h) // 2 + 1
    np.testing.assert_allclose(moments(poles, weights, len(h)), h, rtol=rtol)


def test_no_particle_has_a_negative_size(backend):
    h = np.exp(0.32 * np.arange(5) ** 2)
    check_measure(v := V(h, support=(0, INF)), h, (0, INF), 1e-13)
    assert host(v.poles).min() > 0 and tl.is_tensor(v.poles)


@pytest.mark.parametrize("count", range(1, 12))
def test_exact_and_measured_moments_on_a_support(count):
    random = np.random.default_rng(count)
    for rtol in (1e-2, 1e-3, 1e-6):
        h, support = distribution(random, count)
        check_measure(V(h, support=support), h, support, 1e-10)
        h = h * (1 + rtol * random.uniform(-1, 1, count))
        check_measure(V(h, support=support, rtol=rtol), h, support, 1.0001 * rtol)


@pytest.mark.parametrize("seed", range(10))
def test_nodes_on_the_ends(seed):
    random = np.random.default_rng(seed)
    nodes = np.sort(random.uniform(-1, 1, 3))
    v = V(moments(nodes, random.uniform(0.2, 1, 3), 6 + seed % 3), support=nodes[[0, -1]])
    assert nodes[0] <= v.poles[0] and v.poles[-1] <= nodes[-1]
    assert_close(v.poles, nodes, 1e-7)


@pytest.mark.parametrize("seed", range(10))
def test_measured_atoms_lie_within_their_errors(backend, seed):
    random = np.random.default_rng(seed)
    nodes = np.array([1, 4.0]) * random.uniform(0.8, 1.2, 2) * 10.0 ** (seed - 7)
    h = moments(nodes, [3, 1], 7) * (1 + 1e-3 * random.uniform(-1, 1, 7))
    v = V(h, support=(0, INF), rtol=1e-3)
    assert len(v.poles) == 2 and (abs(host(v.poles) - nodes) < host(v.pole_error)).all()
    assert (host(v.pole_error) < 0.05 * nodes).all()


@pytest.mark.parametrize(
    ("h", "options", "cause"),
    [
        ([1, 0, 1, 0, 3], {"support": (0, INF)}, "No measure"),
        ([1, 0, 1, 0, 3, 0], {"support": (-1, 1)}, "No measure"),
        ([2, 0, 2, 0, 2, 0, 3], {"support": (-INF, INF)}, "pole at inf"),
        ([1, 0.5, 0.3], {"support": (0, 1), "gamma": 9}, "Leave gamma out"),
        ([1, 1, 0.5], {"rtol": 1e-3}, "needs rtol=0.[12]"),
        ([-1, 1, 5], {"rtol": 1e-3}, "No measure"),
        ([1, 1, 0.999], {}, "rtol"),
        ([1, 1, 2], {"support": (1, 1)}, "lower end"),
        ([1, 1, 2], {"support": 1}, "pair"),
        ([1, 1, 2], {"rtol": 2}, "below 1"),
        ([1, 1, 2], {"rtol": 0.1, "tol": 0.1}, "takes the place"),
    ],
)
def test_refusals(h, options, cause):
    with refused(ValueError, cause):
        V(h, **options)


def test_a_near_miss_is_returned_with_a_warning():
    with pytest.warns(htl.AccuracyWarning, match="needs rtol"):
        assert_close(V([1, 1.002, 1], rtol=7e-4).poles, [1], 1e-3)


def test_a_near_miss_never_has_two_copies_of_a_pole():
    random = np.random.default_rng(0)
    for node, weight in random.uniform(0.2, 5, (12, 2)):
        with pytest.warns(htl.AccuracyWarning, match="needs rtol"):
            found = V(weight * node ** np.arange(3) * [1, 1.002, 1], rtol=7e-4)
        assert_close(found.poles, [node], 1e-3)


@pytest.mark.parametrize("count", [2, 3, 4, 7, 10])
@pytest.mark.parametrize("support", [None, (0, 1), (-1, INF)])
def test_measured_moments_of_one_pole_at_zero(count, support):
    for mass in (1, 3e5, 1e-200):
        found = V(mass * np.eye(count)[0], rtol=1e-3, support=support)
        assert found.poles.tolist() == [0]
        assert_close(found.coefficients, [mass])


def test_poles_on_a_support_have_gradients():
    torch = pytest.importorskip("torch")
    h = torch.tensor(np.exp(0.32 * np.arange(5) ** 2), requires_grad=True)
    assert torch.autograd.gradcheck(lambda h: V(h, support=(0, INF)).poles, h)
    with pytest.warns(UserWarning, match="rtol"):
        V(h, rtol=1e-3)


@pytest.mark.parametrize("name", ["vandermonde", "general_vandermonde"])
@pytest.mark.parametrize("unit", [1e-9, 1e-7, 1e-5])
def test_tol_says_that_it_depends_on_the_units(name, unit):
    function, h = getattr(htl, f"{name}_decomposition"), moments([1, 5.0], [1, 1], 6)
    assert_close(function(htl.HankelTensor(h, order=2), tol=1e-8).poles, [1, 5])
    with pytest.warns(htl.AccuracyWarning, match="units"):
        function(htl.HankelTensor(h * unit ** np.arange(6), order=2), tol=1e-8)


@pytest.mark.parametrize("mean", [1e4, 2e4, -5e4, 1e5])
def test_a_distribution_far_from_zero(mean):
    nodes, weights = np.polynomial.hermite_e.hermegauss(3)
    with pytest.warns(htl.AccuracyWarning, match="centre x first"):
        V(moments(nodes + mean, weights, 6))


def test_lost_poles_are_seldom_silent():
    with pytest.warns(htl.AccuracyWarning, match="rounding hides"):
        V(moments([7e-8, 1.3e-7, 2.1e-7, 5e-6, 3.2e-5, 3.5e-5], np.ones(6), 12))
    random, outcomes = np.random.default_rng(5), []
    for _ in range(150):
        nodes = 10 ** random.uniform(-3, 0, 6)
        with warnings.catch_warnings(record=True, action="always") as caught:
            outcomes.append((len(V(moments(nodes, np.ones(6), 12)).poles) < 6, bool(caught)))
    short, warned = np.array(outcomes).T
    assert short.sum() > 20 and warned[short].mean() > 0.9 and warned[~short].mean() < 0.4


def test_the_error_of_a_blurred_cluster_covers_it():
    k = np.arange(24.0)
    h = (1 + k + k * k) * ((-1.3) ** k + 0.32**k) + 0.3**k + (1 + k) * 1.32**k
    with pytest.warns(htl.AccuracyWarning, match="rounding hides"):
        c = htl.general_vandermonde_decomposition(htl.HankelTensor(h, order=2))
    for pole in (-1.3, 0.3, 0.32, 1.32):
        assert (abs(c.poles - pole) < c.pole_error).any()


@pytest.mark.parametrize("count", range(3, 30, 2))
def test_chosen_nodes_give_the_weights_or_a_warning(backend, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    H = htl.HankelTensor(1 / np.arange(1, count + 1), order=2)
    if count > 14:
        with pytest.warns(htl.AccuracyWarning, match="ill-conditioned"):
            htl.nodal_vandermonde_decomposition(H, (nodes + 1) / 2)
    else:
        v = htl.nodal_vandermonde_decomposition(H, (nodes + 1) / 2)
        assert_close(v.coefficients, weights / 2, 1e-6)


@pytest.mark.parametrize("c", [10**4, 10**8, 10**10, 10**12])
def test_squares_of_a_form_that_is_barely_negative(c):
    H = htl.HankelTensor([8 * c - 1, 0, 2 * c, 0, c, 0, c, 0, c, 0, 2 * c, 0, 8 * c - 1], order=4)
    assert H.form([1, 0, -2, 0]) == -1
    with pytest.raises((ValueError, htl.AccuracyWarning), match="definiteness"):
        htl.sos_decomposition(H, method="sdp")


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("family", ["chebyshev", "signed", "pair", "complex"])
def test_cp_of_more_poles_than_a_mode_is_long(family, symmetric):
    poles, weights, rank = np.cos(np.pi * (np.arange(8) + 0.3) / 8), np.ones(8), 8
    if family == "signed":
        poles, weights = 1.2 * poles[:7], np.arange(7) - 2.5
    if family == "pair":
        poles, rank = np.r_[poles[:6], 0.3 + 0.8j, 0.3 - 0.8j], 9
    if family == "complex":
        poles = poles * np.exp(0.1j * np.arange(8))
    h = moments(poles, weights, 16)
    h = h if family == "complex" else h.real
    H = htl.HankelTensor(h, order=3)
    cp = htl.cp_decomposition(H, rank, symmetric=symmetric, n_starts=0, n_iter_max=30)
    assert_close(tl.cp_to_tensor(cp), dense_of(h, H.shape), 1e-11)


def test_strength_needs_no_square_shape():
    assert htl.is_strong(htl.HankelTensor([1, 0, 1, 0, 3, 0], order=2))
    assert not htl.is_strong(htl.HankelTensor([1, 0, 1, 0, 0.5, 0], order=2))


@pytest.mark.parametrize("length", [3, 5, 9])
@pytest.mark.parametrize("first", [0, 2])
def test_measured_moments_that_only_a_pole_at_infinity_explains(backend, length, first):
    h = np.r_[first, np.zeros(length - 1), 0, 3] if first else np.r_[np.zeros(length - 1), 3]
    H = htl.HankelTensor(h, order=2)
    found = htl.vandermonde_decomposition(H, rtol=1e-6)
    assert host(found.poles).tolist() == [0, INF][not first :]
    assert_close(found.to_hankel().generator, h)
    with refused(ValueError, "No measure"):
        htl.vandermonde_decomposition(H, rtol=1e-6, support=(0, INF))
    with refused(ValueError, "No measure"):
        htl.vandermonde_decomposition(htl.HankelTensor(np.append(h, 1), order=2), rtol=1e-6)
