"""Contracting modes of a Hankel tensor with vectors."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping

import numpy as np

from hankel_tl.backends import arrays, registry
from hankel_tl.backends.arrays import Array
from hankel_tl.backends.transform import SPLIT_TORCH_FROM
from hankel_tl.convolution.batches import batch_shape
from hankel_tl.convolution.correlator import Correlator
from hankel_tl.core.cache import Cache
from hankel_tl.core.layout import Layout, span
from hankel_tl.limits import check_size


def correlator(cache: Cache, axis: int, template: Array) -> Correlator:
    """The correlator along one axis of the generator, in the library and dtype of `template`."""

    if type(template) is np.ndarray and (known := cache.peek((axis, template.dtype))):
        return known

    def build(generator: Array) -> Correlator:
        signal = arrays.astype(arrays.in_library_of(generator, template), template.dtype)
        return Correlator(arrays.moveaxis(signal, axis, -1) if axis + 1 < signal.ndim else signal)

    if arrays.is_torch(template) and not arrays.is_constant(template.detach()):
        return build(cache.generator)  # inside torch.func or torch.compile, or off the CPU
    return cache.get((axis, template.dtype), build)


def with_copies(cache: Cache, x: Array, count: int, method: str) -> Array:
    """Correlate a generator of one axis with `count` copies of `x`."""
    if type(x) is np.ndarray or not _is_quicker_in_numpy(cache.generator, x):
        return correlator(cache, 0, x)([(x, count)], method)
    host = cache.get("host", lambda generator: Correlator(arrays.to_numpy(generator)))
    return sys.modules["torch"].from_numpy(host([(x.numpy(force=True), count)], method))


def _is_quicker_in_numpy(generator: Array, x: Array) -> bool:
    """Torch's cost for each call outweighs a short transform. Sharing its memory costs nothing."""
    return (
        x.ndim == 1
        and arrays.is_constant(x)
        and x.dtype is generator.dtype
        and generator.shape[0] < SPLIT_TORCH_FROM
        and arrays.is_constant(generator)
        and not registry.chosen().serves(x)
    )


def contract(
    cache: Cache,
    layout: Layout,
    vectors: Mapping[int, Array],
    method: str = "auto",
    entrywise: bool = True,
) -> Array:
    """Contract each mode in `vectors` with the last axis of its array.

    The arrays' leading axes broadcast, and lead the result. The generator axes that still have
    a mode follow. An array given for several modes is transformed once.
    """
    distinct = {id(vector): vector for vector in vectors.values()}
    generator = cache.generator
    corner = generator[(slice(0, 1),) * generator.ndim]
    template, *promoted = arrays.promote([corner, *distinct.values()])
    operands = dict(zip(distinct, promoted))
    batch = np.broadcast_shapes(*(operand.shape[:-1] for operand in promoted))
    _check_result_size(layout, vectors, batch, template, [generator, *promoted])

    values = None
    left = list(range(generator.ndim))
    for axis in sorted(left, key=lambda axis: _growth(layout, axis, vectors)):
        names = [id(vectors[mode]) for mode in layout.groups[axis] if mode in vectors]
        if not names:
            continue
        position = left.index(axis) - len(left)
        spacers = (None,) * (len(left) - 1)
        kernels = [
            (operands[name][(..., *spacers, slice(None))], names.count(name))
            for name in dict.fromkeys(names)
        ]
        if values is None:
            along = correlator(cache, axis, template)
        else:
            along = Correlator(arrays.moveaxis(values, position, -1))
        values = along(kernels, method, entrywise)
        if len(names) == len(layout.groups[axis]):
            values = values[..., 0]
            left.remove(axis)
        elif position != -1:
            values = arrays.moveaxis(values, -1, position)
    return generator if values is None else values


def _growth(layout: Layout, axis: int, vectors: Mapping[int, Array]) -> float:
    """The factor by which contracting an axis multiplies the entries. The least goes first."""
    group = layout.groups[axis]
    rows = math.prod(batch_shape([vectors[mode] for mode in group if mode in vectors]))
    left = span(layout.shape[mode] for mode in group if mode not in vectors)
    return rows * left / span(layout.shape[mode] for mode in group)


def _check_result_size(
    layout: Layout,
    vectors: Mapping[int, Array],
    batch: tuple[int, ...],
    template: Array,
    inputs: list[Array],
) -> None:
    """Refuse a result that is both over the dense limit and far larger than its inputs."""
    spans = layout.spans(mode for mode in range(len(layout.shape)) if mode not in vectors)
    entries = math.prod(batch) * math.prod(spans)
    if entries > 2**12 and entries > 4 * max(math.prod(array.shape) for array in inputs):
        check_size(
            entries * template.dtype.itemsize,
            f"This product of a Hankel tensor of shape {layout.shape}",
            "Use matrices with fewer rows",
        )
