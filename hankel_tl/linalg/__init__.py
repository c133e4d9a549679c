"""Truncated SVDs, linear solves and nonlinear least squares, of any operator."""
