"""Takagi, sum-of-squares and Vandermonde decompositions."""
