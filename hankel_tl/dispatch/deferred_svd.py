"""An SVD that waits for a slice to tell the rank, which is how TensorLy truncates."""

from __future__ import annotations

import math
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.compact import CompactMatrix
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import LazyArray, densified
from hankel_tl.core.tensor import HankelTensor, assemble
from hankel_tl.core.unfolding import Unfolding, unfolded


class SVD(NamedTuple):
    U: Any
    S: Any
    Vh: Any


def deferred_svd(matrix: Unfolding) -> SVD:
    if arrays.is_torch(matrix._template):  # the user may change it before taking a slice
        layout = matrix.tensor._layout
        frozen = matrix.tensor._cache.get(
            "frozen", lambda generator: HankelTensor._of(generator.clone(), layout)
        )
        matrix = Unfolding(frozen._viewed(layout), matrix.split)
    known: dict[int, SVD] = {}
    return SVD(*(Factor(matrix, which, known) for which in range(3)))


class Factor(LazyArray):
    """One of `U`, `S` and `Vh`. Taking its leading part costs only that many triplets."""

    def __init__(self, matrix: Unfolding, which: int, known: dict[int, SVD]) -> None:
        self._matrix, self._which, self._known = matrix, which, known

    @property
    def shape(self) -> tuple[int, ...]:
        rows, columns = self._matrix.shape
        full = min(rows, columns)
        return ((rows, full), (full,), (full, columns))[self._which]

    @property
    def _template(self) -> Array:
        template = self._matrix._template
        return template.real if self._which == 1 else template

    def _leading(self, rank: int) -> Any:
        if not self._known or max(self._known) < rank:
            with _recording(self._matrix._template):
                self._known[rank] = _truncated(self._matrix, rank)
        return self._known[max(self._known)][self._which]

    def __getattr__(self, name: str) -> Any:
        """The methods of an array, for a caller who did not slice."""
        if name.startswith("_") or not hasattr(self._template, name):
            raise AttributeError(f"A deferred SVD factor has no attribute {name!r}.")
        return getattr(self._dense(), name)

    def _dense(self) -> Array:
        return densified(self._leading(min(self._matrix.shape)))

    def __getitem__(self, key: Any) -> Any:
        parts = list(key) if isinstance(key, tuple) else [key]
        at = 1 if self._which == 0 else 0
        plain = all(isinstance(part, int | np.integer | slice) for part in parts)
        if not plain or not at < len(parts) <= self.ndim:
            return self._dense()[key]
        chosen = range(min(self._matrix.shape))[parts[at]]
        if isinstance(chosen, int):
            parts[at], rank = chosen, chosen + 1
        elif chosen and chosen.step > 0:
            parts[at], rank = slice(chosen.start, chosen.stop, chosen.step), chosen[-1] + 1
        else:
            return self._dense()[key]
        factor = self._leading(rank)
        if isinstance(factor, LazyArray) and self._which == 0:
            return factor.T[tuple(parts[::-1])].T
        return factor[tuple(parts)]

    def __setitem__(self, key: Any, value: Any) -> None:
        whole = self._dense()
        whole[key] = value
        rank = max(self._known)
        self._known[rank] = self._known[rank]._replace(**{SVD._fields[self._which]: whole})

    def __repr__(self) -> str:
        return f"Deferred SVD factor {SVD._fields[self._which]} of shape {self.shape}"


def _recording(template: Array) -> AbstractContextManager[Any]:
    """A first slice under `no_grad`, as for logging, must not cost later ones their gradient."""
    tracked = getattr(template, "requires_grad", False)
    return sys.modules["torch"].inference_mode(False) if tracked else nullcontext()


def _truncated(matrix: Unfolding, rank: int) -> SVD:
    tensor, layout = matrix.tensor, matrix.tensor._layout
    template, sides = tensor.generator, (matrix.rows, matrix.columns)
    if rank > min(math.prod(layout.spans(modes)) for modes in sides):
        # Vectors of the null space that merging rows or columns hides have no structure.
        return SVD(*arrays.namespace(template).linalg.svd(matrix._dense(), full_matrices=False))

    def compute(generator: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u, s, vh = CompactMatrix(generator, layout, matrix.rows).svd(rank).as_svd()
        # A fixed choice of signs keeps slices of different ranks consistent with each other.
        overlaps = np.random.default_rng(0).standard_normal(len(u)) @ u
        signs = np.where(overlaps == 0, 1, np.sign(overlaps))
        return u * signs.conj(), s, vh * signs[:, None]

    # Modes of equal size have the same unfolding, so they share one factorisation.
    key = ("svd", rank, *(tuple(map(tuple, map(sorted, layout.sizes(modes)))) for modes in sides))
    u, s, vh = tensor._cache.get(key, compute)
    if arrays.needs_gradient(template):
        from hankel_tl.core.svd_gradients import with_gradients

        u, s, vh = with_gradients(
            template, CompactMatrix(template, layout, matrix.rows), (u, s, vh)
        )
    left, right = (_lifted(x, layout, modes, template) for x, modes in zip((u.T, vh), sides))
    return SVD(left.T, arrays.like(s * 1, template), right)


def _lifted(vectors: Array, layout: Layout, modes: range, template: Array) -> Any:
    """Rows over merged indices, as rows over all the index tuples of `modes`."""
    side = layout.select(modes)
    values = vectors.reshape(-1, *side.generator_shape) / side.multiplicities_like(vectors) ** 0.5
    lifted = Layout((len(vectors), *side.shape), (0, *(axis + 1 for axis in side.axes)))
    return unfolded(assemble(arrays.like(values, template), lifted), 1)
