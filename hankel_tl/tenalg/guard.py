"""Stopping a decomposition that is about to build a dense copy of a large Hankel tensor.

TensorLy rebuilds its approximation from the factors alone, so the Hankel tensor is not among the
arguments. It is found in the calling decomposition's frame; without one, nothing changes.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

from tensorly.tenalg import core_tenalg

from hankel_tl.core import limits
from hankel_tl.core.callers import STRUCTURED_DECOMPOSITION, frames
from hankel_tl.core.tensor import HankelTensor


def check_reconstruction(sizes: Iterable[int]) -> None:
    """Refuse a dense array of these sizes, if it stands in for a Hankel tensor over the limit."""
    entries = math.prod(sizes)
    if limits.fits(16 * entries):
        return
    for module, frame in frames():
        if not module.startswith("tensorly.decomposition"):
            continue
        for value in frame.f_locals.values():
            if isinstance(value, HankelTensor):
                limits.check_size(
                    entries * value.dtype.itemsize,
                    f"With these options, TensorLy's {frame.f_code.co_name} builds a dense array "
                    f"for the Hankel tensor of shape {value.shape}. That",
                    STRUCTURED_DECOMPOSITION,
                )


def khatri_rao(matrices: Any, *args: Any, **kwargs: Any) -> Any:
    check_reconstruction(len(matrix) for matrix in matrices)
    return core_tenalg.khatri_rao(matrices, *args, **kwargs)


def outer(tensors: Any) -> Any:
    check_reconstruction(size for tensor in tensors for size in tensor.shape)
    return core_tenalg.outer(tensors)
