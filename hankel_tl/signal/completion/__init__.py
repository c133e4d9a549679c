"""Filling gaps, by making the delay matrix as near to a low rank as the samples allow."""

from hankel_tl.signal.completion.completion import Completion, complete, fill

__all__ = ["Completion", "complete", "fill"]
