"""The core backend's products of factors, stopped before they rebuild a large Hankel tensor."""

from __future__ import annotations

from typing import Any

from tensorly.tenalg import core_tenalg

from hankel_tl.core.call_stack import check_reconstruction
from hankel_tl.core.tensor import HankelTensor


def khatri_rao(matrices: Any, *args: Any, **kwargs: Any) -> Any:
    check_reconstruction((len(matrix) for matrix in matrices), HankelTensor)
    return core_tenalg.khatri_rao(matrices, *args, **kwargs)


def outer(tensors: Any) -> Any:
    check_reconstruction((size for tensor in tensors for size in tensor.shape), HankelTensor)
    return core_tenalg.outer(tensors)
