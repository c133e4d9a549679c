import numpy as np
import pytest
import tensorly as tl
import torch
from torch.autograd import gradcheck, gradgradcheck

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, real_and_complex

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script`")  # torch's own forward mode


def cube(h):
    return htl.HankelTensor(h, order=3)


def levels(g):
    return htl.HankelTensor(g, (2, 3, 2, 2), (0, 0, 1, 1))


FUNCTIONS = {
    "form": (lambda h, x: cube(h).form(x), (7,), (2, 3)),
    "form by fft": (lambda h, x: cube(h).form(x, method="fft"), (7,), (2, 3)),
    "apply": (lambda h, x: cube(h).apply(x), (7,), (3,)),
    "apply by fft": (lambda h, x: cube(h).apply(x, method="fft"), (7,), (3,)),
    "mode_dot": (lambda h, a: cube(h).mode_dot(a, 1).generator, (7,), (2, 3)),
    "multi_mode_dot": (
        lambda g, a, x: tl.tenalg.multi_mode_dot(levels(g), [a, x], [1, 2]),
        (4, 3),
        (2, 3),
        (2,),
    ),
    "mttkrp": (
        lambda h, w, a: tl.tenalg.unfolding_dot_khatri_rao(cube(h), (w, [a] * 3), 0),
        (7,),
        (2,),
        (3, 2),
    ),
    "tensordot": (
        lambda g, t: tl.tenalg.tensordot(levels(g), t, ([1, 2], [0, 1])),
        (4, 3),
        (3, 2, 2),
    ),
    "norm": (lambda h: cube(h).norm(), (7,)),
    "inner": (lambda h, g: htl.inner(cube(h), cube(g)), (7,), (7,)),
    "inner with cp": (lambda h, a: htl.inner(cube(h), (None, [a] * 3)), (7,), (3, 2)),
    "nearest to dense": (lambda t: htl.nearest_hankel(t).generator, (2, 3, 2)),
    "nearest to tucker": (lambda c, a: htl.nearest_hankel((c, [a, a])).generator, (2, 2), (3, 2)),
    "vandermonde": (lambda p, c: htl.vandermonde_tensor(p, c, (3, 3, 2)).generator, (2,), (2,)),
    "dense": (lambda g: levels(g)[1:, ::-1].to_tensor(), (4, 3)),
}


@real_and_complex
@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives(name, complex_):
    tl.tenalg.set_backend("hankel")
    function, *shapes = FUNCTIONS[name]
    inputs = [
        torch.tensor(noise(shape, complex_, i), requires_grad=True)
        for i, shape in enumerate(shapes)
    ]
    assert gradcheck(function, inputs, check_forward_ad=True)
    assert gradgradcheck(function, inputs)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_transforms(name):
    tl.tenalg.set_backend("hankel")
    function, *shapes = FUNCTIONS[name]
    batches = [torch.tensor(noise((3, *shape), seed=i)) for i, shape in enumerate(shapes)]
    assert_close(
        torch.func.vmap(function)(*batches), torch.stack([function(*row) for row in zip(*batches)])
    )
    inputs = tuple(batch[0] for batch in batches)
    for position, expected in enumerate(torch.autograd.functional.jacobian(function, inputs)):
        assert_close(torch.func.jacrev(function, position)(*inputs), expected)
        gradient = torch.func.grad(lambda *x: function(*x).sum(), position)(*inputs)
        assert_close(gradient, expected.reshape(-1, *gradient.shape).sum(0))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_nothing_leaves_the_meta_device(name):
    tl.tenalg.set_backend("hankel")
    function, *shapes = FUNCTIONS[name]
    inputs = [torch.empty(shape, device="meta", requires_grad=True) for shape in shapes]
    result = function(*inputs)
    result.sum().backward()
    assert result.is_meta and result.dtype == torch.float32 and all(x.grad.is_meta for x in inputs)


@real_and_complex
@pytest.mark.parametrize(("size", "rate"), [(600, 1), (600, 0.9), (40_000, 1)])
def test_long_products_on_every_route(size, rate, complex_):
    h = torch.tensor(
        noise(3 * size - 2, complex_) * rate ** -np.arange(3.0 * size - 2), requires_grad=True
    )
    x = torch.tensor(noise(size, complex_, 1) * rate ** np.arange(size) / size, requires_grad=True)
    H = cube(h)
    # The form is homogeneous, so Euler's identity gives its derivatives along h and x.
    by_h, by_x = torch.autograd.grad(H.form(x).real, (h, x), create_graph=True)
    assert_close((by_h.conj() * h).sum(), H.form(x), 1e-9)
    assert_close(by_x.conj() / 3 * x, H.apply(x) * x, 1e-9)
    (second,) = torch.autograd.grad((by_x.conj() * x.detach()).sum().real, x)
    assert_close(second * x, 2 * by_x * x, 1e-9)
    both = torch.stack([x, 2 * x]).detach()
    assert_close(torch.func.vmap(H.form)(both), H.form(both), 1e-9)
    assert_close(torch.func.jvp(H.form, (both[0],), (both[0],))[1], 3 * H.form(x), 1e-9)


def test_a_pole_at_zero_has_a_gradient():
    poles = torch.tensor([0j, 0.5], dtype=torch.complex128, requires_grad=True)
    assert gradcheck(lambda p: htl.vandermonde_tensor(p, [1, 2], (200, 101)).generator[:5], [poles])


@pytest.mark.parametrize("first_call", [torch.no_grad, torch.inference_mode, torch.enable_grad])
@pytest.mark.parametrize("trained", [True, False])
def test_the_cache_is_never_stale(first_call, trained):
    h = torch.tensor(noise(1999), requires_grad=trained)
    x = torch.tensor(noise(1000, seed=1), requires_grad=True)
    H, optimiser = htl.HankelTensor(h, order=2), torch.optim.SGD([h, x], lr=1e-3)
    assert H.generator is h
    with first_call():
        H.apply(x), H.form(x)
    for change in (
        optimiser.step,
        lambda: None,
        lambda: h.data.mul_(2),
        lambda: h.detach().numpy().fill(1),
    ):
        optimiser.zero_grad()
        for _ in range(2):
            H.form(x).backward()
        assert_close(x.grad, 4 * np.correlate(host(h), host(x)))
        if trained:
            assert_close(h.grad, 2 * np.convolve(host(x), host(x)))
        change()
        with first_call():
            assert_close(H.apply(x), np.correlate(host(h), host(x)))


def test_a_torch_operand_promotes_a_numpy_tensor():
    H, x = htl.hilbert_tensor(3, 900), torch.tensor(noise(900), requires_grad=True)
    with htl.fft_context("ducc"):
        H.form(x).backward()
    assert_close(x.grad, 3 * H.apply(noise(900)))
    assert isinstance((H * x[0]).generator, torch.Tensor)


@pytest.mark.parametrize("infinite", [False, True])
def test_training_through_a_decomposition(infinite):
    def round_trip(poles, weights):
        poles = torch.cat([poles, torch.tensor([torch.inf if infinite else 1.2])])
        v = htl.vandermonde_decomposition(htl.vandermonde_tensor(poles, weights, (4,) * 4))
        return v.poles[:3], v.coefficients

    inputs = [
        torch.tensor(x, dtype=torch.float64, requires_grad=True)
        for x in ([-0.7, 0, 0.6], [1, 2, 3, 4])
    ]
    assert gradcheck(round_trip, inputs) and gradgradcheck(round_trip, inputs)


@pytest.mark.parametrize(("length", "with_gamma"), [(5, False), (5, True), (6, False), (4, True)])
def test_gradients_at_full_rank(length, with_gamma):
    def decomposed(h):
        v = htl.vandermonde_decomposition(
            htl.HankelTensor(h[:-1], order=1), h[-1] if with_gamma else None
        )
        return torch.cat([v.poles, v.coefficients])

    h = torch.tensor([1, 0.1, 1, 0.2, 3, 0.5, 15], dtype=torch.float64)[
        : length + 1
    ].requires_grad_()
    assert gradcheck(decomposed, [h]) and gradgradcheck(decomposed, [h])
    assert_close(
        torch.func.jacrev(decomposed)(h), torch.autograd.functional.jacobian(decomposed, h)
    )


def test_eigenvalues_and_nodal_coefficients_have_gradients():
    h = torch.tensor(noise(5), requires_grad=True)
    for find in (htl.h_eigenpair, htl.z_eigenpair):
        assert gradcheck(lambda h, find=find: find(htl.HankelTensor(h, order=4)).value, [h])
    assert gradcheck(lambda h: htl.nodal_vandermonde_decomposition(cube(h)).coefficients, [h])


@pytest.mark.parametrize(
    "function",
    [
        htl.sos_decomposition,
        htl.general_vandermonde_decomposition,
        htl.definiteness,
        htl.h_eigenvalue_bounds,
        htl.linear_operator,
        np.asarray,
        np.exp,
        lambda H: htl.fit_exponentials(H.generator, 1),
        lambda H: htl.denoise(H.generator, 1),
    ],
)
def test_no_gradient_is_dropped_silently(function):
    H = htl.HankelTensor(torch.tensor([2, 1, 1, 1, 1.0], requires_grad=True), order=2)
    with pytest.warns(UserWarning, match="not differentiable"):
        function(H)
    with torch.no_grad():
        function(H)


@pytest.mark.parametrize(("window", "axis"), [(3, 0), (2, 1), ((3, 2), (0, 1))])
def test_hankelize_keeps_the_gradient(window, axis):
    data = torch.tensor(noise((6, 4)), requires_grad=True)
    assert gradcheck(lambda x: htl.hankelize(x, window, axis=axis).to_tensor(), [data])
