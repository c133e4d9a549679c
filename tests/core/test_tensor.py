import copy
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import hankel_tl as htl
from tests.helpers import (
    KINDS,
    assert_close,
    dense_of,
    every_kind,
    host,
    layouts,
    noise,
    random_pair,
    real_and_complex,
    refused,
)


@given(layout=layouts(), complex_=st.booleans())
def test_dense_forms_and_norm(backend, layout, complex_):
    H, T = random_pair(*layout, complex_)
    assert tl.is_tensor(H.generator)
    assert (H.shape, H.axes, H.ndim, H.dtype) == (*layout, T.ndim, T.dtype)
    assert_close(H.to_tensor(), T, 0)
    assert_close(H.to_vec(), tl.tensor_to_vec(T), 0)
    assert_close(H.to_unfolded(-1), tl.unfold(T, T.ndim - 1), 0)
    assert_close(H.norm(), np.linalg.norm(host(T)))
    assert_close(htl.HankelTensor.from_dense(T, layout[1]).generator, H.generator, 0)


@given(layout=layouts(), data=st.data())
def test_basic_indexing(backend, layout, data):
    H, T = random_pair(*layout)
    key = data.draw(hnp.basic_indices(H.shape, allow_newaxis=True))
    assert_close(H[key], host(T)[key], 0)


@every_kind
@pytest.mark.parametrize(
    "key",
    [
        [0, 2],
        (slice(None), [[0], [2]], [1, 0]),
        ([0, -1], slice(None), [1, 1]),
        (1, slice(None), [0, 1]),
        ([0, 1], ..., 1),
        (None, [1], None, [2]),
        (slice(1, None), 0, [0, 1]),
        ([],),
    ],
)
def test_indexing_with_arrays(backend, kind, key):
    H, T = random_pair(*KINDS[kind])
    assert_close(H[key], host(T)[key], 0)
    assert_close(H[T > 0], T[T > 0], 0)


def test_slices_of_a_huge_tensor_stay_structured(backend):
    H = htl.hilbert_tensor(4, 10**5)
    assert H[5:, :-1, 7].shape == (99995, 99999, 100000)
    assert float(H[::2, ::2, ::2, ::2][1, 2, 3, 4]) == 1 / 21
    assert float(H[-1, -1, -1, -1]) == 1 / 399997
    with refused(MemoryError, "share one step"):
        H[::2, ::3]


@pytest.mark.parametrize(
    "key",
    [4, (0, 0, 0, 0), 1.5, "a", True, (..., ...), slice(0, 1, 0), [True], ([0, 1], [0, 1, 2])],
)
def test_bad_indices(key):
    with refused(IndexError, "."):
        random_pair((4, 5, 3))[0][key]


@every_kind
@real_and_complex
def test_arithmetic(backend, kind, complex_):
    H, T = random_pair(*KINDS[kind], complex_)
    G, S = random_pair(*KINDS[kind], seed=1)
    for formula in [
        lambda a, b: 2 * a - b / 3 + 1,
        lambda a, b: -a * b**2,
        lambda a, b: (1 - abs(a)) / (2**b),
        lambda a, b: np.float64(2) * a.conj() + 1j,
        lambda a, b: tl.exp(a) + tl.sin(b),
        lambda a, b: 1 / a + tl.tensor(np.array(2.0)) * b,
    ]:
        assert isinstance(formula(H, G), htl.HankelTensor)
        assert_close(formula(H, G), formula(T, S))
    assert_close(H + S, T + S)
    assert_close(S - H, S - T)
    assert_close(H * S[0, 0], T * S[0, 0])
    assert_close(H + S[None], T + S[None])
    assert (host(G > 0) == host(S > 0)).all()


@given(layout=layouts(), data=st.data())
def test_tensors_of_different_structure_combine(backend, layout, data):
    H, T = random_pair(*layout)
    G, S = random_pair(H.shape, tuple(data.draw(st.permutations(H.axes))), seed=1)
    assert_close(H * G, T * S)


def test_orders_and_shapes(backend):
    H = htl.HankelTensor(np.arange(13), order=4)
    assert (H.shape, host(H.generator).dtype) == ((4,) * 4, np.float64)
    assert H.with_order(5).shape == (4, 4, 3, 3, 3)
    assert_close(H.associated_matrix(), dense_of(np.arange(13), (7, 7)))
    assert "(4, 4, 4, 4)" in repr(H)
    assert_close(H.to_backend("numpy").generator, np.arange(13))
    assert isinstance(H.to_backend("numpy").generator, np.ndarray)
    assert tl.is_tensor(H.to_backend(backend).generator)


def test_the_callers_array_is_not_shared(backend):
    h, x = noise(4001), tl.tensor(noise(1001, seed=1))
    H = htl.HankelTensor(h, order=4)
    before = H.apply(x)
    h *= 2
    assert_close(H.apply(x), before, 0)
    assert_close(2 * H.generator, h, 0)


def test_a_numpy_generator_cannot_change():
    H = htl.hilbert_tensor(2, 3)
    with pytest.raises(ValueError, match="read-only"):
        H.generator[0] = 5
    with refused(TypeError, "cannot be assigned"):
        H[0, 0] = 5
    with refused(TypeError, "in place"):
        np.add(H, 1, out=H)


def test_from_dense_refuses_other_tensors(backend):
    T = dense_of(np.arange(7.0), (3, 3, 3))
    T[1, 1, 1] += 1e-6
    with refused(ValueError, r"not Hankel: entry \(1, 1, 1\)"):
        htl.HankelTensor.from_dense(T)
    assert htl.HankelTensor.from_dense(T, tol=1e-5).shape == (3, 3, 3)


def test_norm_with_graded_multiplicities(backend):
    H = htl.HankelTensor(0.5 ** np.arange(5 * 19999 + 1), order=5)
    assert float(H.norm()) ** 2 == pytest.approx((4 / 3) ** 5, rel=1e-13)
    assert float(tl.norm(H)) ** 2 == pytest.approx((4 / 3) ** 5, rel=1e-13)
    assert float(tl.norm(H[::-1, ::-1, ::-1, ::-1, ::-1])) ** 2 == pytest.approx(
        (4 / 3) ** 5, rel=1e-13
    )


def test_norm_with_multiplicities_beyond_int64(backend):
    assert float(htl.HankelTensor(np.ones(30 * 99 + 1), order=30).norm()) == pytest.approx(1e30)
    with refused(OverflowError, "multiplicities"):
        htl.HankelTensor(np.ones(2001), order=2000).norm()


def test_pickles_hold_no_cache(backend):
    H = htl.hilbert_tensor(4, 2000)
    cold = len(pickle.dumps(H))
    x = tl.tensor(noise(2000))
    expected = H.apply(x)
    assert len(pickle.dumps(H)) == cold
    for twin in (pickle.loads(pickle.dumps(H)), copy.deepcopy(H)):
        assert_close(twin.apply(x), expected, 0)


def test_named_tensors(backend):
    assert_close(htl.hilbert_tensor(3, 4), 1 / (np.indices((4, 4, 4)).sum(0) + 1))
    c = noise(4)
    assert_close(htl.anticirculant_tensor(tl.tensor(c), 3), c[np.indices((4, 4, 4)).sum(0) % 4])


@pytest.mark.parametrize("size", [3, 700])
@pytest.mark.parametrize("poles", [[0, -0.999, 1.001], [0, 0.7 + 0.7j, -1j]])
def test_vandermonde_tensor(backend, size, poles):
    weights = [1.0, 2.0, -3.0, 4.0]
    H = htl.vandermonde_tensor(tl.tensor(np.array([*poles, math.inf])), weights, (size, 5, 6))
    expected = np.array([sum(w * p**k for w, p in zip(weights, poles)) for k in range(size + 9)])
    expected[-1] += 4
    assert_close(H.generator, expected)


@pytest.mark.parametrize(
    ("pole", "coefficient", "dtype"),
    [(0.1, 1e300, "float64"), (10, 1e-300, "float64"), (10, 0, "float64"), (0.75, 1e30, "float32")],
)
def test_vandermonde_terms_are_right_where_the_power_is_out_of_range(
    backend, pole, coefficient, dtype
):
    given = (tl.tensor(np.array([value], dtype)) for value in (pole, coefficient))
    generator = host(htl.vandermonde_tensor(*given, (200, 200)).generator)
    expected = [float(Fraction(coefficient) * Fraction(pole) ** k) for k in range(399)]
    # A power k has condition number k, and is formed in double precision.
    np.testing.assert_allclose(generator, expected, rtol=np.finfo(dtype).eps + 398 * 2.0**-53)
