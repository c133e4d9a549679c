"""The NumPy and torch functions that keep the structure, and the deferred SVD."""

from hankel_tl.dispatch import einsum, matmul, operations, protocols, solves, svd  # noqa: F401  (fill the table of operations)
