"""Lanczos iterations and the truncated SVD, of any operator."""
