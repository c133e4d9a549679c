"""Sharing blocks of NumPy work, which releases the interpreter's lock, among threads."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, because threads do not survive a fork."""
    return ThreadPoolExecutor(64, "hankel_tl")


def share(work: Callable[[slice], None], blocks: list[slice], workers: int) -> None:
    """Call `work` on every block. Each thread takes the next, so a late one holds nobody up."""
    pending = iter(blocks)

    def drain() -> None:
        for block in pending:
            work(block)

    if workers == 1:
        drain()
        return
    try:
        helpers = [_pool(os.getpid()).submit(drain) for _ in range(workers - 1)]
    except RuntimeError:  # the interpreter is shutting down
        helpers = []
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
