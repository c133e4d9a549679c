import numpy as np
import pytest
from scipy.sparse.linalg import ArpackNoConvergence

import hankel_tl as htl
from hankel_tl.linalg import lanczos
from tests.helpers import assert_close, noise, refused

FLOAT = np.dtype(float)


def test_a_value_that_the_first_search_misses_is_found(monkeypatch):
    spectrum, eigsh = np.array([5, 5, 4, 3, *np.linspace(1, 0, 96)]), lanczos.eigsh

    def missing_a_copy(operator, count, **options):
        if count == 1:
            return eigsh(operator, count, **options)
        return spectrum[[0, 2, 3]], np.eye(100)[:, [0, 2, 3]]

    monkeypatch.setattr(lanczos, "eigsh", missing_a_copy)
    values, vectors = lanczos.leading_eigenpairs(spectrum.__mul__, 100, FLOAT, 3)
    assert_close(np.sort(values), [4, 5, 5])
    assert_close(spectrum[:, None] * vectors, vectors * values)
    assert_close(vectors.T @ vectors, np.eye(3))


def test_slow_convergence_warns_and_none_is_an_error(monkeypatch):
    eigsh, H = lanczos.eigsh, htl.HankelTensor(noise(999), order=2)

    def failing_below(accuracy):
        def solver(*arguments, **options):
            if options["tol"] < accuracy:
                raise ArpackNoConvergence("", [], [])
            return eigsh(*arguments, **options)

        return solver

    monkeypatch.setattr(lanczos, "eigsh", failing_below(1e-3))
    with pytest.warns(htl.AccuracyWarning, match="3 digits"):
        values = htl.takagi(H, 2)[1]
    assert_close(values, np.linalg.svd(H.to_tensor(), compute_uv=False)[:2], 1e-3)
    monkeypatch.setattr(lanczos, "eigsh", failing_below(1))
    with refused(ValueError, "did not converge"):
        htl.takagi(H, 2)
