"""Functions that were released with dense results, and now keep the structure.

Programs of every release must run. So the result lies in the library of the function, as a dense
result did. If it is a Hankel tensor, as it was in 0.2, it stands in for the array: see
`core.stand_ins`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.core.lazy import LazyArray, densified
from hankel_tl.core.stand_ins import stand_ins_among
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.core.unfolding import Unfolding
from hankel_tl.errors import HankelError

_SMALL = 2**12
"""Up to this many entries, the dense routine is as quick, and keeps its own rounding."""

_IN_BOTH = "einsum svdvals solve any all diagonal diag linalg_diagonal matrix_norm matrix_rank"
_FOLLOWED_THE_FUNCTION = {
    "numpy": f"{_IN_BOTH} clip where astype lstsq std var trace linalg_trace".split(),
    "pytorch": (
        f"{_IN_BOTH} torch_lstsq bmm mse_loss l1_loss torch_std torch_var torch_trace linear"
    ).split(),
}
_KEPT_THE_GRADIENT = ("einsum", "clip", "where", "astype")
"""These NumPy functions carried a torch gradient in 0.2, which moving would drop."""
_GAVE_AN_ARRAY = frozenset(
    ["einsum", "clip", "clamp", "where", "astype", "dot", "clone", "digamma", "min", "max"]
    + [f"arc{name}{h}" for name in ("sin", "cos", "tan") for h in ("", "h")]
)


def arguments(name: str, args: Any, kwargs: Any, backend: str) -> Any:
    """The arguments of a function of this backend, moved to it if the result must lie there."""
    order = args[1] if len(args) > 1 else kwargs.get("ord")
    is_a_matrix_norm = name == "norm" and order not in (None, "fro")
    if name not in _FOLLOWED_THE_FUNCTION[backend] and not is_a_matrix_norm:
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


def all_fit(args: Any) -> bool:
    """Whether each lazy argument, or each in a list of them, is within the dense limit."""
    return all(limits.fits(operand._dense_bytes) for operand in _lazy_among(args))


def past_the_limit(structured: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate an operation with a large result, which within the limit is left dense."""

    @functools.wraps(structured)
    def operation(*args: Any, **kwargs: Any) -> Any:
        return NotImplemented if all_fit(args) else structured(*args, **kwargs)

    return operation


def gave_an_array(structured: Callable[..., Any]) -> Callable[..., Any]:
    """Decorate an operation with a small result, which within the limit is still a plain array.

    There the dense routine also takes whatever the structure refuses, such as NaN.
    """

    @functools.wraps(structured)
    def operation(*args: Any, **kwargs: Any) -> Any:
        if not all_fit(args):
            return structured(*args, **kwargs)
        if all(operand.numel() <= _SMALL for operand in _lazy_among(args)):
            return NotImplemented
        try:
            return densified(structured(*args, **kwargs))
        except HankelError:
            return NotImplemented

    return operation


def _lazy_among(args: Any) -> list[LazyArray]:
    listed = [x for arg in args if isinstance(arg, list | tuple) for x in arg]
    return [operand for operand in (*args, *listed) if isinstance(operand, LazyArray)]


def _moved(value: Any, backend: str) -> Any:
    # Past the dense limit there was no result to stay true to.
    if not isinstance(value, HankelTensor | Unfolding) or not limits.fits(value._dense_bytes):
        return value
    if arrays.is_torch(value._template) == (backend == "pytorch"):
        return value
    if isinstance(value, Unfolding):
        return Unfolding(value.tensor.to_backend(backend), value.split)
    return value.to_backend(backend)
