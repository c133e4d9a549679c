import pytest
import torch

import hankel_tl as htl
from tests.helpers import assert_close, noise, refused


@pytest.mark.parametrize("function", [torch.sum, torch.mean, torch.linalg.vector_norm])
def test_no_dimensions_means_all(function):
    H = htl.HankelTensor(torch.tensor(noise(7)), order=3)
    assert_close(function(H, dim=[]), function(H.to_tensor(), dim=[]))


def test_a_deferred_svd_is_of_the_matrix_as_it_was():
    h = torch.tensor(noise(399))
    H = htl.HankelTensor(h, order=2)
    expected, values = torch.linalg.svdvals(H.to_tensor()), torch.linalg.svd(H, False).S
    h.mul_(10)
    assert_close(values[:2], expected[:2])
    assert_close(torch.linalg.svd(H, False).S[:2], 10 * expected[:2])


def test_the_dense_form_never_shares_the_generator():
    h = torch.zeros(3)
    htl.HankelTensor(h, order=1).to_tensor().add_(1)
    assert not h.any()


@pytest.mark.parametrize("reduction", [torch.sum, torch.max, torch.norm])
def test_nan_written_in_place_is_named(reduction):
    H = htl.HankelTensor(torch.ones(5), order=2)
    H.generator[2] = torch.nan
    with refused(ValueError, "NaN"):
        reduction(H)


def test_dtypes_and_layouts():
    assert htl.HankelTensor(torch.arange(3), order=2).dtype == torch.float64
    for dtype in (torch.bool, torch.float16, torch.bfloat16):
        with refused(TypeError, "not supported"):
            htl.HankelTensor(torch.ones(3, dtype=dtype), order=2)
    with refused(TypeError, "sparse"):
        htl.HankelTensor(torch.ones(3).to_sparse(), order=2)
    with refused(ValueError, "meta"):
        htl.HankelTensor(torch.ones(3, device="meta"), order=2).to_backend("numpy")


def test_direct_gradients_are_accurate_in_every_entry():
    k = torch.arange(797, dtype=torch.float64)
    x = (0.9 ** k[:200]).requires_grad_()
    htl.HankelTensor(0.8**k, order=4).form(x, method="direct").backward()
    torch.testing.assert_close(x.grad, 4 * 0.8 ** k[:200] / 0.28**3, rtol=1e-12, atol=0)


def test_moderate_svds_that_need_a_gradient_are_plain_tensors():
    H = htl.HankelTensor(torch.randn(1199, requires_grad=True), order=2)
    assert all(map(torch.is_tensor, (torch.linalg.svdvals(H), *torch.linalg.svd(H))))


def test_an_eigenvalue_with_no_derivative():
    H = htl.HankelTensor(torch.tensor([2.0, 1, 1, 2], requires_grad=True), order=3)
    with pytest.warns(UserWarning, match="not differentiable"):
        assert htl.h_eigenpair(H, "smallest").value == 1
