"""Products of a delay matrix with itself, at the cost of a few FFTs whatever the window.

The delay matrix X has a row for each place in a window, and a column for each position of that
window. If the window may also hang over the edges, onto zeros, then entry (a, b) of X Xᴴ depends on
a - b alone, and is a correlation from `lags`. The overhanging positions are then taken out, one
level at a time. Those at one end see only the w - 1 samples nearest to it. With that strip's
samples taken as channels, and O their Gram matrix over the other levels, they add

    O[a - 1, b - 1] + O[a - 2, b - 2] + ...     at the start, and
    O[a, b] + O[a + 1, b + 1] + ...             at the end.

Weighting the windows is the adjoint of all this. The scheme is our own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, namespace, permute
from hankel_tl.convolution.lags import Lags

Map = Callable[[Array], Array]


class Windows:
    """The sliding windows of data of shape `(batch, *shape)`, with an extent along each axis.

    Along an axis with an extent of 1, the channels' matrices stand side by side. Along one that the
    window spans, the channels are inside it. The other axes are levels.
    """

    def __init__(self, shape: Sequence[int], window: Sequence[int]) -> None:
        self.shape, self.window, self.size = tuple(shape), tuple(window), math.prod(window)
        self.positions = math.prod(n - w + 1 for n, w in zip(shape, window))
        levels = [axis for axis, w in enumerate(window) if 1 < w < shape[axis]]
        beside = [axis for axis, w in enumerate(window) if w == 1]
        inside = [axis for axis, w in enumerate(window) if 1 < w == shape[axis]]
        self._order = [*levels, *beside, *inside]
        self._restored = [self._order.index(axis) for axis in range(len(shape))]
        lengths = [shape[axis] for axis in levels]
        channels = [math.prod(shape[axis] for axis in axes) for axes in (beside, inside)]
        self._grouped = (*lengths, *channels)
        self._sums = _sums(self._grouped, [window[axis] for axis in levels], len(levels))

    def gram(self, data: Array, other: Array | None = None) -> Array:
        """`X @ Y.conj().T` for each of the batch, where Y is the matrix of `other`, or else X."""
        x = self._arranged(data)
        gram = self._sums.correlations(x, x if other is None else self._arranged(other))
        return _reordered(gram, [self.window[axis] for axis in self._order], self._restored)

    def weighting(self, weights: Array) -> Map:
        """The map from data to the sums of `weights @ X` over the entries that hold each sample.

        There is one matrix of weights for each of the batch.
        """
        filtered = self._sums.filter(_reordered(weights, self.window, self._order))
        shape = [self.shape[axis] for axis in self._order]
        order = [0, *(axis + 1 for axis in self._restored)]
        return lambda data: permute(filtered(self._arranged(data)).reshape(-1, *shape), order)

    def _arranged(self, data: Array) -> Array:
        data = data.reshape(-1, *self.shape)
        return permute(data, [0, *(axis + 1 for axis in self._order)]).reshape(-1, *self._grouped)


def _reordered(matrices: Array, extents: Sequence[int], order: Sequence[int]) -> Array:
    """Permute the window's axes, in the matrices' rows and columns alike."""
    rows, columns = ([first + axis for axis in order] for first in (1, 1 + len(order)))
    split = matrices.reshape(-1, *extents, *extents)
    return permute(split, [0, *rows, *columns]).reshape(matrices.shape)


def _sums(shape: Sequence[int], window: Sequence[int], trimmed: int) -> Lags | _Trimmed:
    """Sums over the positions of a window that stays inside the first `trimmed` levels."""
    if trimmed:
        return _Trimmed(shape, window, trimmed - 1)
    return Lags(shape[:-2], [extent - 1 for extent in window], *shape[-2:])


class _Trimmed:
    """`Lags` without the positions that hang over this level or an earlier one.

    Its matrices have the shape (batch, *lags of later levels, rows, rows). A row is a place in the
    window along the earlier levels, a place along this one, and a channel.
    """

    def __init__(self, shape: Sequence[int], window: Sequence[int], level: int) -> None:
        self._axis, self._extent, self._channels = level + 1, window[level], shape[-1]
        self._earlier = math.prod(window[:level])
        self._later = [2 * extent - 1 for extent in window[level + 1 :]]
        self._strip = (*shape[:level], *shape[level + 1 : -1], (self._extent - 1) * shape[-1])
        self._whole = _sums(shape, window, level)
        self._ends = _sums(self._strip, [*window[:level], *window[level + 1 :]], level)

    def correlations(self, x: Array, y: Array) -> Array:
        extent, count, strips = self._extent, len(x), self._strips(x)
        ends = self._ends.correlations(strips, strips if y is x else self._strips(y))
        ends = self._by_places(ends, extent - 1)
        start, end = ends[:, :, :count], ends[:, :, count:]
        lagged = arrays.moveaxis(self._whole.correlations(x, y), 1, 0)
        lagged = lagged.reshape(2 * extent - 1, *start.shape[2:])
        # What the end adds to the first row and column. The rest follows down each diagonal.
        lagged[1:-1] -= _by_diagonals(end).sum(0)[1:-1]
        gram = arrays.zeros((extent, extent, *start.shape[2:]), x)
        gram[:, 0] = lagged[extent - 1 :]
        gram[0] = namespace(x).flip(lagged[:extent], axis=0)
        gram[1:, 1:] = end - start
        return self._as_matrices(_running_sums(gram)[0])

    def filter(self, weights: Array) -> Map:
        extent, count, xp = self._extent, len(weights), namespace(weights)
        running, totals = _running_sums(self._by_places(weights, extent))
        end, places = running[:-1, :-1], xp.arange(extent - 1, device=weights.device)
        start = totals[places[:, None] - places + extent - 1] - end
        of_ends = self._ends.filter(self._as_matrices(xp.concat([start, end], axis=2)))
        rows = self._earlier * self._channels
        totals = totals.reshape(2 * extent - 1, count, *self._later, rows, rows)
        of_whole = self._whole.filter(arrays.moveaxis(totals, 0, 1))

        def apply(x: Array) -> Array:
            result, excess = of_whole(x), of_ends(self._strips(x))
            excess = excess.reshape(2, count, *self._strip[:-1], extent - 1, self._channels)
            for strip, part in zip(self._views_of_ends(result), excess):
                strip -= part
            return result

        return apply

    def _views_of_ends(self, x: Array) -> tuple[Array, Array]:
        order = [*range(self._axis), *range(self._axis + 1, x.ndim - 1), self._axis, -1]
        moved = permute(x, order)
        return moved[..., : self._extent - 1, :], moved[..., 1 - self._extent :, :]

    def _strips(self, x: Array) -> Array:
        """The start of each of the batch, and then the end of each."""
        return namespace(x).concat(self._views_of_ends(x)).reshape(-1, *self._strip)

    def _by_places(self, matrices: Array, places: int) -> Array:
        """Move the row's and the column's index along this level to the first two axes."""
        row = (self._earlier, places, self._channels)
        split = matrices.reshape(len(matrices), -1, *row, *row)
        return permute(split, [3, 6, 0, 1, 2, 4, 5, 7])

    def _as_matrices(self, by_places: Array) -> Array:
        rows = self._earlier * len(by_places) * self._channels
        return permute(by_places, [2, 3, 4, 0, 5, 6, 1, 7]).reshape(-1, *self._later, rows, rows)


def _by_diagonals(square: Array) -> Array:
    """Sheared, so that entry (a, b) of the first two axes stands at (b, a - b + size)."""
    size, rest = len(square), square.shape[2:]
    flat = arrays.zeros((size * (2 * size + 1), *rest), square)
    _unsheared(flat, size)[:] = square
    return flat.reshape(size, 2 * size + 1, *rest)


def _unsheared(flat: Array, size: int) -> Array:
    """A view, since rows that are one entry shorter undo the shear."""
    return flat[: 2 * size**2].reshape(size, 2 * size, *flat.shape[1:])[:, size:].swapaxes(0, 1)


def _running_sums(square: Array) -> tuple[Array, Array]:
    """Down each diagonal of the first two axes, and the totals from the top right corner on."""
    sums = _by_diagonals(square).cumsum(0)
    return _unsheared(sums.reshape(-1, *square.shape[2:]), len(square)), sums[-1, 1:-1]
