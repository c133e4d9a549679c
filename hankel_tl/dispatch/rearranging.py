"""Diagonals, traces, flips and stacks, all of which pick or reorder the generator's entries."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.core.expansion import expand
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import LazyArray, implements
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.dispatch.first_release import gave_an_array, past_the_limit
from hankel_tl.dispatch.operations import moveaxis
from hankel_tl.errors import HankelValueError, as_integer


def _diagonal_indices(
    tensor: HankelTensor, offset: int, axis1: int, axis2: int
) -> tuple[HankelTensor, np.ndarray, np.ndarray]:
    """The tensor with the two modes last, and the rows and columns of their diagonal."""
    moved, offset = moveaxis(tensor, (axis1, axis2), (-2, -1)), as_integer(offset, "offset", None)
    rows = np.arange(max(-offset, 0), min(moved.shape[-2], moved.shape[-1] - offset))
    return moved, rows, rows + offset


@implements("diagonal")
@gave_an_array
def diagonal(array: LazyArray, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    if not isinstance(array, HankelTensor):
        return NotImplemented
    moved, rows, columns = _diagonal_indices(array, offset, axis1, axis2)
    return moved[..., rows, columns]


@implements("trace")
@gave_an_array
def trace(array: LazyArray, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    if not isinstance(array, HankelTensor):
        return NotImplemented
    moved, rows, columns = _diagonal_indices(array, offset, axis1, axis2)
    if moved.axes[-1] != moved.axes[-2] or not len(rows):
        with arrays.quietly(array.generator):
            total = moved[..., rows, columns].sum(-1)
        return (
            total if isinstance(total, LazyArray) else checks.check_no_overflow(total, "The trace")
        )
    # As one mode indexed by row + column, the diagonal is every second entry.
    comb = np.zeros(sum(moved.shape[-2:]) - 1)
    comb[rows + columns] = 1
    merged = moved._viewed(Layout((*moved.shape[:-2], len(comb)), moved.axes[:-1]))
    return merged.mode_dot(arrays.like(comb, array.generator), -1)


@implements("linalg_diagonal")
def _last_diagonal(array: LazyArray, *, offset: int = 0, axis1: int = -2, axis2: int = -1) -> Any:
    return diagonal(array, offset, axis1, axis2)


@implements("linalg_trace")
def _last_trace(array: LazyArray, *, offset: int = 0) -> Any:
    return trace(array, offset, -2, -1)


@implements("diag")
def _matrix_diagonal(array: LazyArray, k: int = 0) -> Any:
    return diagonal(array, k) if np.ndim(array) == 2 else NotImplemented


@implements("torch_trace")
def _matrix_trace(array: LazyArray) -> Any:
    return trace(array) if array.ndim == 2 else NotImplemented


@implements("flip")
@past_the_limit
def flip(array: LazyArray, axes: Any = None, *, axis: Any = None) -> Any:
    """The result stays Hankel along each generator axis of which all modes or none are flipped."""
    if not isinstance(array, HankelTensor):
        return NotImplemented
    named = axis if axes is None else axes
    modes = range(array.ndim) if named is None else array._layout.modes(named)
    return array[tuple(slice(None, None, -1 if m in modes else 1) for m in range(array.ndim))]


@implements("stack")
@past_the_limit
def _stack(tensors: Any, axis: int = 0) -> Any:
    is_listed = isinstance(tensors, list | tuple)
    if not is_listed or not all(isinstance(tensor, HankelTensor) for tensor in tensors):
        return NotImplemented
    return moveaxis(stacked(tensors), 0, axis)


def stacked(tensors: Any) -> HankelTensor:
    """Hankel tensors of one shape along a new first mode, which has a generator axis of its own."""
    if len(shapes := list(dict.fromkeys(tensor.shape for tensor in tensors))) > 1:
        raise HankelValueError(
            f"Only tensors of one shape can be stacked, not {shapes[0]} and {shapes[1]}. "
            "Cut or pad the records to one length first."
        )
    layout = tensors[0]._layout
    for axes in {tensor.axes for tensor in tensors} - {layout.axes}:
        layout = layout.refined(axes)
    generators = arrays.promote([expand(x.generator, x._layout, layout) for x in tensors])
    return HankelTensor._of(
        arrays.namespace(generators[0]).stack(generators),
        Layout((len(tensors), *layout.shape), (0, *(axis + 1 for axis in layout.axes))),
    )
