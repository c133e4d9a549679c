"""The arithmetic that makes a lazy sum, and the steps of TensorLy's that must not make it dense.

The functions in the table of operations call these for a sum, a view of one, or a factorised
tensor. A step honours all of its arguments, or declines by returning NotImplemented.

Pickles of 0.5 name `Moduli` and `Reshaped` in this module, so it must go on importing them.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.core.factorised import Factorised, Train
from hankel_tl.core.lazy import LazyArray
from hankel_tl.core.sums import HankelSum
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.core.terms import Term
from hankel_tl.core.unfolding import as_unfolding
from hankel_tl.dispatch.elementwise import as_operand, elementwise
from hankel_tl.dispatch.sum_views import KhatriRao, Moduli, Reshaped, SumView
from hankel_tl.errors import HankelValueError

SUM_OR_VIEW = HankelSum | SumView

_MOST_TERMS = 6
"""Weights between 0 and 1 in a mask add a term at each sweep. Past so many, dense is quicker."""


def may_be_factorised(value: Any) -> bool:
    """Whether this is a factorised tensor, or a pair that may spell a CP or Tucker tensor."""
    if type(value) is tuple:
        return len(value) == 2 and isinstance(value[1], list | tuple)
    return not isinstance(value, LazyArray) and hasattr(value, "factors")


def arithmetic(function: Callable[..., Any], *given: Any) -> Any:
    """`function` of operands among which is a sum, a view of one, or a factorised tensor."""
    operands = [_as_operand(value) for value in given]
    shapes = [x.shape for x in operands if isinstance(x, HankelSum | HankelTensor)]
    has_a_model = any(
        isinstance(x, HankelSum) and x is not value for x, value in zip(operands, given)
    )
    if has_a_model and len(set(shapes)) > 1:
        raise HankelValueError(
            f"The tensors must have one shape, not {' and '.join(map(str, shapes))}."
        )
    result = _lazily(function, operands) if len(set(shapes)) < 2 else NotImplemented
    if result is NotImplemented:
        return elementwise(function, *operands)
    if isinstance(result, HankelSum) and len(result._terms) > _MOST_TERMS:
        return result._dense() if limits.fits(result._dense_bytes) else result
    return result


def _as_operand(value: Any) -> Any:
    """A CP or Tucker tensor as a sum of one term, and anything else as `elementwise` takes it."""
    model = Factorised.parse(value) if may_be_factorised(value) else None
    if model is not None and not isinstance(model, Train):
        return HankelSum.of_model(model.copy())  # a copy, since its owner may change the factors
    operand = as_operand(value)
    if isinstance(value, list | tuple) and math.prod(operand.shape) == 1:
        return operand.item()  # released programs get a lazy sum from this, at any size
    return operand


def _lazily(function: Callable[..., Any], operands: list[Any]) -> Any:
    """Apply a function to lazy sums, Hankel tensors and numbers, if a lazy result can hold it."""
    match operands:
        case [HankelSum() as total] if function is operator.abs:
            return Moduli(total, 1)
        case [HankelSum() as total] if function is operator.neg:
            return total._scaled(-1)
        case [Moduli() as moduli, int() | float() as power] if function is operator.pow:
            return Moduli(moduli.tensor, moduli.power * power)
        case [HankelSum() as total, other] | [other, HankelSum() as total]:
            if not (isinstance(other, HankelSum | HankelTensor) or np.ndim(other) == 0):
                return NotImplemented
            return _of_two(function, total, other, is_first=total is operands[0])
    return NotImplemented


def _of_two(function: Callable[..., Any], total: HankelSum, other: Any, is_first: bool) -> Any:
    """Combine a sum with a number or a tensor of its shape. `is_first` says where the sum stood."""
    is_a_number = not isinstance(other, LazyArray)
    if function in (operator.add, operator.sub):
        own, others = total._terms, _terms_of(other, total)
        first, second = (own, others) if is_first else (others, own)
        if function is operator.sub:
            second = [term._replace(weight=-term.weight) for term in second]
        return HankelSum([*first, *second], total.shape)
    if function is operator.mul and is_a_number:
        return total._scaled(_number(other))
    if function is operator.mul and isinstance(other, HankelTensor):
        return total._masked(other)
    if function is operator.truediv and is_first and is_a_number:
        divisor = _number(other)
        is_nonzero = divisor != 0 if arrays.is_torch(divisor) else np.bool_(divisor)
        if arrays.is_readable(divisor) and not arrays.all_true(is_nonzero):
            raise HankelValueError("A sum cannot be divided by zero.")
        return total._scaled(
            1 / (arrays.to_double(divisor) if arrays.is_torch(divisor) else divisor)
        )
    return NotImplemented


def _number(value: Any) -> Any:
    """A torch scalar keeps its graph. Any other becomes Python's, which changes no precision."""
    number = checks.as_array(value * 1, "The other operand")  # a boolean counts as 0 or 1
    checks.check_finite(number, "The other operand")
    return number if arrays.is_torch(number) else number.item()


def _terms_of(operand: Any, total: HankelSum) -> list[Term]:
    """The terms of a sum, a Hankel tensor or a number that is to be added to `total`."""
    if isinstance(operand, HankelSum):
        return operand._terms
    if isinstance(operand, HankelTensor):
        return [Term(1, operand, None)]
    number = _number(operand)
    if isinstance(number, float) and number == 0:
        return []
    one, *columns = (
        arrays.like(np.ones(shape), total._template)
        for shape in [(1,), *((size, 1) for size in total.shape)]
    )
    return [Term(number, None, Factorised(one, columns))]


def summed(view: SumView, axis: Any, keepdims: bool) -> Any:
    """The sum of squares that a norm takes, or that of a Khatri-Rao product's columns."""
    if keepdims:
        return NotImplemented
    if isinstance(view, Moduli) and view.power == 2 and axis is None:
        return view.tensor.norm() ** 2
    if isinstance(view, KhatriRao) and not view.is_transposed and axis == 1:
        return Reshaped(view.tensor, None)
    return NotImplemented


def reshaped(array: HankelSum | SumView, sizes: tuple[int, ...]) -> Any:
    """A sum in its own shape, or as a matrix whose rows are whole modes."""
    tensor = array.tensor if isinstance(array, Reshaped) else array
    if not isinstance(tensor, HankelSum):
        return NotImplemented
    if sizes == tensor.shape:
        return tensor
    views = (Reshaped(tensor, split) for split in range(1, tensor.ndim))
    return next((view for view in views if view.shape == sizes), NotImplemented)


def matrix_product(left: Any, right: Any) -> Any:
    """The two matrix products by which TensorLy builds a CP model, and uses a Tucker one."""
    if np.ndim(left) != 2 or np.ndim(right) != 2 or np.shape(left)[1] != np.shape(right)[0]:
        return NotImplemented
    if isinstance(right, KhatriRao):
        return _with_first_factor(left, right)
    return _with_a_tucker_unfolding(left, right)


def _with_first_factor(factor: Any, others: KhatriRao) -> Any:
    """A (B ⊙ C ⊙ ...)ᵀ, which is the first unfolding of the CP tensor of A, B, C, ..."""
    if isinstance(factor, LazyArray) or not others.is_transposed or others.mask is not None:
        return NotImplemented
    factor = arrays.copy(checks.as_array(factor, "The other operand"))
    core, *factors = arrays.promote([others.model.core, factor, *others.model.factors])
    return Reshaped(HankelSum.of_model(Factorised(core, factors)), 1)


def _with_a_tucker_unfolding(left: Any, right: Any) -> Any:
    """X₍₁₎ (B ⊗ C ⊗ ...) G Dᵀ for the Tucker factors B, C, ..., D, by mode products of X."""
    (tensor, rows), (other, inner) = _unfolded(left), _unfolded(right)
    if rows != 1 or not isinstance(other, HankelSum) or other.shape[:inner] != tensor.shape[1:]:
        return NotImplemented
    weight, mask, model = other._terms[0]
    if len(other._terms) > 1 or mask is not None or model is None or model.core.ndim != inner + 1:
        return NotImplemented
    small = tensor._mode_products({m + 1: x.mT for m, x in enumerate(model.factors[:-1])})
    small, core, last = arrays.promote([small, model.core, model.factors[-1]])
    product = arrays.matmul(small.reshape(len(small), -1), core.reshape(-1, core.shape[-1]))
    return weight * arrays.matmul(product, last.mT)


def _unfolded(matrix: Any) -> tuple[Any, int]:
    """The lazy tensor behind a matrix, and how many of its modes are the rows."""
    if isinstance(matrix, Reshaped) and matrix.split is not None:
        return matrix.tensor, matrix.split
    if isinstance(matrix, HankelSum):
        return matrix, 1
    unfolding = as_unfolding(matrix)
    return (None, 0) if unfolding is None else (unfolding.tensor, unfolding.split)
