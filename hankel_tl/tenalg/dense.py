"""Products of factors, by which TensorLy's decompositions rebuild their models.

Inside a decomposition of one of our tensors, and nowhere else, a large model stays factorised.
Where that decomposition cannot use one, a model over the dense limit is refused. All other calls go
to the core backend with their arguments untouched. Only lists and tuples are looked into, which is
what TensorLy passes, because looking into an iterator would use it up.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from tensorly.tenalg import core_tenalg

from hankel_tl import limits
from hankel_tl.adapter.calls import running_decomposition
from hankel_tl.backends import arrays
from hankel_tl.core.factorised import Factorised
from hankel_tl.core.sums import HankelSum
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.dispatch.sum_views import KhatriRao

_SMALL = 2**17
"""Up to this many entries, a dense model costs no more than the Python of a lazy one."""
_LAZY_COST = 4
"""An entry of a lazy product costs about as much as so many of a dense one."""
_MASKED_COST = 3
"""With a mask, a lazy sweep has so many times as many terms to multiply and to compare."""


def _stays_factorised(sizes: list[int], columns: int, can_be_lazy: bool = True) -> bool:
    """Whether a model of these sizes is kept as factors, for products with `columns`.

    Inside a decomposition, one that is not kept so is refused if it is over the dense limit.
    """
    entries = math.prod(sizes)
    if entries <= _SMALL and limits.fits(16 * entries):
        return False
    if (call := running_decomposition()) is None:
        return False
    n_bytes = entries * call.tensor.dtype.itemsize
    can_be_lazy = can_be_lazy and call.takes_a_lazy_model
    if not limits.fits(n_bytes):
        if can_be_lazy:
            return True
        raise limits.refusal(n_bytes, call.subject, call.cure())
    if not can_be_lazy or call.row.returns_its_model:
        return False
    generator = getattr(call.tensor, "generator", None)
    length = sum(sizes) if generator is None else math.prod(generator.shape)
    if call.is_masked:
        return _MASKED_COST * (_SMALL + _LAZY_COST * length * columns**2) < entries
    return _LAZY_COST * length * columns < entries


def _shapes(operands: Any) -> list[tuple[int, ...]]:
    listed = operands if isinstance(operands, list | tuple) else ()
    return [tuple(getattr(operand, "shape", ())) for operand in listed]


def _cp(factors: list[Any], weights: Any = None) -> Factorised:
    """A CP tensor of copies of the factors, which TensorLy goes on to change."""
    factors = arrays.promote(factors)
    ones = arrays.namespace(factors[0]).ones_like(factors[0][0])
    model = Factorised(ones, factors).copy()
    if weights is None:
        return model
    return model.with_core(math.prod(arrays.promote([ones, weights.reshape(-1)])))


def _are_arrays(operands: Any, ndim: int) -> bool:
    """Whether all are plain arrays with so many axes."""
    return all(_is_an_array(operand) and operand.ndim == ndim for operand in operands)


def _is_an_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or arrays.is_torch(value)


def khatri_rao(
    matrices: Any, weights: Any = None, skip_matrix: Any = None, mask: Any = None
) -> Any:
    shapes = [shape for shape in _shapes(matrices) if shape]
    if shapes:
        kept = [matrix for place, matrix in enumerate(matrices) if place != skip_matrix]
        can_be_lazy = _is_a_cp_tensor(kept, weights, mask)
        if _stays_factorised([shape[0] for shape in shapes], shapes[0][-1], can_be_lazy):
            return KhatriRao(_cp(kept, weights), mask)
    return core_tenalg.khatri_rao(matrices, weights, skip_matrix, mask)


def _is_a_cp_tensor(matrices: list[Any], weights: Any, mask: Any) -> bool:
    """Whether these arguments of `khatri_rao` spell a CP tensor, perhaps under a Hankel mask."""
    if not _are_arrays(matrices, 2) or len({matrix.shape[1] for matrix in matrices}) != 1:
        return False
    if len(matrices) == 1:  # which the core backend returns as it is, whatever else it is given
        return weights is None and mask is None
    counts = (1, matrices[0].shape[1])
    if weights is not None and not (_is_an_array(weights) and math.prod(weights.shape) in counts):
        return False
    shape = tuple(map(len, matrices))
    return mask is None or (isinstance(mask, HankelTensor) and mask.shape == shape)


def outer(tensors: Any) -> Any:
    shapes = _shapes(tensors)
    can_be_lazy = bool(shapes) and _are_arrays(tensors, 1)
    if _stays_factorised([size for shape in shapes for size in shape], 1, can_be_lazy):
        return HankelSum.of_model(_cp([vector[:, None] for vector in tensors]))
    return core_tenalg.outer(tensors)


def multi_mode_dot(tensor: Any, operands: Any, modes: Any, skip: Any, transpose: Any) -> Any:
    if not transpose and (factors := _factors_by_mode(tensor, operands, modes, skip)):
        ranks = tuple(tensor.shape)
        sizes = [len(factors[mode]) if mode in factors else r for mode, r in enumerate(ranks)]
        if len(sizes) > 1 and _stays_factorised(sizes, math.prod(ranks) // max(max(ranks), 1)):
            return HankelSum.of_model(_tucker(tensor, factors).copy())
    return core_tenalg.multi_mode_dot(tensor, operands, modes, skip, transpose)


def _factors_by_mode(core: Any, operands: Any, modes: Any, skip: Any) -> dict[int, Any]:
    """The operands, if each is a matrix that fits a mode of the core, and has it to itself."""
    shapes, ranks = _shapes(operands), dict(enumerate(getattr(core, "shape", ())))
    if not (modes is None or isinstance(modes, list | tuple | range)):
        return {}
    places = range(len(shapes))
    pairs = sorted(zip(places if modes is None else map(int, modes), places))
    used = {mode: at for position, (mode, at) in enumerate(pairs) if position != skip}
    if len({mode for mode, _ in pairs}) < len(pairs):  # a mode is named twice
        return {}
    factors = {mode: operands[at] for mode, at in used.items()}
    fit = all(shapes[at][1:] == (ranks.get(mode),) for mode, at in used.items())
    return factors if fit and _are_arrays(factors.values(), 2) else {}


def _tucker(core: Any, factors: dict[int, Any]) -> Factorised:
    """A mode with no factor gets the identity."""
    every = [
        factors[mode] if mode in factors else arrays.like(np.eye(size), core)
        for mode, size in enumerate(core.shape)
    ]
    core, *every = arrays.promote([core, *every])
    return Factorised(core, every)
