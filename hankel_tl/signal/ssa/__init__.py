"""Singular spectrum analysis, without forming the delay matrix."""

from hankel_tl.signal.ssa.denoising import denoise
from hankel_tl.signal.ssa.spectrum import SingularSpectrum, ssa

__all__ = ["SingularSpectrum", "denoise", "ssa"]
