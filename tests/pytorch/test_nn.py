import copy
import pickle

import numpy as np
import pytest
import torch

import hankel_tl as htl
from hankel_tl.nn import HankelForm, HankelLinear, StrongHankelForm
from tests.helpers import ROOT, assert_close, noise, python, refused

LAYERS = {
    "linear": lambda **options: HankelLinear(5, 7, **options),
    "linear without bias": lambda **options: HankelLinear(5, 2, bias=False, **options),
    "form": lambda **options: HankelForm(5, 3, 2, **options),
    "strong": lambda **options: StrongHankelForm(5, 4, 6, **options),
}
every_layer = pytest.mark.parametrize("name", LAYERS)


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def densely(layer, x):
    if isinstance(layer, HankelLinear):
        return torch.nn.functional.linear(x, layer.to_hankel().to_tensor(), layer.bias)
    if isinstance(layer, StrongHankelForm):
        return torch.einsum("ijkl,...i,...j,...k,...l", layer.to_hankel().to_tensor(), x, x, x, x)
    tensors = torch.stack([layer.to_hankel(i).to_tensor() for i in range(layer.out_features)])
    return torch.einsum("oijk,...i,...j,...k->...o", tensors, x, x, x)


@every_layer
@pytest.mark.parametrize("batch", [(), (3,), (4, 5), (0,), (2, 0)])
def test_outputs_and_gradients_match_the_dense_tensor(name, batch):
    layer = LAYERS[name](dtype=torch.float64)
    x = torch.randn(*batch, 5, dtype=torch.float64, requires_grad=True)
    ours, dense = layer(x), densely(layer, x)
    assert_close(ours, dense)
    gradients = (
        torch.autograd.grad(y.square().sum(), [x, *layer.parameters()]) for y in (ours, dense)
    )
    for actual, expected in zip(*gradients):
        assert_close(actual, expected)


@pytest.mark.parametrize("name", ["linear", "form"])
def test_complex_layers(name):
    layer, x = LAYERS[name](dtype=torch.complex128), torch.randn(20, 5, dtype=torch.complex128)
    assert_close(layer(x), densely(layer, x))


def test_weight_counts_and_scales():
    assert (len(HankelLinear(5, 7).weight), HankelForm(5, 3, 2).weight.shape) == (11, (2, 13))
    for dim in (3, 2000):
        for layer in (HankelLinear(dim, 300), HankelForm(dim, 4, 20), StrongHankelForm(dim, 4, 8)):
            assert 0.3 < layer(torch.randn(500, dim)).square().mean().sqrt() < 4


@every_layer
def test_copies_and_conversions(name):
    layer, x = LAYERS[name](), torch.randn(20, 5)
    fresh = LAYERS[name]()
    fresh.load_state_dict(layer.state_dict())
    for twin in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert_close(twin(x), layer(x), 0)
    assert_close(fresh.to(torch.float64)(x.double()), layer(x), 1e-5)
    with torch.autocast("cpu"):
        assert_close(layer(x.bfloat16()), layer(x.bfloat16().float()), 0)
    assert fresh.bfloat16()(x.bfloat16()).dtype == torch.bfloat16
    assert "=5" in repr(layer)


@every_layer
def test_the_meta_device(name):
    layer = LAYERS[name](device="meta")
    y = layer(torch.empty(30, 5, device="meta"))
    y.sum().backward()
    assert y.is_meta and layer.to_hankel().generator.is_meta
    layer.to_empty(device="cpu").reset_parameters()
    assert layer(torch.ones(5)).isfinite().all()


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
@pytest.mark.filterwarnings(
    "ignore:`torch.jit.script_method`"
)  # raised as torch loads its compiler
@pytest.mark.filterwarnings("ignore:Skipping serialization")  # by the cache of torch 2.6
def test_compiling_the_whole_graph():
    model = torch.nn.Sequential(
        HankelLinear(5, 6), HankelForm(6, 3, 4), StrongHankelForm(4, 2, 3)
    ).double()
    x = torch.randn(40, 5, dtype=torch.float64)
    outputs = [run(x) for run in (torch.compile(model, fullgraph=True), model)]
    assert_close(*outputs)
    for actual, expected in zip(
        *(torch.autograd.grad(y.sum(), model.parameters()) for y in outputs)
    ):
        assert_close(actual, expected)


@pytest.mark.parametrize(("dim", "order"), [(4, 4), (5, 3), (4, 3), (3, 6)])
def test_a_strong_form_is_strong_for_any_parameters(dim, order):
    layer = StrongHankelForm(dim, order, 7, dtype=torch.float64)
    with torch.no_grad():
        layer.angles.copy_(torch.tensor([0, np.pi / 4, 1.4, -np.pi / 4, -1, 2.5, 4]))
        x, y = torch.randn(2, 200, dim, dtype=torch.float64)
        assert htl.is_strong(layer.to_hankel())
        assert_close(layer.to_hankel().form(x), layer(x))
        if order % 2 == 0:
            assert_close(layer.sos_decomposition()(x), layer(x))
            assert (layer((x + y) / 2) <= (layer(x) + layer(y)) / 2).all()


def test_a_strong_form_does_not_overflow():
    layer, x = StrongHankelForm(50_000, 4, 5), torch.randn(3, 50_000)
    with torch.no_grad():
        layer.angles.copy_(torch.tensor([0, 0.8, np.pi / 2, -1.2, np.pi / 4]))
    layer(x).sum().backward()
    assert layer.angles.grad.isfinite().all()
    assert_close(layer.to_hankel().form(x), layer(x), 1e-3)


def test_distributed_gradients_match_one_process(tmp_path):
    error = python(
        ROOT / "tests/pytorch/two_processes.py", tmp_path / "store", GLOO_SOCKET_IFNAME="lo"
    )
    assert float(error) < 1e-12


def test_refusals():
    with refused(ValueError, r"\(\*, 5\)"):
        HankelLinear(5, 7)(torch.ones(5, 1))
    with refused(TypeError, "torch tensor"):
        HankelForm(5, 2)(np.ones(5))
    with refused(TypeError, "floating-point"):
        HankelLinear(5, 7, dtype=torch.int64)
    with refused(TypeError, "real"):
        StrongHankelForm(5, 2, 2, dtype=torch.complex64)
    with refused(OverflowError, "wider dtype"):
        HankelForm(1000, 30)
    with refused(ValueError, "odd order"):
        StrongHankelForm(5, 3, 2).sos_decomposition()
    with refused(ValueError, "below 1"):
        HankelForm(5, 3).to_hankel(1)


def test_a_stored_numpy_generator_opens_with_the_defaults():
    assert torch.load(ROOT / "tests/stored/0.2.0-numpy.pt").form([1, 1, 1]) == 41


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_stored_models_open(release):
    stored = torch.load(ROOT / f"tests/stored/{release}.pt", weights_only=False)
    model = torch.nn.Sequential(HankelLinear(5, 6), HankelForm(6, 3, 4), StrongHankelForm(4, 2, 3))
    model.load_state_dict(stored["state"])
    for opened in (model, stored["model"]):
        assert_close(opened(stored["x"]), stored["y"], 1e-5)
    assert stored["tensor"].form(torch.ones(3)).item() == 41


def test_layers_that_the_third_release_added():
    stored = torch.load(ROOT / "tests/stored/0.3.0.pt", weights_only=False)
    model = torch.nn.Sequential(HankelLinear(5, 12, channels=3), htl.nn.LowRankFilter(2, window=5))
    model.load_state_dict(stored["state"])
    for opened in (model, stored["model"]):
        assert_close(opened(stored["x"]), stored["y"], 1e-4)


@pytest.mark.parametrize("release", ["0.4.0", "0.5.0"])
def test_a_stored_filter_over_two_axes(release):
    stored = torch.load(ROOT / f"tests/stored/{release}.pt", weights_only=False)
    model = torch.nn.Sequential(HankelLinear(5, 12, channels=3), htl.nn.LowRankFilter(2, (3, 4)))
    model.load_state_dict(stored["state"])
    for opened in (model, stored["model"]):
        assert_close(opened(stored["x"]), stored["y"], 1e-4)


def test_a_conversion_that_would_erase_the_weights_is_refused():
    layer = HankelForm(100, 8)
    with refused(OverflowError, "float16"):
        layer.half()
    assert layer.weight.dtype == torch.float32 and layer.weight.all()


@pytest.mark.parametrize("width", [256, 257])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_linear_layer_is_the_same_formed_and_by_fft(width, dtype):
    layer, x = HankelLinear(256, width, dtype=dtype), torch.tensor(noise((3, 2, 256))).to(dtype)
    outputs = layer(x), x @ layer.to_hankel().to_tensor().T + layer.bias
    assert_close(*outputs)
    assert_close(*(torch.autograd.grad(y.abs().sum(), layer.weight)[0] for y in outputs))
