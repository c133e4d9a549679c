"""PyTorch layers whose weights are Hankel tensors. This module needs the `torch` extra.

As with torch's own layers, values are not checked, and are accurate relative to the norms of the
weights and the input. Half precision is computed in float32.
"""

from hankel_tl.errors import require

require("torch", "torch")

# Stored layers name this module.
from hankel_tl.nn.filters import LowRankFilter  # noqa: E402
from hankel_tl.nn.forms import HankelForm, StrongHankelForm  # noqa: E402
from hankel_tl.nn.linear import HankelLinear  # noqa: E402

__all__ = ["HankelLinear", "HankelForm", "StrongHankelForm", "LowRankFilter"]
