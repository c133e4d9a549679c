"""`LowRankFilter` and the SVD's gradient, where one side of the matrix is short."""

import numpy as np
import pytest
import torch

import hankel_tl as htl
from hankel_tl.matrix import squared
from tests.helpers import assert_close, dense_ssa, graded, noise, real_and_complex

CASES = [((60,), (8,)), ((60,), (53,)), ((3, 9, 8), (3, 3, 2)), ((3, 9, 8), (1, 3, 4))]


@pytest.fixture(params=[True, False], ids=["squared", "Lanczos"])
def route(request, monkeypatch):
    monkeypatch.setattr(squared, "is_quicker_by_gram", lambda *_: request.param)


def gradient(function, data, weights):
    x = torch.tensor(data, requires_grad=True)
    (function(x) * torch.tensor(weights).to(x.dtype)).real.sum().backward()
    return x.grad.numpy()


def assert_slope_is_right(found, data, window, rank, weights, step, tol):
    """Against a difference quotient of the dense method, which no tie upsets."""
    direction = noise(data.shape, np.iscomplexobj(data), seed=5)
    ahead, behind = (dense_ssa(data + s * direction, window, rank) for s in (step, -step))
    expected = ((ahead - behind) * weights).real.sum() / (2 * step)
    assert abs(np.vdot(found, direction).real - expected) < tol * np.linalg.norm(found)


@real_and_complex
@pytest.mark.parametrize(("shape", "window"), CASES)
def test_the_filter_and_its_gradient(route, complex_, shape, window):
    data, weights = noise((2, *shape), complex_), noise((2, *shape), complex_, seed=1)
    layer = htl.nn.LowRankFilter(3, window)
    assert_close(layer(torch.tensor(data)), [htl.denoise(x, 3, window=window) for x in data], 1e-8)
    for found, own, outer in zip(gradient(layer, data, weights), data, weights):
        assert_slope_is_right(found, own, window, 3, outer, 1e-6, 1e-5)


def test_kept_values_may_tie(route):
    data, weights = np.cos(np.pi / 4 * np.arange(71)), noise(71)
    found = gradient(htl.nn.LowRankFilter(2, 8), data, weights)
    assert_slope_is_right(found, data, (8,), 2, weights, 1e-6, 1e-6)


def test_a_tie_with_the_next_value_warns_and_stays_finite(route):
    with pytest.warns(htl.AccuracyWarning, match="ties with the next"):
        found = gradient(htl.nn.LowRankFilter(1, 8), np.cos(np.pi / 4 * np.arange(71)), noise(71))
    assert abs(found).max() < 100


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("faintest", [1e-2, 2e-4, 5e-5, 3e-6])
def test_the_gradient_of_a_faint_term_on_both_sides_of_the_switch(dtype, faintest):
    data, weights = graded(faintest).astype(dtype), noise(400)
    found = gradient(htl.nn.LowRankFilter(4, 24), data, weights)
    assert_slope_is_right(found, data.astype(float), (24,), 4, weights, faintest / 1e3, 1e-3)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_records_do_not_affect_each_other(scale):
    good = noise((12, 10))
    batch = np.array([good * scale, good * np.nan, good * 0, np.ones_like(good)])
    found = htl.nn.LowRankFilter(2, (3, 3))(torch.tensor(batch))
    assert_close(found[0] / scale, dense_ssa(good, (3, 3), 2))
    assert found[1].isnan().all()
    assert_close(found[2:], batch[2:])


def test_a_tuple_under_vmap_and_the_compiler():
    layer, x = htl.nn.LowRankFilter(2, (3, 3)), torch.tensor(noise((4, 9, 8)))
    expected = gradient(layer, x.numpy(), x.numpy())
    each = torch.func.vmap(torch.func.grad(lambda y, w: (layer(y) * w).sum()))(x, x)
    assert_close(each, expected)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    assert_close(gradient(compiled, x.numpy(), x.numpy()), expected)


@pytest.mark.parametrize(
    ("window", "shape", "message"),
    [
        ((), (9,), "window is empty"),
        ((1, 2), (9, 9), "exceed the 2 samples"),
        ((3, 0), (9, 9), "window"),
        ((3, 3), (9,), "last 2 axes"),
        ((3, 3), (9, 2), "last 2 axes"),
        ((3, 3), (3, 4), "at least 3 positions"),
    ],
)
def test_bad_windows(window, shape, message):
    with pytest.raises(htl.HankelError, match=message):
        htl.nn.LowRankFilter(3, window)(torch.ones(shape))


@real_and_complex
@pytest.mark.parametrize("window", [(3, 4), (18, 15)], ids=["wide", "tall"])
def test_the_gradient_of_the_factors_takes_few_products(monkeypatch, complex_, window):
    monkeypatch.setattr(htl.linalg.svd_gradient, "MAX_STEPS", 2)
    data = noise((20, 18), complex_)

    def loss(x, svd):
        H = htl.hankelize(x, window).transpose((0, 2, 1, 3))
        U, S, Vh = svd(H.reshape(np.prod(window), -1))
        return (U[:, :3].abs() ** 3).sum() + S[:3].sum() + (Vh[:3].abs() ** 3).sum()

    def dense(matrix):
        return torch.linalg.svd(matrix._dense(), full_matrices=False)

    found = gradient(lambda x: loss(x, lambda m: htl.truncated_svd(m, 3)), data, 1.0)
    assert_close(found, gradient(lambda x: loss(x, dense), data, 1.0), 1e-9)
