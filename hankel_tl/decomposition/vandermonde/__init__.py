"""Vandermonde decompositions: of a strong tensor, of any tensor, and on chosen nodes."""

# Stored results name this module.
from hankel_tl.decomposition.vandermonde.result import VandermondeDecomposition

__all__ = ["VandermondeDecomposition"]
