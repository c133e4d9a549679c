"""Stopping TensorLy code that would run out of memory without calling us again."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import FrameType

import tensorly as tl

from hankel_tl.core import limits

_NEED_OUR_BACKEND = ("tensorly.decomposition", "tensorly.tenalg.core", "tensorly.tenalg.einsum")
_ALWAYS_DENSE = ("tensorly.decomposition._tr_als", "tensorly.decomposition._parafac2")

STRUCTURED_DECOMPOSITION = (
    "Use a decomposition and options that are structured (see docs/tensorly.md)"
)


def frames() -> Iterator[tuple[str, FrameType]]:
    """The calling frames, innermost first, each with the name of its module."""
    frame: FrameType | None = sys._getframe(1)
    while frame:
        yield frame.f_globals.get("__name__", ""), frame
        frame = frame.f_back


def check_caller(shape: tuple[int, ...], n_bytes: int) -> None:
    """Refuse a tensor over the dense limit, if its caller is going to treat it as dense."""
    if limits.fits(n_bytes):
        return
    algebra = tl.tenalg.get_backend()
    for module, frame in frames():
        if module in _ALWAYS_DENSE:
            what = f"TensorLy's {frame.f_code.co_name} works on dense arrays. The shape {shape}"
            limits.check_size(n_bytes, what, STRUCTURED_DECOMPOSITION)
        if algebra != "hankel" and module.startswith(_NEED_OUR_BACKEND):
            what = f"With the {algebra!r} tensor algebra, a Hankel tensor of shape {shape}"
            limits.check_size(n_bytes, what, 'Call tl.tenalg.set_backend("hankel") first')
