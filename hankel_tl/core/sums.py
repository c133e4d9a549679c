"""A lazy sum of Hankel and factorised tensors, such as the residual `H - cp`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array, conjugate
from hankel_tl.core.factorised import Factorised
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import LazyArray, array_method
from hankel_tl.core.masked import masked_product
from hankel_tl.core.tensor import HankelTensor, assemble, checked_operands, frobenius_norm
from hankel_tl.core.terms import Term
from hankel_tl.errors import warn
from hankel_tl.hints import ArrayLike

_BLURRED, _UNRESOLVED = 1e-9, 1e-13
"""A squared norm at these shares of its terms' has lost nine digits, or nearly all of them."""


class HankelSum(LazyArray):
    """A sum of Hankel, CP and Tucker tensors, each perhaps times a Hankel mask. It is not formed.

    It has a norm and mode products, and TensorLy can decompose it from a random start. Anything
    else sees its dense form.
    """

    def __init__(self, terms: Iterable[Term], shape: tuple[int, ...]) -> None:
        self._terms, self._shape = _merged(list(terms)), shape

    @classmethod
    def of_model(cls, model: Factorised, mask: HankelTensor | None = None) -> HankelSum:
        """The sum of one term. Nobody may change the model's arrays afterwards."""
        return cls([Term(1, mask, model)], model.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._shape

    @cached_property
    def _template(self) -> Array:
        stored = [part for term in self._terms for part in term.stored]
        return arrays.promote([part[(slice(1),) * part.ndim].reshape(1) for part in stored])[0]

    def _dense(self) -> Array:
        what = f"The dense form of a sum of shape {self.shape}"
        limits.check_size(
            self._dense_bytes, what, 'Use its norm, its mode products or init="random"'
        )
        with arrays.quietly(self._template):
            first, *others = (term.dense(self._template) for term in self._terms)
            return checks.check_no_overflow(sum(others, first), "The sum")

    def to_tensor(self) -> Array:
        """The dense tensor, if it is within the limit of `set_dense_limit`."""
        return self._dense()

    def _scaled(self, number: Any) -> HankelSum:
        return HankelSum((t._replace(weight=t.weight * number) for t in self._terms), self.shape)

    def _masked(self, mask: HankelTensor) -> HankelSum:
        terms = (t._replace(hankel=_product(t.hankel, mask)) for t in self._terms)
        return HankelSum(terms, self.shape)

    def _permuted(self, order: list[int]) -> HankelSum:
        terms = (
            Term(
                weight,
                None if hankel is None else hankel._viewed(hankel._layout.select(order)),
                None if model is None else model.permuted(order),
            )
            for weight, hankel, model in self._terms
        )
        return HankelSum(terms, tuple(self.shape[mode] for mode in order))

    def _contracted(self, vectors: Mapping[int, Array]) -> Array:
        """Contract every term with these vectors, as `Term.contracted` does, and add up."""
        for vector in vectors.values():
            checks.check_finite(vector, "An operand")
        with arrays.quietly(self._template):
            parts = arrays.promote([term.contracted(vectors, self.shape) for term in self._terms])
            return checks.check_no_overflow(sum(parts[1:], parts[0]), "The product")

    def mode_dot(self, matrix_or_vector: ArrayLike, mode: int) -> Any:
        """The product along a mode, as for a `HankelTensor`. It is lazy if two modes are left."""
        return self._mode_products({Layout(self.shape, ()).mode(mode): matrix_or_vector})

    def _mode_products(self, operands: Mapping[int, Any]) -> Any:
        given = checked_operands(operands, self.shape)
        free = [mode for mode in range(self.ndim) if mode not in given]
        if len(free) > 1 and all(t.hankel is None or t.model is None for t in self._terms):
            return self._with_modes_multiplied(given)
        for operand in given.values():
            checks.check_finite(operand, "An operand")
        with arrays.quietly(self._template):
            parts = arrays.promote([term.mode_products(given, self.shape) for term in self._terms])
            total = checks.check_no_overflow(sum(parts[1:], parts[0]), "The product")
        return assemble(total, Layout(tuple(total.shape), tuple(range(total.ndim))))

    def _with_modes_multiplied(self, operands: Mapping[int, Array]) -> HankelSum:
        terms = []
        for weight, hankel, model in self._terms:
            if model is not None:
                terms.append(Term(weight, None, model.with_modes_multiplied(operands)))
            elif hankel is not None:
                terms.append(Term(weight, _as_hankel(hankel._mode_products(operands)), None))
        sizes = (
            operands[m].shape[:-1] if m in operands else (n,) for m, n in enumerate(self.shape)
        )
        return HankelSum(terms, tuple(itertools.chain(*sizes)))

    @array_method
    def norm(self) -> Array:
        """The Frobenius norm.

        Past the dense limit it comes from inner products, which cannot resolve much under 1e-7 of
        the terms' own norms. An `AccuracyWarning` says when that happens.
        """
        terms, unit = _of_size_one(self._terms)
        own = [_overlap(term, term, self.shape) for term in terms]
        crossed = (_overlap(a, b, self.shape) for a, b in itertools.combinations(terms, 2))
        square = checks.check_no_overflow(sum(own) + 2 * sum(crossed), "The squared norm")
        # A model's own terms may cancel too, so it counts with the sizes of its factors.
        sizes = sum(own) + sum(term.model.absolute().squared_norm() for term in terms if term.model)
        if limits.fits(self._dense_bytes) and not arrays.all_true(square > _BLURRED * sizes):
            return frobenius_norm(self._dense(), Layout(self.shape, tuple(range(self.ndim))))
        if not arrays.all_true(square >= _UNRESOLVED * sizes):
            warn("The norm is too small to resolve from inner products; it is mostly rounding.")
        with arrays.quietly(square):
            norm = arrays.like(abs(square) ** 0.5 * unit, self._template)
        return checks.check_no_overflow(norm, "The norm")

    def __repr__(self) -> str:
        return f"HankelSum(shape={self.shape}, dtype={self.dtype}, {len(self._terms)} terms)"


def _as_hankel(tensor: Any) -> HankelTensor:
    """A plain array is a Hankel tensor whose modes each have an axis."""
    if isinstance(tensor, HankelTensor):
        return tensor
    return HankelTensor._of(tensor, Layout(tuple(tensor.shape), tuple(range(tensor.ndim))))


def _product(a: HankelTensor | None, b: HankelTensor | None) -> HankelTensor | None:
    if a is None or b is None:
        return b if a is None else a
    return _as_hankel(a * b)


def _merged(terms: list[Term]) -> list[Term]:
    """Add up terms that share a model or are bare CP tensors, and drop those masked wholly."""
    merged: list[Term] = []
    for term in terms:
        for place, other in enumerate(merged):
            if (joined := _joined(other, term)) is not None:
                merged[place] = joined
                break
        else:
            merged.append(term)
    return [term for term in merged if not _is_masked_out(term)] or merged[:1]


def _joined(a: Term, b: Term) -> Term | None:
    if a.hankel is None and b.hankel is None:
        if a.model is None or b.model is None or a.model.core.ndim + b.model.core.ndim > 2:
            return None
        return Term(1, None, a.model.scaled(a.weight).beside(b.model.scaled(b.weight)))
    if a.model is not b.model or len({x.axes for x in (a.hankel, b.hankel) if x is not None}) > 1:
        return None
    first, second = (t.weight if t.hankel is None else t.hankel * t.weight for t in (a, b))
    return Term(1, _as_hankel(first + second), a.model)


def _is_masked_out(term: Term) -> bool:
    if term.hankel is None or term.model is None or not arrays.is_constant(term.hankel.generator):
        return False
    return not term.hankel.generator.any()


def _of_size_one(terms: list[Term]) -> tuple[list[Term], float]:
    """The terms in double precision, in a unit that keeps their squares in range, and that unit."""

    def peak(array: Array) -> float:
        return float(abs(arrays.on_host(array)).max()) if arrays.is_readable(array) else 1.0

    scaled, sizes = [], []
    for weight, hankel, model in terms:
        size = 1.0
        if hankel is not None:
            size = peak(hankel.generator) or 1.0
            hankel = HankelTensor._of(arrays.to_double(hankel.generator) / size, hankel._layout)
        if model is not None:
            model = model.balanced()
            own = peak(model.core) or 1.0
            model, size = model.scaled(1 / own), size * own
        weight = arrays.to_double(weight) if hasattr(weight, "dtype") else weight
        scaled.append(Term(weight * size, hankel, model))
        sizes.append(size * peak(weight if hasattr(weight, "dtype") else np.array(weight)))
    unit = max(sizes) or 1.0
    return [
        Term(1, _as_hankel(t.hankel * (t.weight / unit)), None)
        if t.model is None
        else Term(1, t.hankel, t.model.scaled(t.weight / unit))
        for t in scaled
    ], unit


def _overlap(a: Term, b: Term, shape: tuple[int, ...]) -> Array:
    """The real part of the inner product of two terms of weight 1."""
    if b.model is None or (a.model is not None and a.model.core.ndim < b.model.core.ndim):
        a, b = b, a
    mask = _product(a.hankel, None if b.hankel is None else _as_hankel(b.hankel.conj()))
    if b.model is None:
        assert mask is not None
        return (mask.generator * mask._layout.multiplicities_like(mask.generator)).sum().real
    if mask is None and a.model is not None:
        return a.model.inner(b.model.conj()).real
    if mask is not None and a.model is not None and b.model.core.ndim > 1:  # both are Tucker
        generator = arrays.promote([mask.generator, a.model.core, b.model.core])[0]
        first, second = (model.like(generator) for model in (a.model, b.model))
        return masked_product(first, second, generator, mask._layout)
    rest = HankelSum([Term(1, mask, a.model)], shape)
    rows = {mode: conjugate(factor).mT for mode, factor in enumerate(b.model.factors)}
    values = rest._contracted(rows) if b.model.core.ndim == 1 else rest._mode_products(rows)
    values, core = arrays.promote([values, conjugate(b.model.core)])
    return (values * core).sum().real
