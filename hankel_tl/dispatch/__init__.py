"""The NumPy and torch functions that keep the structure, and the deferred SVD."""

from hankel_tl.dispatch import einsum, operations, protocols, svd  # noqa: F401  (fill the table of operations)
