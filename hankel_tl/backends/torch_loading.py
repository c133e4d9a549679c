"""Letting `torch.load`, with its defaults, open our classes without our importing torch."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends.checks import as_array
from hankel_tl.backends.import_hooks import after_import


class AsBytes:
    """Pickles as a NumPy array, without the NumPy functions that `torch.load` refuses."""

    def __init__(self, array: np.ndarray) -> None:
        self._array = array

    def __reduce__(self) -> Any:
        return from_bytes, (self._array.tobytes(), self._array.dtype.str, self._array.shape)


def from_bytes(data: bytes, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
    """Stored files name this function."""
    return as_array(np.frombuffer(data, dtype).reshape(shape), "The stored generator")


def allow(*classes: Any) -> None:
    """Put classes on torch's list of safe ones, now or as soon as torch is imported."""

    def register(serialization: Any) -> None:
        if hasattr(serialization, "add_safe_globals"):
            serialization.add_safe_globals(list(classes))

    after_import("torch.serialization", register)
