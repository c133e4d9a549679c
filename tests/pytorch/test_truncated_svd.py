"""`truncated_svd` and `LowRankFilter`, against dense SVDs and finite differences."""

import io
import pickle
import warnings

import numpy as np
import pytest
import torch

import hankel_tl as htl
from hankel_tl.linalg import svd_gradient
from hankel_tl.nn import HankelLinear, LowRankFilter
from tests.helpers import (
    DEGENERATE,
    assert_close,
    degenerate,
    dense_of,
    noise,
    noting_doubts,
    real_and_complex,
    refused,
)


def records(shape, complex_=False, seed=0):
    k = np.arange(shape[-1])
    values = 2 * np.cos(0.4 * k) + np.cos(1.3 * k) + 0.5 * noise(shape, complex_, seed)
    return torch.tensor(values, requires_grad=True)


def gradient(loss, x, **options):
    return torch.autograd.grad(loss, x, **options)[0]


def dense_filter(x, rank, window):
    u, s, vh = torch.linalg.svd(x.unfold(-1, x.shape[-1] - window + 1, 1), full_matrices=False)
    kept = u[..., :rank] * s[..., None, :rank] @ vh[..., :rank, :]
    places = (torch.arange(window)[:, None] + torch.arange(kept.shape[-1])).ravel()
    return torch.zeros_like(x).index_add(-1, places, kept.flatten(-2)) / torch.bincount(places)


@real_and_complex
@pytest.mark.parametrize(("length", "window", "rank"), [(160, 70, 4), (160, 120, 3), (30, 9, 9)])
def test_gradients_of_values_and_vectors(length, window, rank, complex_):
    x = records((2, 3, length), complex_)
    H, probe = htl.hankelize(x, window, axis=2), torch.tensor(noise(length - window + 1, complex_))

    def losses(u, s, vh):
        u, s, vh = u[..., :rank], s[..., :rank], vh[..., :rank, :]
        whole = (u @ (s.sqrt() * (vh @ probe))[..., None]).real.sum()
        return (s**2 * torch.arange(rank)).sum(), (u[..., 3, :2].abs() ** 2).sum(), whole

    htl.set_dense_limit(2**14)
    ours = losses(*htl.truncated_svd(H, rank))
    htl.set_dense_limit(2**29)
    for pair in zip(ours, losses(*torch.linalg.svd(H.to_tensor(), full_matrices=False))):
        assert_close(*pair, 1e-10)
        assert_close(*(gradient(loss, x, retain_graph=True) for loss in pair), 1e-8)


@real_and_complex
@pytest.mark.parametrize(("length", "window", "rank"), [(200, None, 4), (90, 60, 3), (12, 4, 2)])
def test_the_filter_against_the_dense_svd(length, window, rank, complex_):
    x, probe = records((2, 2, length), complex_), torch.tensor(noise((2, 2, length), complex_, 1))
    pair = LowRankFilter(rank, window)(x), dense_filter(x, rank, window or length // 2 + 1)
    assert_close(*pair, 1e-10)
    assert_close(pair[0][0, 0], htl.denoise(x[0, 0].detach(), rank, window=window), 1e-8)
    assert_close(*(gradient((y * probe).real.sum(), x) for y in pair), 1e-8)


@pytest.mark.parametrize("amplitudes", [(1, 0), (1, 0.5), (1, 1)])
def test_the_filter_at_equal_singular_values(amplitudes):
    k = np.arange(71)  # whole periods fit both sides of the matrix, so each pair is equal
    tones = np.cos(2 * np.pi * k[:, None] / [12, 4]) @ amplitudes + 0.1 * np.cos(2 * np.pi * k / 9)
    layer = LowRankFilter(2 + 2 * bool(amplitudes[1]), 36)
    x = torch.tensor(tones, requires_grad=True)
    assert torch.autograd.gradcheck(layer, x, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_filter_on_degenerate_records(dtype):
    k = torch.arange(200, dtype=dtype)
    good = records((200,)).detach().to(dtype)
    x = torch.stack([0 * k, 1 + 0 * k, torch.cos(0.3 * k), 1e-30 * good, 1e30 * good, good, k / 0])
    y = LowRankFilter(4)(x.requires_grad_())
    found = gradient((y * k).sum(), x)
    assert_close(y[:3], x[:3], 1e-5)
    assert found[:-1].isfinite().all() and y[-1].isnan().all()
    assert_close(found[3:5], found[[5, 5]], 1e-3)


def test_ties_are_named():
    x = torch.cos(2 * torch.pi * torch.arange(71.0, dtype=torch.float64) / 12).requires_grad_()
    with pytest.warns(htl.AccuracyWarning, match="ties with the next"):
        y = LowRankFilter(1, 36)(x)
    assert gradient(y[5], x).isfinite().all()
    u, s, vh = htl.truncated_svd(htl.hankelize(x, 36), 2)
    with pytest.warns(htl.AccuracyWarning, match="LowRankFilter"):
        gradient((u * s @ vh)[0, 0], x)


def test_it_stays_in_torch_and_in_single_precision(monkeypatch):
    x = records((3, 300)).detach().float().requires_grad_()
    expected = gradient(dense_filter(x.double(), 4, 151).square().sum(), x)
    H = htl.hankelize(x, axis=1)
    monkeypatch.setattr(torch.Tensor, "numpy", None)
    with torch.autocast("cpu"):
        y, factors = LowRankFilter(4)(x), htl.truncated_svd(H, 4)
        found = gradient(y.square().sum(), x)
    monkeypatch.undo()
    assert {part.dtype for part in (y, *factors)} == {torch.float32}
    assert_close(found, expected, 1e-4)


def test_under_torch_func():
    def values(record):
        return htl.truncated_svd(htl.HankelTensor(record, order=2), 2)[1].sum()

    x = records((3, 80))
    for loss in (values, lambda record: LowRankFilter(2)(record).square().sum()):
        expected = gradient(sum(map(loss, x)), x)
        assert_close(torch.vmap(torch.func.grad(loss))(x.detach()), expected, 1e-9)
        assert_close(gradient(torch.vmap(loss)(x).sum(), x), expected, 1e-9)
    expected = torch.autograd.functional.jacobian(lambda r: dense_filter(r, 2, 41), x[0])
    assert_close(torch.func.jacrev(LowRankFilter(2))(x[0]), expected, 1e-8)


def test_second_derivatives():
    x = records((40,))
    assert torch.autograd.gradgradcheck(
        lambda h: htl.truncated_svd(htl.hankelize(h), 2)[1], x, fast_mode=True
    )
    with refused(ValueError, "Second derivatives"):
        gradient(gradient(LowRankFilter(2)(x).square().sum(), x, create_graph=True).sum(), x)


def test_the_filter_as_a_module():
    model = torch.nn.Sequential(HankelLinear(60, 50, channels=3), LowRankFilter(2, 20))
    x = torch.randn(4, 3, 60)
    assert_close(pickle.loads(pickle.dumps(model))(x), model(x))
    torch.save(model.state_dict(), stored := io.BytesIO())
    assert list(torch.load(io.BytesIO(stored.getvalue()))) == ["0.weight", "0.bias"]
    model(x[:0]).sum().backward()
    assert not model[0].weight.grad.any() and model(x[:0]).shape == (0, 3, 50)
    assert model[1](x.half()).dtype == torch.float16
    with refused(ValueError, "at least 21 samples"):
        model[1](x[..., :20])
    with refused(ValueError, "x.mT"):
        model(x[:, :2])


def test_the_filter_compiles():
    x, layer = records((3, 80)), LowRankFilter(4)
    compiled = torch.compile(lambda x: layer(2 * x).square(), fullgraph=True, backend="aot_eager")
    assert_close(gradient(compiled(x).sum(), x), gradient(layer(2 * x).square().sum(), x))


def test_a_kernel_for_each_channel():
    layer, x = HankelLinear(7, 5, channels=3).double(), torch.tensor(noise((2, 3, 7)))
    expected = torch.einsum("cij,bcj->bci", layer.weight.unfold(1, 7, 1), x) + layer.bias
    assert_close(layer(x), expected)
    assert_close(layer.to_hankel().to_tensor(), layer.weight.unfold(1, 7, 1))


@pytest.mark.parametrize("offset", [1e2, 9e3, 101325, -1e6])  # on both sides of double precision
def test_the_gradient_of_a_faint_term(offset):
    tone, probe = torch.cos(0.3 * torch.arange(200)), torch.tensor(noise(200)).float()
    x = torch.stack([offset + tone, 1 + tone]).requires_grad_()
    expected = gradient((dense_filter(x.double(), 3, 101) * probe).sum(), x)
    assert_close(gradient((LowRankFilter(3)(x) * probe).sum(), x), expected, 2e-3)


def test_a_term_that_passes_no_gradient_is_named():
    tone = torch.cos(0.3 * torch.arange(200, dtype=torch.float64))
    x = (6e13 + tone).requires_grad_()
    with pytest.warns(htl.AccuracyWarning, match="no gradient"):
        gradient((LowRankFilter(3)(x) * tone).sum(), x)
    x = (101325 + tone).float().requires_grad_()
    with pytest.warns(htl.AccuracyWarning, match="no gradient"):
        gradient(htl.truncated_svd(htl.hankelize(x), 3)[0].square()[0].sum(), x)


SOLVERS = {
    "values": lambda h: htl.truncated_svd(htl.hankelize(h), 2)[1],
    "vectors": lambda h: htl.truncated_svd(htl.hankelize(h), 2)[0][:2, 0] ** 2,
    "deferred": lambda h: torch.linalg.svdvals(htl.hankelize(h))[:2],
    "filter": lambda h: LowRankFilter(2)(h)[:3],
    "solve": lambda h: torch.linalg.solve(htl.hankelize(h), h[:100].exp())[:3],
}


@pytest.mark.parametrize("name", SOLVERS)
def test_solvers_inside_other_programs(name):
    htl.set_dense_limit(2**16)
    function, x = SOLVERS[name], records((199,))
    expected = torch.autograd.functional.jacobian(function, x)
    assert_close(torch.autograd.functional.jacobian(function, x, vectorize=True), expected, 1e-9)
    assert_close(torch.func.jacrev(function)(x), expected, 1e-9)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # torch's own
        if name == "solve":
            assert_close(torch.func.jvp(function, (x,), (x.cos(),))[1], expected @ x.cos(), 1e-9)
        else:
            with refused(NotImplementedError, "jacrev"):
                torch.func.jvp(function, (x,), (x,))


def test_a_vectorised_jacobian_of_a_solve_within_the_limit():
    h = torch.tensor(0.5 ** abs(np.arange(-1499, 1500)))
    H, b = htl.HankelTensor(h, order=2), torch.tensor(noise(1500))
    found = torch.autograd.functional.jacobian(
        lambda b: torch.linalg.solve(H, b)[:20], b, vectorize=True
    )
    assert_close(found @ H.to_tensor(), np.eye(20, 1500))


# The compiler names each break in its graph, and looks at `.grad` when it resumes.
@pytest.mark.filterwarnings("ignore:Dynamo:UserWarning", "ignore:The .grad attribute:UserWarning")
@pytest.mark.parametrize("name", ["values", "solve"])
def test_solvers_in_compiled_code(name):
    htl.set_dense_limit(2**16)
    x = records((199,))
    pair = torch.compile(SOLVERS[name], backend="eager")(x), SOLVERS[name](x)
    assert_close(*(gradient(y.sum(), x) for y in pair))


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize(("length", "window"), [(64, 4), (64, 16), (129, 122), (129, 64)])
def test_spare_rank_passes_the_gradient_of_the_true_rank(monkeypatch, dtype, length, window):
    monkeypatch.setattr(svd_gradient, "MAX_STEPS", 30)  # a solver that crawls is a fault too
    probe = noise((window, length - window + 1))
    for family, (own_rank, _) in DEGENERATE.items():
        data = np.array([degenerate(family, length, seed) for seed in range(6)])
        x = torch.tensor(data.astype(dtype), requires_grad=True)
        with noting_doubts() as doubts:
            U, S, Vh = htl.truncated_svd(htl.hankelize(x, window, axis=1), 4)
            found = gradient(((U * S[:, None]) @ Vh * torch.tensor(probe)).sum().real, x)
        if family == "impulse":  # whose kept values are equal
            assert found.isfinite().all() and "are equal" in str(doubts[-1].message)
            continue
        for record, row in zip(data, found):
            # The derivative of a truncation that drops nothing projects on the tangent space.
            u, _, vh = np.linalg.svd(dense_of(record, probe.shape))
            u, vh = u[:, own_rank:], vh[own_rank:]
            tangent = np.fliplr(probe - u @ u.T @ probe @ vh.T @ vh)
            expected = [tangent.trace(len(vh.T) - 1 - k) for k in range(length)]
            tol = 2e-2 if dtype == "float32" else 1e-7
            np.testing.assert_allclose(row, expected, atol=tol * abs(probe).max())
