"""Correlations between channels at short lags, and filters between channels, in NumPy or torch.

Data have the shape (batch, *lengths, beside, channels), and count as zero past their edges. Each
level is cut into overlapping tiles, as in the overlap-save method. At each frequency of a tile, the
work is then one matrix product over all tiles. So the matrices between channels take room for one
tile, however large the data are.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hankel_tl.backends import arrays, registry
from hankel_tl.backends.arrays import Array, conjugate, namespace, permute
from hankel_tl.backends.transform import next_fast_len, workers_for

_LARGEST_TILE, _LONGEST_SIDE = 2**15, 2**13
"""In samples of one channel. Larger FFTs leave the cache."""
_ROOM_RATIO, _LEAST_ROOM = 2, 2**16
"""The matrices between channels may have this many times the data's entries, or this many."""
_SHORTEST_SPLIT = 6
"""A tile of fewer times the reach is not split, since margins would outweigh the samples."""


class _Tiling(NamedTuple):
    """The tiles of one level, each of `size` samples, which begin `step` apart."""

    tiles: int
    step: int
    size: int
    margin: int
    """The samples that a tile holds from before its own."""

    @classmethod
    def of(cls, length: int, reach: int, tiles: int) -> _Tiling:
        if tiles == 1:  # the transform is circular, so one run of zeros serves both edges
            return cls(1, length, next_fast_len(length + reach, real=True), 0)
        size = next_fast_len(-(-length // tiles) + 2 * reach, real=True)
        step = size - 2 * reach
        return cls(-(-length // step), step, size, reach)


def _tilings(lengths: Sequence[int], reaches: Sequence[int], most: float) -> list[_Tiling]:
    """Tiles of at most so many samples, if their margins allow it."""
    counts = [1] * len(lengths)
    tilings = [_Tiling.of(length, reach, 1) for length, reach in zip(lengths, reaches)]
    while tilings:
        sizes = [tiling.size for tiling in tilings]
        level = max(range(len(lengths)), key=lambda i: tilings[i].step / reaches[i])
        is_small = math.prod(sizes) <= most and sizes[level] <= _LONGEST_SIDE
        if is_small or tilings[level].step < _SHORTEST_SPLIT * reaches[level]:
            break
        counts[level] += max(counts[level] // 2, 1)
        tilings[level] = _Tiling.of(lengths[level], reaches[level], counts[level])
    return tilings


class Lags:
    """Correlations at lags from `-reach` to `reach` along each of zero or more levels."""

    def __init__(
        self, lengths: Sequence[int], reaches: Sequence[int], beside: int, channels: int
    ) -> None:
        self._lengths, self._reaches = tuple(lengths), tuple(reaches)
        self._axes = range(1, len(lengths) + 1)
        room = max(_ROOM_RATIO * math.prod(lengths) * beside * channels, _LEAST_ROOM)
        self._tilings = _tilings(lengths, reaches, min(room / channels**2, _LARGEST_TILE))
        self._is_whole = all(tiling.tiles == 1 for tiling in self._tilings)

    def correlations(self, x: Array, y: Array) -> Array:
        """`[:, *lag, c, d]` sums `x[p + lag, c] * conj(y[p, d])` over p and all that is beside."""
        of_x = self._forward(self._tiles(x, margins=True))
        of_y = of_x if y is x and self._is_whole else self._forward(self._tiles(y, margins=False))
        if x.shape[-1] == 1:
            products = (of_x * conjugate(of_y)).sum(-2)[..., None]
        else:
            products = of_x.mT @ conjugate(of_y)
        lags = [
            (namespace(x).arange(-reach, reach + 1, device=x.device) + tiling.margin) % tiling.size
            for reach, tiling in zip(self._reaches, self._tilings)
        ]
        return self._inverse(products, lags, real=not arrays.is_complex(x))

    def filter(self, kernel: Array) -> Callable[[Array], Array]:
        """The map from x to the sums of `kernel[:, *lag, c, d] * x[p - lag, d]`, at [p, c]."""
        spectrum = self._forward(arrays.copy(kernel.mT))
        kept = [
            slice(tiling.margin + reach, tiling.margin + reach + tiling.step)
            for reach, tiling in zip(self._reaches, self._tilings)
        ]

        def apply(x: Array) -> Array:
            product = self._forward(self._tiles(x, margins=True))
            if x.shape[-1] == 1:
                product *= spectrum
            else:
                product = product @ spectrum
            return self._joined(self._inverse(product, kept, real=not arrays.is_complex(x)))

        return apply

    def _tiles(self, x: Array, margins: bool) -> Array:
        """A new array of shape (batch, *sizes, tiles times beside, channels)."""
        tilings, levels = self._tilings, len(self._tilings)
        lengths = (tiling.size + (tiling.tiles - 1) * tiling.step for tiling in tilings)
        padded = arrays.zeros((len(x), *lengths, *x.shape[-2:]), x)
        starts = (tiling.margin if margins else 0 for tiling in tilings)
        padded[(slice(None), *(slice(s, s + n) for s, n in zip(starts, self._lengths)))] = x
        if self._is_whole:
            return padded
        for axis, tiling in zip(self._axes, tilings):
            padded = arrays.sliding(padded, axis, tiling.size, tiling.step)
        order = [0, *range(levels + 3, 2 * levels + 3), *range(1, levels + 3)]
        tiles = arrays.copy(permute(padded, order))
        if not margins:
            for axis, tiling in zip(self._axes, tilings):
                tiles[_along(axis, slice(tiling.step, None))] = 0
        return tiles.reshape(*tiles.shape[: levels + 1], -1, x.shape[-1])

    def _joined(self, tiles: Array) -> Array:
        """The data, from tiles without their margins."""
        if self._is_whole:
            return tiles
        levels, channels = len(self._tilings), tiles.shape[-1]
        counts = (tiling.tiles for tiling in self._tilings)
        tiles = tiles.reshape(*tiles.shape[:-2], *counts, -1, channels)
        pairs = (place for axis in self._axes for place in (axis + levels, axis))
        lengths = (tiling.tiles * tiling.step for tiling in self._tilings)
        data = permute(tiles, [0, *pairs, -2, -1]).reshape(len(tiles), *lengths, -1, channels)
        return data[(slice(None), *map(slice, self._lengths))]

    def _forward(self, x: Array) -> Array:
        """The spectrum at the size of a tile. `x` may be overwritten."""
        fft = registry.fft_for(x)
        for axis, tiling in zip(reversed(self._axes), reversed(self._tilings)):
            if x.shape[axis] < tiling.size:
                short = x
                x = arrays.zeros((*x.shape[:axis], tiling.size, *x.shape[axis + 1 :]), x)
                x[_along(axis, slice(short.shape[axis]))] = short
            x = _transformed(fft.fft if arrays.is_complex(x) else fft.rfft, x, axis)
        return x

    def _inverse(self, x: Array, kept: Sequence[slice | Array], real: bool) -> Array:
        """Transform back, keeping only `kept` places of each level so that later ones do less."""
        fft = registry.fft_for(x)
        for axis, tiling, places in zip(self._axes, self._tilings, kept):
            if real and axis == self._axes[-1]:
                x = _transformed(fft.irfft, x, axis, tiling.size)
            else:
                x = _transformed(fft.ifft, x, axis)
            x = x[_along(axis, places)]
        return x


def _transformed(transform: Callable[..., Array], x: Array, axis: int, *length: int) -> Array:
    """A plugin takes only the last two axes, so those after `axis` are merged into one."""
    before, after = x.shape[:axis], x.shape[axis + 1 :]
    grid = x.reshape(*before, x.shape[axis], math.prod(after))
    result = transform(grid, *length, -2, workers_for(x))
    return result.reshape(*before, result.shape[-2], *after)


def _along(axis: int, places: slice | Array) -> tuple[slice | Array, ...]:
    return (*[slice(None)] * axis, places)
