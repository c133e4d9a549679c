"""Adding to one of torch's tables when the user imports it, since we must not import it."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def after_import(name: str, action: Callable[[ModuleType], None]) -> None:
    """Call `action` with this module, now or as soon as it has been imported."""
    if sys.modules.get(name) is None:
        sys.meta_path.insert(0, _Watcher(name, action))
    else:  # this waits, if another thread is still importing it
        action(importlib.import_module(name))


class _Watcher:
    """A finder and loader that passes one import on to the real ones, and then leaves."""

    def __init__(self, name: str, action: Callable[[ModuleType], None]) -> None:
        self._name, self._action = name, action
        self._loader: Any = None

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name != self._name:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (f.find_spec(name, path, target) for f in later if hasattr(f, "find_spec"))
        if spec := next(filter(None, specs), None):
            self._loader, spec.loader = spec.loader, self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        # Rebinding leaves the list whole for an import that another thread is making.
        sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
        self._action(module)
