import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hankel_tl as htl
from tests.helpers import assert_close, noise, refused, seeds, sextic, strong_tensor


@pytest.mark.parametrize(
    ("order", "q", "dim"), [(2, 2, 2), (2, 3, 6), (4, 2, 4), (6, 2, 3), (4, 1, 5)]
)
def test_the_enclosures_hold_every_quotient(order, q, dim):
    c = htl.inheritance_constants(order, q, dim)
    for y in [*noise((300, dim)), *abs(noise((300, dim))), np.ones(dim)]:
        power = np.polynomial.polynomial.polypow(y, q)
        quotient = (power**order).sum() / (y ** (order * q)).sum()
        assert c.c1[0] <= c.c1_estimate <= quotient * (1 + 1e-9) and quotient <= c.c2[1] * (
            1 + 1e-12
        )
    assert c.c2[0] <= c.c2_estimate <= c.c2[1] <= c.c2[0] * (1 + 1e-8)


def test_constants_in_closed_form():
    c = htl.inheritance_constants(2, 2, 2)  # (a^4 + 4 a^2 b^2 + b^4) / (a^4 + b^4)
    assert c.c1 == (1, 1) and c.c2[0] <= 3 <= c.c2[1]
    assert htl.inheritance_constants(4, 3, 5).c1 == (1 / 13, 1)


@settings(max_examples=15)
@given(
    order=st.sampled_from([2, 4, 6]),
    dim=st.integers(2, 4),
    sign=st.sampled_from([0, 1, -1]),
    seed=seeds,
)
def test_eigenvalues_lie_within_the_bounds(backend, order, dim, sign, seed):
    H = htl.HankelTensor(noise(order * (dim - 1) + 1, seed=seed), order=order)
    H = sign * strong_tensor(order, dim, 30, seed) if sign else H
    lower, upper = htl.h_eigenvalue_bounds(H)
    assert lower <= float(htl.h_eigenpair(H, "smallest").value)
    assert upper >= float(htl.h_eigenpair(H, "largest").value)
    assert sign == 0 or min(sign * lower, sign * upper) > 0


@settings(max_examples=25)
@given(order=st.integers(3, 5), dim=st.integers(2, 3), rank=st.integers(1, 12), seed=seeds)
def test_strong_tensors_have_no_negative_h_eigenvalue(order, dim, rank, seed):
    H = strong_tensor(order, dim, rank, seed)
    lower, upper = htl.h_eigenvalue_bounds(H)
    assert 0 <= lower <= upper < math.inf
    assert htl.h_eigenvalue_bounds(-H) == pytest.approx((-upper, -lower))
    try:
        assert htl.h_eigenpair(H, "smallest").value >= lower - 1e-9
    except htl.HankelError as error:
        assert order % 2 and "no real H-eigenvalue" in str(error)


@given(order=st.sampled_from([3, 5, 7]), decades=st.sampled_from([0, 8]), seed=seeds)
def test_odd_orders_have_finite_bounds(order, decades, seed):
    h = noise(order + 1, seed=seed) * 10 ** (decades * noise(order + 1, seed=seed + 1))
    H = htl.HankelTensor(h, order=order)
    lower, upper = htl.h_eigenvalue_bounds(H)
    assert -(2**order) * abs(h).max() < lower <= upper < 2**order * abs(h).max()
    assert all(lower <= e.value <= upper for e in htl.all_eigenpairs(H))


def test_at_order_3_the_bounds_are_those_of_the_summed_slices():
    H = htl.HankelTensor(noise(28), order=3)
    lower, upper = htl.h_eigenvalue_bounds(H)
    assert_close([lower, upper], np.linalg.eigvalsh(H.to_tensor().sum(0))[[0, -1]], 1e-7)
    assert lower <= htl.h_eigenpair(H, "smallest").value <= htl.h_eigenpair(H).value <= upper
    large = htl.hilbert_tensor(3, 20_000)
    assert htl.h_eigenvalue_bounds(large) == pytest.approx((0, htl.h_eigenpair(large).value))


def test_a_large_matrix_is_not_formed():
    H = htl.HankelTensor(noise(2001), order=2)
    expected = np.linalg.eigvalsh(H.to_tensor())[[0, -1]]
    htl.set_dense_limit(10**6)
    lower, upper = htl.h_eigenvalue_bounds(H)
    assert lower <= expected[0] and upper >= expected[1]
    assert_close([lower, upper], expected, 1e-7)
    lower, upper = htl.h_eigenvalue_bounds(htl.hilbert_tensor(4, 1000))
    assert lower == 0 and 570301.9 < upper < 1e7


def test_known_bounds_are_lifted():
    H = sextic(1200).with_order(12)
    lower, upper = htl.h_eigenvalue_bounds(H, known=(0.017, math.inf), lower_order=6)
    assert htl.h_eigenvalue_bounds(H)[0] < 0 < lower == pytest.approx(0.017 / 9)
    assert lower <= htl.h_eigenpair(H, "smallest").value <= htl.h_eigenpair(H).value <= upper
    with refused(ValueError, "even and divide"):
        htl.h_eigenvalue_bounds(H, known=(0, 1), lower_order=3)
    with refused(ValueError, "contradict"):
        htl.h_eigenvalue_bounds(H, known=(1e30, math.inf))


def test_the_conjecture_fails(backend):
    H, x = htl.HankelTensor([0, 1, 0, 0, 1, 0, 0], order=3), noise((20, 3))
    assert_close(H.apply(x).sum(-1), x.sum(-1) ** 2)  # so no H-eigenvalue is negative
    report = htl.examine_conjecture(H)
    assert report.verdict == "possible counterexample"
    assert float(report.lower.value) == pytest.approx(3 ** (1 / 3))
    assert float(report.higher.value) == pytest.approx(-2.0688930586)
    assert float(H.with_order(6).form([1, -0.5])) == -2.0625


def test_other_verdicts_on_the_conjecture():
    assert htl.examine_conjecture(strong_tensor(3, 5, 20, 0)).verdict == "holds"
    assert htl.examine_conjecture(-htl.hilbert_tensor(3, 3)).verdict == "premise fails"
    # Barely not strong: only the last entry is too small. The second form dips to -1.2e-12.
    for lack, verdict in [(9e-10, "undecided"), (1e-9, "premise fails")]:
        H = htl.HankelTensor(1 / np.arange(1.0, 18) - lack * (np.arange(17) == 16), order=4)
        assert htl.examine_conjecture(H).verdict == verdict
    graded = htl.examine_conjecture(htl.HankelTensor([0, 1e3, 0, 0, 1e12, 0, 0], order=3))
    assert graded.verdict == "possible counterexample" and graded.higher.value < -2


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda H: htl.inheritance_constants(3, 2, 4), "even"),
        (lambda H: htl.h_eigenvalue_bounds(H, lower_order=4), "Pass known"),
        (lambda H: htl.h_eigenvalue_bounds(H, known=(2, 1)), "lower <= upper"),
        (lambda H: htl.h_eigenvalue_bounds(H[:2, :, :, :]), "lengths that fit"),
        (lambda H: htl.h_eigenvalue_bounds(H.with_order(2)[:5]), "has dimension 6"),
    ],
)
def test_refusals(call, cause):
    with refused(ValueError, cause):
        call(htl.hilbert_tensor(4, 4))
