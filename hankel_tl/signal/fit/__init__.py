"""Fitting damped exponentials: a search for the terms, least squares, and standard errors."""
