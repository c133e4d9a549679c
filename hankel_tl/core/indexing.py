"""NumPy-style indexing, carried out on the generator."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import Layout, span
from hankel_tl.errors import HankelIndexError
from hankel_tl.limits import check_size

_Entry = range | np.ndarray | None


def index(generator: Array, layout: Layout, key: Any) -> tuple[Array, Layout]:
    """The generator and layout of `tensor[key]`. Slices with equal steps stay on one axis."""
    entries, adjacent = _normalised(key, layout.shape)
    try:
        block = np.broadcast_shapes(*(e.shape for e in entries if isinstance(e, np.ndarray)))
    except ValueError as error:
        raise HankelIndexError(f"The index arrays do not broadcast together: {error}") from None

    def check(entries: int) -> None:
        if entries > math.prod(generator.shape):
            n_bytes = entries * generator.dtype.itemsize
            check_size(n_bytes, "This selection", "Use slices that share one step")

    check(math.prod(block))
    old_axes = iter(layout.axes)
    starts: list[Any] = [0] * generator.ndim
    modes: list[tuple[Hashable, int]] = []
    block_at = None if adjacent else 0
    for entry in entries:
        axis = None if entry is None else next(old_axes)
        if isinstance(entry, range) and axis is not None:
            starts[axis] = starts[axis] + entry.start
            # An empty mode gets an axis of its own, which the generator can then reflect.
            modes.append(((axis, entry.step) if entry else len(modes), len(entry)))
        elif axis is None:
            modes.append((len(modes), 1))
        else:
            starts[axis] = starts[axis] + entry
            block_at = len(modes) if block_at is None else block_at
    if block:
        modes[block_at:block_at] = [(-1 - i, n) for i, n in enumerate(block)]
    labels, shape = [label for label, _ in modes], [size for _, size in modes]
    result = Layout.labelled(shape, labels)
    if 0 in shape:
        return generator.reshape(-1)[:0].reshape(shape), result.dense

    names = list(dict.fromkeys(labels))
    spans = [span(shape[mode] for mode in group) for group in result.groups]
    check(math.prod(spans))
    places = [names.index(-1 - i) for i in range(len(block))]
    trailing = (None,) * (len(spans) - 1 - places[-1]) if block else ()
    positions = [np.asarray(start)[(..., *trailing)] for start in starts]
    for number, name in enumerate(names):
        if isinstance(name, tuple):
            steps = name[1] * np.arange(spans[number])
            positions[name[0]] = (
                positions[name[0]] + steps[(..., *[None] * (len(spans) - 1 - number))]
            )
    # A device would have to be asked for the value of an index with no axis.
    key = (arrays.in_library_of(at, generator) if at.ndim else int(at) for at in positions)
    chosen = generator[tuple(key)]
    return chosen.reshape(spans), result


def _normalised(key: Any, shape: tuple[int, ...]) -> tuple[list[_Entry], bool]:
    """One entry for each mode and each None, and whether the index arrays are adjacent."""
    items = [part for item in (key if isinstance(key, tuple) else (key,)) for part in _parts(item)]
    at = [i for i, item in enumerate(items) if isinstance(item, tuple)]
    missing = len(shape) - sum(item is not None and item is not ... for item in items)
    dots = [i for i, item in enumerate(items) if item is ...]
    if missing < 0 or len(dots) > 1:
        raise HankelIndexError(f"Too many indices or ellipses for a tensor of order {len(shape)}.")
    where = dots[0] if dots else len(items)
    items[where : where + 1] = [slice(None)] * missing
    sizes = iter(shape)
    entries = [None if item is None else _checked(item, next(sizes)) for item in items]
    return entries, not at or at[-1] - at[0] == len(at) - 1


def _parts(item: Any) -> list[Any]:
    """An index as one part for each mode that it uses. An array comes with the size it needs."""
    if item is None or item is ... or isinstance(item, slice):
        return [item]
    values = arrays.to_numpy(item)
    if values.dtype == bool and values.ndim:
        return list(zip(values.nonzero(), values.shape))
    if values.dtype.kind not in "iu" and values.size:
        raise HankelIndexError(
            f"An index is an integer, a slice or an array of integers, not {item!r}."
        )
    return [(values.astype(np.int64), None)]


def _checked(item: Any, size: int) -> _Entry:
    if isinstance(item, slice):
        try:
            return range(size)[item]
        except (TypeError, ValueError) as error:
            raise HankelIndexError(f"{item} is not a usable slice: {error}.") from None
    values, needed = item
    if needed not in (None, size):
        raise HankelIndexError(f"A mask of size {needed} does not fit a mode of size {size}.")
    if (outside := values[(values < -size) | (values >= size)]).size:
        raise HankelIndexError(f"Index {outside[0]} is out of range for a mode of size {size}.")
    return np.asarray(values % size)
