"""What is remembered about a generator between calls, and when it is forgotten."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from hankel_tl.backends.arrays import Array, in_inference_mode, is_constant, is_torch

T = TypeVar("T")

_MAX_ENTRIES = 6


class Cache:
    """Values derived from one generator.

    A NumPy generator is a private, read-only copy. A torch generator is the user's own, and
    `.data` or a shared NumPy buffer can change it without a trace, so it is compared with a
    snapshot on each use. Nothing is kept of one that carries derivatives.
    """

    def __init__(self, generator: Array) -> None:
        self.generator = generator
        self._state: tuple[Array, dict[Hashable, Any]] = (None, {})

    def peek(self, key: Hashable) -> Any:
        """What is kept under `key` for a NumPy generator, or None: the quick way in."""
        return self._state[1].get(key)

    def get(self, key: Hashable, compute: Callable[[Array], T]) -> T:
        """`compute(generator)`, remembered under `key` while the generator stays the same."""
        source = self.generator
        snapshot, entries = self._state
        if is_torch(source):
            if not is_constant(source):
                return compute(source)
            if snapshot is None or snapshot.dtype != source.dtype or not snapshot.equal(source):
                snapshot, entries = source.detach().clone(), {}
            source = snapshot
        # Autograd may not use what inference mode made, whichever library the generator is in.
        if in_inference_mode():
            key = (key, "inference")
        elif is_torch(source) and source.is_inference():
            source = source.clone()
        if key not in entries:
            # Rebinding, not mutating, keeps this safe across threads.
            entries = dict([*list(entries.items())[1 - _MAX_ENTRIES :], (key, compute(source))])
            self._state = snapshot, entries
        return entries[key]
