"""The steps on the way from a lazy sum to its norm or products, or from factors to a lazy sum.

Each is an array that is not formed. It serves the one next step that TensorLy takes with it, and
anything else sees its dense form.
"""

from __future__ import annotations

import math
from typing import Any

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.factorised import Factorised
from hankel_tl.core.lazy import LazyArray
from hankel_tl.core.sums import HankelSum
from hankel_tl.core.tensor import HankelTensor


class SumView(LazyArray):
    """An array that is made from a lazy sum."""

    tensor: HankelSum

    @property
    def _template(self) -> Array:
        return self.tensor._template

    @property
    def _inputs(self) -> list[Array]:
        return self.tensor._inputs

    def _permuted(self, order: list[int]) -> Any:
        """The transpose with the modes in this order, which is not their present one."""
        return arrays.permute(self._dense(), order)


class Moduli(SumView):
    """`abs(tensor) ** power`, by which TensorLy's NumPy backend takes a norm."""

    def __init__(self, tensor: HankelSum, power: float) -> None:
        self.tensor, self.power = tensor, power

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.tensor, self.power = state["tensor"], _stored_field(state, "power")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape

    @property
    def _template(self) -> Array:
        return self.tensor._template.real

    def _dense(self) -> Array:
        return abs(self.tensor._dense()) ** self.power


class Reshaped(SumView):
    """The matrix with `split` modes in its rows, or with None the vector of all entries."""

    def __init__(self, tensor: HankelSum, split: int | None) -> None:
        self.tensor, self.split = tensor, split

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.tensor, self.split = state["tensor"], _stored_field(state, "split")

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = self.tensor.shape
        if self.split is None:
            return (math.prod(sizes),)
        return math.prod(sizes[: self.split]), math.prod(sizes[self.split :])

    def _dense(self) -> Array:
        return self.tensor._dense().reshape(self.shape)

    def _permuted(self, order: list[int]) -> Reshaped:
        modes = list(range(self.tensor.ndim))
        rows, columns = modes[: self.split], modes[self.split :]
        return Reshaped(self.tensor._permuted(columns + rows), len(columns))


class KhatriRao(SumView):
    """The matrix whose columns are the terms of a CP tensor, each flattened and times the mask.

    In `cp_to_tensor`, TensorLy goes on to multiply its transpose by the first factor or, if it is
    masked, to add up its columns.
    """

    def __init__(
        self, model: Factorised, mask: HankelTensor | None, is_transposed: bool = False
    ) -> None:
        self.model, self.mask, self.is_transposed = model, mask, is_transposed
        self.tensor = HankelSum.of_model(model, mask)

    @property
    def shape(self) -> tuple[int, ...]:
        entries, rank = self.tensor.numel(), len(self.model.core)
        return (rank, entries) if self.is_transposed else (entries, rank)

    def _dense(self) -> Array:
        limits.check_size(self._dense_bytes, "A Khatri-Rao product", limits.STRUCTURED_CURE)
        terms = (self.model.columns(slice(r, r + 1)) for r in range(len(self.model.core)))
        columns = [HankelSum.of_model(term, self.mask)._dense().reshape(-1) for term in terms]
        return arrays.namespace(columns[0]).stack(columns, axis=0 if self.is_transposed else 1)

    def _permuted(self, order: list[int]) -> KhatriRao:
        return KhatriRao(self.model, self.mask, not self.is_transposed)


def _stored_field(state: dict[str, Any], name: str) -> Any:
    """A view's own field from a pickle. Those of 0.5 call it "detail"."""
    return state[name] if name in state else state["detail"]
