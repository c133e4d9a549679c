"""Correlating arrays: the choice of method, spectra, error estimates and repair."""
