"""Gradients of the truncated SVD, against those of the dense one and a closed form."""

import numpy as np
import pytest
import tensorly as tl
import torch

import hankel_tl as htl
from hankel_tl.dispatch import svd
from tests.helpers import assert_close, noise, random_pair, real_and_complex, refused

ROUTES = {
    "truncated_svd": lambda H, rank: tl.truncated_svd(H, rank)[1],
    "svdvals": lambda H, rank: torch.linalg.svdvals(H)[:rank],
    "takagi": lambda H, rank: htl.takagi(H, rank)[1],
}


@pytest.fixture(autouse=True)
def under_torch(monkeypatch):
    monkeypatch.setattr(svd, "_SMALL", 2**12)  # so that small matrices take the deferred route
    tl.set_backend("pytorch")


def gradient(loss, h, **options):
    return torch.autograd.grad(loss, h, **options)[0]


@real_and_complex
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("limit", [2**29, 2**19])
def test_values_of_a_matrix(route, complex_, limit):
    h, weights = torch.tensor(noise(1039, complex_), requires_grad=True), torch.tensor(noise(4))
    H = htl.HankelTensor(h, order=2)
    expected = torch.linalg.svdvals(H.to_tensor())[:4]
    htl.set_dense_limit(limit)
    values = ROUTES[route](H, 4)
    assert_close(values, expected)
    assert_close(gradient(values @ weights, h), gradient(expected @ weights, h), 1e-8)


@real_and_complex
@pytest.mark.parametrize(
    ("shape", "axes"), [((40, 90, 80), (0, 0, 0)), ((20, 30, 25, 22), (0, 1, 0, 1))]
)
def test_values_and_vectors_of_an_unfolding(shape, axes, complex_):
    h = random_pair(shape, axes, complex_)[0].generator.requires_grad_()
    matrix = tl.unfold(htl.HankelTensor(h, shape, axes), 0)
    probe = torch.tensor(noise(matrix.shape[1], complex_))

    def losses(u, s, vh):
        return s[:3].sum(), (u[:, :3] @ (s[:3] * (vh[:3, :] @ probe))).real.sum()

    dense = matrix.tensor.to_unfolded(0)
    for pair in zip(*(losses(*torch.linalg.svd(x, full_matrices=False)) for x in (matrix, dense))):
        assert_close(*(gradient(loss, h, retain_graph=True) for loss in pair), 1e-8)


@pytest.mark.parametrize("route", ROUTES)
def test_far_past_the_dense_limit(route):
    size, rate = 50_000, torch.tensor(0.9999, dtype=torch.float64, requires_grad=True)
    powers = rate ** torch.arange(2 * size - 1)
    value = ROUTES[route](htl.HankelTensor(-powers, order=2), 1)[0]
    exact = (1 - rate ** (2 * size)) / (1 - rate**2)
    assert_close(gradient(value, rate), gradient(exact, rate), 1e-9)


def test_second_derivatives_are_right_or_refused():
    h = torch.tensor(noise(41), requires_grad=True)
    H = htl.HankelTensor(h, order=2)

    def second(values):
        return gradient(gradient(values[0], h, create_graph=True)[3], h)

    assert_close(second(htl.takagi(H, 1)[1]), second(torch.linalg.svdvals(H.to_tensor())), 1e-9)
    large = htl.HankelTensor(torch.nn.functional.pad(h, (0, 20_000)), order=2)
    with refused(ValueError, "Second derivatives"):
        second(htl.takagi(large, 1)[1])


def test_vectors_pass_a_gradient_or_say_that_they_do_not():
    rate = torch.tensor(0.99, dtype=torch.float64, requires_grad=True)
    H = htl.HankelTensor(rate ** torch.arange(30_001), order=2)
    u = tl.truncated_svd(H, 1)[0][:, 0]
    assert_close(gradient(u[1] / u[0], rate, retain_graph=True), 1.0, 1e-9)
    with pytest.warns(UserWarning, match="not differentiable"):
        (htl.takagi(H, 1)[0].sum() + rate).backward()


def test_under_torch_func():
    def leading(h):
        return torch.linalg.svdvals(htl.HankelTensor(h, order=2))[:2]

    h = torch.tensor(noise(1201))
    expected = torch.func.jacrev(leading)(h)
    htl.set_dense_limit(2**19)
    assert_close(torch.func.jacrev(leading)(h), expected, 1e-8)


def test_values_that_are_not_sliced_act_as_an_array():
    h = noise(1100)
    H = htl.HankelTensor(h, order=2)
    expected = np.linalg.svdvals(H.to_tensor())
    assert_close(torch.linalg.svdvals(H).numpy(), expected)
    assert_close(torch.linalg.svdvals(H).sum(), expected.sum())
    values = torch.linalg.svdvals(H)
    values[3:] = 0
    assert_close(values.to(torch.float32), expected * (np.arange(550) < 3), 1e-6)
    assert_close(np.linalg.svdvals(H.to_backend("numpy"))[:3], expected[:3])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_logging_the_values_keeps_their_gradient(mode):
    h = torch.tensor(noise(399), requires_grad=True)
    H = htl.HankelTensor(h, order=2)
    values = torch.linalg.svdvals(H)
    with mode():
        values[:4]
    expected = gradient(torch.linalg.svdvals(H.to_tensor())[:4].sum(), h)
    assert_close(gradient(values[:4].sum(), h), expected, 1e-8)


def test_a_kernel_that_starts_at_zero():
    h = torch.zeros(11, requires_grad=True)
    assert not gradient(htl.takagi(htl.HankelTensor(h, order=2))[1].sum(), h).any()
