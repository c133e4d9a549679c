import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, refused, seeds, sextic, strong_tensor


def test_example_1(backend):
    s = htl.sos_decomposition(htl.HankelTensor([1, 0, 1, 0, 1, 0, 1, 0, 1], order=4))
    assert_close(s.terms[0], [[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    assert_close(s.terms[1], [[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    a, b, c = y = noise(3)
    assert_close(s(y), (a * a + b * b + c * c + 2 * a * c) ** 2 + (2 * a * b + 2 * b * c) ** 2)
    assert "2 squares" in repr(s)


@given(
    order=st.sampled_from([2, 4]),
    q=st.integers(1, 3),
    dim=st.integers(1, 4),
    rank=st.integers(0, 6),
    seed=seeds,
)
def test_squares_and_their_lifts_add_up_to_the_form(backend, order, q, dim, rank, seed):
    H = strong_tensor(order, q * (dim - 1) + 1, rank, seed)
    s, y, z = htl.sos_decomposition(H), noise((5, H.shape[0])), noise((5, dim))
    assert htl.is_strong(H) and len(s.terms) <= rank and s.residual < 1e-12
    assert_close(s(y), H.form(y), 1e-9)
    lifted = s.with_order(q * order)
    assert len(lifted.terms) == len(s.terms)
    assert_close(lifted(z), H.with_order(q * order).form(z), 1e-8)


@given(length=st.integers(1, 9), data=st.data())
def test_strength_agrees_with_exact_arithmetic(length, data):
    poles = data.draw(st.lists(st.integers(-2, 2), max_size=4))
    h = [sum(p**k for p in poles) for k in range(length)]
    h[data.draw(st.integers(0, length - 1))] += data.draw(st.integers(-1, 1))
    assert htl.is_strong(htl.HankelTensor(h, order=max(length - 1, 1))) == htl.exact.is_strong(h)


def test_a_small_negative_term_is_not_hidden_by_large_entries():
    assert not htl.is_strong(htl.vandermonde_tensor([10, 0.1], [1, -1e-3], (10,) * 4))


def test_tol_forgives_noise():
    H = htl.HankelTensor(0.5 ** np.arange(81) + 1e-16 * noise(81), order=4)
    assert not htl.is_strong(H) and htl.is_strong(H, tol=1e-12)
    assert len(htl.sos_decomposition(H).terms) == 1  # noise at the rounding of the largest
    with refused(ValueError, "pass tol=1e-08"):
        htl.sos_decomposition(H + htl.HankelTensor(3e-10 * noise(81), order=4))
    assert len(htl.sos_decomposition(H, tol=1e-12).terms) == 1
    assert_close(htl.vandermonde_decomposition(H, tol=1e-12).poles, [0.5])


def test_large_tensors(backend):
    H = htl.vandermonde_tensor([-0.9999, 0.3, 0.99, 1, 1.0001], [1, 2, 3, 4, 5], (5000,) * 4)
    s, y = htl.sos_decomposition(H), noise(5000)
    assert len(s.terms) == 5 and s.residual < 1e-13
    assert_close(s(y), H.form(y), 1e-9)
    assert htl.is_strong(htl.hilbert_tensor(4, 5000))
    for place in (7, 12_345, 19_995):
        h = host(H.generator).copy()
        h[place] *= 1 + 1e-8
        assert not htl.is_strong(htl.HankelTensor(h, order=4))


@pytest.mark.parametrize("dim", [5, 500])
def test_the_error_gives_the_offending_eigenvalue(dim):
    H = htl.HankelTensor(np.sin(np.arange(4 * dim - 3) + 4), order=4)
    lowest = np.linalg.eigvalsh(H.associated_matrix().to_tensor())[0]
    for function in (htl.sos_decomposition, htl.vandermonde_decomposition):
        with refused(ValueError, f"eigenvalue {lowest:.6g}"):
            function(H)
        with refused(ValueError, "-H"):
            function(-htl.hilbert_tensor(4, dim))


def test_the_program_finds_squares_of_a_tensor_that_is_not_strong(backend):
    H, y = sextic(1146), noise((20, 3))
    s = htl.sos_decomposition(H, method="sdp")
    assert not htl.is_strong(H)
    assert_close(s(y), H.form(y))
    assert_close(s.with_order(12)(y[:, :2]), H.with_order(12).form(y[:, :2]))
    with refused(ValueError, "found no sum of squares"):
        htl.sos_decomposition(sextic(1100), method="sdp")


def test_refusals():
    with refused(ValueError, "odd order"):
        htl.sos_decomposition(htl.hilbert_tensor(3, 3))
    with refused(ValueError, "multiple of 4"):
        htl.sos_decomposition(htl.hilbert_tensor(4, 4)).with_order(6)
    with refused(ValueError, "lengths that fit"):
        htl.sos_decomposition(htl.hilbert_tensor(4, 4)).with_order(8)
    with refused(MemoryError, "60 monomials"):
        htl.sos_decomposition(htl.HankelTensor(noise(81), order=4), method="sdp")


@pytest.mark.parametrize("rate", [1, 1.01, -0.99])
def test_one_wrong_entry_in_a_large_tensor_is_found(rate):
    for entry in [*range(1, 12), 500, 972, *range(989, 1000)]:
        h = rate ** np.arange(1001.0)
        h[entry] *= 1.01
        assert not htl.is_strong(htl.HankelTensor(h, order=4))
