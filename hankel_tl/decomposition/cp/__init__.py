"""The CP decomposition of a Hankel tensor."""

from hankel_tl.decomposition.cp.decomposition import cp_decomposition

__all__ = ["cp_decomposition"]
