"""An unfolding with its repeated rows and columns merged, as an operator for `linalg`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.backends.transform import Transform, covering
from hankel_tl.convolution.multilevel import GridCorrelator
from hankel_tl.convolution.windows import Windows
from hankel_tl.core.expansion import expand
from hankel_tl.core.layout import Layout
from hankel_tl.linalg.dense import triangular_factor
from hankel_tl.linalg.operator import Border, Operator, Product, Triplets
from hankel_tl.matrix.choice import product_seconds, triplets_of_one, windows_seconds
from hankel_tl.progress import Tick, silent

LOSSLESS_CONDITION = 1e3
"""Up to this, singular values from the Gram matrix are right to 1e-13 of the largest."""
_BLOCK_ENTRIES = 2**21
"""Of a block of rows. Far fewer would spend the time on refactorising R."""


class Side:
    """The rows or the columns: their extent on the generator, and the roots of their counts."""

    def __init__(self, layout: Layout, modes: Sequence[int]) -> None:
        self.spans, self.sizes = layout.spans(modes), layout.sizes(modes)
        self.size, self.weights, self.peak = math.prod(self.spans), None, 1.0
        if any(sum(n > 1 for n in sizes) > 1 for sizes in self.sizes):
            self.weights = np.sqrt(layout.multiplicities(modes)).ravel()
            self.peak = float(self.weights.max())

    def weighted(self, rows: arrays.Array) -> arrays.Array:
        return rows if self.weights is None else rows * arrays.like(self.weights, rows)


def sides(layout: Layout, rows: Sequence[int]) -> tuple[Side, Side]:
    columns = [mode for mode in range(len(layout.shape)) if mode not in rows]
    return Side(layout, rows), Side(layout, columns)


def _formed(generator: arrays.Array, rows: Side, columns: Side) -> arrays.Array:
    levels = range(generator.ndim)
    layout = Layout((*rows.spans, *columns.spans), (*levels, *levels))
    matrix = expand(generator, layout, layout.dense).reshape(rows.size, columns.size)
    return rows.weighted(columns.weighted(matrix).T).T


def merged_matrix(generator: arrays.Array, layout: Layout, rows: Sequence[int]) -> arrays.Array:
    """The merged unfolding as an array, in the generator's library and precision."""
    return _formed(generator, *sides(layout, rows))


def lifted(
    vectors: arrays.Array, layout: Layout, modes: Sequence[int], template: arrays.Array
) -> tuple[arrays.Array, Layout]:
    """Rows over merged indices, as a tensor whose first mode is followed by all of `modes`."""
    side = layout.select(modes)
    values = vectors.reshape(-1, *side.generator_shape) / side.multiplicities_like(vectors) ** 0.5
    shape, axes = (len(vectors), *side.shape), (0, *(axis + 1 for axis in side.axes))
    return arrays.like(values, template), Layout(shape, axes)


class CompactMatrix:
    """The merged unfolding, in double precision on the host.

    Scaling each row and column by the root of its multiplicity keeps the singular values. The
    matrix is also divided by `scale`, so that squaring it cannot overflow.
    """

    def __init__(
        self,
        generator: arrays.Array,
        layout: Layout,
        rows: Sequence[int],
        kept: np.ndarray | None = None,
    ) -> None:
        """Merge the repeated rows and columns. Columns outside the mask `kept` count as zero."""
        values = arrays.on_host(generator)
        peak = float(abs(values).max())
        checks.check_finite(np.array(peak), "The generator")
        self._rows, self._columns = sides(layout, rows)
        self._is_masked = kept is not None
        if kept is not None:
            self._columns.weights = self._columns.weighted(kept.ravel().astype(float))
        self.scale = (peak or 1.0) * (self._rows.peak * self._columns.peak)
        self._values = values / (peak or 1.0) / (self._rows.peak * self._columns.peak)
        self.shape = (self._rows.size, self._columns.size)
        self.dtype, self._layout = values.dtype, layout
        self._short, self._long = sorted((self._rows, self._columns), key=lambda side: side.size)
        self._correlators: dict[tuple[int, ...], GridCorrelator] = {}

    def svd(self, rank: int, tick: Tick = silent, tol: float = 0) -> Triplets:
        """The leading terms of the matrix itself, with `scale` put back."""
        found = triplets_of_one(self, rank, tol, tick)
        with np.errstate(over="ignore"):
            return found._replace(values=found.values * self.scale)

    def every_value(self) -> np.ndarray:
        """All singular values, largest first, in memory that follows the short side alone.

        The Gram matrix's eigenvalues serve if they are close together. It would square a small
        value away, so otherwise the values are those of R in a QR factorisation of the tall form.
        """
        short = self._short.size
        limits.check_size(
            4 * short**2 * self.dtype.itemsize,  # with LAPACK's workspace
            f"Every singular value of a {self.shape[0]} by {self.shape[1]} matrix",
            "For the leading ones, call hankel_tl.truncated_svd(H, rank)",
        )
        values = np.zeros(1)
        if self.gram_seconds < np.inf:
            values = abs(np.linalg.eigvalsh(self.gram())[::-1]) ** 0.5
        if not LOSSLESS_CONDITION * values[-1] > values[0]:
            values = np.linalg.svdvals(self._triangular_factor())
        with np.errstate(over="ignore"):
            return checks.check_no_overflow(values * self.scale, "A singular value")

    def _triangular_factor(self) -> np.ndarray:
        """R of the tall form, which is formed and folded in a block of rows at a time."""
        short, long, flat = self._short, self._long, self._values.ravel()
        # An entry's place in the flat generator is the sum of its row's and its column's.
        across, down = (
            np.ravel_multi_index(np.indices(side.spans), self._values.shape).ravel()
            for side in (short, long)
        )
        step = max(_BLOCK_ENTRIES // short.size, 3 * short.size)
        triangle = np.zeros((0, short.size), self.dtype)
        for start in range(0, long.size, step):
            rows = slice(start, start + step)
            block = short.weighted(flat[down[rows, None] + across])
            if long.weights is not None:
                block *= long.weights[rows, None]
            triangle = triangular_factor(np.vstack([triangle, block]))
        return triangle

    @cached_property
    def operator(self) -> Operator:
        rows, columns = self._rows, self._columns
        symmetric = list(map(sorted, rows.sizes)) == list(map(sorted, columns.sizes))
        symmetric &= not self._is_masked
        return Operator(
            self.shape,
            self.dtype,
            self._product(columns, rows),
            None if symmetric else self._product(rows, columns),
            float((self._layout.multiplicities() * abs(self._values) ** 2).sum()),
            self._border(),
        )

    def _border(self) -> Border | None:
        """A series of even length makes a square Hankel matrix and one more row."""
        size = self._short.size
        is_plain = self._rows.weights is None and self._columns.weights is None
        if self._values.ndim > 1 or not is_plain or self._long.size != size + 1:
            return None
        times = self._product(self._short, self._long)
        return Border(
            Operator((size, size), self.dtype, lambda x: times(x)[1:]), self._values[:size]
        )

    @property
    def product_seconds(self) -> float:
        return product_seconds(self._values.nbytes)

    @property
    def gram_seconds(self) -> float:
        return min(self._gram_seconds_by_fft, self._gram_seconds_by_dense)

    def dense(self) -> np.ndarray:
        limits.check_size(
            math.prod(self.shape) * self.dtype.itemsize,
            f"Factorising a {self.shape[0]} by {self.shape[1]} matrix to this rank",
            "Ask for a lower rank",
        )
        return _formed(self._values, self._rows, self._columns)

    def gram(self) -> np.ndarray:
        if self._gram_seconds_by_dense < self._gram_seconds_by_fft:
            return self._wide @ arrays.conjugate(self._wide).T
        gram = Windows(self._values.shape, self._short.spans).gram(self._values[None])[0]
        return self._short.weighted(self._short.weighted(gram).T).T

    def combine(self, weights: np.ndarray) -> np.ndarray:
        if "_wide" in vars(self):
            return weights @ self._wide
        result = np.empty((len(weights), self._long.size), self.dtype)
        times = self._product(self._short, self._long)
        for row, x in zip(result, weights):
            row[:] = times(x)
        return result

    @cached_property
    def _wide(self) -> np.ndarray:
        return self.dense() if self._short is self._rows else self.dense().T

    @property
    def _gram_seconds_by_dense(self) -> float:
        n_bytes = math.prod(self.shape) * self.dtype.itemsize
        return n_bytes * (4e-10 + 4e-12 * self._short.size) if limits.fits(n_bytes) else np.inf

    @property
    def _gram_seconds_by_fft(self) -> float:
        if self._long.weights is not None:
            return np.inf
        return windows_seconds(self._values.shape, self._short.spans, self.dtype.itemsize)

    def _product(self, source: Side, target: Side) -> Product:
        if self._values.ndim == 1:
            correlated = partial(self._correlated_series, source.size)
        else:
            correlated = partial(self._correlated_grid, source.spans)
        if source.weights is None and target.weights is None:
            return correlated
        return lambda x: target.weighted(correlated(source.weighted(x)))

    def _correlated_series(self, size: int, x: np.ndarray) -> np.ndarray:
        """Multiply by bare FFTs, since Python would take half of a short product's time."""
        transform, spectrum = self._spectrum
        return transform.convolve(x[::-1], 1, spectrum, size - 1, len(self._values))

    @cached_property
    def _spectrum(self) -> tuple[Transform, np.ndarray]:
        transform = covering(len(self._values), self._values)
        return transform, transform.forward(self._values)

    def _correlated_grid(self, spans: tuple[int, ...], x: np.ndarray) -> np.ndarray:
        if (along := self._correlators.get(spans)) is None:
            along = self._correlators[spans] = GridCorrelator(self._values, spans)
        return along.unchecked(x.reshape(spans)).ravel()
