"""Finding FFT plugins, and choosing one."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
import pluggy

from hankel_tl.backends import arrays, hookspec
from hankel_tl.backends.arrays import Array, is_torch
from hankel_tl.backends.builtin import BUILTINS, SCIPY, TORCH
from hankel_tl.backends.hookspec import FFT
from hankel_tl.backends.plugin_trial import check_plugin
from hankel_tl.errors import HankelValueError, warn

_MEMBERS = ("name", "serves", "fft", "ifft", "rfft", "irfft")

_chosen: FFT | None = None
_in_context: ContextVar[FFT | None] = ContextVar("hankel_tl_fft", default=None)
_given: dict[str, FFT] = {}
"""The plugins that came as objects, so that `set_fft(get_fft())` can return to one."""
_passed: dict[tuple[Any, ...], FFT] = {}
"""The plugin that last passed its trial, for each name and kind of array."""
_BUILT_IN_TYPES = frozenset(map(type, BUILTINS))


def _missing_from(fft: Any) -> str:
    return ", ".join(name for name in _MEMBERS if not hasattr(fft, name))


def _entry_points() -> tuple[list[Any], list[str]]:
    """Our group's entry points, and a message for each package whose own cannot be read."""
    import importlib.metadata  # slow to import

    with suppress(Exception):
        return list(importlib.metadata.entry_points(group=hookspec.PROJECT)), []
    # That fails if any package's are malformed, so read the packages one by one.
    found: dict[str, list[Any]] = {}
    failures = []
    for package in importlib.metadata.distributions():
        is_ours = False
        try:
            is_ours = f"[{hookspec.PROJECT}]" in (package.read_text("entry_points.txt") or "")
            if is_ours:  # a package that lies twice on the path counts once
                entries = package.entry_points.select(group=hookspec.PROJECT)
                found.setdefault(package.name, list(entries))
        except Exception as error:
            if is_ours:
                failures.append(f"The FFT plugins of {package.name!r} are left out: {error!r}")
    return [entry for entries in found.values() for entry in entries], failures


@functools.cache
def _discover() -> tuple[dict[str, FFT], tuple[str, ...]]:
    """The plugins by name, and a message for each one that failed to load."""
    entries, failures = _entry_points()
    sources: list[tuple[str, Callable[[], Any]]] = [
        (builtin.name, functools.partial(lambda plugin: plugin, builtin)) for builtin in BUILTINS
    ]
    sources += [(entry.name, entry.load) for entry in entries]

    found: dict[str, FFT] = {}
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
                if missing := _missing_from(fft):
                    raise TypeError(f"it lacks {missing}")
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
    plugins = _given | _plugins()
    if isinstance(name, str) and name in plugins:
        return _tried_on_numpy(plugins[name])
    message = f"Unknown FFT {name!r}{source}. The known ones are {', '.join(sorted(plugins))}."
    if name in ("ducc", "pyfftw", "torch"):
        message += f' In your clone of hankel_tl, run: pip install ".[{name}]"'
    raise HankelValueError(message)


def _tried_on_numpy(fft: FFT) -> FFT:
    """Try a plugin as soon as it is chosen. It is tried on other arrays when they come."""
    for dtype in (np.float64, np.float32):
        if fft.serves(template := np.zeros((2, 16), dtype)):
            _try_once(fft, template)
    return fft


def _try_once(fft: FFT, template: Array) -> None:
    """Check a user's plugin, unless it has passed for this library, device and precision."""
    if type(fft) in _BUILT_IN_TYPES or not arrays.has_values(template):
        return
    kind = (fft.name, is_torch(template), template.device, arrays.is_single(template))
    if _passed.get(kind) is not fft and not arrays.is_transformed(template):
        check_plugin(fft, template)
        _passed[kind] = fft


def _resolved(fft: str | FFT) -> FFT:
    """The plugin of this name, or the object itself once it is checked."""
    if isinstance(fft, str) or not any(hasattr(fft, member) for member in _MEMBERS):
        return _named(fft)  # type: ignore[arg-type]
    if isinstance(fft, type):
        raise HankelValueError(f"Pass an object of the plugin's class, as in {fft.__name__}().")
    if missing := _missing_from(fft):
        raise HankelValueError(
            f"This FFT plugin lacks {missing}. It needs all of {', '.join(_MEMBERS)}: "
            "see docs/fft-plugins.md."
        )
    if not isinstance(fft.name, str):
        raise HankelValueError(f"An FFT plugin's name must be a string, not {fft.name!r}.")
    _given[fft.name] = _tried_on_numpy(fft)
    return fft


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
        if fft is not SCIPY:  # every microsecond shows here
            _try_once(fft, array)
        return fft
    return TORCH if is_torch(array) else SCIPY


def available_ffts() -> list[str]:
    """The names of the FFT plugins that are installed, and of any object now chosen.

    Returns
    -------
    list of str

    Examples
    --------
    >>> import hankel_tl as htl
    >>> "scipy" in htl.available_ffts()
    True
    """
    in_use = (fft.name for fft in (_in_context.get(), _chosen) if fft is not None)
    return sorted({*_plugins(), *in_use})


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


def set_fft(name: str | FFT | None) -> None:
    """Choose the FFT plugin for the whole process.

    Parameters
    ----------
    name : str, plugin object or None
        One of `available_ffts()`, or an object with a plugin's transforms, which need not be
        installed. None goes back to `HANKEL_TL_FFT`, or else to "scipy".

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
    _chosen = None if name is None else _resolved(name)


@contextmanager
def fft_context(name: str | FFT) -> Iterator[None]:
    """Choose the FFT plugin inside a `with` block, for this thread or task alone.

    Parameters
    ----------
    name : str or plugin object
        As for `set_fft`.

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
    token = _in_context.set(_resolved(name))
    try:
        yield
    finally:
        _in_context.reset(token)
