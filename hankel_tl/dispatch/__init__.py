"""The NumPy and torch functions that keep the structure, and the deferred SVD."""

from hankel_tl.dispatch import (  # noqa: F401  (each adds its own names to the table of operations)
    comparisons,
    einsum,
    matmul,
    modules,
    operations,
    protocols,
    rearranging,
    solves,
    spread,
    svd,
)
