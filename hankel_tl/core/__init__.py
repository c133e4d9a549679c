"""`HankelTensor`, its unfolding, its products and its constructors."""

from hankel_tl.core import operations  # noqa: F401  (fills the table of operations)
