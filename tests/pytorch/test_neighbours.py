"""Tensors of one library under the other's backend, and TensorLy-Torch's factorised tensors."""

import numpy as np
import pytest
import tensorly as tl
import torch
from tensorly import decomposition

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, random_pair, refused

CALLS = {
    "cp": lambda H: tl.cp_to_tensor(_active(htl.cp_decomposition(H, 2, n_starts=1))),
    "errors": lambda H: htl.relative_error(H, 2 * H) + htl.inner(H, htl.nearest_hankel(H)),
    "takagi": lambda H: htl.takagi(H.with_order(2))[1],
    "truncated_svd": lambda H: htl.truncated_svd(H, 2)[1],
    "operator": lambda H: htl.linear_operator(H.with_order(2)) @ np.ones(5),
    "sos": lambda H: htl.sos_decomposition(H)([1, 2, 3]) + htl.is_strong(H),
    "strong": lambda H: tl.cp_to_tensor(_active(htl.vandermonde_decomposition(H).to_cp())),
    "general": lambda H: htl.general_vandermonde_decomposition(H).to_hankel().generator,
    "factors": lambda H: htl.general_vandermonde_decomposition(H).factors()[0],
    "nodal": lambda H: tl.cp_to_tensor(_active(htl.nodal_vandermonde_decomposition(H).to_cp())),
    "eigenpairs": lambda H: htl.h_eigenpair(H).value + htl.z_eigenpair(H, "smallest").value,
    "all": lambda H: htl.all_eigenpairs(H.with_order(8))[-1].value,
    "bounds": lambda H: htl.h_eigenvalue_bounds(H),
    "verdicts": lambda H: len(htl.definiteness(H).verdict + htl.examine_conjecture(H).verdict),
    "fit": lambda H: htl.fit_exponentials(H.generator, 2).predict([9, 10]),
    "series": lambda H: htl.denoise(H.generator, 2) + htl.ssa(H.generator, 2).reconstruct(),
    "hankelize": lambda H: htl.hankelize(htl.complete(H.generator).values).to_tensor(),
}


def _active(cp):
    return tl.tensor(host(cp[0])), [tl.tensor(host(factor)) for factor in cp[1]]


@pytest.mark.parametrize("call", CALLS)
def test_every_pairing_of_library_and_backend(call):
    H = htl.vandermonde_tensor([0.5, -0.9], [1, 2], (3,) * 4)
    expected = CALLS[call](H)
    for backend, library in (("numpy", "pytorch"), ("pytorch", "numpy"), ("pytorch", "pytorch")):
        tl.set_backend(backend)
        assert_close(CALLS[call](H.to_backend(library)), expected, 1e-8)


def test_earlier_results_after_a_change_of_backend():
    H, y = htl.hilbert_tensor(2, 3), 0.9 ** np.arange(20)
    v, fit, s = htl.vandermonde_decomposition(H), htl.fit_exponentials(y, 1), htl.ssa(y, 1)
    tl.set_backend("pytorch")
    assert_close(tl.cp_to_tensor(v.to_cp()), H.to_tensor())
    assert_close(tl.cp_to_tensor(fit.to_cp((2, 2), real=True)), y[[[0, 1], [1, 2]]])
    assert_close(s.reconstruct(), y)


@pytest.mark.parametrize("init", ["svd", "random"])
@pytest.mark.parametrize(("backend", "library"), [("numpy", "pytorch"), ("pytorch", "numpy")])
def test_a_stock_decomposition_names_the_mismatch(backend, library, init):
    H = htl.hilbert_tensor(3, 30).to_backend(library)
    tl.set_backend(backend)
    for call in (decomposition.parafac, decomposition.tucker):
        with refused(TypeError, f'H.to_backend."{backend}"'):
            call(H, 2, init=init)


@pytest.mark.filterwarnings("ignore:::tltorch", "ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["cp", "tucker", "tt"])
def test_factorised_tensors_of_tensorly_torch(kind):
    import tltorch

    tl.set_backend("pytorch")
    H, T = random_pair((4, 5, 6))
    other = tltorch.FactorizedTensor.new(
        T.shape, [2] * 3 if kind == "tucker" else 2, kind, dtype=torch.float64
    ).normal_()
    dense = other.to_tensor()
    assert_close(htl.inner(H, other), (T * dense).sum())
    assert_close(error := htl.relative_error(H, other), (T - dense).norm() / T.norm())
    assert error.requires_grad


def test_losses_and_methods_keep_the_structure():
    g = torch.tensor(noise((2, 199_999)), requires_grad=True)
    A, B = (htl.HankelTensor(row, order=2) for row in g)
    counts = torch.minimum(torch.arange(1, 200_000), torch.arange(199_999, 0, -1))
    assert_close(torch.nn.functional.mse_loss(A, B), (counts * (g[0] - g[1]) ** 2).sum() / 1e10)
    changed = A[:5].mT.unsqueeze(0).abs().pow(2).exp()
    assert changed.numel() == 500_000 and isinstance(changed, htl.HankelTensor)
    assert_close(changed[0, 9, 2], (g[0, 11] ** 2).exp())


def test_large_batches_point_to_truncated_svd():
    records = torch.zeros(40, 4097)
    with refused(MemoryError, "truncated_svd"):
        torch.linalg.svdvals(htl.hankelize(records, 2049, axis=1))
    with refused(MemoryError, "truncated_svd"):
        torch.vmap(lambda h: torch.linalg.svdvals(htl.HankelTensor(h, order=2)))(records)
    with pytest.raises(UserWarning, match="truncated_svd"):
        torch.linalg.svdvals(htl.hankelize(records[:4], 2049, axis=1))
