import numpy as np
import pytest
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

import hankel_tl as htl
from tests.helpers import (
    assert_close,
    core_algebra,
    host,
    layouts,
    noise,
    random_pair,
    real_and_complex,
    refused,
)

methods = st.sampled_from(["auto", "fft", "direct"])


@given(
    layout=layouts(),
    size=st.integers(1, 5),
    complex_=st.tuples(st.booleans(), st.booleans()),
    method=methods,
)
def test_form_and_apply_match_the_dense_tensor(backend, layout, size, complex_, method):
    axes = layout[1]
    H, T = random_pair((size,) * len(axes), axes, complex_[0])
    x = noise((2, 3, size), complex_[1], seed=1)
    expected = np.broadcast_to(host(T), (2, 3, *T.shape))
    for _ in axes[1:]:
        expected = np.einsum("ab...i,abi->ab...", expected, x)
    assert_close(H.apply(tl.tensor(x), method=method), expected)
    assert_close(H.apply(x[0, 0], method=method), expected[0, 0])
    assert_close(H.form(tl.tensor(x), method=method), (expected * x).sum(-1))
    assert_close(H.form(x[1, 2], method=method), expected[1, 2] @ x[1, 2])
    assert np.iscomplexobj(host(H.form(x))) == any(complex_)
    assert tuple(H.apply(x[:0], method=method).shape) == (0, 3, size)


@given(layout=layouts(), rows=st.sampled_from([(), (1,), (3,)]), method=methods, data=st.data())
def test_mode_dot(backend, layout, rows, method, data):
    H, T = random_pair(*layout, complex_=True)
    mode = data.draw(st.integers(0, H.ndim - 1))
    operand = tl.tensor(noise((*rows, H.shape[mode]), True, seed=1))
    with core_algebra():
        assert_close(H.mode_dot(operand, mode, method=method), tl.tenalg.mode_dot(T, operand, mode))


@real_and_complex
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("size", [300, 4001, 40_000])
def test_long_products(backend, size, dtype, complex_):
    dtype = np.result_type(dtype, np.complex64) if complex_ else np.dtype(dtype)
    h, x = noise(3 * size - 2, complex_).astype(dtype), np.zeros((2, size), dtype)
    support = [0, 7, size // 3, size - 1]
    x[:, support] = noise((2, 4), complex_, seed=1)
    expected = sum(
        x[:, [i]].astype(complex) * x[:, [j]] * h[i + j : i + j + size]
        for i in support
        for j in support
    )
    H, tol = htl.HankelTensor(h, order=3), 300 * np.finfo(dtype).eps
    for method in ("auto", "fft"):
        assert host(H.apply(x, method=method)).dtype == dtype
        assert_close(H.apply(x, method=method), expected, tol)
        assert_close(H.apply(x[0], method=method), expected[0], tol)
        assert_close(H.form(x, method=method), (expected * x).sum(-1), tol)


def test_large_batches_are_blocked(backend):
    H, x = htl.HankelTensor(noise((599, 3)), (300, 300, 3), (0, 0, 1)), noise((2500, 300), seed=1)
    expected = np.einsum("ijc,bj->ibc", host(H.to_tensor()), x, optimize=True)
    assert_close(H.mode_dot(x, 1), expected)


def test_a_product_that_would_be_dense_is_refused(backend):
    wide = tl.tensor(np.ones((1000, 1000)))
    with refused(MemoryError, "fewer rows"):
        tl.tenalg.multi_mode_dot(htl.hilbert_tensor(3, 1000), [wide] * 3)


@real_and_complex
@pytest.mark.parametrize(
    ("shape", "axes", "ranks"),
    [
        ((6, 40, 5, 30, 3), (0, 0, 1, 1, 2), (4, 9, 3, 9, 2)),
        ((8, 700, 10), (0, 0, 1), (3, 7, 1)),
        ((50, 40, 60), (0, 0, 0), (9, 10, 11)),
    ],
)
def test_tucker_and_cp_sweeps_at_working_ranks(backend, shape, axes, ranks, complex_):
    H, T = random_pair(shape, axes, complex_)
    factors = [tl.tensor(noise(size, complex_, 1)) for size in zip(shape, ranks)]
    cp = (None, [tl.tensor(noise((size, 12), complex_, 2)) for size in shape])
    for mode in range(len(shape)):
        for product in (
            lambda X, mode=mode: tl.tenalg.multi_mode_dot(X, factors, skip=mode, transpose=True),
            lambda X, mode=mode: tl.tenalg.unfolding_dot_khatri_rao(X, cp, mode),
        ):
            with core_algebra():
                expected = product(T)
            assert_close(product(H), expected)
