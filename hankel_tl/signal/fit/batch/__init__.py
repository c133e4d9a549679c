"""A separate fit for each channel, many at once.

`fitting` works through blocks of channels and judges each fit. `refinement` starts and refines
them for the search, and `noise` gives the standard errors.
"""
