"""Finding FFT plugins, and choosing one."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import pluggy

from hankel_tl.backends import hookspec
from hankel_tl.backends.arrays import Array, is_torch
from hankel_tl.backends.builtin import BUILTINS, SCIPY, TORCH
from hankel_tl.backends.hookspec import FFT
from hankel_tl.errors import HankelValueError, warn

_METHODS = ("serves", "fft", "ifft", "rfft", "irfft")

_chosen: FFT | None = None
_in_context: ContextVar[FFT | None] = ContextVar("hankel_tl_fft", default=None)


@functools.cache
def _discover() -> tuple[dict[str, FFT], tuple[str, ...]]:
    """The plugins by name, and a message for each one that failed to load."""
    import importlib.metadata  # slow to import

    sources: list[tuple[str, Callable[[], Any]]] = [
        (builtin.name, functools.partial(lambda plugin: plugin, builtin)) for builtin in BUILTINS
    ]
    for entry in importlib.metadata.entry_points(group=hookspec.PROJECT):
        sources.append((entry.name, entry.load))

    found: dict[str, FFT] = {}
    failures = []
    # Each plugin is called alone, so that a broken one cannot take the others with it.
    for label, load in sources:
        try:
            manager = pluggy.PluginManager(hookspec.PROJECT)
            manager.add_hookspecs(hookspec)
            manager.register(load())
            caller = manager.hook.hankel_tl_fft
            if not caller.get_hookimpls():
                raise TypeError("it has no hankel_tl_fft function marked with hookimpl")
            for fft in caller():
                if missing := [name for name in _METHODS if not hasattr(fft, name)]:
                    raise TypeError(f"it lacks {', '.join(missing)}")
                if found.setdefault(fft.name, fft) is not fft:
                    raise ValueError(f"the name {fft.name!r} is taken")
        except Exception as error:
            failures.append(f"The FFT plugin {label!r} failed to load and is left out: {error!r}")
    return found, tuple(failures)


def _plugins() -> dict[str, FFT]:
    first_call = _discover.cache_info().currsize == 0
    found, failures = _discover()
    for failure in failures if first_call else ():
        warn(failure, RuntimeWarning)
    return found


def _named(name: str, source: str = "") -> FFT:
    plugins = _plugins()
    if isinstance(name, str) and name in plugins:
        return plugins[name]
    message = f"Unknown FFT {name!r}{source}. The known ones are {', '.join(sorted(plugins))}."
    if name in ("ducc", "pyfftw", "torch"):
        message += f' In your clone of hankel_tl, run: pip install ".[{name}]"'
    raise HankelValueError(message)


def chosen() -> FFT:
    """The plugin in force in this thread."""
    global _chosen
    fft = _in_context.get() or _chosen
    if fft is None:
        fft = _chosen = _named(os.environ.get("HANKEL_TL_FFT") or "scipy", " in HANKEL_TL_FFT")
    return fft


def fft_for(array: Array) -> FFT:
    """The chosen plugin if it serves `array`, else the default for its library."""
    fft = _in_context.get() or _chosen or chosen()
    if fft.serves(array):
        return fft
    return TORCH if is_torch(array) else SCIPY


def available_ffts() -> list[str]:
    """The names of the FFT plugins that are installed.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import hankel_tl as htl
    >>> "scipy" in htl.available_ffts()
    True
    """
    return sorted(_plugins())


def get_fft() -> str:
    """The name of the FFT plugin chosen in this thread.

    Returns
    -------
    str

    Examples
    --------
    >>> import hankel_tl as htl
    >>> htl.get_fft() in htl.available_ffts()
    True
    """
    return chosen().name


def set_fft(name: str | None) -> None:
    """Choose the FFT plugin for the whole process.

    Parameters
    ----------
    name : str or None
        One of `available_ffts()`. None goes back to `HANKEL_TL_FFT`, or else to "scipy".

    Returns
    -------
    None

    Examples
    --------
    >>> import hankel_tl as htl
    >>> htl.set_fft("numpy")
    >>> htl.get_fft()
    'numpy'
    >>> htl.set_fft(None)
    """
    global _chosen
    _chosen = None if name is None else _named(name)


@contextmanager
def fft_context(name: str) -> Iterator[None]:
    """Choose the FFT plugin inside a `with` block, for this thread or task alone.

    Parameters
    ----------
    name : str
        One of `available_ffts()`.

    Returns
    -------
    context manager

    Examples
    --------
    >>> import hankel_tl as htl
    >>> with htl.fft_context("numpy"):
    ...     htl.get_fft()
    'numpy'
    """
    token = _in_context.set(_named(name))
    try:
        yield
    finally:
        _in_context.reset(token)
