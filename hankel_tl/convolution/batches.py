"""Working through a broadcast batch in blocks of bounded size."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from hankel_tl.backends.arrays import Array, namespace

BLOCK_ENTRIES = 2**21


def batch_shape(operands: Sequence[Array]) -> tuple[int, ...]:
    shapes = {tuple(operand.shape[:-1]) for operand in operands} - {()}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else next(iter(shapes), ())


def in_blocks(
    function: Callable[..., tuple[Array, Array]], operands: list[Array]
) -> tuple[Array, Array]:
    """Call `function` on slices of the broadcast batch, so that temporaries stay small."""
    batch = batch_shape(operands)
    entries = math.prod(batch) * operands[0].shape[-1]
    if entries <= BLOCK_ENTRIES or max(batch, default=1) == 1:
        return function(*operands)
    axis = next(axis for axis, size in enumerate(batch) if size > 1)
    step = max(BLOCK_ENTRIES * batch[axis] // entries, 1)
    operands = [x[(None,) * (len(batch) + 1 - x.ndim)] for x in operands]
    results, norms = [], []
    xp = namespace(operands[0])
    for first in range(0, batch[axis], step):
        window = (*[slice(None)] * axis, slice(first, first + step))
        result, norm = in_blocks(
            function, [x[window] if x.shape[axis] > 1 else x for x in operands]
        )
        results.append(result)
        if norm is not None:
            norms.append(xp.broadcast_to(norm, result.shape[:-1]))
    return xp.concat(results, axis=axis), xp.concat(norms, axis=axis) if norms else None
