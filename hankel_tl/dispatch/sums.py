"""The arithmetic that makes a lazy sum, and the steps of TensorLy's that must not make it dense.

Each function here goes before the one of its name in the table of operations. It sees only calls
with a sum or a factorised tensor, and may decline by returning NotImplemented.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.factorised import Factorised, Train
from hankel_tl.core.lazy import OPERATIONS, LazyArray
from hankel_tl.core.sums import HankelSum
from hankel_tl.core.tensor import HankelTensor, from_terms
from hankel_tl.core.terms import Term
from hankel_tl.core.unfolding import as_unfolding
from hankel_tl.dispatch import matmul, operations  # noqa: F401  (they fill the table first)
from hankel_tl.errors import HankelValueError

_MOST_TERMS = 6
"""Weights between 0 and 1 in a mask add a term at each sweep. Past so many, dense is quicker."""


class _View(LazyArray):
    """A step on the way from a sum, or to one."""

    def __init__(self, tensor: HankelSum, detail: Any) -> None:
        self.tensor, self.detail = tensor, detail

    @property
    def _template(self) -> Array:
        return self.tensor._template


class Moduli(_View):
    """`abs(tensor) ** detail`, by which TensorLy's NumPy backend takes a norm."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tensor.shape

    @property
    def _template(self) -> Array:
        return self.tensor._template.real

    def _dense(self) -> Array:
        return abs(self.tensor._dense()) ** self.detail


class Reshaped(_View):
    """The matrix with `detail` modes in its rows, or with None the vector of all entries."""

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = self.tensor.shape
        parts = [sizes] if self.detail is None else [sizes[: self.detail], sizes[self.detail :]]
        return tuple(map(math.prod, parts))

    def _dense(self) -> Array:
        return self.tensor._dense().reshape(self.shape)


class KhatriRao(_View):
    """The factors' product in `cp_to_tensor`, which is transposed if `detail` is true.

    TensorLy goes on to multiply it by the first factor or, if it is masked, to add up its columns.
    """

    @property
    def model(self) -> Factorised:
        model = self.tensor._terms[0].model
        assert model is not None
        return model

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.tensor.numel(), len(self.model.core))[:: -1 if self.detail else 1]

    def _dense(self) -> Array:
        term, shape = self.tensor._terms[0], self.tensor.shape
        limits.check_size(self._dense_bytes, "A Khatri-Rao product", limits.STRUCTURED_CURE)
        columns = [
            HankelSum([term._replace(model=self.model.columns(slice(r, r + 1)))], shape)._dense()
            for r in range(len(self.model.core))
        ]
        return arrays.namespace(columns[0]).stack(
            [x.reshape(-1) for x in columns], axis=1 - self.detail
        )


def of_model(model: Factorised, mask: HankelTensor | None = None) -> HankelSum:
    """The sum of one term. It copies the factors, which their owner may change."""
    return HankelSum([Term(1, mask, model.copy())], model.shape)


def _concerns_a_sum(value: Any) -> bool:
    if type(value) is tuple:  # which may spell a CP or Tucker tensor
        return len(value) == 2 and isinstance(value[1], list | tuple)
    return isinstance(value, HankelSum | _View) or hasattr(value, "factors")


def _before(*names: str) -> Callable[[Callable[..., Any]], None]:
    def register(special: Callable[..., Any]) -> None:
        for name in names:
            OPERATIONS[name] = _either(special, OPERATIONS[name])

    return register


def _either(special: Callable[..., Any], general: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(general)
    def operation(*args: Any, **kwargs: Any) -> Any:
        result = special(*args, **kwargs) if any(map(_concerns_a_sum, args)) else NotImplemented
        return general(*args, **kwargs) if result is NotImplemented else result

    return operation


@_before("elementwise")
def _arithmetic(function: Callable[..., Any], *given: Any) -> Any:
    operands = [_as_operand(x) for x in given]
    first, last = operands[0], operands[-1]
    if function is operator.abs and isinstance(first, HankelSum):
        return Moduli(first, 1)
    if function is operator.pow and isinstance(first, Moduli) and np.isscalar(last):
        return Moduli(first.tensor, first.detail * last)
    tensors = [x for x in operands if isinstance(x, HankelSum | HankelTensor)]
    numbers = [x for x in operands if getattr(x, "ndim", 0) == 0 and not hasattr(x, "factors")]
    if len({x.shape for x in tensors}) > 1 and any(map(operator.is_not, operands, given)):
        shapes = " and ".join(str(x.shape) for x in tensors)
        raise HankelValueError(f"The tensors must have one shape, not {shapes}.")
    result, has_sum = NotImplemented, any(isinstance(x, HankelSum) for x in tensors)
    are_alike = len({x.shape for x in tensors}) == 1
    if has_sum and are_alike and len(tensors) + len(numbers) == len(operands) < 3:
        result = _lazily(function, *operands)
    if result is NotImplemented and any(map(operator.is_not, operands, given)):
        return operations.elementwise(function, *operands)
    if isinstance(result, HankelSum) and len(result._terms) > _MOST_TERMS:
        return result._dense() if limits.fits(result._dense_bytes) else result
    return result


def _as_operand(value: Any) -> Any:
    if isinstance(value := from_terms(value), LazyArray) or not _concerns_a_sum(value):
        return value
    model = Factorised.parse(value)
    return value if model is None or isinstance(model, Train) else of_model(model)


def _lazily(function: Callable[..., Any], first: Any, second: Any = None) -> Any:
    """Apply an arithmetic function to a lazy sum and a number or a tensor of its shape."""
    if function is operator.neg:
        return first._scaled(-1)
    if function in (operator.add, operator.sub) and second is not None:
        shape = (first if isinstance(first, LazyArray) else second).shape
        sign = 1 if function is operator.add else -1
        return HankelSum([*_terms(first, 1, shape), *_terms(second, sign, shape)], shape)
    if function is operator.truediv and not isinstance(second, LazyArray):
        if _number(second) == 0:
            raise HankelValueError("A sum cannot be divided by zero.")
        return first._scaled(1 / _number(second))
    if function is not operator.mul:
        return NotImplemented
    total, other = (first, second) if isinstance(first, HankelSum) else (second, first)
    if isinstance(other, HankelTensor):
        return total._masked(other)
    return NotImplemented if isinstance(other, HankelSum) else total._scaled(_number(other))


def _number(value: Any) -> Any:
    """A torch scalar keeps its graph. Any other becomes Python's, which changes no precision."""
    number = checks.as_array(value, "The other operand")
    checks.check_finite(number, "The other operand")
    return number if arrays.is_torch(number) else number.item()


def _terms(operand: Any, sign: int, shape: tuple[int, ...]) -> list[Term]:
    if isinstance(operand, HankelSum):
        return operand._scaled(sign)._terms
    if isinstance(operand, HankelTensor):
        return [Term(sign, operand, None)]
    if not arrays.is_torch(number := _number(operand)) and number == 0:
        return []
    ones = Factorised(np.ones(1, "float32"), [np.ones((n, 1), "float32") for n in shape])
    return [Term(sign * number, None, ones)]


@_before("entrywise_norm")
def _entrywise_norm(array: Any, ord: Any = 2, axis: Any = None, keepdims: bool = False) -> Any:
    if isinstance(array, HankelSum) and ord in (None, "fro", 2) and axis is None and not keepdims:
        return array.norm()
    return NotImplemented


@_before("norm")
def _norm(array: Any, ord: Any = None) -> Any:
    return array.norm() if isinstance(array, HankelSum) and ord in (None, "fro") else NotImplemented


@_before("sum")
def _sum(array: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    if isinstance(array, Moduli) and array.detail == 2 and axis is None and not keepdims:
        return array.tensor.norm() ** 2
    if isinstance(array, KhatriRao) and not array.detail and axis == 1 and not keepdims:
        return Reshaped(array.tensor, None)
    return NotImplemented


@_before("transpose")
def _transpose(array: Any, axes: Any = None) -> Any:
    order = operations.permutation(array, axes)
    if order == sorted(order):
        return array
    if isinstance(array, HankelSum):
        return array._permuted(order)
    if isinstance(array, KhatriRao):
        return KhatriRao(array.tensor, not array.detail)
    if isinstance(array, Reshaped):
        modes, split = list(range(array.tensor.ndim)), array.detail
        return Reshaped(array.tensor._permuted(modes[split:] + modes[:split]), len(modes) - split)
    return NotImplemented


@_before("reshape")
def _reshape(array: Any, shape: Any) -> Any:
    tensor = array.tensor if isinstance(array, Reshaped) else array
    if not isinstance(tensor, HankelSum):
        return NotImplemented
    sizes = operations.new_shape(array, shape)
    if sizes == tensor.shape:
        return tensor
    views = (Reshaped(tensor, split) for split in range(1, tensor.ndim))
    return next((view for view in views if view.shape == sizes), NotImplemented)


@_before("matmul", "dot")
def _matmul(left: Any, right: Any) -> Any:
    if np.ndim(left) != 2 or np.ndim(right) != 2 or left.shape[1] != right.shape[0]:
        return NotImplemented
    if isinstance(right, KhatriRao) and right.detail and not isinstance(left, LazyArray):
        core, *factors = arrays.promote([right.model.core, left, *right.model.factors])
        return Reshaped(of_model(Factorised(core, factors)), 1)
    # The product of an unfolding with that of a Tucker tensor, as in non-negative Tucker.
    (tensor, rows), (other, inner) = _unfolded(left), _unfolded(right)
    if rows != 1 or not isinstance(other, HankelSum) or other.shape[:inner] != tensor.shape[1:]:
        return NotImplemented
    weight, mask, model = other._terms[0]
    if len(other._terms) > 1 or mask is not None or model is None or model.core.ndim != inner + 1:
        return NotImplemented
    small = tensor._mode_products({m + 1: x.mT for m, x in enumerate(model.factors[:-1])})
    small, core, last = arrays.promote([small, model.core, model.factors[-1]])
    return weight * (small.reshape(len(small), -1) @ core.reshape(-1, core.shape[-1]) @ last.mT)


def _unfolded(matrix: Any) -> tuple[Any, int]:
    """The lazy tensor behind a matrix, and how many of its modes are the rows."""
    if isinstance(matrix, Reshaped):
        return matrix.tensor, matrix.detail
    if isinstance(matrix, HankelSum):
        return matrix, 1
    unfolding = as_unfolding(matrix)
    return (None, 0) if unfolding is None else (unfolding.tensor, unfolding.split)
