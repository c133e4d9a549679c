"""The one place that looks at who is calling, to stop TensorLy before it runs out of memory.

Everything here either raises a clearer error or does nothing. No result may depend on it.

Nothing else would do. Several of TensorLy's decompositions read a tensor's shape, and then build
a dense array from the factors alone, in code that is never handed the tensor. We patch nothing in
TensorLy, so only the stack can tell that such an array stands in for a Hankel tensor.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any

import tensorly as tl

from hankel_tl import limits

_NEED_OUR_BACKEND = ("tensorly.decomposition", "tensorly.tenalg.core", "tensorly.tenalg.einsum")
_ALWAYS_DENSE = ("tensorly.decomposition._tr_als", "tensorly.decomposition._parafac2")
_CURE = "Use a decomposition and options that are structured (see docs/tensorly.md)"


def _frames() -> Iterator[tuple[str, FrameType]]:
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
    for module, frame in _frames():
        if module in _ALWAYS_DENSE:
            what = f"TensorLy's {frame.f_code.co_name} works on dense arrays. The shape {shape}"
            limits.check_size(n_bytes, what, _CURE)
        if algebra != "hankel" and module.startswith(_NEED_OUR_BACKEND):
            what = f"With the {algebra!r} tensor algebra, a Hankel tensor of shape {shape}"
            limits.check_size(n_bytes, what, 'Call tl.tenalg.set_backend("hankel") first')


def check_reconstruction(sizes: Iterable[int], tensor_type: type[Any]) -> None:
    """Refuse a dense array over the limit, if a decomposition of a `tensor_type` is building it."""
    entries = math.prod(sizes)
    if limits.fits(16 * entries):
        return
    for module, frame in _frames():
        if not module.startswith("tensorly.decomposition"):
            continue
        for value in frame.f_locals.values():
            if isinstance(value, tensor_type):
                limits.check_size(
                    entries * value.dtype.itemsize,
                    f"With these options, TensorLy's {frame.f_code.co_name} builds a dense array "
                    f"for the Hankel tensor of shape {value.shape}. That",
                    _CURE,
                )
