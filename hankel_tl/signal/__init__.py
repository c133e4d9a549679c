"""Fitting exponentials to signals, and denoising."""
