"""Keeping BLAS on one thread while NumPy and SciPy take turns on narrow matrices.

Each ships its own BLAS, whose idle threads spin and starve the other's, and the transforms' too.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_users = 0
_limiter: Any = None


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (only libraries that are loaded can be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last thread to leave restores it."""
    global _users, _limiter
    with _lock:
        if not _users:
            _limiter = _libraries().limit(limits=1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limiter.restore_original_limits()
