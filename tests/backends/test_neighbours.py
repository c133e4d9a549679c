"""Faulty plugins, and other packages in the same process."""

import sys
import types

import numpy as np
import pytest

import hankel_tl as htl
from hankel_tl.backends import registry
from tests.helpers import HAS_TORCH, assert_close, python, refused


@pytest.fixture(autouse=True)
def forget_these_plugins(monkeypatch):
    monkeypatch.setattr(registry, "_given", {})


class Sound:
    name = "mine"

    def serves(self, array):
        return isinstance(array, np.ndarray)

    def fft(self, x, axis, workers):
        return np.fft.fft(x, axis=axis)

    def ifft(self, x, axis, workers):
        return np.fft.ifft(x, axis=axis)

    def rfft(self, x, axis, workers):
        return np.fft.rfft(x, axis=axis)

    def irfft(self, x, n, axis, workers):
        return np.fft.irfft(x, n, axis)


FAULTS = [
    ("irfft", lambda x, n, axis, _: np.fft.irfft(x, n, axis, "forward"), "irfft is 16 times"),
    ("ifft", lambda x, axis, _: np.fft.ifft(x, None, axis, "forward"), "ifft is 16 times"),
    ("rfft", lambda x, axis, _: np.fft.rfft(x, None, axis, "ortho"), "rfft is 0.25 times"),
    ("rfft", lambda x, axis, _: np.fft.rfft(x).astype("complex64"), "complex64.*precision"),
    (
        "fft",
        lambda x, axis, _: np.fft.fft(x.astype("complex64"), None, axis) * np.ones(1),
        "precision",
    ),
    ("fft", lambda x, axis, _: np.fft.fft(x), "along axis -2"),
    ("fft", lambda x, axis, _: np.fft.ifft(x, None, axis, "forward"), "sign of the exponent"),
    ("irfft", lambda x, n, axis, _: np.fft.irfft(x), r"shape \(2, 14\)"),
    ("rfft", lambda x, axis, _: None, "returns a NoneType"),
]


def product():
    return htl.hilbert_tensor(4, 10_000).apply(np.ones(10_000))


@pytest.mark.parametrize(("transform", "faulty", "message"), FAULTS)
@pytest.mark.parametrize("least_size", [0, 1000], ids=["serves all", "serves long arrays"])
def test_a_faulty_plugin_is_told_what_is_wrong(transform, faulty, message, least_size):
    plugin, before = Sound(), htl.get_fft()
    setattr(plugin, transform, faulty)
    plugin.serves = lambda array: array.size >= least_size
    with refused(ValueError, f"'mine' is wrong.*{message}"), htl.fft_context(plugin):
        product()
    assert htl.get_fft() == before


def test_a_sound_plugin_is_tried_once_and_may_lack_what_it_is_not_asked_for():
    plugin, calls = Sound(), []
    plugin.rfft = lambda x, axis, _: calls.append(x.shape[-1]) or np.fft.rfft(x)
    plugin.fft = plugin.ifft = None
    H, x = htl.hilbert_tensor(2, 1000), np.ones(1000)
    for _ in range(3):
        with htl.fft_context(plugin):
            assert_close(H @ x, H.to_tensor() @ x)
    assert calls.count(16) == 2  # in each precision


@pytest.mark.skipif(not HAS_TORCH, reason="It needs torch.")
def test_a_plugin_for_torch_is_tried_on_its_first_tensor():
    import torch

    from hankel_tl.backends.builtin import TorchFFT

    class Unscaled(TorchFFT):
        name = "unscaled"

        def irfft(self, x, n, axis, workers):
            return torch.fft.irfft(x, n, axis, "forward")

    with htl.fft_context(Unscaled()), refused(ValueError, "irfft is 16 times"):
        htl.hilbert_tensor(2, 1000).to_backend("pytorch") @ torch.ones(1000, dtype=float)


WHILE_TORCH_LOADS = """
import importlib.abc, sys, threading, numpy as np, hankel_tl as htl

def products():
    H = htl.HankelTensor([1.0] * 1999, order=2)
    values = (H @ np.ones(1000))[0], H[:9, :9].norm(), htl.truncated_svd(2 * H, 1)[1][0]
    results.add(tuple(round(float(value)) for value in values))

class Pause(importlib.abc.MetaPathFinder):
    '''At some of torch's own imports, wait for another thread's products.'''
    count = 0

    def find_spec(self, name, path, target=None):
        self.count += name.startswith("torch.")
        if name.startswith("torch.") and (self.count < 5 or self.count % 40 == 0):
            pauses.append(thread := threading.Thread(target=products))
            thread.start()
            thread.join()

results, pauses, errors = set(), [], []
threading.excepthook = errors.append
products()
sys.meta_path.insert(0, Pause())
import torch, torch._dynamo
print(results, len(pauses) > 10, [error.exc_value for error in errors])
"""


@pytest.mark.skipif(not HAS_TORCH, reason="It needs torch.")
def test_numpy_products_while_another_thread_imports_torch():
    assert python("-c", WHILE_TORCH_LOADS) == "{(1000, 9, 2000)} True []\n"


@pytest.mark.parametrize(
    ("text", "count"),
    [(b"[console_scripts]\nbroken\n", 0), (b"\xff\xfe[", 0), (b"[hankel_tl]\nbroken\n", 1)],
)
def test_malformed_entry_points_stop_no_product(tmp_path, text, count):
    (package := tmp_path / "other-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: other\nVersion: 1\n")
    (package / "entry_points.txt").write_bytes(text)
    code = """
import warnings, numpy as np, hankel_tl as htl
with warnings.catch_warnings(record=True) as caught:
    y = htl.HankelTensor(np.ones(1999), order=2) @ np.ones(1000)
print(round(y[0]), sum("'other'" in str(warning.message) for warning in caught))
"""
    assert python("-c", code, path=[tmp_path]) == f"1000 {count}\n"


def test_jax_is_told_that_it_is_unsupported(monkeypatch):
    """JAX is no dependency of the tests, so this acts out the two things that it does."""
    jax = types.ModuleType("jax._src.core")
    source = """
class Tracer:
    def __array__(self, *args, **kwargs):
        raise TypeError("The conversion method was called on a traced array")

def abstractify(value):
    return hasattr(value, "__jax_array__")
"""
    exec(source, vars(jax))
    monkeypatch.setitem(sys.modules, jax.__name__, jax)
    H, traced = htl.hilbert_tensor(2, 3), jax.Tracer()
    for call in (
        lambda: jax.abstractify(H),
        lambda: H.apply(traced),
        lambda: H * traced,
        lambda: htl.HankelTensor(traced, order=2),
        lambda: htl.hankelize(traced),
    ):
        with refused(ValueError, "JAX is not supported"):
            call()
    assert hasattr(H, "__jax_array__")
