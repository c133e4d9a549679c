"""Tucker cores from spectra, against the dense tensor and direct sums."""

import numpy as np
import pytest
import tensorly as tl

import hankel_tl as htl
from hankel_tl.convolution import parseval
from tests.helpers import assert_close, core_algebra, noise, random_pair, real_and_complex


@real_and_complex
@pytest.mark.parametrize(
    "rows", [(2, 3), (3, 3, 3), (2, None, 4), (1, 2, 3, 2), (2, 2, 1, None, 2)]
)
def test_a_core_in_blocks_of_frequencies(backend, monkeypatch, complex_, rows):
    monkeypatch.setattr(parseval, "_BLOCK_ENTRIES", 1)
    monkeypatch.setattr(parseval, "_LEAST_BLOCK", 3)
    H, T = random_pair((7,) * len(rows), None, complex_)
    shared = {r: tl.tensor(noise((r, 7) if r else 7, complex_, r or 9)) for r in rows}
    operands = [shared[r] for r in rows]
    with core_algebra():
        expected = tl.tenalg.multi_mode_dot(T, operands)
    assert_close(H._mode_products(dict(enumerate(operands)), "fft"), expected)


@pytest.mark.parametrize("size", [3999, 4001])  # each side of the split transform
@pytest.mark.parametrize("rate", [1.0, 0.999, 1.01])
def test_a_graded_core_is_right_entry_by_entry(backend, size, rate):
    k, poles = np.arange(size), np.array([-0.5, 0.3, 0.9])
    H, factor = htl.HankelTensor(rate ** np.arange(3 * size - 2), order=3), poles[:, None] ** k
    sums = 1 / (1 - rate * poles)
    core = tl.tenalg.multi_mode_dot(H, [tl.tensor(factor)] * 3)
    np.testing.assert_allclose(core, np.einsum("a,b,c->abc", sums, sums, sums), rtol=1e-9)
