"""Products of a delay matrix with itself, at the cost of a few FFTs whatever the window.

The delay matrix X has a row for each place in a window and a column for each position of that
window, in every channel. If the window may also hang over the edges, onto zeros, then X Xᴴ is an
autocorrelation and everything is a convolution. The few positions that hang over are formed, and
taken out again.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hankel_tl.backends.transform import covering

_BLOCK_ENTRIES = 2**20


class Windows:
    """For arrays of shape `(channels, *shape)`, and a window with an extent along each axis."""

    def __init__(self, shape: Sequence[int], window: Sequence[int], dtype: np.dtype) -> None:
        self.shape, self.window, self.size = tuple(shape), tuple(window), math.prod(window)
        self.positions = math.prod(n - w + 1 for n, w in zip(shape, window))
        self._padded = tuple(n + w - 1 for n, w in zip(shape, window))
        self._transform = covering(math.prod(self._padded), np.empty(0, dtype))
        # With the strides of the padded array, one long convolution serves every axis.
        places = np.ravel(np.ravel_multi_index(tuple(np.indices(window)), self._padded))
        self._reach = int(places[-1])
        self._lags = places[:, None] - places + self._reach

    def gram(self, data: np.ndarray) -> np.ndarray:
        """`X @ X.conj().T`."""
        transform = covering(math.prod(self._padded) + self._reach, data)
        product, length = 0, math.prod(self._padded) - self._reach
        for block in self._channel_blocks(data):
            flat = self._flattened(block)[:, :length]
            both = transform.forward(flat) * transform.forward(flat[:, ::-1].conj())
            product = product + both.sum(axis=0)
        lagged = transform.inverse(product, length - 1 - self._reach, length + self._reach)
        gram = lagged[self._lags]
        for _, columns in self._overhanging(self._with_margins(data)):
            columns = columns.reshape(self.size, -1)
            gram -= columns @ columns.conj().T
        return gram

    def weighting(self, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The map from data to the sums of `weights @ X` over the entries that hold each sample."""
        transform, reach = self._transform, self._reach
        spectrum = transform.forward(self._diagonal_sums(weights))

        def apply(data: np.ndarray) -> np.ndarray:
            result = np.concatenate(
                [self._convolved(block, spectrum, reach) for block in self._channel_blocks(data)]
            )
            padded = self._with_margins(data)
            excess = np.zeros_like(padded)
            for corner, columns in self._overhanging(padded):
                weighted = (weights @ columns.reshape(self.size, -1)).reshape(columns.shape)
                for offset in np.ndindex(self.window):
                    part = weighted[offset]
                    at = (
                        slice(c + o, c + o + n) for c, o, n in zip(corner, (0, *offset), part.shape)
                    )
                    excess[tuple(at)] += part
            result -= excess[
                (slice(None), *(slice(w - 1, n) for w, n in zip(self.window, self._padded)))
            ]
            return result

        return apply

    def _diagonal_sums(self, weights: np.ndarray) -> np.ndarray:
        """The filter that `weighting` is, away from the edges, flattened like the padded data."""
        sums = [
            np.bincount(self._lags.ravel(), part.ravel()) for part in (weights.real, weights.imag)
        ]
        return sums[0] + 1j * sums[1] if weights.dtype.kind == "c" else sums[0]

    def _convolved(self, data: np.ndarray, spectrum: np.ndarray, start: int) -> np.ndarray:
        flat, transform = self._flattened(data), self._transform
        length = flat.shape[1] - start
        if len(flat) == 1:
            flat[0, :length] = transform.convolve(flat[0], 1, spectrum, start, start + length)
        else:
            product = transform.forward(flat)
            product *= spectrum
            flat[:, :length] = transform.inverse(product, start, start + length)
        return flat.reshape(-1, *self._padded)[(slice(None), *map(slice, self.shape))]

    def _channel_blocks(self, data: np.ndarray) -> list[np.ndarray]:
        step = max(2**17 // math.prod(self._padded), 1)
        return [data[start : start + step] for start in range(0, len(data), step)]

    def _flattened(self, data: np.ndarray) -> np.ndarray:
        padded = np.zeros((len(data), *self._padded), data.dtype)
        padded[(slice(None), *map(slice, self.shape))] = data
        return padded.reshape(len(data), -1)

    def _with_margins(self, data: np.ndarray) -> np.ndarray:
        return np.pad(data, [(0, 0), *((w - 1, w - 1) for w in self.window)])

    def _overhanging(self, padded: np.ndarray) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        """Boxes of overhanging positions: the first, and entries of shape (*window, *box)."""
        levels = len(self.window)
        view = sliding_window_view(padded, self.window, axis=tuple(range(1, levels + 1)))
        view = np.moveaxis(view, range(-levels, 0), range(levels))
        inside = [range(w - 1, n) for n, w in zip(self.shape, self.window)]
        for axis, within in enumerate(inside):
            for edge in (range(within.start), range(within.stop, self._padded[axis])):
                box = [
                    range(len(padded)),
                    *inside[:axis],
                    edge,
                    *map(range, self._padded[axis + 1 :]),
                ]
                for piece in _pieces(box, _BLOCK_ENTRIES // self.size) if edge else ():
                    at = (slice(side.start, side.stop) for side in piece)
                    yield tuple(side.start for side in piece), view[(*[slice(None)] * levels, *at)]


def _pieces(box: list[range], most: int) -> Iterator[tuple[range, ...]]:
    """The box cut along its leading sides into pieces of at most `most` positions."""
    cuts = []
    for side in reversed(box):
        step = max(min(most, len(side)), 1)
        cuts.append([side[start : start + step] for start in range(0, len(side), step)])
        most //= step
    return itertools.product(*reversed(cuts))
