"""The result of comparing a Hankel tensor, where even an array of booleans is past the limit."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from hankel_tl import limits
from hankel_tl.backends.arrays import Array
from hankel_tl.core.expansion import expand
from hankel_tl.core.indexing import index
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import OPERATIONS, LazyArray
from hankel_tl.core.tensor import HankelTensor, assemble


def _logical(function: Callable[..., Array]) -> Callable[..., Any]:
    """The method for an operator whose operands may stand in either order."""
    return lambda self, *other: OPERATIONS["elementwise"](function, self, *other)


class Condition(LazyArray):
    """Booleans with a Hankel structure, for `where`, logic, `any`, `all` and use as a mask."""

    def __init__(self, generator: Array, layout: Layout) -> None:
        # Products need floats, so this tensor goes only to elementwise functions.
        self.booleans = HankelTensor._of(generator, layout)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.booleans.shape

    @property
    def _template(self) -> Array:
        return self.booleans.generator

    def _dense(self) -> Array:
        cure = "Pass it to where, or convert it by .astype(float) to count or multiply"
        limits.check_size(self._dense_bytes, f"A comparison of shape {self.shape}", cure)
        return self.booleans._dense()

    def __getitem__(self, key: Any) -> Any:
        generator, layout = index(self.booleans.generator, self.booleans._layout, key)
        if layout.is_dense:
            return assemble(generator, layout)
        return condition_or_array(generator, layout)

    __and__ = __rand__ = _logical(operator.and_)
    __or__ = __ror__ = _logical(operator.or_)
    __xor__ = __rxor__ = _logical(operator.xor)
    __invert__ = _logical(operator.invert)

    def __repr__(self) -> str:
        return f"Condition(shape={self.shape}), of a Hankel tensor's entries"


def condition_or_array(generator: Array, layout: Layout) -> Any:
    """Booleans as a plain array if that is within the dense limit, as it was released."""
    condition = Condition(generator, layout)
    if layout.is_dense or limits.fits(condition._dense_bytes):
        return expand(generator, layout, layout.dense)
    return condition
