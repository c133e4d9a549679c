"""Eigenpairs, bounds on eigenvalues, and definiteness."""
