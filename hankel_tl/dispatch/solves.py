"""`solve`, `lstsq` and `qr`, with the results that NumPy and torch give for dense matrices.

Within the dense limit, a small matrix goes to the dense routine, and so does any that the
structured one cannot solve as accurately.
"""

from __future__ import annotations

import contextlib
import sys
from typing import Any, NamedTuple

import numpy as np

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.lazy import densified, implements
from hankel_tl.core.tensor import HankelTensor, assemble
from hankel_tl.core.unfolding import Unfolding, as_unfolding, unfolded
from hankel_tl.dispatch.deferred_svd import deferred_svd
from hankel_tl.errors import HankelValueError, SingularMatrixError
from hankel_tl.matrix import solving
from hankel_tl.matrix.compact import LOSSLESS_CONDITION, lifted, merged_matrix


class QR(NamedTuple):
    Q: Any
    R: Any


def _operands(matrix: Any, b: Any) -> tuple[Array, Array] | None:
    """The matrix's generator, and the right-hand sides as rows, if no row or column repeats."""
    unfolding = as_unfolding(matrix)
    if unfolding is None or unfolding.merged_shape != matrix.shape or arrays.is_boolean(b):
        return None
    generator = unfolding.tensor.generator
    is_dense_possible = limits.fits(matrix._dense_bytes)
    try:
        b = checks.as_array(densified(b), "The right-hand side")
        if b.ndim not in (1, 2) or len(b) != matrix.shape[0]:
            raise HankelValueError(
                f"A matrix of shape {matrix.shape} takes a right-hand side of shape "
                f"({matrix.shape[0]},) or ({matrix.shape[0]}, count), not {tuple(b.shape)}."
            )
        checks.check_finite(b, "The right-hand side")
        checks.check_finite(generator, "The generator")
    except (ValueError, TypeError):
        if is_dense_possible:  # the dense routine has its own rules
            return None
        raise
    h, rows = arrays.promote([generator, b[None] if b.ndim == 1 else b.mT])
    if is_dense_possible and not all(
        arrays.is_readable(x) and not arrays.is_transformed(x) for x in (h, rows)
    ):
        return None
    return h, rows


def _is_plain(matrix: Any) -> bool:
    return isinstance(matrix, HankelTensor) and matrix.axes == (0, 0)


def _prefers_dense(matrix: HankelTensor, sides: int) -> bool:
    return limits.fits(matrix._dense_bytes) and solving.prefers_dense(matrix.shape, sides)


@implements("solve")
@arrays.uncompiled
def solve(matrix: Any, b: Any) -> Any:
    if _is_a_stack(matrix):
        return _each_solved(matrix, b)
    if isinstance(matrix, HankelTensor | Unfolding) and not _is_plain(matrix):
        cure = "Pass the lazy matrix to SciPy's gmres, or to minres if it is real and symmetric"
        limits.check_size(matrix._dense_bytes, f"A block system of shape {matrix.shape}", cure)
    if not _is_plain(matrix) or (operands := _operands(matrix, b)) is None:
        return NotImplemented
    h, rows = operands
    if matrix.shape[0] != matrix.shape[1]:
        if limits.fits(matrix._dense_bytes):
            return NotImplemented
        raise HankelValueError(f"solve needs a square matrix, not {matrix.shape}. Use lstsq.")
    if not _prefers_dense(matrix, len(rows)):
        return _laid_out_like(b, _solved(h, rows))
    # The dense routine gives the result, in its own precision and with all its derivatives.
    eps = arrays.eps(h) if arrays.is_torch(h) else float(np.finfo(float).eps)
    with contextlib.suppress(solving.ExactlySingular):  # which each library refuses in its own way
        x = solving.by_lapack(arrays.on_host(h), arrays.on_host(rows), eps)
        checks.check_no_overflow(arrays.like(x, h), "The solution")
    return NotImplemented


def _is_a_stack(matrix: Any) -> bool:
    """Whether its last two modes make plain Hankel matrices."""
    return isinstance(matrix, HankelTensor) and matrix.ndim > 2 and len(set(matrix.axes[-2:])) == 1


def _each_solved(stack: HankelTensor, b: Any) -> Any:
    """One system at a time, under the rules by which NumPy and torch broadcast `b`."""
    if limits.fits(stack._dense_bytes):
        return NotImplemented
    b = checks.as_array(densified(b), "The right-hand side")
    b = arrays.in_library_of(b, stack.generator)
    are_vectors = b.ndim == 1 or (arrays.is_torch(b) and tuple(b.shape) == stack.shape[:-1])
    core = tuple(b.shape[-1 if are_vectors else -2 :])
    try:
        batch = np.broadcast_shapes(stack.shape[:-2], b.shape[: b.ndim - len(core)])
    except ValueError:
        batch = None
    if batch is None or core[:1] != stack.shape[-1:]:
        raise HankelValueError(
            f"A stack of shape {stack.shape} takes a right-hand side of shape ({stack.shape[-1]},) "
            f"or {(*stack.shape[:-1], 1)}, with any number of columns, not {tuple(b.shape)}."
        )
    xp, leading = arrays.namespace(b), stack.ndim - 2
    library = sys.modules["torch"] if arrays.is_torch(b) else np
    b, solutions = xp.broadcast_to(b, (*batch, *core)), []
    for at in np.ndindex(batch):
        place = tuple(i % n for i, n in zip(at[-leading:], stack.shape))
        try:
            solutions.append(library.linalg.solve(stack[place], b[at]))
        except (np.linalg.LinAlgError, library.linalg.LinAlgError) as error:
            name = f"Matrix {place[0] if leading == 1 else place} of the stack"
            raise SingularMatrixError(f"{name} cannot be solved. {error}") from None
    return xp.stack(solutions).reshape(*batch, *core)


def _laid_out_like(b: Any, rows: Array) -> Array:
    """Solutions as the dense routine returns them: in NumPy, in C order and of the class of `b`."""
    x = rows[0] if np.ndim(b) == 1 else rows.mT
    return _in_class_of(b, x if arrays.is_torch(x) else np.ascontiguousarray(x))


def _in_class_of(b: Any, x: Array) -> Array:
    return b.__array_wrap__(x) if isinstance(b, np.ndarray) and not arrays.is_torch(x) else x


def _solved(h: Array, rows: Array) -> Array:
    if arrays.is_torch(h):
        from hankel_tl.matrix.solve_autograd import Solve

        x = Solve.apply(h, rows)
    else:
        x = arrays.like(solving.solve(arrays.on_host(h), arrays.on_host(rows)), rows)
    return checks.check_no_overflow(x, "The solution")


@implements("lstsq")
@arrays.uncompiled
def lstsq(matrix: Any, b: Any, rcond: float | None = None) -> Any:
    if (operands := _operands(matrix, b)) is None or _prefers_dense(matrix, len(operands[1])):
        return NotImplemented
    (h, rows), shape, could_be_dense = operands, matrix.shape, limits.fits(matrix._dense_bytes)
    if could_be_dense and (arrays.needs_gradient(h) or arrays.needs_gradient(rows)):
        return NotImplemented
    if rcond is None or rcond < 0:
        rcond = arrays.eps(h) * max(shape) if not arrays.is_single(h) else 0.0
    if not solving.gram_fits(shape, h.dtype.itemsize):
        if could_be_dense or shape[0] != shape[1] or not _is_plain(matrix):
            return NotImplemented
        solving.check_full_rank(arrays.on_host(h), rcond)
        x = _solved(h, rows)
        return _laid_out_like(b, x), x.real[:0, 0], shape[0], deferred_svd(Unfolding(matrix, 1)).S
    most = LOSSLESS_CONDITION if could_be_dense else solving.MAX_GRAM_CONDITION
    tensor, split = (matrix.tensor, matrix.split) if isinstance(matrix, Unfolding) else (matrix, 1)
    try:
        found = solving.least_squares(
            arrays.on_host(h),
            tensor._layout,
            split,
            arrays.on_host(rows),
            0 if could_be_dense else rcond,
            most,
        )
    except SingularMatrixError:
        if could_be_dense:
            return NotImplemented
        raise
    if could_be_dense and rcond * found.singular_values[0] >= found.singular_values[-1]:
        return NotImplemented
    for operand in operands:
        checks.warn_if_gradient_is_lost(operand, "lstsq, past the dense limit,")
    has_residuals = shape[0] > shape[1] == found.rank  # as in NumPy, they are otherwise empty
    residuals = found.squares if has_residuals else found.squares[:0]
    x, squares, values = (
        arrays.like(part, h) for part in (found.solutions, residuals, found.singular_values)
    )
    x = _laid_out_like(b, checks.check_no_overflow(x, "The solution"))
    return x, _in_class_of(b, squares), np.int32(found.rank), values


@implements("torch_lstsq")
def torch_lstsq(matrix: Any, b: Any, rcond: float | None = None, *, driver: str = "gelsy") -> Any:
    """Torch's drivers each leave some of the results empty."""
    if (found := lstsq(matrix, b, rcond)) is NotImplemented:
        return found
    torch, (x, squares, rank, values) = sys.modules["torch"], found
    x = arrays.to_torch(x)
    squares, rank = (arrays.in_library_of(part, x) for part in (squares, np.int64(rank)))
    none = squares[:0]
    values = arrays.in_library_of(values, x) if isinstance(values, np.ndarray) else values
    parts = {"gels": (squares, rank[None][:0], none), "gelsy": (none, rank, none)}
    return torch.return_types.linalg_lstsq((x, *parts.get(driver, (squares, rank, values))))


@implements("qr")
def qr(matrix: Any, mode: str = "reduced") -> Any:
    """Factorise a tall unfolding past the dense limit. Q repeats its rows as the matrix does."""
    if not isinstance(matrix, Unfolding) or mode != "reduced" or limits.fits(matrix._dense_bytes):
        return NotImplemented
    tensor, (rows, columns) = matrix.tensor, matrix.merged_shape
    if len(matrix.columns) > 1 or rows < columns:
        return NotImplemented
    merged = merged_matrix(tensor.generator, tensor._layout, matrix.rows)
    basis, triangle = arrays.namespace(merged).linalg.qr(merged)
    return QR(
        unfolded(assemble(*lifted(basis.mT, tensor._layout, matrix.rows, basis)), 1).T, triangle
    )
