"""Sums of squares: from the associated matrix, or from a semidefinite program."""

# Stored results name this module.
from hankel_tl.decomposition.sos.squares import SumOfSquares

__all__ = ["SumOfSquares"]
