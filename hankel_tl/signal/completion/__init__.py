"""Filling gaps, by making the delay matrix as near to a low rank as the samples allow.

`completion` is the way in, and `filling` sets units and gives warnings. `holdout` hides samples to
judge by. `path` chooses ε for the log-det models of `reweighting` and `own_patterns`, and `blend`
mixes their fills. `low_rank` serves a caller who knows the rank.
"""

from hankel_tl.signal.completion.completion import Completion, complete
from hankel_tl.signal.completion.filling import fill, fill_each

__all__ = ["Completion", "complete", "fill", "fill_each"]
