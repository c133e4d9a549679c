"""References that share no code with the library."""

import contextlib
import importlib.util
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import tensorly as tl
from hypothesis import strategies as st

import hankel_tl as htl

ROOT = Path(__file__).parent.parent
HAS_TORCH = importlib.util.find_spec("torch") is not None
OLD_TENSORLY = tl.__version__.startswith("0.9.")

KINDS = {
    "hankel": ((4, 5, 3), (0, 0, 0)),
    "channels": ((4, 3, 5), (0, 1, 0)),
    "levels": ((3, 4, 2, 5), (1, 0, 1, 0)),
}
every_kind = pytest.mark.parametrize("kind", KINDS)
real_and_complex = pytest.mark.parametrize("complex_", [False, True], ids=["real", "complex"])
seeds = st.integers(0, 2**32 - 1)


@st.composite
def layouts(draw, min_order=1, max_size=4):
    shape = draw(st.lists(st.integers(1, max_size), min_size=min_order, max_size=4))
    labels = [draw(st.integers(0, 2)) for _ in shape]
    return tuple(shape), tuple(sorted(set(labels)).index(label) for label in labels)


def noise(shape, complex_=False, seed=0):
    random = np.random.default_rng(seed)
    values = random.standard_normal(shape)
    return values + 1j * random.standard_normal(shape) if complex_ else values


def dense_of(generator, shape, axes=None):
    axes = axes or (0,) * len(shape)
    grid = np.indices(shape)
    sums = [sum(i for i, own in zip(grid, axes) if own == a) for a in range(max(axes) + 1)]
    return generator[tuple(sums)]


def random_pair(shape, axes=None, complex_=False, seed=0):
    """A Hankel tensor, and its dense form in the active backend."""
    axes = axes or (0,) * len(shape)
    spans = [
        sum(n - 1 for n, own in zip(shape, axes) if own == a) + 1 for a in range(max(axes) + 1)
    ]
    generator = noise(spans, complex_, seed)
    return htl.HankelTensor(generator, shape, axes), tl.tensor(dense_of(generator, shape, axes))


def host(value):
    return value.numpy(force=True) if hasattr(value, "numpy") else np.asarray(value)


def assert_close(actual, expected, tol=1e-11):
    """Equal shapes, and entries equal relative to the largest."""
    actual, expected = host(actual), host(expected)
    assert actual.shape == expected.shape
    scale = abs(expected).max(initial=0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tol * (scale or 1))


@contextlib.contextmanager
def core_algebra():
    previous = tl.tenalg.get_backend()
    tl.tenalg.set_backend("core")
    try:
        yield
    finally:
        tl.tenalg.set_backend(previous)


@contextlib.contextmanager
def refused(builtin, match):
    with pytest.raises(builtin, match=match) as caught:
        yield
    assert isinstance(caught.value, htl.HankelError)


def python(*arguments, path=(), **variables):
    """Run a fresh interpreter and return what it prints."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, *path]))} | variables
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def strong_tensor(order, dim, rank, seed):
    random = np.random.default_rng(seed)
    poles, weights = random.uniform(-1.2, 1.2, rank), random.uniform(0.1, 1, rank)
    return htl.HankelTensor(
        poles ** np.arange(order * (dim - 1) + 1)[:, None] @ weights, order=order
    )


def sextic(corner):
    """Never strong, but positive semi-definite from corner = 560 + 70 sqrt(70) on."""
    return htl.HankelTensor([corner, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, corner], order=6)


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


def tones(random, length, count, dampings=0.0):
    """Real tones of amplitude 1 and well separated random frequencies, one to a column."""
    k = np.arange(length)[:, None]
    angles = random.permutation(np.linspace(0.3, 2.8, 3 * count))[:count]
    angles = angles + random.uniform(-0.05, 0.05, count)
    return np.exp(-k * dampings) * np.cos(k * angles + random.uniform(0, 6, count))


def dense_ssa(data, window, rank):
    """Truncate the formed matrix of windows by an SVD, and average it back."""
    numbers = np.arange(data.size).reshape(data.shape)
    places = np.lib.stride_tricks.sliding_window_view(numbers, window).reshape(-1, np.prod(window))
    u, s, vh = np.linalg.svd(data.ravel()[places], full_matrices=False)
    sums = np.zeros(data.size, data.dtype)
    np.add.at(sums, places, u[:, :rank] * s[:rank] @ vh[:rank])
    return (sums / np.bincount(places.ravel())).reshape(data.shape)


def graded(faintest, length=400):
    """Two tones, of which the second is this much the smaller."""
    k = np.arange(length)
    return np.cos(0.5 * k) + faintest * np.cos(1.7 * k + 1)


@contextlib.contextmanager
def noting_doubts():
    """Collect the accuracy warnings, of which there may be none. Any other is still an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", htl.AccuracyWarning)
        yield caught


DEGENERATE = {
    "zeros": (0, lambda t, tone: 0 * t),
    "constant": (1, lambda t, tone: 1 + 0 * t),
    "decay": (1, lambda t, tone: np.exp(-3 * t)),
    "ramp": (2, lambda t, tone: t),
    "tone": (2, lambda t, tone: tone),
    "decay and faint tone": (3, lambda t, tone: np.exp(-3 * t) + tone / 100),
    "impulse": (3, lambda t, tone: 1.0 * (t == t[2])),
}
"""Flat, sparse and exactly low-rank records, each with its rank."""


def degenerate(family, length, seed=0):
    k, random = np.arange(length), np.random.default_rng(seed)
    tone = np.cos(random.uniform(0.2, 2.8) * k)
    return DEGENERATE[family][1](random.uniform(0.5, 1.5) * k / k[-1], tone)
