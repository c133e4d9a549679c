"""The SVDs of NumPy and torch, and the norms and ranks that come from them.

The released types are kept. Within the dense limit `svdvals` gives a true array, and so does an
`svd` that is tiny or needs a gradient. The exception is where that would cost torch a large
dense SVD. Every other `svd` is deferred.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.lazy import LazyArray, densified, implements
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.core.unfolding import Unfolding, as_unfolding
from hankel_tl.dispatch.deferred_svd import SVD, deferred_svd
from hankel_tl.dispatch.first_release import all_fit, gave_an_array, past_the_limit
from hankel_tl.dispatch.operations import entrywise_norm
from hankel_tl.errors import is_sequence, warn
from hankel_tl.linalg.lanczos import largest_value
from hankel_tl.matrix.compact import CompactMatrix, merged_matrix
from hankel_tl.matrix.svd import truncated_svd

_TINY = 2**12
"""Up to this many entries an SVD is dense, and picks the null vectors that LAPACK picks."""

_SMALL = 2**22
"""Past this many entries, a dense SVD in torch takes seconds."""

_LANCZOS_FROM = 50
"""With a shorter side than this, the dense SVD takes less than Lanczos's first basis."""
_FEW_RESTARTS = 10
"""A 2-norm that needs more of them is left to the dense SVD, having cost a small part of it."""

_OBLONG = 4
"""From this ratio of its sides on, reducing a matrix to its short side saves most of an SVD."""


@implements("svd")
def svd(array: LazyArray, full_matrices: bool = True, compute_uv: bool | None = None) -> Any:
    if compute_uv is not None:  # with this argument, it was released as dense
        if all_fit([array]):
            return NotImplemented
        return svd(array, full_matrices) if compute_uv else svdvals(array)
    _point_to_truncated_svd(array)
    matrix = as_unfolding(array)
    if matrix is None or (full_matrices and array.shape[0] != array.shape[1]):
        return NotImplemented
    if not limits.fits(array._dense_bytes):
        return deferred_svd(matrix)
    template, entries = array._template, math.prod(array.shape)
    # Only the dense SVD has forward derivatives and works under `vmap`.
    if entries <= _TINY or arrays.is_transformed(template):
        return NotImplemented
    if arrays.is_constant(template):
        return deferred_svd(matrix)
    if entries <= _SMALL:
        return NotImplemented
    factors = deferred_svd(matrix)
    return SVD(*map(densified, factors)) if math.prod(matrix.merged_shape) <= _SMALL else factors


@implements("svdvals")
def svdvals(array: LazyArray) -> Any:
    _point_to_truncated_svd(array)
    if (matrix := as_unfolding(array)) is None:
        return NotImplemented
    if not limits.fits(array._dense_bytes):
        return deferred_svd(matrix).S
    template = array._template
    large = arrays.is_torch(template) and math.prod(matrix.merged_shape) > _SMALL
    if large and not arrays.is_transformed(template):
        return deferred_svd(matrix).S
    return _every_value(matrix)


@implements("norm")
def norm(array: LazyArray, ord: Any = None, axis: Any = None) -> Any:
    if axis is None and ord in (None, "fro"):
        return entrywise_norm(array)
    is_whole = axis is None or (is_sequence(axis) and tuple(axis) in ((0, 1), (-2, -1)))
    if array.ndim != 2 or not is_whole or (axis is not None and all_fit([array])):
        return NotImplemented
    return matrix_norm(array, "fro" if ord is None else ord)


@implements("matrix_norm")
@gave_an_array
def matrix_norm(array: LazyArray, ord: Any = "fro") -> Any:
    if not isinstance(array, HankelTensor | Unfolding) or array.ndim < 2:
        return NotImplemented
    matrix, fits = as_unfolding(array), all_fit([array])
    if ord == 2 and not fits and (matrix is None or arrays.is_transformed(array._template)):
        return truncated_svd(array, 1)[1][..., 0]
    if matrix is None:
        return NotImplemented
    if ord == "fro":
        return entrywise_norm(array)
    if ord in (1, math.inf):
        return abs(array).sum(0 if ord == 1 else 1).max()
    if fits:
        return _quick_two_norm(matrix) if ord == 2 else NotImplemented
    values = deferred_svd(matrix).S
    if ord in (2, -2):
        return values[0 if ord == 2 else -1]
    return values[:].sum() if ord == "nuc" else NotImplemented


def _quick_two_norm(matrix: Unfolding) -> Any:
    """Within the limit, decline unless a few Lanczos steps find it.

    Only the dense SVD separates any values, stays on a device, and has every kind of derivative.
    """
    generator = matrix.tensor.generator
    if not arrays.is_constant(generator) or min(matrix.merged_shape) < _LANCZOS_FROM:
        return NotImplemented
    compact = CompactMatrix(generator, matrix.tensor._layout, matrix.rows)
    value = largest_value(compact.operator, _FEW_RESTARTS) if generator.any() else 0.0
    if value is None:
        return NotImplemented
    found = arrays.like(np.array(value * compact.scale), generator)
    return checks.check_no_overflow(found, "The norm")[()]


@implements("cond")
@past_the_limit
def cond(array: LazyArray) -> Any:
    if (matrix := as_unfolding(array)) is None:
        return NotImplemented
    values = deferred_svd(matrix).S[:]
    with arrays.quietly(values):
        return values[0] / values[-1]


@implements("matrix_rank")
@gave_an_array
def matrix_rank(array: LazyArray, tol: Any = None, *, atol: Any = None, rtol: Any = None) -> Any:
    """Count the singular values above a threshold, whose default is NumPy's and torch's."""
    matrix, atol = as_unfolding(array), tol if atol is None else atol
    if tol is not None and rtol is not None:  # which both libraries refuse
        return NotImplemented
    if matrix is None or arrays.is_transformed(array._template) or np.ndim(atol) or np.ndim(rtol):
        return NotImplemented
    short, long = sorted(matrix.merged_shape)
    if limits.fits(array._dense_bytes) and long < _OBLONG * short:
        return NotImplemented
    tensor = matrix.tensor
    if rtol is None:
        is_absolute = tol is not None or (atol is not None and atol > 0)
        rtol = 0 if is_absolute else max(matrix.shape) * arrays.eps(tensor.generator)
    values = CompactMatrix(tensor.generator, tensor._layout, matrix.rows).every_value()
    rank = np.array((values > max(float(atol or 0), float(rtol) * values[0])).sum())
    return arrays.in_library_of(rank, tensor.generator)[()]


def _point_to_truncated_svd(array: LazyArray) -> None:
    """A batch was released as true arrays, so its SVD cannot wait for a slice."""
    mapped = arrays.mapped_count(array._template)
    if array.ndim < 2 or (array.ndim == 2 and mapped == 1):
        return
    cure = "For the leading terms of a batch, call hankel_tl.truncated_svd(H, rank)"
    limits.check_size(mapped * array._dense_bytes, f"The SVD of the shape {array.shape}", cure)
    if math.prod(array.shape[-2:]) > _SMALL:
        warn(f"This takes a whole dense SVD of each matrix, which is slow. {cure}.", UserWarning)


def _every_value(matrix: Unfolding) -> Array:
    """Merging equal rows and columns loses only singular values that are zero."""
    tensor = matrix.tensor
    merged = merged_matrix(tensor.generator, tensor._layout, matrix.rows)
    values = arrays.namespace(merged).linalg.svdvals(merged)
    return arrays.pad(values, 0, min(matrix.shape) - len(values))
