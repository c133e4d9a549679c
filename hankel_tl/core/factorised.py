"""CP, Tucker and tensor-train tensors, used by their factors and never made dense."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tt_tensor import TTTensor
from tensorly.tucker_tensor import TuckerTensor

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.backends.checks import as_array
from hankel_tl.backends.transform import covering
from hankel_tl.convolution.correlator import convolve
from hankel_tl.core.layout import Layout, span
from hankel_tl.errors import HankelTypeError, HankelValueError
from hankel_tl.limits import check_size

_MOST_SHIFTS = 4
"""So many matrix products cost about as much as one convolution."""


@dataclass(frozen=True, eq=False)
class Factorised:
    """A CP tensor, whose `core` is its weights, or a Tucker tensor."""

    core: Array
    factors: list[Array]

    @classmethod
    def parse(cls, tensor: Any) -> Factorised | None:
        """Read a factorised tensor, or a pair that spells one; None for anything else."""
        kind = _kind_in_tensorly_torch(tensor)
        if isinstance(tensor, TTTensor) or kind == "TT":
            return Train.of(tensor)
        if kind in ("CP", "Tucker"):
            tensor = (tensor.weights if kind == "CP" else tensor.core, list(tensor.factors))
        if _spells_an_svd(tensor):
            raise HankelTypeError(
                "These look like the three factors of an SVD. To truncate a delay matrix and "
                "average it back, call hankel_tl.denoise(data, rank). Or pass (S, [U, Vh.T])."
            )
        if not (isinstance(tensor, CPTensor | TuckerTensor) or _spells_factors(tensor)):
            if hasattr(tensor, "factors") and not hasattr(tensor, "to_hankel"):
                raise HankelTypeError(
                    f"Only CP, Tucker and TT tensors can be used by their factors, not a "
                    f"{type(tensor).__name__}. Pass its dense form, from .to_tensor()."
                )
            return None
        core, factors = tensor
        factors = [as_array(factor, "A factor") for factor in factors]
        ranks = tuple(factor.shape[1] for factor in factors)
        core = (
            arrays.like(np.ones(ranks[0]), factors[0])
            if core is None
            else as_array(core, "The core")
        )
        if tuple(core.shape) != ranks and not (core.ndim == 1 and set(ranks) == {len(core)}):
            raise HankelValueError(
                f"Factors with {ranks} columns do not fit weights or a core of shape "
                f"{tuple(core.shape)}."
            )
        core, *factors = arrays.promote([core, *factors])
        for array in (core, *factors):
            checks.check_finite(array, "The factorised tensor")
        return cls(core, factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    def balanced(self) -> Factorised:
        """Return this tensor in double precision, with each column's scale moved to the core."""
        core, factors, exponents = arrays.to_double(self.core), [], 0
        xp = arrays.namespace(core)
        for mode, factor in enumerate(map(arrays.to_double, self.factors)):
            own = binary_exponents(self._peaks(factor))
            factors.append(factor / 2**own)  # a power of two costs no rounding
            exponents = exponents + own[(..., *[None] * (core.ndim - 1 - mode))]
        half = xp.floor(exponents / 2)
        with np.errstate(all="ignore"):
            core = core * 2**half * 2 ** (exponents - half)
        return type(self)(checks.check_no_overflow(core, "The factorised tensor"), factors)

    def _peaks(self, factor: Array) -> Array:
        return arrays.namespace(factor).max(abs(arrays.detach(factor)), axis=0)

    def index_sums(self, layout: Layout, entrywise: bool = True) -> Array:
        """For each generator entry of `layout`, the sum of the entries that it stands for.

        Without `entrywise`, the sums are accurate only relative to the largest, but far quicker.
        """
        if self.core.ndim == 1:
            return self._sums_of_terms(layout, entrywise)
        values = arrays.permute(self.core, [mode for group in layout.groups for mode in group])
        for group in layout.groups:
            rows, others = [self.factors[mode].mT for mode in group], values.shape[len(group) :]
            if len(rows[0]) < math.prod(others):  # convolve the factors, which are the smaller
                table = rows[0]
                for factor in rows[1:]:
                    table = convolve(table[:, None], factor, entrywise)
                    table = table.reshape(-1, table.shape[-1])
                values = (values.reshape(len(table), -1).mT @ table).reshape(*others, -1)
            else:
                values = arrays.moveaxis(values, 0, -1) @ rows[0]
                for factor in rows[1:]:
                    values = convolve(arrays.moveaxis(values, 0, -2), factor, entrywise).sum(-2)
        return values

    def _sums_of_terms(self, layout: Layout, entrywise: bool) -> Array:
        spans = layout.generator_shape
        # The longest axis comes last, so that its outer products with the others are not formed.
        order = sorted(range(len(spans)), key=spans.__getitem__)
        *tables, last = (
            _convolved([self.factors[mode].mT for mode in layout.groups[axis]], entrywise)
            for axis in order
        )
        values = self.core[:, None]
        for table in tables:
            values = (values[:, :, None] * table[:, None]).reshape(len(table), -1)
        values = (values.mT @ last).reshape([spans[axis] for axis in order])
        return arrays.permute(values, [order.index(axis) for axis in range(len(order))])

    @property
    def width(self) -> int:
        """The most columns of any factor."""
        return max(math.prod(factor.shape[1:]) for factor in self.factors)

    def halves(self) -> list[Factorised]:
        """Two narrower tensors that add up to this one."""
        widest = max(range(len(self.factors)), key=lambda mode: self.factors[mode].shape[1])
        parts = []
        for half in _halves(self.factors[widest].shape[1]):
            if self.core.ndim == 1:
                parts.append(self.columns(half))
            else:
                factors = list(self.factors)
                factors[widest] = factors[widest][:, half]
                parts.append(Factorised(self.core[(*[slice(None)] * widest, half)], factors))
        return parts

    def columns(self, which: slice) -> Factorised:
        """Select some of a CP tensor's terms."""
        return Factorised(self.core[which], [factor[:, which] for factor in self.factors])

    def beside(self, other: Factorised) -> Factorised:
        """The sum of two CP tensors."""
        own, theirs = ([model.core, *model.factors] for model in (self, other))
        every = arrays.promote([*own, *theirs])
        pairs = zip(every[: len(own)], every[len(own) :])
        core, *factors = (arrays.namespace(a).concat([a, b], axis=-1) for a, b in pairs)
        return Factorised(core, factors)

    def scaled(self, number: Any) -> Factorised:
        with arrays.quietly(self.core):
            return self.with_core(checks.check_no_overflow(self.core * number, "The sum"))

    def permuted(self, order: list[int]) -> Factorised:
        core = self.core if self.core.ndim == 1 else arrays.permute(self.core, order)
        return Factorised(core, [self.factors[mode] for mode in order])

    def with_modes_multiplied(self, operands: Mapping[int, Array]) -> Factorised:
        """Take mode products that leave at least two modes. A vector removes its mode."""
        core, *given = arrays.promote([self.core, *self.factors, *operands.values()])
        factors = dict(enumerate(given[: len(self.factors)]))
        for mode, operand in sorted(zip(operands, given[len(factors) :]), key=lambda x: -x[0]):
            factors[mode] = arrays.matmul(operand, factors[mode])
            if operand.ndim == 1 and self.core.ndim == 1:
                core = core * factors.pop(mode)
            elif operand.ndim == 1:
                core = arrays.matmul(arrays.moveaxis(core, mode, -1), factors.pop(mode))
        return Factorised(core, list(factors.values()))

    def dense_mode_products(self, operands: Mapping[int, Array]) -> Array:
        """Take any mode products on the factors, and only then multiply the result out."""
        small = self.with_modes_multiplied(
            {mode: x if x.ndim == 2 else x[None] for mode, x in operands.items()}
        )
        n_bytes = math.prod(small.shape) * small.core.dtype.itemsize
        if math.prod(small.shape) > math.prod(self.core.shape):
            check_size(n_bytes, "This product of a factorised tensor", "Contract more of its modes")
        removed = [mode for mode, operand in operands.items() if operand.ndim == 1]
        return small.dense().reshape([n for m, n in enumerate(small.shape) if m not in removed])

    def dense(self) -> Array:
        """All the entries."""
        with arrays.without_autocast(self.core):
            return self.index_sums(Layout(self.shape, tuple(range(len(self.shape)))))

    def inner(self, other: Factorised) -> Array:
        """Σ self ∘ other for CP or Tucker tensors, from the products AᵀB of their factors."""
        if self.core.ndim < other.core.ndim:
            return other.inner(self)
        small = self.with_modes_multiplied({m: x.mT for m, x in enumerate(other.factors)})
        weights, core, *grams = arrays.promote([other.core, small.core, *small.factors])
        if weights.ndim > 1:
            return (small.dense() * weights).sum()
        if core.ndim == 1:
            return (weights[:, None] * math.prod(grams) * core).sum()
        # Each term of the CP tensor contracts the core by itself.
        values = weights[:, None] * arrays.matmul(grams[0], core.reshape(len(core), -1))
        for gram in grams[1:]:
            values = (values.reshape(*gram.shape, -1) * gram[..., None]).sum(1)
        return values.sum()

    def converted(self, convert: Callable[[Array], Array]) -> Factorised:
        """This tensor with a function applied to its core and to each factor."""
        return type(self)(convert(self.core), list(map(convert, self.factors)))

    def with_core(self, core: Array) -> Factorised:
        """The same factors with another core, which may make them complex."""
        core, *factors = arrays.promote([core, *self.factors])
        return type(self)(core, factors)

    def sliced(self, mode: int, rows: slice) -> Factorised:
        """A slice along one mode."""
        factors = [factor[rows] if m == mode else factor for m, factor in enumerate(self.factors)]
        return type(self)(self.core, factors)

    def copy(self) -> Factorised:
        return self.converted(arrays.copy)

    def living_core(self) -> Array:
        """The core, with 0 in each entry that meets a column of zeros and so adds nothing."""
        core, xp = self.core, arrays.namespace(self.core)
        for mode, factor in enumerate(self.factors):
            is_alive = (self._peaks(factor) > 0)[(..., *[None] * (core.ndim - 1 - mode))]
            core = xp.where(is_alive, core, xp.zeros_like(core))
        return core

    def squared_term_norms(self) -> Array:
        """The sum of the squared norms of its rank-one terms, which no cancellation lowers."""
        values = abs(self.core) ** 2
        columns = [(abs(factor) ** 2).sum(0) for factor in self.factors]
        if values.ndim == 1:
            return (values * math.prod(columns)).sum()
        return functools.reduce(operator.matmul, reversed(columns), values)

    def conj(self) -> Factorised:
        return self.converted(arrays.conjugate)

    def times(self, other: Factorised) -> Factorised:
        """The entrywise product with a tensor of the same kind. Their ranks multiply."""
        core = row_products(self.core[None], other.core[None])[0]
        return type(self)(core, list(map(row_products, self.factors, other.factors)))

    def squared_norm(self) -> Array:
        values = self.core
        grams = [factor.mT @ arrays.conjugate(factor) for factor in self.factors]
        for gram in [math.prod(grams)] if values.ndim == 1 else grams:
            values = arrays.moveaxis(values, 0, -1) @ gram
        return (values * arrays.conjugate(self.core)).sum().real


def binary_exponents(sizes: Array) -> Array:
    """The exponent of the largest power of two that is at most each size, and 0 for a size of 0."""
    xp = arrays.namespace(sizes)
    return xp.floor(xp.log2(xp.where(sizes > 0, sizes, xp.ones_like(sizes))))


def _convolved(tables: list[Array], entrywise: bool) -> Array:
    """Convolve the tables row by row. Without `entrywise`, each is transformed only once."""
    if entrywise or len(tables) == 1:
        return functools.reduce(convolve, tables)
    length = span(table.shape[-1] for table in tables)
    transform = covering(length, tables[0])
    return transform.inverse(math.prod(map(transform.forward, tables)), 0, length)


def row_products(a: Array, b: Array) -> Array:
    """For each index of the first axis, the Kronecker product of the two arrays there."""
    first = a.reshape(len(a), *(n for size in a.shape[1:] for n in (size, 1)))
    second = b.reshape(len(b), *(n for size in b.shape[1:] for n in (1, size)))
    return (first * second).reshape(len(a), *(m * n for m, n in zip(a.shape[1:], b.shape[1:])))


def _halves(count: int) -> tuple[slice, slice]:
    return slice(count // 2), slice(count // 2, None)


def _kind_in_tensorly_torch(tensor: Any) -> str | None:
    """Name a TensorLy-Torch module's factorisation. A tensorised matrix has none that fits."""
    is_theirs = any(kind.__module__.startswith("tltorch.") for kind in type(tensor).__mro__)
    if not is_theirs or hasattr(tensor, "tensorized_shape"):
        return None
    return str(getattr(tensor, "name", "")).removeprefix("Complex")


def _spells_an_svd(parts: Any) -> bool:
    if not (isinstance(parts, list | tuple) and len(parts) == 3):
        return False
    return [getattr(part, "ndim", None) for part in parts] == [2, 1, 2]


def _spells_factors(pair: Any) -> bool:
    if not (isinstance(pair, list | tuple) and len(pair) == 2):
        return False
    factors = pair[1] if isinstance(pair[1], list | tuple) else ()
    # A list of two lists of matrices is a dense tensor.
    dense = isinstance(pair, list) and isinstance(pair[0], list)
    return bool(factors) and not dense and all(getattr(x, "ndim", 0) == 2 for x in factors)


class Train(Factorised):
    """A tensor train. Its `factors` are the cores, with the mode first, and `core` is its scale."""

    @classmethod
    def of(cls, train: TTTensor) -> Train:
        cores = arrays.promote([as_array(core, "A core") for core in train.factors])
        for core in cores:
            checks.check_finite(core, "The factorised tensor")
        one = arrays.astype(arrays.like(np.ones(1), cores[0]), cores[0].dtype)
        return cls(one, [arrays.moveaxis(core, 1, 0) for core in cores])

    def index_sums(self, layout: Layout, entrywise: bool = True) -> Array:
        values = self.core.reshape([1] * (len(layout.groups) + 1))
        joined = functools.partial(_joined, entrywise=entrywise)
        for axis, run in itertools.groupby(zip(layout.axes, self.factors), lambda pair: pair[0]):
            # Neighbouring cores on one axis are joined first, while they are still small.
            core = functools.reduce(joined, [arrays.moveaxis(core, 0, -1) for _, core in run])
            values = joined(arrays.moveaxis(values, axis, -1), core)
            values = arrays.moveaxis(values, -1, axis)
        return values[..., 0]

    def halves(self) -> list[Factorised]:
        bond = max(range(1, len(self.factors)), key=lambda mode: self.factors[mode].shape[1])
        *before, left = self.factors[:bond]
        right, *after = self.factors[bond:]
        return [
            Train(self.core, [*before, left[..., half], right[:, half], *after])
            for half in _halves(right.shape[1])
        ]

    def squared_norm(self) -> Array:
        gram = self.core[:, None] * arrays.conjugate(self.core)
        for core in self.factors:
            gram = (core.mT @ gram @ arrays.conjugate(core)).sum(0)
        return gram[0, 0].real

    def squared_term_norms(self) -> Array:
        squares = ((abs(core) ** 2).sum(0) for core in self.factors)
        return functools.reduce(operator.matmul, squares, abs(self.core) ** 2).sum()

    def _peaks(self, factor: Array) -> Array:
        return abs(arrays.detach(factor)).max()[None]


def _joined(values: Array, core: Array, entrywise: bool) -> Array:
    """Join shapes (..., r, m) and (r, s, n) into (..., s, m + n - 1), by convolving and summing."""
    (rank, count), length = values.shape[-2:], values.shape[-1] + core.shape[-1] - 1
    if count > _MOST_SHIFTS * rank:
        return sum(convolve(values[..., r, None, :], core[r], entrywise) for r in range(rank))
    flat, total = core.reshape(rank, -1), 0
    for shift in range(count):
        product = (values[..., shift] @ flat).reshape(*values.shape[:-2], *core.shape[1:])
        total = total + arrays.pad(product, shift, length - shift - core.shape[-1])
    return total
