import functools
import importlib.metadata
import inspect
import itertools
import shutil
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.fft

import hankel_tl as htl
from hankel_tl.backends import registry, threads, transform
from hankel_tl.backends.builtin import BUILTINS, FFTWFFT
from tests.helpers import ROOT, assert_close, noise, noting_doubts, python, refused

BUILT_IN = ["numpy", "scipy", "ducc", "pyfftw"]


@pytest.fixture(autouse=True)
def scipy_by_default(monkeypatch):
    monkeypatch.delenv("HANKEL_TL_FFT", raising=False)
    htl.set_fft(None)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("size", [500, 6500])
def test_every_plugin_gives_the_same_products(backend, name, dtype, size):
    complex_ = dtype.startswith("complex")
    h, x = noise(2 * size - 1, complex_).astype(dtype), noise(size, complex_, 1).astype(dtype)
    H, given = htl.HankelTensor(h, order=2), x.copy()
    expected = np.convolve(h.astype(complex), x[::-1], "valid")
    with htl.fft_context(name):
        assert htl.get_fft() == name
        results = [H.apply(x), H.apply(x)]
    assert htl.get_fft() == "scipy"
    for result in results:
        assert result.dtype == H.dtype
        assert_close(result, expected, 100 * np.finfo(dtype).eps)
    assert (x == given).all()


def test_choosing_a_plugin():
    assert set(BUILT_IN) <= set(htl.available_ffts())
    htl.set_fft("numpy")
    assert htl.get_fft() == "numpy"
    with refused(ValueError, "Unknown FFT 'fast'.*ducc, numpy, pyfftw, scipy"):
        htl.set_fft("fast")
    code = "import hankel_tl, sys; print(hankel_tl.get_fft(), 'torch' in sys.modules)"
    assert python("-c", code, HANKEL_TL_FFT="numpy") == "numpy False\n"


def test_threads_share_a_tensor_but_not_a_plugin():
    h, x = noise(13_999), noise((4, 7000), seed=1)
    H, barrier = htl.HankelTensor(h, order=2), threading.Barrier(4)

    def work(name, vector):
        with htl.fft_context(name):
            barrier.wait()
            return [H.apply(vector) for _ in range(30)], htl.get_fft()

    names = ["numpy", "ducc", "pyfftw", "pyfftw"]
    with ThreadPoolExecutor(4) as pool:
        for (results, used), name, vector in zip(pool.map(work, names, x), names, x):
            assert used == name
            assert_close(np.array(results), np.tile(np.correlate(h, vector), (30, 1)))


@pytest.mark.parametrize("count", [1, 3])
def test_the_thread_count_is_obeyed(monkeypatch, count):
    workers, callers, fft = set(), set(), registry.SCIPY.fft

    def watched(x, axis, most):
        workers.add(most), callers.add(threading.get_ident())
        return fft(x, axis, most)

    monkeypatch.setattr(registry.SCIPY, "fft", watched)
    H, previous = htl.HankelTensor(np.ones(999_999), order=2), htl.set_threads(count)
    try:
        H.apply(np.ones(500_000))  # columns are left to the plugin, and rows shared out
        assert workers == {1, count} and (len(callers) > 1) == (count > 1)
        workers.clear()
        H.apply(np.ones((2, 500_000)))  # a batch is left to the plugin
        assert max(workers) == count
    finally:
        assert htl.set_threads(previous) == count


USE_THE_PLUGIN = """
import warnings
import numpy as np, scipy.fft, hankel_tl as htl

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    htl.set_fft("counting")
messages = " ".join(str(warning.message) for warning in caught)
assert len(caught) == 3 and all(w in messages for w in ("no_such", "hookimpl", "lacks")), messages

import counting_fft
counting_fft.calls.clear()  # of its trial
scipy.fft.fft = scipy.fft.ifft = scipy.fft.rfft = scipy.fft.irfft = None
h, x = np.sin(np.arange(1999)), np.cos(np.arange(1000))
assert np.allclose(htl.HankelTensor(h, order=2).apply(x), np.correlate(h, x))
print(dict(counting_fft.calls))
H = htl.vandermonde_tensor([0.99, -0.9], [1, 2], (7000,) * 4)
htl.takagi(H.associated_matrix(), 2), htl.z_eigenpair(H[:500, :500, :500, :500])
htl.denoise(h, 2), htl.fit_exponentials(h, 2), htl.nodal_vandermonde_decomposition(H)
print(sorted(counting_fft.calls))
"""


def test_an_installed_plugin_is_called_and_broken_ones_only_warn(tmp_path):
    source, site = (
        shutil.copytree(ROOT / "examples/fft_plugin", tmp_path / "source"),
        tmp_path / "site",
    )
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        source,
    )
    (broken := site / "broken-1.dist-info").mkdir()
    (broken / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (broken / "entry_points.txt").write_text("[hankel_tl]\na = no_such\nb = math\nc = partial\n")
    (site / "partial.py").write_text(
        "import hankel_tl\n@hankel_tl.hookimpl\ndef hankel_tl_fft(): return object()\n"
    )
    assert python("-c", USE_THE_PLUGIN, path=[site]).splitlines() == [
        "{'rfft': 2, 'irfft': 1}",
        "['fft', 'ifft', 'irfft', 'rfft']",
    ]


def test_a_plugin_cannot_take_a_name_or_break_the_rest(monkeypatch):
    impostor = type(registry.SCIPY)()
    entry = types.SimpleNamespace(name="impostor", load=lambda: impostor)
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda group: [entry])
    monkeypatch.setattr(registry, "_discover", functools.cache(registry._discover.__wrapped__))
    with pytest.warns(RuntimeWarning, match="'scipy' is taken"):
        assert set(BUILT_IN) <= set(htl.available_ffts())


def test_a_missing_built_in_names_its_extra(monkeypatch):
    monkeypatch.setattr(registry, "_plugins", lambda: {"scipy": registry.SCIPY})
    with refused(ValueError, r'pip install "\.\[ducc\]"'):
        htl.set_fft("ducc")


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("complex_", [False, True])
def test_blocks_shared_among_threads(monkeypatch, name, complex_):
    monkeypatch.setattr(transform, "THREADS_FROM", 0)
    monkeypatch.setattr(threads, "_chosen", 3)
    h, x = noise(13_999, complex_), noise(7000, complex_, seed=1)
    H, expected = htl.HankelTensor(h, order=2), np.convolve(h, x[::-1], "valid")
    with htl.fft_context(name):
        assert_close(H.apply(x), expected)
        assert_close(H.form(x), expected @ x)


def test_registering_a_plugin_does_not_import_its_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "ducc0", None)
    monkeypatch.setitem(sys.modules, "pyfftw", None)
    for plugin in BUILTINS:  # older releases of pluggy read every attribute
        assert inspect.getmembers(plugin)


class Strict:
    """NumPy's transforms, under the manual's promises, with a count of the calls."""

    name = "strict"

    def __init__(self):
        self.calls, self._own = 0, {n: getattr(np.fft, n) for n in TRANSFORMS}

    def serves(self, array):
        return isinstance(array, np.ndarray)

    def __getattr__(self, name):
        if name not in TRANSFORMS:
            raise AttributeError(name)

        def transform(x, *arguments):
            *length, axis, _ = arguments
            assert axis in (-1, -2)
            self.calls += 1
            result = self._own[name](x, *length, axis=axis)
            x[...] = np.nan  # a plugin may overwrite its input
            return result

        return transform


TRANSFORMS = ("fft", "ifft", "rfft", "irfft")


def test_every_transform_goes_through_an_object_along_the_last_two_axes(monkeypatch):
    k, plugin = np.arange(400), Strict()
    series = np.cos(0.3 * k) + 0.1 * noise(400)
    gappy, volume = np.where(k % 7, series, np.nan), noise((12, 13, 14, 2))
    red = np.cos(0.3 * k)[:, None] + 0.01 * noise((400, 4)).cumsum(axis=0)
    covariance = htl.HankelTensor(0.9 ** abs(np.arange(-1999, 2000)), order=2)
    jobs = [
        lambda: htl.complete(gappy).values,
        lambda: htl.forecast(series, 5).values,
        lambda: htl.denoise(volume, 2, window=(2, 2, 2), axis=(0, 1, 2)),
        lambda: htl.denoise(noise(20_000), 2, window=8),
        lambda: np.hstack(htl.ssa(series, 2).groups()),
        lambda: htl.fit_exponentials(red, 2, independent=True).frequency_error,
        lambda: np.linalg.solve(covariance, np.ones(2000)),
    ]
    with noting_doubts():
        expected = [job() for job in jobs]
        for module, name in itertools.product((np.fft, scipy.fft), TRANSFORMS):
            monkeypatch.setattr(module, name, None)
        with htl.fft_context(plugin):
            for job, result in zip(jobs, expected):
                assert_close(job(), result, 1e-3)
    assert plugin.calls


def test_choosing_an_object():
    plugin, H = Strict(), htl.HankelTensor(noise(1999), order=2)
    htl.set_fft(plugin)
    assert htl.get_fft() == "strict" and "strict" in htl.available_ffts()
    htl.set_fft("numpy")
    assert "strict" not in htl.available_ffts()
    plugin.calls = 0  # after its trial, which is not repeated
    htl.set_fft("strict")
    assert_close(H.apply(np.ones(1000)), np.correlate(H.generator, np.ones(1000)))
    assert plugin.calls == 3
    for bad, cause in [
        (Strict, r"Strict\(\)"),
        (types.SimpleNamespace(name="half", fft=None), "lacks serves, ifft"),
        (3, "Unknown FFT"),
    ]:
        with refused(ValueError, cause):
            htl.set_fft(bad)


def test_fftw_measures_only_plans_in_long_use_and_survives_a_planner_that_fails(monkeypatch):
    plugin, efforts, x = FFTWFFT(), [], noise((3, 64))
    planned = plugin._planned
    monkeypatch.setattr(plugin, "MEASURE_AFTER", 2 * x.size)
    monkeypatch.setattr(plugin, "_planned", lambda *a: efforts.append(a[-1]) or planned(*a))
    for _ in range(8):
        assert_close(plugin.rfft(x.copy(), -1, 1), np.fft.rfft(x))
    assert efforts == ["FFTW_ESTIMATE", "FFTW_MEASURE"]

    def failing(*arguments):
        raise RuntimeError("the planner returned NULL")

    monkeypatch.setattr(plugin, "_planned", failing)
    assert_close(plugin.irfft(np.fft.rfft(x), 64, -1, 1), x)
