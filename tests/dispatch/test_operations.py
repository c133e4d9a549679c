import pickle

import numpy as np
import pytest
import tensorly as tl
from scipy.sparse.linalg import svds

import hankel_tl as htl
from hankel_tl.core.lazy import LazyArray
from tests.helpers import (
    KINDS,
    assert_close,
    every_kind,
    host,
    noise,
    random_pair,
    real_and_complex,
    refused,
)

STRUCTURED = {
    "norm": tl.norm,
    "norm 1": lambda x: tl.norm(x, 1),
    "norm 3": lambda x: tl.norm(x, 3),
    "norm inf": lambda x: tl.norm(x, "inf"),
    "norm along a mode": lambda x: tl.norm(x, 2, axis=1),
    "norm along two": lambda x: tl.norm(x, 1, axis=(0, 2)),
    "sum": tl.sum,
    "sum along a mode": lambda x: tl.sum(x, axis=-1),
    "sum keeping modes": lambda x: tl.sum(x, axis=(0, 1), keepdims=True),
    "sum keeping all": lambda x: tl.sum(x, keepdims=True),
    "mean": lambda x: tl.mean(x, axis=0),
    "method": lambda x: x.sum(0) + x.mean() + abs(x).max() - abs(x).min(),
    "transpose": tl.transpose,
    "permutation": lambda x: tl.transpose(x, [1, 2, 0, *range(3, x.ndim)]),
    "moveaxis": lambda x: tl.moveaxis(x, [0, 1], [-1, 0]),
    "conj": tl.conj,
    "unfold": lambda x: tl.unfold(x, 1),
    "fold": lambda x: tl.fold(tl.unfold(x, 1), 1, x.shape),
    "unfolding's transpose": lambda x: tl.transpose(tl.unfold(x, 2)),
    "unfolding's norm": lambda x: tl.norm(2 * tl.unfold(x, 0) + tl.unfold(x, 0)),
    "unfolding's sums": lambda x: tl.sum(tl.unfold(x, 0), axis=1, keepdims=True),
    "unfolding's rows": lambda x: tl.unfold(x, 0)[1:, :],
    "unfolding's entry": lambda x: tl.unfold(x, 0)[1, -2],
    "gram": lambda x: tl.dot(tl.unfold(x, 0), tl.transpose(tl.unfold(x, 0))),
}
FALLBACKS = {
    "to_numpy": tl.to_numpy,
    "tensor": tl.tensor,
    "copy": tl.copy,
    "vec": tl.tensor_to_vec,
    "norm inf along a mode": lambda x: tl.norm(x, "inf", axis=1),
    "concatenate": lambda x: tl.concatenate([x, x], axis=0),
    "column": lambda x: tl.unfold(x, 0)[:, 1],
    "scaled columns": lambda x: tl.unfold(x, 0) * tl.unfold(x, 0)[0],
    "batched product": lambda x: x @ tl.moveaxis(x, -1, -2),
}


@every_kind
@real_and_complex
@pytest.mark.parametrize("name", [*STRUCTURED, *FALLBACKS])
def test_functions_match_the_dense_tensor(backend, kind, complex_, name):
    H, T = random_pair(*KINDS[kind], complex_)
    function = (STRUCTURED | FALLBACKS)[name]
    assert_close(function(H), function(T))


@pytest.mark.parametrize("name", [name for name in STRUCTURED if name != "gram"])
def test_structured_functions_work_on_a_huge_tensor(backend, name):
    assert (
        isinstance(result := STRUCTURED[name](htl.hilbert_tensor(3, 3000)), LazyArray)
        or (host(result) > 0).all()
    )


def test_descriptions(backend):
    H, T = random_pair((3, 4, 5))
    assert (tl.shape(H), tl.ndim(H), tl.context(H)) == (tl.shape(T), 3, tl.context(T))


def test_numpy_functions():
    H, T = random_pair((3, 4, 5), complex_=True)
    for function in (np.real, np.imag, np.size, np.linalg.norm, np.cumsum, np.add.reduce):
        assert_close(function(H), function(T))
    assert_close(np.swapaxes(H, 0, -1), np.swapaxes(T, 0, -1))
    assert_close(H.sum(dtype=complex), T.sum())
    assert_close(np.linalg.norm(H[0], 2), np.linalg.norm(T[0], 2))


def test_the_dense_limit(backend):
    H = htl.hilbert_tensor(3, 100_000)
    for densify in (
        np.asarray,
        tl.to_numpy,
        tl.tensor,
        tl.tensor_to_vec,
        htl.HankelTensor.to_tensor,
    ):
        with refused(MemoryError, r"7\.105 PiB.*set_dense_limit"):
            densify(H)
    assert htl.set_dense_limit(8 * 27) == 2**29
    assert np.asarray(htl.hilbert_tensor(3, 3)).shape == (3, 3, 3)
    with refused(MemoryError, "512 bytes"):
        np.asarray(htl.hilbert_tensor(3, 4))


@every_kind
@real_and_complex
@pytest.mark.parametrize("batch", [(), (3,)])
def test_matrix_products(backend, kind, complex_, batch):
    H, T = random_pair(*KINDS[kind], complex_)
    for lazy, dense in (
        (tl.unfold(H, 1), tl.unfold(T, 1)),
        (H[..., 0, :][(0,) * (H.ndim - 3)], T[..., 0, :][(0,) * (H.ndim - 3)]),
    ):
        x = tl.tensor(noise((dense.shape[1], *batch), complex_))
        y = tl.tensor(noise((*batch, dense.shape[0]), complex_))
        assert_close(lazy @ x, dense @ x)
        assert_close(y @ lazy, y @ dense)
        assert_close(tl.dot(y, lazy), y @ dense)


@real_and_complex
@pytest.mark.parametrize("shape", [(30, 40), (20, 6, 7)])
def test_scipy_takes_a_matrix_as_an_operator(backend, shape, complex_):
    H, T = random_pair(shape, complex_=complex_)
    operator = htl.linear_operator(tl.unfold(H, 0))
    expected = np.linalg.svd(host(tl.unfold(T, 0)), compute_uv=False)[:3]
    assert_close(np.sort(svds(operator, 3, random_state=0)[1])[::-1], expected, 1e-9)


@real_and_complex
def test_parts_and_swapped_modes(backend, complex_):
    H, T = random_pair((3, 4, 5), complex_=complex_)
    assert_close(H.real.detach(), host(T).real)
    assert_close(H.imag, host(T).imag)
    assert_close(H[0].transpose(0, 1), T[0].transpose(0, 1))  # torch swaps, NumPy does not
    assert_close(np.swapaxes(H, 1, -2), T)
    with refused(IndexError, "out of range"):
        np.swapaxes(H, 0, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda H: np.transpose(H, (0, 1)), "each of the 3 modes"),
        (lambda H: np.transpose(H, (0, 1, 1)), "twice"),
        (lambda H: np.moveaxis(H, (0, 1), 2), "equally many"),
        (lambda H: H.reshape(7, -1), "cannot be reshaped"),
        (lambda H: H[0] @ np.ones(4), "do not align"),
        (lambda H: H.__array__(copy=False), "always a copy"),
        (lambda H: htl.HankelTensor([1.0], order=10**6), "at most"),
    ],
)
def test_impossible_requests_are_refused(call, message):
    with refused(ValueError, message):
        call(random_pair((3, 4, 5))[0])


def test_operations_without_a_structured_form(backend):
    H, T = random_pair((3, 4, 5))
    assert H.dim() == 3 and (H == None) is False and (H != None) is True  # noqa: E711
    assert_close(H.clone(), T)
    assert_close(H * (T > 0), T * (T > 0))
    assert_close(
        tl.unfold(H, 0) + tl.unfold(tl.moveaxis(H, 1, 2), 0),
        tl.unfold(T, 0) + tl.unfold(tl.moveaxis(T, 1, 2), 0),
    )
    assert_close(tl.unfold(H, 0)[-1, 7], tl.unfold(T, 0)[-1, 7])
    with refused(ValueError, "ambiguous"):
        bool(H)
    with refused(TypeError, "order 2"):
        htl.linear_operator(H)


def test_sizes_beyond_floating_point_are_reported():
    with refused(MemoryError, r"8\.00e\+400 bytes"):
        htl.hilbert_tensor(400, 10).to_tensor()
    levels = htl.HankelTensor(np.ones((1801, 1801)), (10,) * 400, (0, 1) * 200)
    with refused(OverflowError, "multiplicities"):
        levels.norm()


@pytest.mark.parametrize(
    "call",
    [
        lambda M: M[:, :1] * M[:1, :],
        lambda M: M[np.ix_(range(len(M)), range(len(M)))],
    ],
    ids=["broadcast", "index arrays"],
)
def test_results_past_the_limit_are_refused_before_they_are_made(backend, call):
    with refused(MemoryError, "set_dense_limit"):
        call(htl.hilbert_tensor(2, 300_000))


def test_tensorlys_own_norm_says_when_its_squares_leave_the_range():
    H = htl.hilbert_tensor(3, 3)
    with pytest.warns(htl.AccuracyWarning, match=r"H\.norm\(\)"):
        tl.norm(1e-170 * H)
    with refused(ValueError, r"overflows.*H\.norm\(\)"):
        tl.norm(1e200 * H)


def test_operators_pickle():
    H, T = random_pair((3, 4))
    assert_close(pickle.loads(pickle.dumps(htl.linear_operator(H))) @ np.eye(4), T)
