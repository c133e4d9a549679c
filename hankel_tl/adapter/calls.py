"""Finding on the stack the call of TensorLy's that has reached us, and its row in the table."""

from __future__ import annotations

from collections.abc import Iterable
from types import FrameType
from typing import Any, NamedTuple

from hankel_tl.adapter import table
from hankel_tl.call_stack import calling_frames

_LIBRARIES = ("hankel_tl", "tensorly", "numpy", "scipy", "torch", "array_api_compat", "functools")
"""Code from anywhere else is the user's."""


class Call(NamedTuple):
    """A running TensorLy decomposition of one of our tensors."""

    name: str
    tensor: Any
    variables: table.Variables
    asker: str
    """The full name of the function of TensorLy's that called us."""

    @property
    def row(self) -> table.Decomposition:
        """What the table says of this decomposition."""
        return table.DECOMPOSITIONS.get(self.name, table.Decomposition())

    @property
    def subject(self) -> str:
        """The user's call, as the subject of an error's first sentence."""
        return f"TensorLy's {self.name}, on the shape {self.tensor.shape},"

    @property
    def is_masked(self) -> bool:
        """Whether the user gave a mask."""
        return self.variables.get("mask") is not None

    @property
    def is_imputing(self) -> bool:
        """Whether a masked SVD start is filling in its gaps."""
        return self.asker == table.IMPUTER

    @property
    def takes_a_lazy_model(self) -> bool:
        """Whether the model is being multiplied out, for steps that a lazy sum serves."""
        return self.asker == self.row.builder and not self.dense_options()

    def dense_options(self) -> list[str]:
        """The cure for each of the user's options that needs a dense model."""
        return self._cures(self.row.dense_options)

    def cure(self) -> str:
        """A call that works at any size, and does the nearest job."""
        changes = self.dense_options() + self._dense_starts()
        return f"Pass {' and '.join(changes)}" if changes else self.row.advice

    def _dense_starts(self) -> list[str]:
        """The cure for each of the user's options that makes the start dense."""
        start = self.variables.get("init")
        if not (self.row.dense_starts and isinstance(start, str) and start == "svd"):
            return []
        cures = self._cures(self.row.dense_starts)
        if table.RANDOM_START in cures or not table.is_hankel(self.tensor):  # a sum has no SVD
            return [table.RANDOM_START]
        return cures

    def _cures(self, options: Iterable[table.Option]) -> list[str]:
        """The cures of those of these options that the user has chosen."""
        return [
            option.cure
            for option in options
            if option.is_chosen(*(self.variables.get(name) for name in option.arguments))
        ]


def running_decomposition() -> Call | None:
    """Return the decomposition that the user called, if only TensorLy has run since.

    What a user's callback does inside one is the user's own call.
    """
    call, asker = None, ""
    for module, frame in calling_frames():
        package = module.partition(".")[0]
        if package not in _LIBRARIES:
            break
        if package == "tensorly" and not asker and not module.startswith(table.PLUMBING):
            asker = _full_name(module, frame)
        if module.startswith(table.DECOMPOSITION_PACKAGES) and "self" not in frame.f_locals:
            ours = [v for v in frame.f_locals.values() if hasattr(type(v), "_dense_bytes")]
            if ours:  # a reshaped tensor still holds the one that the user made
                tensor = getattr(ours[0], "tensor", ours[0])
                call = Call(frame.f_code.co_name, tensor, dict(frame.f_locals), asker)
    return call


def is_called_from(names: tuple[str, ...]) -> bool:
    """Whether a function of TensorLy's whose full name begins with one of these is running."""
    return any(
        module.startswith("tensorly.") and _full_name(module, frame).startswith(names)
        for module, frame in calling_frames()
    )


def _full_name(module: str, frame: FrameType) -> str:
    """The running function's module, class if it has one, and name."""
    return f"{module}.{frame.f_code.co_qualname}"
