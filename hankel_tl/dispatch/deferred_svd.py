"""An SVD that waits for a slice to tell the rank, which is how TensorLy truncates.

All slices of `U`, `S` and `Vh` come from one factorisation. Where singular values repeat, the
vectors are not unique, so a later and longer slice keeps the terms already handed out and adds to
them.
"""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.lazy import LazyArray, densified
from hankel_tl.core.tensor import HankelTensor, assemble
from hankel_tl.core.unfolding import Unfolding, unfolded
from hankel_tl.errors import SizeLimitError
from hankel_tl.limits import check_vectors
from hankel_tl.linalg.dense import Factors, continued, with_null_vectors
from hankel_tl.matrix.compact import CompactMatrix, lifted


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
    shared = _Factorisation(matrix)
    return SVD(*(Factor(shared, which) for which in range(3)))


class _Factorisation:
    """The terms that have been found so far."""

    _every_value: Array | None = None

    def __init__(self, matrix: Unfolding) -> None:
        self.matrix, self.rank = matrix, 0
        self.factors: list[Any] = []
        self._merged: Factors | None = None

    @arrays.uncompiled
    def extend(self, rank: int) -> None:
        if rank > self.rank:
            with _recording(self.matrix._template):
                self.factors, self.rank = self._leading(rank), rank

    def factor(self, which: int, rank: int) -> Any:
        """U, S or Vh, with at least so many terms. S does without vectors that would not fit."""
        if which == 1 and self._every_value is not None:
            return self._every_value
        try:
            self.extend(rank)
        except SizeLimitError:
            if which != 1:
                raise
            self._every_value = self._values_alone()
            return self._every_value
        return self.factors[which]

    @arrays.uncompiled
    def _values_alone(self) -> Array:
        """All singular values, with no gradient."""
        matrix, generator = self.matrix, self.matrix.tensor.generator
        values = CompactMatrix(generator, matrix.tensor._layout, matrix.rows).every_value()
        checks.warn_if_gradient_is_lost(generator, "Finding so many singular values")
        values = arrays.like(arrays.pad(values, 0, min(matrix.shape) - len(values)), generator)
        return checks.check_no_overflow(values, "A singular value")

    def _leading(self, rank: int) -> list[Any]:
        matrix, tensor = self.matrix, self.matrix.tensor
        layout, template = tensor._layout, tensor.generator
        found: Any = self._of_merged_matrix(min(rank, *matrix.merged_shape))
        if arrays.needs_gradient(template) or arrays.has_tangent(template):
            from hankel_tl.matrix.svd_autograd import host_factors_with_gradients

            found = host_factors_with_gradients(template, layout, matrix.split, found)
        u, s, vh = found
        left, right = (
            unfolded(assemble(*lifted(vectors, layout, modes, template)), 1)
            for vectors, modes in ((u.T, matrix.rows), (vh, matrix.columns))
        )
        values = arrays.like(s * 1, template)
        if rank > len(values):  # the null vectors that merging hides have no structure
            check_vectors(rank, max(matrix.shape), template.dtype.itemsize)
            left, right = (with_null_vectors(densified(rows), rank) for rows in (left, right))
            values = arrays.pad(values, 0, rank - len(values))
        return [left.T, values, right]

    def _of_merged_matrix(self, rank: int) -> Factors:
        matrix, layout = self.matrix, self.matrix.tensor._layout

        def compute(generator: Array) -> Factors:
            u, s, vh = CompactMatrix(generator, layout, matrix.rows).svd(rank).as_svd()
            # A fixed choice of signs makes separate calls agree, whatever their ranks.
            overlaps = np.random.default_rng(0).standard_normal(len(u)) @ u
            signs = np.where(overlaps == 0, 1, np.sign(overlaps))
            return u * signs.conj(), s, vh * signs[:, None]

        # Modes of equal size have the same unfolding, so they share one factorisation.
        sides = (matrix.rows, matrix.columns)
        sizes = (tuple(map(tuple, map(sorted, layout.sizes(modes)))) for modes in sides)
        found = matrix.tensor._cache.get(("svd", rank, *sizes), compute)
        self._merged = found if self._merged is None else continued(self._merged, found)
        return self._merged


def _in_place(function: Callable[[Any, Any], Any]) -> Callable[[Factor, Any], Array]:
    return lambda self, other: function(self._dense(), densified(other))


class Factor(LazyArray):
    """One of `U`, `S` and `Vh`. Taking its leading part costs only that many triplets.

    Any other use computes the whole factor, once, and acts on that array, in place too.
    """

    def __init__(self, shared: _Factorisation, which: int) -> None:
        self._shared, self._which = shared, which

    @property
    def shape(self) -> tuple[int, ...]:
        rows, columns = self._shared.matrix.shape
        full = min(rows, columns)
        return ((rows, full), (full,), (full, columns))[self._which]

    @property
    def _template(self) -> Array:
        template = self._shared.matrix._template
        return template.real if self._which == 1 else template

    @property
    def _full_rank(self) -> int:
        return min(self._shared.matrix.shape)

    def _dense(self) -> Array:
        shared = self._shared
        factor = shared.factor(self._which, self._full_rank)
        if not isinstance(factor, LazyArray):
            return factor
        with _recording(self._template):
            shared.factors[self._which] = densified(factor)
        return shared.factors[self._which]

    def _change(self, change: Callable[[Array], Any]) -> Any:
        return change(self._dense())

    def __getattr__(self, name: str) -> Any:
        """Every attribute of the array, for a caller who did not slice."""
        if name.startswith("_") or not hasattr(type(self._template), name):
            raise AttributeError(f"A deferred SVD factor has no attribute {name!r}.")
        return getattr(self._template if name in self._OF_ANY_ARRAY else self._dense(), name)

    def __getitem__(self, key: Any) -> Any:
        parts = list(key) if isinstance(key, tuple) else [key]
        if parts and parts[0] is ... and len(parts) <= self.ndim + 1:
            parts[:1] = [slice(None)] * (self.ndim + 1 - len(parts))
        at = 1 if self._which == 0 else 0
        plain = all(isinstance(part, int | np.integer | slice) for part in parts)
        if not plain or not at < len(parts) <= self.ndim:
            return self._dense()[key]
        chosen = range(self._full_rank)[parts[at]]
        if isinstance(chosen, int):
            parts[at], rank = chosen, chosen + 1
        elif chosen and chosen.step > 0:
            parts[at], rank = slice(chosen.start, chosen.stop, chosen.step), chosen[-1] + 1
        else:
            return self._dense()[key]
        factor = self._shared.factor(self._which, rank)
        if isinstance(factor, LazyArray) and self._which == 0:
            return factor.T[tuple(parts[::-1])].T
        return factor[tuple(parts)]

    def __iter__(self) -> Iterator[Any]:
        for row in range(len(self)):
            if row == self._shared.rank:  # doubling keeps a whole pass to the cost of one SVD
                self._shared.factor(self._which, min(2 * row + 1, self._full_rank))
            yield self[row]

    __iadd__, __isub__ = _in_place(operator.iadd), _in_place(operator.isub)
    __imul__, __itruediv__ = _in_place(operator.imul), _in_place(operator.itruediv)
    __ipow__ = _in_place(operator.ipow)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Factor, (self._shared, self._which)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Versions 0.1 and 0.2 stored the matrix, and the factors at each rank found."""
        self._shared, self._which = _Factorisation(state["_matrix"]), state["_which"]
        if known := state["_known"].get(self._full_rank):  # which may have been assigned to
            self._shared.factors, self._shared.rank = list(known), self._full_rank

    def __repr__(self) -> str:
        return f"Deferred SVD factor {SVD._fields[self._which]} of shape {self.shape}"


def _recording(template: Array) -> AbstractContextManager[Any]:
    """A first slice under `no_grad`, as for logging, must not cost later ones their gradient."""
    tracked = getattr(template, "requires_grad", False)
    return sys.modules["torch"].inference_mode(False) if tracked else nullcontext()
