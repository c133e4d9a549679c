"""Progress bars for long calls."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Tick = Callable[[], object]


def silent() -> None:
    """The tick of a call that shows no progress."""


@contextmanager
def progress(verbose: bool, description: str, total: int | None = None) -> Iterator[Tick]:
    """Yield a function to call after each step."""
    if not verbose:
        yield silent
        return
    from tqdm import tqdm

    with tqdm(desc=description, total=total, unit=" steps") as bar:
        yield bar.update
