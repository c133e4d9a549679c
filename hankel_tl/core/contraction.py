"""Contracting a Hankel tensor with another tensor, dense or Hankel, over several modes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.backends.checks import as_array
from hankel_tl.convolution.multilevel import GridCorrelator
from hankel_tl.core.expansion import collapse, expand
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import densified
from hankel_tl.core.tensor import HankelTensor, assemble, from_terms
from hankel_tl.limits import STRUCTURED_CURE, check_size

Pairs = Sequence[tuple[int, int]]


def structure_of(tensor: Any) -> tuple[Array, Layout]:
    """A generator and a layout. A dense tensor is its own generator."""
    if isinstance(tensor := from_terms(tensor), HankelTensor):
        return tensor.generator, tensor._layout
    dense = as_array(densified(tensor), "The dense tensor")
    return dense, Layout(tuple(dense.shape), tuple(range(dense.ndim)))


def tensordot(
    first: Any, second: Any, contracted: Pairs, batched: Pairs = (), entrywise: bool = True
) -> Any:
    """Sum over pairs of modes. The first tensor's other modes lead, then the second's free ones."""
    # The second operand is expanded where the sum cuts through a generator axis.
    swap = not isinstance(first, HankelTensor) or (
        _cuts_an_axis(second, [pair[1] for pair in contracted])
        and not _cuts_an_axis(first, [pair[0] for pair in contracted])
    )
    if swap:
        first, second = second, first
        contracted, batched = ([pair[::-1] for pair in pairs] for pairs in (contracted, batched))
    (signal, layout), (kernel, other) = structure_of(first), structure_of(second)
    signal, kernel = arrays.promote([signal, kernel])
    summed, shared = dict(contracted), dict(batched)
    free = [m for m in range(len(layout.shape)) if m not in summed and m not in shared]
    other_free = [
        m for m in range(len(other.shape)) if m not in [*summed.values(), *shared.values()]
    ]

    # Both arrays get the batched modes as leading axes, then the second tensor's free axes.
    grid = layout.select([*summed, *free])
    batch_axes = dict(zip(shared, range(len(shared))))
    grid_axes = dict(zip([*summed, *free], (len(shared) + axis for axis in grid.axes)))
    signal = expand(signal, layout, _with_axes(layout, batch_axes | grid_axes))

    outer = other.select(other_free)
    inner = layout.select(list(summed))
    pieces = inner.refined(other.axes[mode] for mode in summed.values())
    leading = len(shared) + len(outer.groups)
    kernel_axes = dict(zip(shared.values(), range(len(shared))))
    kernel_axes.update(zip(other_free, (len(shared) + axis for axis in outer.axes)))
    kernel_axes.update(zip(summed.values(), (leading + axis for axis in pieces.axes)))
    kernel = expand(kernel, other, _with_axes(other, kernel_axes))
    if not pieces.is_dense:
        kernel = kernel * arrays.like(pieces.multiplicities(), kernel)
    reach = grid.spans(range(len(summed)))
    kernel = collapse(kernel, pieces, inner).reshape(*kernel.shape[:leading], *reach)

    kept = layout.select(free)
    stored = (*kernel.shape[:leading], *kept.generator_shape)
    if math.prod(stored) > 16 * (math.prod(signal.shape) + math.prod(kernel.shape)):
        check_size(math.prod(stored) * signal.dtype.itemsize, "This contraction", STRUCTURED_CURE)
    signal = signal[(*[slice(None)] * len(shared), *[None] * len(outer.groups))]
    if not reach:
        signal, kernel, reach = signal[..., None], kernel[..., None], (1,)
    values = GridCorrelator(signal, reach)(kernel, entrywise).reshape(stored)

    own = batch_axes | dict(zip(free, (leading + axis for axis in kept.axes)))
    theirs = {mode: kernel_axes[mode] for mode in [*shared.values(), *other_free]}
    if swap:
        modes = [(other, theirs, sorted(theirs)), (layout, own, free)]
    else:
        modes = [(layout, own, sorted(own)), (other, theirs, other_free)]
    shape = tuple(source.shape[mode] for source, _, chosen in modes for mode in chosen)
    axes = tuple(axis_of[mode] for _, axis_of, chosen in modes for mode in chosen)
    return assemble(values, Layout(shape, axes))


def _cuts_an_axis(tensor: Any, modes: list[int]) -> bool:
    groups = tensor._layout.groups if isinstance(tensor, HankelTensor) else ()
    return any(0 < len(set(group) & set(modes)) < len(group) for group in groups)


def _with_axes(layout: Layout, axes: dict[int, int]) -> Layout:
    return Layout(layout.shape, tuple(axes[mode] for mode in range(len(layout.shape))))
