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
from hankel_tl.dispatch.sum_views import KhatriRao

_SMALL = 2**17
"""Up to this many entries, a dense model costs no more than the Python of a lazy one."""
_LAZY_COST = 4
"""An entry of a lazy product costs about as much as so many of a dense one."""
_MASKED_COST = 3
"""With a mask, a lazy sweep has so many times as many terms to multiply and to compare."""


def _stays_factorised(sizes: list[int], columns: int) -> bool:
    """Whether a model of these sizes is kept as factors, for products with `columns`."""
    entries = math.prod(sizes)
    if entries <= _SMALL and limits.fits(16 * entries):
        return False
    if (call := running_decomposition()) is None:
        return False
    n_bytes = entries * call.tensor.dtype.itemsize
    if not limits.fits(n_bytes):
        if call.takes_a_lazy_model:
            return True
        raise limits.refusal(n_bytes, call.subject, call.cure())
    if not call.takes_a_lazy_model or call.row.returns_its_model:
        return False
    generator = getattr(call.tensor, "generator", None)
    length = sum(sizes) if generator is None else math.prod(generator.shape)
    if call.is_masked:
        return _MASKED_COST * (_SMALL + _LAZY_COST * length * columns**2) < entries
    return _LAZY_COST * length * columns < entries


def _shapes(operands: Any) -> list[tuple[int, ...]]:
    listed = operands if isinstance(operands, list | tuple) else ()
    return [tuple(getattr(operand, "shape", ())) for operand in listed]


def _cp(factors: list[Any]) -> Factorised:
    factors = arrays.promote(factors)
    return Factorised(arrays.namespace(factors[0]).ones_like(factors[0][0]), factors)


def khatri_rao(
    matrices: Any, weights: Any = None, skip_matrix: Any = None, mask: Any = None
) -> Any:
    shapes = [shape for shape in _shapes(matrices) if shape]
    if shapes and _stays_factorised([shape[0] for shape in shapes], shapes[0][-1]):
        kept = [matrix for place, matrix in enumerate(matrices) if place != skip_matrix]
        return KhatriRao(_cp(kept).copy(), mask)
    return core_tenalg.khatri_rao(matrices, weights, skip_matrix, mask)


def outer(tensors: Any) -> Any:
    if _stays_factorised([size for shape in _shapes(tensors) for size in shape], 1):
        return HankelSum.of_model(_cp([vector[:, None] for vector in tensors]).copy())
    return core_tenalg.outer(tensors)


def multi_mode_dot(tensor: Any, operands: Any, modes: Any, skip: Any, transpose: Any) -> Any:
    if not transpose and (factors := _factors_by_mode(tensor, operands, modes, skip)):
        ranks = tuple(tensor.shape)
        sizes = [len(factors[mode]) if mode in factors else r for mode, r in enumerate(ranks)]
        if len(sizes) > 1 and _stays_factorised(sizes, math.prod(ranks) // max(max(ranks), 1)):
            return HankelSum.of_model(_tucker(tensor, factors).copy())
    return core_tenalg.multi_mode_dot(tensor, operands, modes, skip, transpose)


def _factors_by_mode(core: Any, operands: Any, modes: Any, skip: Any) -> dict[int, Any]:
    """The operands, if they are matrices that fit the core."""
    shapes, ranks = _shapes(operands), dict(enumerate(getattr(core, "shape", ())))
    if not (modes is None or isinstance(modes, list | tuple | range)):
        return {}
    places = range(len(shapes))
    pairs = sorted(zip(places if modes is None else map(int, modes), places))
    used = {mode: at for position, (mode, at) in enumerate(pairs) if position != skip}
    fit = all(shapes[at][1:] == (ranks.get(mode),) for mode, at in used.items())
    return {mode: operands[at] for mode, at in used.items()} if fit else {}


def _tucker(core: Any, factors: dict[int, Any]) -> Factorised:
    """A mode with no factor gets the identity."""
    every = [
        factors[mode] if mode in factors else arrays.like(np.eye(size), core)
        for mode, size in enumerate(core.shape)
    ]
    core, *every = arrays.promote([core, *every])
    return Factorised(core, every)
