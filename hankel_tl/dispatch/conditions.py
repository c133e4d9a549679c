"""The result of comparing a Hankel tensor, where even an array of booleans is past the limit."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.expansion import strided_view
from hankel_tl.core.lazy import OPERATIONS, LazyArray
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.core.unfolding import Unfolding


def _logical(function: Callable[..., Array]) -> Callable[..., Any]:
    """The method for an operator whose operands may stand in either order."""
    return lambda self, *other: OPERATIONS["elementwise"](function, self, *other)


class Condition(LazyArray):
    """Booleans with a Hankel structure, for `where`, logic, `any`, `all` and use as a mask."""

    def __init__(self, booleans: HankelTensor | Unfolding) -> None:
        # Products need floats, so this goes only to elementwise functions.
        self.booleans = booleans

    @property
    def shape(self) -> tuple[int, ...]:
        return self.booleans.shape

    @property
    def _template(self) -> Array:
        return self.booleans._template

    def _dense(self) -> Array:
        cure = "Pass it to where, or convert it by .astype(float) to count or multiply"
        limits.check_size(self._dense_bytes, f"A comparison of shape {self.shape}", cure)
        return self.booleans._dense()

    def __getitem__(self, key: Any) -> Any:
        return as_condition(self.booleans[key])

    __and__ = __rand__ = _logical(operator.and_)
    __or__ = __ror__ = _logical(operator.or_)
    __xor__ = __rxor__ = _logical(operator.xor)
    __invert__ = _logical(operator.invert)

    def __repr__(self) -> str:
        return f"Condition(shape={self.shape}), of a Hankel tensor's entries"


def as_condition(value: Any) -> Any:
    """Lazy booleans as a `Condition`, or within the limit as the plain array that was released."""
    if not (isinstance(value, HankelTensor | Unfolding) and arrays.is_boolean(value)):
        return value
    if not limits.fits(value._dense_bytes):
        return Condition(value)
    tensor = value.tensor if isinstance(value, Unfolding) else value
    if arrays.is_transformed(tensor.generator):
        return value._dense()
    # Gathering would take an index of eight bytes for each boolean.
    return arrays.copy(strided_view(tensor.generator, tensor._layout)).reshape(value.shape)
