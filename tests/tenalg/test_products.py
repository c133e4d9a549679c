import numpy as np
import pytest
import tensorly as tl
from hypothesis import given, settings
from hypothesis import strategies as st

import hankel_tl as htl
from tests.helpers import (
    KINDS,
    OLD_TENSORLY,
    assert_close,
    core_algebra,
    every_kind,
    layouts,
    noise,
    random_pair,
    real_and_complex,
    refused,
)


def assert_same(function, H, T, *args, **kwargs):
    with core_algebra():
        expected = function(T, *args, **kwargs)
    assert_close(function(H, *args, **kwargs), expected)


@every_kind
@real_and_complex
@pytest.mark.parametrize("transpose", [False, True])
def test_mode_dot(backend, kind, complex_, transpose):
    H, T = random_pair(*KINDS[kind], complex_)
    for mode, size in enumerate(H.shape):
        for shape in ((size,), (size, 2) if transpose else (2, size)):
            operand = tl.tensor(noise(shape, complex_))
            assert_same(tl.tenalg.mode_dot, H, T, operand, mode, transpose=transpose)


@settings(max_examples=100)
@given(
    layout=layouts(), transpose=st.booleans(), skip=st.none() | st.integers(0, 2), data=st.data()
)
def test_multi_mode_dot(backend, layout, transpose, skip, data):
    H, T = random_pair(*layout, complex_=True)
    modes = data.draw(st.lists(st.integers(0, H.ndim - 1), unique=True))
    shapes = [(*data.draw(st.sampled_from([(), (2,), (3,)])), H.shape[mode]) for mode in modes]
    operands = [
        tl.tensor(noise(s[::-1] if transpose else s, True, i)) for i, s in enumerate(shapes)
    ]
    assert_same(tl.tenalg.multi_mode_dot, H, T, operands, modes, skip=skip, transpose=transpose)


def test_multi_mode_dot_with_a_mode_named_twice(backend):
    H, T = random_pair((4, 4, 4))
    operands = [tl.tensor(noise(shape)) for shape in ((3, 4), (2, 3), (4,))]
    assert_same(tl.tenalg.multi_mode_dot, H, T, operands, [0, 0, 2])


@every_kind
@real_and_complex
@pytest.mark.parametrize("scale", [1, 8])
@pytest.mark.parametrize("weighted", [False, True])
def test_unfolding_dot_khatri_rao(backend, kind, complex_, weighted, scale):
    shape, axes = KINDS[kind]
    H, T = random_pair([scale * size for size in shape], axes, complex_)
    factors = [tl.tensor(noise((size, 6), complex_, size)) for size in H.shape]
    weights = tl.tensor(noise(6, complex_)) if weighted else None
    for mode in range(H.ndim):
        assert_same(tl.tenalg.unfolding_dot_khatri_rao, H, T, (weights, factors), mode)
        factors[mode - 1] *= 2  # in place, which must not be served from a kept spectrum


@settings(max_examples=200)
@given(layout=layouts(), swap=st.booleans(), structured=st.booleans(), data=st.data())
def test_tensordot(backend, layout, swap, structured, data):
    H, T = random_pair(*layout, complex_=True)
    paired = data.draw(st.lists(st.integers(0, H.ndim - 1), unique=True))
    sizes = [H.shape[mode] for mode in paired] + data.draw(
        st.lists(st.integers(1, 3), min_size=not paired, max_size=2)
    )
    order = data.draw(st.permutations(range(len(sizes))))
    labels = [data.draw(st.integers(0, 1)) for _ in sizes]
    G, S = random_pair(
        [sizes[i] for i in order], [sorted(set(labels)).index(x) for x in labels], True, 1
    )
    partners = [order.index(i) for i in range(len(paired))]
    cut = data.draw(st.integers(0, len(paired)))
    if OLD_TENSORLY:  # its own result is scrambled unless the first tensor's batched modes ascend
        for i, pair in enumerate(sorted(zip(paired[cut:], partners[cut:]), key=lambda p: p[swap])):
            paired[cut + i], partners[cut + i] = pair
    step = -1 if swap else 1
    modes = (paired[:cut], partners[:cut])[::step], (paired[cut:], partners[cut:])[::step]
    with core_algebra():
        expected = tl.tenalg.tensordot(*(T, S)[::step], *modes)
    assert_close(tl.tenalg.tensordot(*(H, G if structured else S)[::step], *modes), expected)


@every_kind
@pytest.mark.parametrize("n_modes", [1, 2])
def test_inner_over_some_modes(backend, kind, n_modes):
    shape, axes = KINDS[kind]
    H, T = random_pair([6 * size for size in shape], axes, complex_=True)
    other = tl.tensor(noise((*H.shape[-n_modes:], 3), True))
    assert_same(tl.tenalg.inner, H, T, other, n_modes)


def test_inner_product_of_huge_tensors(backend):
    H = htl.hilbert_tensor(3, 100_000)
    assert_close(tl.tenalg.inner(H, H), H.norm() ** 2)
    assert_close(tl.tenalg.tensordot(H, H, 3), H.norm() ** 2)


def test_mismatched_operands_are_refused(backend):
    H, matrix = htl.hilbert_tensor(3, 4), tl.ones((5, 2))
    with refused(ValueError, r"Mode 0 has size 4"):
        tl.tenalg.mode_dot(H, matrix, 0)
    with refused(IndexError, "out of range"):
        tl.tenalg.mode_dot(H, matrix, 3)
    with refused(ValueError, "one factor"):
        tl.tenalg.unfolding_dot_khatri_rao(H, (None, [matrix] * 3), 0)
    with refused(ValueError, "do not fit"):
        tl.tenalg.tensordot(H, matrix, 1)
    with refused(ValueError, "twice"):
        tl.tenalg.tensordot(H, H, ([0], [0]), ([0], [1]))


def test_weights_are_checked_and_apply_to_matrices_too(backend):
    H, T = random_pair((4, 5))
    factors = [tl.tensor(noise((size, 2))) for size in H.shape]
    weights = tl.tensor(np.array([2.0, 3.0]))
    product = tl.tenalg.unfolding_dot_khatri_rao(H, (weights, factors), 0)
    assert_close(product, T @ factors[1] * weights)
    for bad, message in (([1.0, np.nan], "NaN"), ([1.0] * 3, "3 weights")):
        with refused(ValueError, message):
            tl.tenalg.unfolding_dot_khatri_rao(H, (bad, factors), 0)


def test_a_contraction_too_large_to_hold_is_refused(backend):
    H = htl.hilbert_tensor(3, 10_000)
    with refused(MemoryError, "This contraction"):
        tl.tenalg.tensordot(H, tl.tensor(np.ones(10_000)), modes=0)


def test_inner_of_dense_tensors_is_tensorlys_own(backend):
    T = tl.tensor(noise((3, 4)))
    assert_close(tl.tenalg.inner(T, T), (T * T).sum())
