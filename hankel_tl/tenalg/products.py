"""TensorLy's products, with its conventions for order, transposition and conjugation."""

from __future__ import annotations

from itertools import count
from typing import Any

from tensorly.tenalg import core_tenalg
from tensorly.tenalg.tenalg_utils import _validate_contraction_modes

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array, conjugate
from hankel_tl.backends.checks import as_array
from hankel_tl.core import contraction, exchange
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import densified
from hankel_tl.core.products import contract
from hankel_tl.core.sums import HankelSum
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.errors import HankelValueError, as_integer
from hankel_tl.tenalg import dense

STRUCTURED = HankelTensor | HankelSum


def _adjoint(operand: Any, vectors_too: bool) -> Array:
    array = as_array(densified(operand), "The operand")
    if array.ndim == 2:
        return conjugate(array).mT
    return conjugate(array) if vectors_too else array


def mode_dot(tensor: Any, matrix_or_vector: Any, mode: int, transpose: bool = False) -> Any:
    if not isinstance(tensor, STRUCTURED):
        return core_tenalg.mode_dot(tensor, matrix_or_vector, mode, transpose)
    return tensor.mode_dot(
        _adjoint(matrix_or_vector, False) if transpose else matrix_or_vector, mode
    )


def multi_mode_dot(
    tensor: Any,
    matrix_or_vec_list: Any,
    modes: Any = None,
    skip: int | None = None,
    transpose: bool = False,
) -> Any:
    if not isinstance(tensor, STRUCTURED):
        return dense.multi_mode_dot(tensor, matrix_or_vec_list, modes, skip, transpose)
    ordered = sorted(
        zip(matrix_or_vec_list, count() if modes is None else modes), key=lambda pair: pair[1]
    )
    pairs = [pair for position, pair in enumerate(ordered) if position != skip]
    if transpose:
        adjoints = {id(operand): _adjoint(operand, True) for operand, _ in pairs}
        pairs = [(adjoints[id(operand)], mode) for operand, mode in pairs]
    operands = {Layout(tensor.shape, ()).mode(mode): operand for operand, mode in pairs}
    if len(operands) == len(pairs):
        return tensor._mode_products(operands) if operands else tensor
    removed = 0
    for operand, mode in pairs:  # a mode is named twice, so the order matters
        tensor = mode_dot(tensor, operand, mode - removed)
        removed += operand.ndim == 1
    return tensor


def unfolding_dot_khatri_rao(tensor: Any, cp_tensor: Any, mode: int) -> Array:
    if not isinstance(tensor, STRUCTURED):
        return core_tenalg.unfolding_dot_khatri_rao(tensor, cp_tensor, mode)
    weights, factors = cp_tensor
    mode = Layout(tensor.shape, ()).mode(mode)
    given = {m: as_array(factor, "A factor") for m, factor in enumerate(factors) if m != mode}
    ranks = {tuple(factor.shape[1:]) for factor in given.values()}
    fits = len(factors) == tensor.ndim and len(ranks) == 1
    if not fits or any(f.ndim != 2 or len(f) != tensor.shape[m] for m, f in given.items()):
        raise HankelValueError(
            f"A tensor of shape {tensor.shape} takes one factor of shape (size, rank) for each of "
            f"at least two modes, not the shapes {[tuple(f.shape) for f in given.values()]}."
        )
    rows = {m: conjugate(factor).mT for m, factor in given.items()}
    if isinstance(tensor, HankelSum):
        product = tensor._contracted(rows).mT
    else:
        product = contract(tensor._cache, tensor._layout, rows, entrywise=False).mT
    if weights is None:
        return product
    product, weights = arrays.promote([product, as_array(weights, "The weights").reshape(-1)])
    checks.check_finite(weights, "The weights")
    if len(weights) not in (1, product.shape[1]):
        raise HankelValueError(
            f"There are {len(weights)} weights for factors of rank {product.shape[1]}. "
            "Give one for each column."
        )
    return product * conjugate(weights)


def inner(tensor1: Any, tensor2: Any, n_modes: int | None = None) -> Any:
    if not isinstance(tensor1, HankelTensor) and not isinstance(tensor2, HankelTensor):
        return core_tenalg.inner(tensor1, tensor2, n_modes)
    if n_modes is not None:
        return tensordot(tensor1, tensor2, as_integer(n_modes, "n_modes", 0))
    if isinstance(tensor1, HankelTensor):
        return exchange.inner(tensor1, tensor2)
    return exchange.inner(tensor2, tensor1)


def tensordot(tensor1: Any, tensor2: Any, modes: Any, batched_modes: Any = ()) -> Any:
    if not isinstance(tensor1, HankelTensor) and not isinstance(tensor2, HankelTensor):
        return core_tenalg.tensordot(tensor1, tensor2, modes, batched_modes)
    tensors = [
        x if isinstance(x, HankelTensor) else as_array(densified(x), "The dense tensor")
        for x in (tensor1, tensor2)
    ]
    shapes = [tuple(tensor.shape) for tensor in tensors]
    try:
        summed = list(zip(*_validate_contraction_modes(*shapes, modes)))
        shared = list(zip(*_validate_contraction_modes(*shapes, batched_modes, True)))
    except (ValueError, IndexError, TypeError) as error:
        raise HankelValueError(f"These modes do not fit the shapes {shapes}: {error}") from None
    if any(len(set(side)) < len(side) for side in zip(*summed, *shared)):
        raise HankelValueError("modes and batched_modes name one mode twice.")
    return contraction.tensordot(tensors[0], tensors[1], summed, shared)
