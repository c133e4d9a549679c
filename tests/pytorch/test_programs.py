"""Inside other people's programs: modes, compilers, conversions and checkpoints."""

import io

import numpy as np
import pytest
import tensorly as tl
import torch
from torch.autograd.functional import hessian, jacobian

import hankel_tl as htl
from hankel_tl.nn import HankelForm, HankelLinear, StrongHankelForm
from tests.helpers import KINDS, assert_close, every_kind, noise, python, random_pair, refused


@pytest.mark.parametrize("library", ["numpy", "pytorch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dim", [5, 400])
def test_inference_mode_and_then_gradients(library, dtype, dim):
    H = htl.hilbert_tensor(3, dim).astype(dtype).to_backend(library)
    for x in (torch.ones(dim, dtype=dtype), torch.ones(2, dim, dtype=dtype)):
        with torch.inference_mode():
            expected, _ = 3 * H.apply(x), H.form(x)
        assert_close(H.apply(x.requires_grad_()), expected / 3, 1e-5)
        assert_close(torch.autograd.grad(H.form(x).sum(), x)[0], expected, 1e-5)


@every_kind
@pytest.mark.parametrize("scale", [1, 6])
def test_autocast_changes_nothing(kind, scale):
    shape, axes = tuple(n * scale for n in KINDS[kind][0]), KINDS[kind][1]
    H = random_pair(shape, axes)[0].to(torch.float32)
    factors = [torch.tensor(noise((n, 3)), dtype=torch.float32) for n in shape]
    letters, square = "ijkl"[: len(shape)], H[(slice(2 * scale),) * len(shape)]
    poles = torch.tensor([0.3, 0.9])
    tl.set_backend("pytorch")
    tl.tenalg.set_backend("hankel")

    def results():
        products = [H.mode_dot(x, m) for m, f in enumerate(factors) for x in (f.T, f[:, 0])]
        return [
            *(getattr(product, "generator", product) for product in products),
            square.apply(factors[0][: 2 * scale].T),
            square.form(factors[0][: 2 * scale, 0]),
            tl.tenalg.multi_mode_dot(H, factors, transpose=True),
            tl.tenalg.unfolding_dot_khatri_rao(H, (None, factors), 1),
            torch.einsum(f"{letters},{'r,'.join(letters)}r->r", H, *factors),
            htl.relative_error(H, (None, factors)),
            htl.vandermonde_tensor(poles, poles, (20, 21)).generator,
            H.sum(),
        ]

    expected = results()
    with torch.autocast("cpu"):
        torch.testing.assert_close(results(), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    "layer", [HankelLinear(6, 4), HankelForm(6, 3, 2), StrongHankelForm(6, 4, 3)]
)
def test_export_with_any_batch(layer):
    batch = {"x": {0: torch.export.Dim("batch")}}
    exported = torch.export.export(layer, (torch.randn(5, 6),), dynamic_shapes=batch).module()
    for x in (torch.randn(2, 6), torch.randn(100, 6)):
        assert_close(exported(x), layer(x), 1e-5)


def test_vectorised_derivatives_of_graded_products():
    k = torch.arange(797, dtype=torch.float64)
    H, x, v = htl.HankelTensor(1.1**k, order=4), (-0.5) ** k[:200], 1.1 ** k[:200]
    exact = 12 / 1.55**2 * torch.outer(v, v)
    torch.testing.assert_close(hessian(H.form, x, vectorize=True), exact)
    matrix = jacobian(lambda y: H.apply(y)[:3], x.requires_grad_(), True, vectorize=True)
    torch.testing.assert_close(4 * matrix, exact[:3])
    torch.testing.assert_close(torch.autograd.grad(matrix[0, 0], x)[0], 6 / 1.55 * v)


@every_kind
@pytest.mark.parametrize("library", ["numpy", "pytorch"])
def test_torch_load_with_its_defaults(kind, library):
    H, dense = random_pair(*KINDS[kind], complex_=True)
    H, file = H.to_backend(library), io.BytesIO()
    torch.save({"H": H, "matrix": H.reshape(len(H), -1)}, file)
    loaded = torch.load(io.BytesIO(file.getvalue()))
    assert type(loaded["H"].generator) is type(H.generator)
    assert_close(loaded["H"].to_tensor(), dense, 0)
    assert_close(np.asarray(loaded["matrix"]), dense.reshape(len(H), -1), 0)


@pytest.mark.parametrize("imports", ["hankel_tl, torch", "torch, hankel_tl"])
def test_torch_load_in_either_order_of_imports(tmp_path, imports):
    torch.save(htl.HankelTensor(torch.ones(5), order=2), tmp_path / "H.pt")
    code = f"""
import sys, {imports}
left = [*sys.meta_path, torch.serialization.__loader__]
print(torch.load(sys.argv[1]).shape, any("Watcher" in repr(finder) for finder in left))
"""
    assert python("-c", code, tmp_path / "H.pt") == "(3, 3) False\n"


def test_the_cure_for_the_fused_transformer():
    layer, x = torch.nn.TransformerEncoderLayer(8, 2, 16, 0, batch_first=True), torch.randn(2, 3, 8)
    layer.linear1 = HankelLinear(8, 16)
    expected = layer(x)
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with torch.no_grad():
            assert_close(layer.eval()(x), expected, 1e-5)
    finally:
        torch.backends.mha.set_fastpath_enabled(True)


def test_conversions():
    h = torch.randn(10**5, requires_grad=True)
    H = htl.HankelTensor(h, order=3)
    for wide in (H.double(), H.to(torch.float64), H.to("cpu", torch.float64), H.to(h.double())):
        assert wide.dtype == torch.float64 and wide.size() == H.shape and wide.requires_grad
    assert H.double().float().cpu().generator.equal(h) and H.size(-1) == H.shape[-1]
    assert H.to(device="meta").device.type == "meta"
    assert (1j * H).double().dtype == (1j * H).to(torch.complex128).dtype == torch.complex128
    assert (1j * H).to("cpu").dtype == torch.complex64
    plain = htl.hilbert_tensor(3, 4)
    assert plain.float().dtype == np.float32 and plain.cpu() is plain
    assert plain.to(torch.float32).dtype == torch.float32
    for bad, cause in [(torch.float16, "holds float32"), (np.float32, "torch dtype")]:
        with refused(TypeError, cause):
            H.to(bad)
    with refused(TypeError, "imaginary"):
        (1j * H).to(torch.float64)


@every_kind
def test_the_norm_compiles_whole(kind):
    H, dense = random_pair(*KINDS[kind])
    h = torch.tensor(H.generator, requires_grad=True)
    H = htl.HankelTensor(h, H.shape, H.axes)
    torch.compiler.reset()

    def norms(generator):
        return H.norm() + htl.HankelTensor(generator, H.shape, H.axes).norm()

    total = torch.compile(norms, fullgraph=True, backend="aot_eager")(h)
    assert_close(total, 2 * np.linalg.norm(dense))
    assert_close(*(torch.autograd.grad(value, h)[0] for value in (total, norms(h))))
