"""A lazy sum of Hankel and factorised tensors, such as the residual `H - cp`."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.factorised import Factorised
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import LazyArray, array_method
from hankel_tl.core.norms import scaled_norm
from hankel_tl.core.tensor import HankelTensor, assemble, checked_operands
from hankel_tl.core.terms import Term, hankel_product, with_own_axes
from hankel_tl.hints import ArrayLike


class HankelSum(LazyArray):
    """A sum of Hankel, CP and Tucker tensors, each perhaps times a Hankel mask. It is not formed.

    It has a norm and mode products, and TensorLy can decompose it from a random start. Anything
    else sees its dense form.
    """

    def __init__(self, terms: Iterable[Term], shape: tuple[int, ...]) -> None:
        given = list(terms)
        self._shape, self._example = shape, _example_entry(given)
        # One library and precision, so that no step passes through a narrower one.
        self._terms = _merged([term.like(self._example) for term in given])
        if arrays.is_complex(self._example) and not any(map(_is_complex, self._terms)):
            first, *others = self._terms  # the complex terms were masked out
            self._terms = [first._replace(weight=first.weight * (1 + 0j)), *others]

    def __getstate__(self) -> dict[str, Any]:
        return {"_terms": self._terms, "_shape": self._shape}

    def __setstate__(self, state: dict[str, Any]) -> None:
        HankelSum.__init__(self, state["_terms"], state["_shape"])

    @classmethod
    def of_model(cls, model: Factorised, mask: HankelTensor | None = None) -> HankelSum:
        """The sum of one term. Nobody may change the model's arrays afterwards."""
        return cls([Term(1, mask, model)], model.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return self._shape

    @property
    def _template(self) -> Array:
        return self._example

    @property
    def _inputs(self) -> list[Array]:
        return [array for term in self._terms for array in term.inputs]

    def _dense(self) -> Array:
        what = f"The dense form of a sum of shape {self.shape}"
        limits.check_size(
            self._dense_bytes, what, 'Use its norm, its mode products or init="random"'
        )
        with arrays.quietly(self._template):
            first, *others = (term.dense() for term in self._terms)
            return checks.check_no_overflow(sum(others, first), "The sum")

    def to_tensor(self) -> Array:
        """The dense tensor, if it is within the limit of `set_dense_limit`."""
        return self._dense()

    def _scaled(self, number: Any) -> HankelSum:
        return HankelSum((t._replace(weight=t.weight * number) for t in self._terms), self.shape)

    def _masked(self, mask: HankelTensor) -> HankelSum:
        terms = (t._replace(hankel=hankel_product(t.hankel, mask)) for t in self._terms)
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
        return self._added_up(Term.contracted, vectors)

    def _added_up(self, product: Callable[..., Array], operands: Mapping[int, Array]) -> Array:
        """The checked sum over all terms of `product`, a method of `Term`, with these operands."""
        for operand in operands.values():
            checks.check_finite(operand, "An operand")
        with arrays.quietly(self._template):
            parts = arrays.promote([product(term, operands, self.shape) for term in self._terms])
            return checks.check_no_overflow(sum(parts[1:], parts[0]), "The product")

    def mode_dot(self, matrix_or_vector: ArrayLike, mode: int) -> Any:
        """The product along a mode, as for a `HankelTensor`. It is lazy if two modes are left."""
        return self._mode_products({Layout(self.shape, ()).mode(mode): matrix_or_vector})

    def _mode_products(self, operands: Mapping[int, Any]) -> Any:
        given = checked_operands(operands, self.shape)
        free = [mode for mode in range(self.ndim) if mode not in given]
        if len(free) > 1 and all(t.hankel is None or t.model is None for t in self._terms):
            return self._with_modes_multiplied(given)
        total = self._added_up(Term.mode_products, given)
        return assemble(total, Layout(tuple(total.shape), tuple(range(total.ndim))))

    def _with_modes_multiplied(self, operands: Mapping[int, Array]) -> HankelSum:
        terms = []
        for weight, hankel, model in self._terms:
            if model is not None:
                terms.append(Term(weight, None, model.with_modes_multiplied(operands)))
            elif hankel is not None:
                terms.append(Term(weight, with_own_axes(hankel._mode_products(operands)), None))
        sizes = (
            operands[m].shape[:-1] if m in operands else (n,) for m, n in enumerate(self.shape)
        )
        return HankelSum(terms, tuple(itertools.chain(*sizes)))

    @array_method
    def norm(self) -> Array:
        """The Frobenius norm.

        It comes from inner products, whose floor is about 1e-8 of the terms' own norms. A norm that
        comes near it is measured again entry by entry if the dense form is within the dense limit,
        and otherwise comes with an `AccuracyWarning`.
        """
        return self._norm_over(1.0, "The norm")

    def _norm_over(self, divisor: Any, name: str) -> Array:
        """The norm divided by a number, which need not overflow where the norm itself does."""
        size, unit = scaled_norm(self._terms, self.shape, limits.fits(self._dense_bytes))
        with arrays.quietly(size):
            quotient = arrays.like(size * (unit / divisor), self._template)
        return checks.check_no_overflow(quotient, name)

    def __repr__(self) -> str:
        return f"HankelSum(shape={self.shape}, dtype={self.dtype}, {len(self._terms)} terms)"


def _example_entry(terms: list[Term]) -> Array:
    """A zero of the sum's library, device and dtype. As in torch, a scalar sets no precision."""
    scales = [array for term in terms for array in term.scales]
    candidates = [*scales, *(term.weight for term in terms)]
    home = next(filter(arrays.is_torch, candidates), scales[0])
    is_single = all(map(arrays.is_single, scales))
    dtype = arrays.dtype_like(home, complex_=any(map(_is_complex, terms)), single=is_single)
    return arrays.namespace(home).zeros(1, dtype=dtype, device=home.device)


def _is_complex(term: Term) -> bool:
    return isinstance(term.weight, complex) or any(map(arrays.is_complex, term.inputs))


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
    return Term(1, with_own_axes(first + second), a.model)


def _is_masked_out(term: Term) -> bool:
    """On a device this waits for one boolean, which saves a term at every later sweep."""
    if term.hankel is None or term.model is None:
        return False
    return arrays.has_no_derivative(term.hankel.generator) and not term.hankel.generator.any()
