"""The one place that looks at who is calling.

What it finds may make an error or a warning clearer, raise an error in place of running out of
memory, or choose how an intermediate is stored. No value may depend on it.

Nothing else would do. Several of TensorLy's decompositions read a tensor's shape, and then build
a dense array from the factors alone, in code that is never handed the tensor. We patch nothing in
TensorLy, so only the stack can tell that such an array stands in for a Hankel tensor, or which of
the user's options asked for it.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

DECOMPOSITIONS = ("tensorly.decomposition", "tensorly.contrib.decomposition")
_PLUMBING = ("tensorly.backend", "tensorly.tenalg.core", "tensorly.tenalg.einsum")
_LIBRARIES = ("hankel_tl", "tensorly", "numpy", "scipy", "torch", "array_api_compat", "functools")


class Call(NamedTuple):
    """A running TensorLy decomposition of one of our tensors."""

    name: str
    tensor: Any
    variables: dict[str, Any]
    asker: str
    """The function of TensorLy's that called us."""


def _frames() -> Iterator[tuple[str, FrameType]]:
    """The calling frames, innermost first, each with the name of its module."""
    frame: FrameType | None = sys._getframe(2)
    while frame:
        yield frame.f_globals.get("__name__", ""), frame
        frame = frame.f_back


def callers() -> list[str]:
    """The calling functions in TensorLy, each after the name of its module."""
    return [f"{name}.{f.f_code.co_name}" for name, f in _frames() if name.startswith("tensorly.")]


def depth_of_user() -> int:
    """The `stacklevel` of the first caller outside this package."""
    inside = (name.partition(".")[0] == "hankel_tl" for name, _ in _frames())
    return next((depth for depth, ours in enumerate(inside, 1) if not ours), 1)


def running_decomposition() -> Call | None:
    """Return the decomposition that the user called, if only TensorLy has run since.

    What a user's callback does inside one is the user's own call.
    """
    call, asker = None, None
    for module, frame in _frames():
        package = module.partition(".")[0]
        if package == "tensorly" and not module.startswith(_PLUMBING):
            asker = asker or frame.f_code.co_name
        elif package not in _LIBRARIES:
            break
        if module.startswith(DECOMPOSITIONS) and "self" not in frame.f_locals:
            ours = [v for v in frame.f_locals.values() if hasattr(type(v), "_dense_bytes")]
            if ours:  # a reshaped tensor still holds the one that the user made
                tensor = getattr(ours[0], "tensor", ours[0])
                call = Call(frame.f_code.co_name, tensor, dict(frame.f_locals), asker or "")
    return call
