"""How the modes of a Hankel tensor index its generator."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.errors import (
    HankelIndexError,
    HankelOverflowError,
    HankelValueError,
    as_integer,
    as_integers,
    is_sequence,
)

MAX_ORDER = 100_000


def span(sizes: Iterable[int]) -> int:
    """The length of the generator axis that modes of these sizes share."""
    return sum(size - 1 for size in sizes) + 1


def as_order(order: Any, minimum: int = 1) -> int:
    order = as_integer(order, "order", minimum)
    if order > MAX_ORDER:
        raise HankelValueError(f"order must be at most {MAX_ORDER}, not {order}.")
    return order


def square_dimension(length: int, order: int) -> int:
    """The dimension of the square tensor of this order, whose generator has this length."""
    steps, extra = divmod(length - 1, order)
    if extra:
        raise HankelValueError(
            f"A generator of length {length} gives no square tensor of order {order}: "
            f"the nearest lengths that fit are {length - extra} and {length - extra + order}."
        )
    return steps + 1


def nearly_square(length: int, order: int) -> tuple[int, ...]:
    """The shape nearest to square that uses a whole generator, longer modes first."""
    steps, extra = divmod(length - 1, order)
    return (steps + 2,) * extra + (steps + 1,) * (order - extra)


@functools.lru_cache(maxsize=8)
def multiplicities(sizes: tuple[int, ...]) -> np.ndarray:
    """How many index tuples of these sizes add up to 0, 1, 2, ..., as floats."""
    if math.prod(sizes) > 1e308:
        raise HankelOverflowError(
            f"With {len(sizes)} modes of size up to {max(sizes)}, the multiplicities of the "
            "generator's entries overflow float64. Use a lower order."
        )
    counts = _counted(tuple(sorted(sizes)), np.ones(1))
    counts.flags.writeable = False
    return counts


def _counted(sizes: tuple[int, ...], counts: Array) -> Array:
    for size in sizes:
        length = len(counts) + size - 1
        # Only the rising half is summed: in the falling half the differences would cancel.
        half = (length + 1) // 2
        totals = arrays.pad(counts, 0, size)[:half].cumsum(0)
        totals = totals - arrays.pad(totals, size, 0)[:half]
        counts = arrays.namespace(totals).concat([totals, arrays.flip(totals[: length // 2])])
    return counts


@dataclass(frozen=True)
class Layout:
    """A shape, and for each mode the generator axis that it indexes."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @classmethod
    def parse(cls, shape: Any, axes: Any = None) -> Layout:
        """Validate a user's `shape` and `axes`."""
        shape = as_integers(shape, "shape")
        if not shape:
            raise HankelValueError("shape is empty, but a Hankel tensor has at least one mode.")
        axes = (0,) * len(shape) if axes is None else as_integers(axes, "axes", 0)
        if len(axes) != len(shape):
            raise HankelValueError(f"axes {axes} must have one entry for each mode of {shape}.")
        if max(axes) >= len(set(axes)):
            raise HankelValueError(f"axes {axes} must use each of 0, 1, 2, ... without a gap.")
        return cls(shape, axes)

    @classmethod
    def labelled(cls, shape: Sequence[int], labels: Sequence[Hashable]) -> Layout:
        """The layout in which modes with equal labels share an axis."""
        numbers: dict[Hashable, int] = {}
        return cls(tuple(shape), tuple(numbers.setdefault(label, len(numbers)) for label in labels))

    def refined(self, labels: Iterable[Hashable]) -> Layout:
        """The layout in which modes share an axis only if their labels are equal too."""
        return Layout.labelled(self.shape, list(zip(self.axes, labels)))

    @property
    def dense(self) -> Layout:
        return Layout(self.shape, tuple(range(len(self.shape))))

    @functools.cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """For each generator axis, the modes that share it."""
        return self._groups()

    def _groups(self) -> tuple[tuple[int, ...], ...]:
        """Uncached, because `torch.compile` cannot enter the lock of a cached property."""
        return tuple(
            tuple(mode for mode, own in enumerate(self.axes) if own == axis)
            for axis in range(len(set(self.axes)))
        )

    @property
    def generator_shape(self) -> tuple[int, ...]:
        return self.spans(range(len(self.shape)))

    @property
    def is_dense(self) -> bool:
        return len(self.groups) == len(self.shape)

    def sizes(self, modes: Iterable[int]) -> list[tuple[int, ...]]:
        """For each generator axis, the sizes of those of `modes` that index it."""
        chosen = set(modes)
        return [tuple(self.shape[m] for m in group if m in chosen) for group in self._groups()]

    def spans(self, modes: Iterable[int]) -> tuple[int, ...]:
        """The extent along each generator axis that `modes` reach by themselves."""
        return tuple(map(span, self.sizes(modes)))

    def multiplicities(self, modes: Iterable[int] | None = None) -> np.ndarray:
        """How many index tuples of `modes` (by default all) reach each generator entry."""
        sizes = self.sizes(range(len(self.shape)) if modes is None else modes)
        with np.errstate(over="ignore"):
            counts = functools.reduce(np.multiply.outer, map(multiplicities, sizes))
        if len(sizes) > 1 and not np.isfinite(counts).all():
            raise HankelOverflowError("The multiplicities overflow float64. Use a lower order.")
        return counts

    def multiplicities_like(self, array: Array) -> Array:
        """The multiplicities of all modes, in double precision and the library of `array`."""
        if not (arrays.is_torch(array) and arrays.is_compiling()):
            return arrays.in_library_of(self.multiplicities(), array)
        # A compiler follows neither our caches nor NumPy's flags.
        counts = one = arrays.to_double(array.real.new_ones(1))
        for sizes in self.sizes(range(len(self.shape))):
            counts = counts[..., None] * _counted(sizes, one)
        return counts[0]

    def select(self, modes: Sequence[int]) -> Layout:
        """The layout of `modes`, in that order. Axes that none of them index are dropped."""
        used = sorted({self.axes[mode] for mode in modes})
        return Layout(
            tuple(self.shape[mode] for mode in modes),
            tuple(used.index(self.axes[mode]) for mode in modes),
        )

    def mode(self, mode: Any) -> int:
        """Validate a mode number, counting a negative one from the end."""
        mode, order = as_integer(mode, "mode", None), len(self.shape)
        if not -order <= mode < order:
            raise _ModeError(f"mode {mode} is out of range for a tensor of order {order}.")
        return mode % order

    def modes(self, modes: Any) -> list[int]:
        """Validate one mode number or several distinct ones."""
        checked = [self.mode(mode) for mode in (modes if is_sequence(modes) else [modes])]
        if len(set(checked)) < len(checked):
            raise HankelValueError(f"The modes {modes} name one mode twice.")
        return checked


class _ModeError(HankelIndexError, ValueError):
    """A bad mode number. Like NumPy's AxisError, it is an IndexError and a ValueError."""
