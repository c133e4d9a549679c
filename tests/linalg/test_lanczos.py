import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hankel_tl as htl
from hankel_tl.linalg import basis, lanczos
from hankel_tl.linalg.operator import Operator
from tests.helpers import assert_close, noise, real_and_complex, seeds

SPECTRA = {
    "flat": lambda n, random: np.linspace(1, 0.5, n),
    "graded": lambda n, random: 10.0 ** -np.arange(n).clip(max=30),
    "slow": lambda n, random: 1 / np.arange(1, n + 1),
    "low rank": lambda n, random: np.arange(n) < 3,
    "repeated": lambda n, random: np.append(np.repeat([5, 4, 3], 4), np.linspace(2, 0, n - 12)),
    "few values": lambda n, random: random.integers(0, 4, n),
}


def with_spectrum(values, symmetric, complex_, seed):
    size = len(values)
    left = np.linalg.qr(noise((size + 30 * (not symmetric), size), complex_, seed))[0]
    right = left if symmetric else np.linalg.qr(noise((size, size), complex_, seed + 1))[0]
    matrix = left * (values * np.sign(noise(size, seed=seed))) @ right.T
    transposed = None if symmetric else matrix.T.dot
    return matrix, Operator(matrix.shape, matrix.dtype, matrix.dot, transposed)


@real_and_complex
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("piece", [2**21, 2**11], ids=["full", "partial reorthogonalisation"])
@given(kind=st.sampled_from(list(SPECTRA)), rank=st.integers(1, 14), seed=seeds)
def test_any_spectrum(monkeypatch, piece, symmetric, complex_, kind, rank, seed):
    monkeypatch.setattr(basis, "_PIECE_BYTES", piece)
    values = np.sort(SPECTRA[kind](70, np.random.default_rng(seed)) * 1.0)[::-1]
    matrix, operator = with_spectrum(values, symmetric, complex_, seed)
    u, s, vh = lanczos.leading_triplets(operator, rank).as_svd()
    assert_close(s, values[:rank], 1e-13)
    assert_close(matrix @ vh.conj().T, u * s, 1e-11)
    assert_close(u.conj().T @ matrix, s[:, None] * vh, 1e-11)
    assert_close(u.conj().T @ u, np.eye(rank))
    assert_close(vh @ vh.conj().T, np.eye(rank))


def test_slow_convergence_warns_with_its_error(monkeypatch):
    monkeypatch.setattr(lanczos, "MAX_RESTARTS", 2)
    flat = np.linspace(1, 0.5, 500)
    with pytest.warns(htl.AccuracyWarning, match="right only to") as caught:
        found = lanczos.leading_triplets(Operator((500, 500), flat.dtype, flat.__mul__), 3)
    stated = float(str(caught[0].message).split("only to ")[1].split()[0])
    assert_close(found.values, flat[:3], stated)
