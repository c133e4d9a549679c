import numpy as np
import pytest
import tensorly as tl
from tensorly.backend import BackendManager

import hankel_tl as htl
from tests.helpers import assert_close, host, refused

MAKE_OR_CHANGE_ARRAYS = {"tensor", "to_numpy", "zeros_like", "index_update", "stack", "kron"}
TRIALS = [(), (0.4,), (0.3, 0.5), (None, 0.5)]


def elementwise_calls(x):
    """TensorLy's backend functions that act entry by entry on this array, found by trying them."""
    order = np.random.default_rng(0).permutation(len(x)).tolist()
    for name in sorted(set(BackendManager._functions) - MAKE_OR_CHANGE_ARRAYS):
        # To a unary ufunc, a second array is the place for its output.
        unary = name in ("copy", "digamma") or getattr(getattr(np, name, None), "nin", 2) == 1
        for extra in TRIALS[:1] if unary else [*TRIALS, "self"]:

            def call(x, name=name, extra=extra):
                return getattr(tl, name)(x, *([0.8 - x] if extra == "self" else extra))

            try:
                whole, matrix, part = call(x), call(x.reshape(2, -1)), call(x[order[:4]])
                same = np.allclose(host(whole)[order[:4]], host(part), rtol=1e-14, atol=0)
                if same and np.array_equal(host(matrix), host(whole).reshape(2, -1)):
                    yield name, call
            except Exception:  # not a call that this function takes
                continue


def test_every_elementwise_function_of_tensorly_keeps_the_structure(backend):
    names = set()
    for shift in (0.1, 1.1):  # arccosh needs entries above 1
        H = htl.hilbert_tensor(3, 5000) * 0.7 + shift
        for name, call in elementwise_calls(H.generator[:12] * 1):
            result = call(H)
            assert isinstance(result, htl.HankelTensor), name
            assert_close(result[:3, :3, :3], call(H[:3, :3, :3].to_tensor()))
            names.add(name)
    assert names >= {
        "copy",
        "clip",
        "arcsin",
        "arccosh",
        "sign",
        "maximum",
        "sqrt",
        "log2",
        "digamma",
    }


def test_to_numpy_is_always_an_array(backend):
    assert isinstance(tl.to_numpy(htl.hilbert_tensor(3, 4)), np.ndarray)


@pytest.mark.parametrize("dtype", ["float32", np.complex64, complex, "tensorly"])
def test_astype(backend, dtype):
    H = htl.hilbert_tensor(3, 5000)
    result = H.astype(tl.float32 if dtype == "tensorly" else dtype)
    assert host(result.generator).dtype == ("float32" if dtype == "tensorly" else dtype)
    assert_close(result.generator, H.generator, 1e-7)
    with refused(TypeError, "not int64"):
        H.astype("int64")
    with refused(TypeError, "imaginary"):
        (1j * H).astype(float)
