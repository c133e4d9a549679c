"""For functions that need the dense form, the call that does their job past the dense limit."""

from __future__ import annotations

from typing import Any

from hankel_tl import limits
from hankel_tl.core.lazy import LazyArray

_EIGSH = "For the extreme eigenvalues, call scipy.sparse.linalg.eigsh(hankel_tl.linear_operator(H))"
_TRUNCATE = "For the leading singular values and vectors, call hankel_tl.truncated_svd(H, rank)"
_BY_GENERATOR = "H.generator holds each distinct entry once, so work on that"

_CURES = {
    "eigh eigvalsh": _EIGSH,
    "eig eigvals": _EIGSH.replace("eigsh", "eigs"),
    "svd svdvals svd_lowrank pca_lowrank cond matrix_rank": _TRUNCATE,
    "inv inverse inv_ex cholesky cholesky_ex lu_factor": "For a system, call linalg.solve(H, b)",
    "pinv pinverse": "For a least-squares solution, call linalg.lstsq(H, b)",
    "matrix_power matrix_exp": "To apply it to a vector, multiply by H @ x as often as needed",
    "cat concat concatenate": "To join like tensors along a new mode, call stack",
    "unique sort argsort argmax argmin nonzero argwhere": _BY_GENERATOR,
    "flipud fliplr": "To reverse one side of a matrix, reverse the vector: H @ x[::-1]",
    "einsum": "Give it one Hankel tensor at a time. Two matrices can be multiplied by @",
    "dropout": "Apply it to the generator, or to the product H @ x",
}
_CURE_OF = {name: cure for names, cure in _CURES.items() for name in names.split()}


def check_dense_fallback(name: str, args: Any) -> None:
    """Refuse a function whose operand is too large to form, if a better call is known."""
    name = name.removeprefix("linalg_")
    if name not in _CURE_OF or not args:
        return
    for operand in args[0] if isinstance(args[0], list | tuple) else args:
        if isinstance(operand, LazyArray):
            what = f"{name}, on the dense form of the shape {operand.shape},"
            limits.check_size(operand._dense_bytes, what, _CURE_OF[name])
