"""Functions that were released with dense results, and now keep the structure.

Programs of every release must run. So the result lies in the library of the function, as a dense
result did. If it is a Hankel tensor, as it was in 0.2, it stands in for the array: see
`core.stand_ins`.
"""

from __future__ import annotations

from typing import Any

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.core.lazy import LazyArray
from hankel_tl.core.stand_ins import stand_ins_among
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.core.unfolding import Unfolding

_FOLLOWED_THE_FUNCTION = {
    "numpy": ("einsum", "svdvals", "clip", "where", "astype", "solve", "lstsq"),
    "pytorch": ("einsum", "svdvals", "solve", "torch_lstsq", "bmm", "mse_loss", "l1_loss"),
}
_KEPT_THE_GRADIENT = ("einsum", "clip", "where", "astype")
"""These NumPy functions carried a torch gradient in 0.2, which moving would drop."""
_GAVE_AN_ARRAY = frozenset(
    ["einsum", "clip", "clamp", "where", "astype", "dot", "clone", "digamma", "min", "max"]
    + [f"arc{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")]
)


def arguments(name: str, args: Any, backend: str) -> Any:
    """The arguments of a function of this backend, moved to it if the result must lie there."""
    if name not in _FOLLOWED_THE_FUNCTION[backend]:
        return args
    tracked = any(getattr(x, "requires_grad", False) for x in args)
    if backend == "numpy" and tracked and name in _KEPT_THE_GRADIENT:
        return args
    return [_moved(x, backend) for x in args]


def stand_ins(name: str, args: Any) -> list[LazyArray]:
    """The operands that stand in for arrays. All do, in a function that once made them dense."""
    is_reduction = name in ("min", "max") and len(args) == 1
    if name in _GAVE_AN_ARRAY and not is_reduction:
        return [x for x in args if isinstance(x, LazyArray)]
    return stand_ins_among(args)


def _moved(value: Any, backend: str) -> Any:
    # Past the dense limit there was no result to stay true to.
    if not isinstance(value, HankelTensor | Unfolding) or not limits.fits(value._dense_bytes):
        return value
    if arrays.is_torch(value._template) == (backend == "pytorch"):
        return value
    if isinstance(value, Unfolding):
        return Unfolding(value.tensor.to_backend(backend), value.split)
    return value.to_backend(backend)
