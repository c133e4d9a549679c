"""Everyday functions, within the dense limit and past it, against the dense arrays."""

import numpy as np
import pytest
import scipy.special
import tensorly as tl
from hypothesis import given
from hypothesis import strategies as st

import hankel_tl as htl
from hankel_tl.core.lazy import LazyArray
from hankel_tl.core.unfolding import Unfolding
from hankel_tl.dispatch import torch_names
from tests.helpers import (
    HAS_TORCH,
    assert_close,
    dense_of,
    host,
    layouts,
    noise,
    random_pair,
    real_and_complex,
    refused,
)

if HAS_TORCH:
    import torch


def listed(text):
    return text.strip().replace("\n", "; ").split("; ")


# H is 40 x 41 x 42, S is three tensors of 25 x 26 x 27, M is 190 x 200 and W is 12 x 4000.
SMALL_RESULTS = listed("""
xp.allclose(H, H + 1e-9); xp.allclose(H, H + 1e-3); xp.allclose(H, 1.01 * H, 0.1)
xp.allclose(S, S + 0.01, atol=0.1); xp.allclose(H, rand(1) * 0, atol=9); xp.any(H); xp.all(H * 0)
xp.any(H > 9); (H < 9).all(); xp.std(H); xp.var(H + 10); H.std(); S.var(); xp.var(S, (1, 2, 3))
xp.std(S, (3, 1, 2), keepdims=True); xp.var(M, 0); xp.std(W, 1); xp.std(H, (0, 2), keepdims=True)
xp.var(H, correction=2); xp.std(H.reshape(40, -1), 1); xp.trace(M); M.trace(); xp.diag(M, -3)
xp.diagonal(M); M.diagonal(5); xp.diagonal(M, 300); xp.diagonal(H, 1, 2, 0); xp.linalg.diagonal(H)
xp.diagonal(S, 0, 0, 2); xp.linalg.norm(M, 2); xp.linalg.norm(W.T, ord=2); xp.linalg.norm(M, 1)
xp.linalg.matrix_norm(M, ord=2); xp.linalg.matrix_norm(M); xp.linalg.norm(W, float('inf'))
xp.linalg.norm(H.reshape(40, -1), 2); xp.linalg.matrix_norm(S[:, 0], ord=2); W @ W.T
W[:5] @ (W * W).T; W @ W[:1].T; xp.linalg.matrix_rank(W); xp.linalg.matrix_rank(W * 0 + 1)
xp.einsum('bijk,bi,bj,bk->b', S, rand(3, 25), rand(3, 26), rand(3, 27)); xp.linalg.svdvals(W)[:]
xp.einsum('bijk,bk,bj->ib', S, rand(3, 27), rand(1, 26)); xp.linalg.svdvals(W.T)[-2]
xp.linalg.norm(W, 'nuc'); xp.linalg.norm(W, -2); xp.linalg.cond(W); xp.linalg.norm(M, 2, (0, 1))
xp.any(H.reshape(40, -1) > 3); (H.reshape(40, -1) > 0)[1:][3, 7]
""")
HANKEL_RESULTS = listed("""
xp.stack([H, 2 * H]); xp.stack((M, M * M, M), -1); xp.stack([S, S], axis=2); xp.flip(H, (0, 1, 2))
xp.flip(S, (0,)); xp.flip(S, (-1, 1, 2)); xp.where(H > 0.5, H, 0 * H); xp.where(S <= 0, 1.0, S)
xp.where((M > 0) & ~(M >= 1) | (M == 5), M, -M); H * (H < 0); xp.where(H[1:] > H[:-1], H[1:], 0.0)
xp.sinc(H); xp.nan_to_num(M); xp.where(xp.isclose(H, H * H, atol=0.1), H, 2.0); H.round()
xp.where(H.reshape(40, -1) > 0, H.reshape(40, -1), 0.0)[1:3]
""")
NUMPY_ALONE = listed("""
np.array_equal(H, H.copy()); np.array_equal(H, H + 1); np.array_equal(H, H[1:]); np.trace(H, 1)
np.trace(S, -2, 3, 1); np.trace(S); np.linalg.trace(S, offset=1); np.std(H, ddof=1)
np.linalg.matrix_rank(W, 63.0); np.linalg.matrix_rank(W, rtol=0.97); np.flip(H); np.round(H, 1)
np.linalg.svd(W, compute_uv=False)[:]; scipy.special.erf(H)
np.allclose(H * 0, 0); np.var(H, 0); np.var(S, 0); np.trace(M, 300)
""")
TORCH_ALONE = listed("""
torch.equal(H, H * 1); H.equal(H + 1); H.allclose(H); torch.std(H, False); torch.var(M, 1, False)
S.std(dim=(1, 2, 3), keepdim=True); H.diagonal(dim1=1, dim2=2)
torch.linalg.matrix_rank(W, atol=63.0); torch.allclose(H, other=H); torch.std(input=H)
F.gelu(input=M); torch.stack(tensors=[M, M]); H.where(H > 0, 0 * H)
H.flip(0, 1, 2); torch.flip(M, dims=(0, 1)); F.gelu(H); F.gelu(M, approximate='tanh'); F.silu(S)
F.softplus(H, 2.0); torch.nn.Softplus()(M); torch.erf(H); H.erf(); torch.special.expit(H)
torch.where(H.gt(0), H, 0 * H); H.masked_fill(torch.lt(H, 0), 1.0); F.leaky_relu(H, 0.2)
F.linear(rand(200), M); F.linear(rand(2, 3, 200), M, rand(190)); F.linear(M, rand(4, 200), rand(4))
""")
IN_TORCH = [*SMALL_RESULTS, *HANKEL_RESULTS, *TORCH_ALONE]
SHAPES = {"H": ((40, 41, 42), None), "M": ((190, 200), None), "W": ((12, 4000), None)}
SHAPES["S"] = (3, 25, 26, 27), (0, 1, 1, 1)
# The second limit admits the tensors' comparisons as plain booleans, and the third does not.
LIMITS = {"within": 2**29, "past": 2**17, "far past": 2**15}


def operands(library, generator_library=None, needs_gradient=False):
    """The names for a call with our tensors, those for the dense ones, and the generators."""

    def made(values, library):
        if library == "numpy":
            return values
        return torch.tensor(values, requires_grad=needs_gradient)

    shared = {"np": np, "scipy": scipy, "rand": lambda *shape: made(noise(shape), library)}
    shared["xp"] = np if library == "numpy" else torch
    if HAS_TORCH:
        shared |= {"torch": torch, "F": torch.nn.functional}
    ours, dense, generators = dict(shared), dict(shared), []
    for name, (shape, axes) in SHAPES.items():
        spans = np.bincount(axes or (0,) * len(shape), np.array(shape) - 1).astype(int) + 1
        generators.append(made(noise(spans), generator_library or library))
        ours[name] = htl.HankelTensor(generators[-1], shape, axes)
        own = made(noise(spans), library) if generator_library else generators[-1]
        dense[name] = dense_of(own, shape, axes)
    return ours, dense, generators


CALLS = [("numpy", call) for call in (*SMALL_RESULTS, *HANKEL_RESULTS, *NUMPY_ALONE)]
CALLS += [("torch", call) for call in IN_TORCH] if HAS_TORCH else []


def formed(value):
    htl.set_dense_limit(2**29)
    return value._dense() if isinstance(value, htl.HankelTensor | Unfolding) else value


@pytest.mark.parametrize(("library", "call"), CALLS)
@pytest.mark.parametrize("limit", LIMITS)
def test_against_the_dense_array(library, call, limit):
    ours, dense, _ = operands(library)
    expected = eval(call, dense)
    htl.set_dense_limit(LIMITS[limit])
    found = eval(call, ours)
    was_hankel = any(word in call for word in ("scipy", "H.round")) or "where" in call
    if limit != "within" or was_hankel:
        found = formed(found)
    assert type(found) is type(expected)
    assert getattr(found, "dtype", None) == getattr(expected, "dtype", None)
    assert_close(host(found) * 1, host(expected) * 1)


@pytest.mark.skipif(not HAS_TORCH, reason="It needs both libraries.")
@pytest.mark.parametrize("call", [c for c in SMALL_RESULTS if c.startswith("xp") and ">" not in c])
@pytest.mark.parametrize(("library", "other"), [("numpy", "torch"), ("torch", "numpy")])
def test_a_result_within_the_limit_lies_in_the_library_of_the_function(call, library, other):
    ours, dense, _ = operands(library, other)
    found, expected = eval(call, ours), eval(call, dense)
    assert type(found) is type(expected)
    assert_close(host(found) * 1, host(expected) * 1)


NO_GRADIENT = ("allclose", "any(", "all(", "equal", "rank", "svdvals", "round", "300")
NO_GRADIENT += ("nuc", "W, -2", "cond", "[3, 7]")


@pytest.mark.skipif(not HAS_TORCH, reason="It needs torch.")
@pytest.mark.parametrize("call", [c for c in IN_TORCH if not any(x in c for x in NO_GRADIENT)])
@pytest.mark.parametrize("limit", ["within", "far past"])
def test_gradients(call, limit):
    ours, dense, generators = operands("torch", needs_gradient=True)
    expected = eval(call, dense)
    htl.set_dense_limit(LIMITS[limit])
    results, weights = (formed(eval(call, ours)), expected), torch.tensor(noise(expected.shape))
    gradients = (
        torch.autograd.grad((weights * result).sum(), generators, materialize_grads=True)
        for result in results
    )
    assert_close(*map(torch.cat, ([x.flatten() for x in parts] for parts in gradients)), 1e-9)


@pytest.mark.skipif(not HAS_TORCH, reason="It needs torch.")
@pytest.mark.parametrize("name", sorted(torch_names.ELEMENTWISE_PAST_THE_LIMIT))
def test_each_listed_function_acts_entry_by_entry(name):
    homes = [torch.nn.functional, torch, torch.special]
    homes = [torch.special] if name.startswith("special_") else homes
    plain = name.removeprefix("special_").replace("log_sigmoid", "logsigmoid")
    function = next(getattr(home, plain) for home in homes if hasattr(home, plain))
    H = htl.HankelTensor(torch.linspace(0.1, 0.9, 28, dtype=float), order=3)

    def called(x):
        special = {"polygamma": (1, x), "masked_fill": (x, x > 0.5, 2.0), "zeta": (x + 1, x)}
        special |= dict.fromkeys(("threshold", "_threshold"), (x, 0.5, 2.0))
        for arguments in [special[plain]] if plain in special else [(x,), (x, x * x), (x, x, x)]:
            try:
                return function(*arguments)
            except TypeError:
                continue
        raise AssertionError(f"No arguments suit {name}.")

    expected = called(H.to_tensor())
    assert torch.equal(called(H), expected)
    htl.set_dense_limit(999)
    found = called(H)
    assert isinstance(found, LazyArray) and found.dtype == expected.dtype
    assert_close(host(found[3, :, 2]) * 1, host(expected[3, :, 2]) * 1)


@given(layouts(2, 5), st.booleans(), st.data())
def test_any_layout_past_the_limit(backend, layout, complex_, data):
    htl.set_dense_limit(2**29)
    shape, axes = layout
    H, T = random_pair(tuple(n + 3 for n in shape), axes, complex_)
    xp = np if backend == "numpy" else torch
    modes = tuple(data.draw(st.permutations(range(H.ndim))))
    some, offset = modes[: data.draw(st.integers(1, H.ndim))], data.draw(st.integers(-5, 5))
    whole = tuple(m for m in modes if H.axes[m] == H.axes[modes[0]])
    for call in (
        lambda x: xp.var(x, some),
        lambda x: xp.std(x, some, keepdims=True),
        lambda x: xp.diagonal(x, offset, *modes[:2]),
        lambda x: xp.flip(x, whole),
        lambda x: xp.stack([x, x * x], modes[0]),
        lambda x: np.trace(x, offset, *modes[:2]),
    ):
        htl.set_dense_limit(H.nbytes - 1 if len(set(axes)) < len(axes) else 2**29)
        assert_close(formed(call(H)), call(T), 1e-9)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_spread_far_below_its_mean_at_any_scale(backend, scale):
    xp, signs = np if backend == "numpy" else torch, (-1.0) ** np.arange(299_998)
    H = htl.HankelTensor(scale * (2.0**40 + signs), order=3)  # half of the entries have each sign
    assert_close(host(xp.std(H)) / scale, 1.0, 1e-12 if scale == 1 else 1e-3)
    assert xp.std(0 * H + scale) == 0


def test_a_moving_variance_that_cancels_warns(backend):
    steps = np.repeat([0.0, 1e9], 50_000) + noise(100_000)
    H = htl.HankelTensor(steps, (1000, 99_001))
    with pytest.warns(htl.AccuracyWarning, match="mostly rounding"):
        H.var(0)


@real_and_complex
@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (1, 9), (2, 2), (7, 3), (6, 40), (12, 12)])
@pytest.mark.parametrize("inner", [23, 24, 95, 96, 700])
def test_a_wide_matrix_times_a_tall_one(backend, complex_, rows, columns, inner):
    (A, left), (B, right) = (
        random_pair(shape, None, complex_, seed)
        for seed, shape in enumerate([(rows, inner), (inner, columns)])
    )
    assert_close(A @ B, left @ right)
    htl.set_dense_limit(4 * 16 * rows * columns)
    assert_close(A @ B, left @ right)


def test_a_gram_matrix_of_graded_entries_is_right_entry_by_entry(backend):
    A = htl.HankelTensor(0.5 ** np.arange(200_099.0), (100, 200_000))
    powers = 0.5 ** np.arange(100)
    np.testing.assert_allclose(host(A @ A.T), np.outer(powers, powers) * 4 / 3, rtol=1e-12)


@pytest.mark.parametrize("layout", [((6, 300, 3), (0, 0, 1)), ((6, 90, 80), None)])
def test_the_gram_matrix_of_an_unfolding_past_the_limit(backend, layout):
    H, T = random_pair(*layout)
    htl.set_dense_limit(5000)
    assert_close(tl.unfold(H, 0) @ tl.unfold(H, 0).T, tl.unfold(T, 0) @ tl.unfold(T, 0).T)


@real_and_complex
@pytest.mark.parametrize("level", [0, 1e-12, 1e-8, 1e-4, 1e-3, 1e-2, 1])
@pytest.mark.parametrize(
    "layout", [((20, 3000), None), ((20, 700, 2), (0, 0, 1)), ((9, 90, 80), None)]
)
def test_no_small_singular_value_is_squared_away(backend, monkeypatch, complex_, level, layout):
    monkeypatch.setattr("hankel_tl.matrix.compact._BLOCK_ENTRIES", 0)
    xp, H = np if backend == "numpy" else torch, random_pair(*layout, complex_)[0]
    tone = np.cos(0.3 * np.indices(H.generator.shape)[0])
    A = tl.unfold(level * H + htl.HankelTensor(tone, H.shape, H.axes), 0)
    expected = np.linalg.svdvals(np.asarray(A))
    rank = np.linalg.matrix_rank(np.asarray(A), rtol=1e-10)
    htl.set_dense_limit(4 * len(expected) ** 2 * A.dtype.itemsize)
    assert_close(xp.linalg.svdvals(A), expected, 1e-12)
    assert_close(np.array(list(xp.linalg.svdvals(A.T))), expected, 1e-7)
    assert xp.linalg.matrix_rank(A, rtol=1e-10) == rank


@pytest.mark.parametrize(
    ("function", "cure"),
    [
        *((name, "eigsh") for name in ("eigh", "eigvalsh")),
        *((name, "truncated_svd") for name in ("matrix_rank", "cond")),
        ("eigvals", r"eigs\("),
        ("inv", "solve"),
        ("pinv", "lstsq"),
    ],
)
def test_a_refusal_names_the_call_that_works(backend, function, cure):
    linalg, H = (np if backend == "numpy" else torch).linalg, htl.hilbert_tensor(2, 100_000)
    with refused(MemoryError, cure):
        getattr(linalg, function)(H)
    with refused(MemoryError, "truncated_svd"):
        np.asarray(linalg.svdvals(H))


def test_a_threshold_of_zero_counts_every_value(backend):
    linalg = (np if backend == "numpy" else torch).linalg
    A = htl.HankelTensor(np.cos(np.arange(419.0)) + 1e-14 * noise(419), (20, 400))
    assert (linalg.matrix_rank(A), linalg.matrix_rank(A, tol=0.0)) == (2, 20)


@pytest.mark.parametrize("size", [49, 50, 600])
@pytest.mark.parametrize("band", [[], [1], [1, 1], [1, -2, 1]])
def test_a_two_norm_among_close_values_is_silent_within_the_limit(backend, size, band):
    h = np.zeros(2 * size + 99)
    h[size + 49 : size + 49 + len(band)] = band
    for A in (htl.HankelTensor(h, order=2), htl.HankelTensor(h, (size, size + 100))):
        found = (np if backend == "numpy" else torch).linalg.norm(A, 2)
        assert_close(found, np.linalg.norm(np.asarray(A), 2))


def test_a_comparison_far_past_the_limit(backend):
    H = htl.HankelTensor(np.arange(299_998.0), order=3)
    small = H < 2
    assert small.shape == H.shape and small.astype(float).sum() == 4
    assert host(small[0, 0, :3]).tolist() == [True, True, False] and small[1:].any()
    with refused(MemoryError, "comparison.*where"):
        np.asarray(small)
    with refused(ValueError, "one shape"):
        np.stack([H, H[1:]])


def test_booleans_that_are_not_hankel_are_not_taken_for_it(backend):
    H, T = random_pair((20, 20, 20))
    chosen = T > 0
    chosen[3, 4, 5] = ~chosen[3, 4, 5]
    htl.set_dense_limit(20_000)
    with refused(MemoryError, "dense form"):
        tl.where(chosen, H, 0 * H)
