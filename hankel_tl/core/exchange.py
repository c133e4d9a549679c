"""From dense, CP and Tucker tensors to Hankel tensors, and comparisons between them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array, as_array
from hankel_tl.convolution.correlator import convolve
from hankel_tl.core.contraction import structure_of
from hankel_tl.core.expansion import collapse, expand
from hankel_tl.core.layout import Layout
from hankel_tl.core.tensor import HankelTensor, as_hankel, frobenius_norm
from hankel_tl.errors import HankelTypeError, HankelValueError, warn

_SMALL = 2**21
"""Up to this many entries, errors are measured entry by entry."""


@dataclass(frozen=True)
class Factorised:
    """A CP tensor, whose `core` is its weights, or a Tucker tensor."""

    core: Array
    factors: list[Array]

    @classmethod
    def parse(cls, tensor: Any) -> Factorised | None:
        """Read a CP or Tucker tensor, or a pair that spells one; None for anything else."""
        if not (isinstance(tensor, CPTensor | TuckerTensor) or _spells_factors(tensor)):
            if hasattr(tensor, "factors"):
                raise HankelTypeError(
                    f"Only CP and Tucker tensors can be used by their factors, not a "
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
            arrays.check_finite(array, "The factorised tensor")
        return cls(core, factors)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(factor) for factor in self.factors)

    def balanced(self) -> Factorised:
        """The same tensor in double precision, with the scale of each column moved to the core."""
        core, factors, exponents = arrays.to_double(self.core), [], 0
        xp = arrays.namespace(core)
        for mode, factor in enumerate(map(arrays.to_double, self.factors)):
            peaks = xp.max(abs(arrays.detach(factor)), axis=0)
            own = xp.floor(xp.log2(xp.where(peaks > 0, peaks, xp.ones_like(peaks))))
            factors.append(factor / 2**own)  # a power of two costs no rounding
            exponents = exponents + own[(..., *[None] * (core.ndim - 1 - mode))]
        half = xp.floor(exponents / 2)
        with np.errstate(all="ignore"):
            core = core * 2**half * 2 ** (exponents - half)
        return Factorised(arrays.check_no_overflow(core, "The factorised tensor"), factors)

    def index_sums(self, layout: Layout) -> Array:
        """For each generator entry of `layout`, the sum of the entries that it stands for."""
        if self.core.ndim == 1:
            *tables, last = (
                functools.reduce(convolve, [self.factors[mode].mT for mode in group])
                for group in layout.groups
            )
            values = self.core[:, None]
            for table in tables:
                values = (values[:, :, None] * table[:, None]).reshape(len(table), -1)
            return (values.mT @ last).reshape(layout.generator_shape)
        values = arrays.permute(self.core, [mode for group in layout.groups for mode in group])
        for first, *others in layout.groups:
            values = arrays.moveaxis(values, 0, -1) @ self.factors[first].mT
            for mode in others:
                values = convolve(arrays.moveaxis(values, 0, -2), self.factors[mode].mT).sum(-2)
        return values

    def squared_norm(self) -> Array:
        values = self.core
        grams = [factor.mT @ arrays.conjugate(factor) for factor in self.factors]
        for gram in [math.prod(grams)] if values.ndim == 1 else grams:
            values = arrays.moveaxis(values, 0, -1) @ gram
        return (values * arrays.conjugate(self.core)).sum().real


def _spells_factors(pair: Any) -> bool:
    if not (isinstance(pair, list | tuple) and len(pair) == 2):
        return False
    factors = pair[1] if isinstance(pair[1], list | tuple) else ()
    # A list of two lists of matrices is a dense tensor.
    dense = isinstance(pair, list) and isinstance(pair[0], list)
    return bool(factors) and not dense and all(getattr(x, "ndim", 0) == 2 for x in factors)


def _index_sums(
    tensor: Any, axes: Any, shape: tuple[int, ...] | None = None
) -> tuple[Array, Layout, Array]:
    """Sums over equal index sums, their layout, and an array of the tensor's own precision.

    The sums are in double precision, because at high orders they outgrow single.
    """
    factorised = Factorised.parse(tensor)
    if factorised is None:
        values, own = structure_of(tensor)
        arrays.check_finite(values, "The tensor")
    found = own.shape if factorised is None else factorised.shape
    if shape not in (None, found):
        raise HankelValueError(f"The tensors must have one shape, not {shape} and {found}.")
    layout = Layout.parse(found, axes)
    with np.errstate(all="ignore"):
        if factorised is not None:
            given, sums = factorised.core, factorised.balanced().index_sums(layout)
        else:
            given, fine = values, layout.refined(own.axes)
            values = expand(values, own, fine)
            if not fine.is_dense:
                values = values * arrays.in_library_of(fine.multiplicities(), values)
            sums = arrays.to_double(collapse(values, fine, layout))
    return arrays.check_no_overflow(sums, "A sum of entries"), layout, given


def nearest_hankel(tensor: Any, axes: Sequence[int] | None = None) -> HankelTensor:
    """The Hankel tensor nearest in the Frobenius norm, which averages over equal index sums.

    Parameters
    ----------
    tensor : array, CPTensor, TuckerTensor or HankelTensor
        The factors of a CP or Tucker tensor are convolved, so it is never made dense.
    axes : sequence of int, optional
        The structure to project on, as for `HankelTensor`.
    """
    sums, layout, given = _index_sums(tensor, axes)
    means = arrays.like(sums / arrays.in_library_of(layout.multiplicities(), sums), given)
    return HankelTensor(arrays.check_no_overflow(means, "An entry"), layout.shape, layout.axes)


def inner(tensor: HankelTensor, other: Any) -> Array:
    """The sum of the products of matching entries. As in TensorLy, nothing is conjugated.

    `other` is a dense, CP, Tucker or Hankel tensor of the same shape.
    """
    sums, _, given = _index_sums(other, as_hankel(tensor).axes, tensor.shape)
    generator, sums = arrays.promote([tensor.generator, sums])
    with np.errstate(all="ignore"):
        total = (generator * sums).sum()
    single = arrays.is_single(tensor.generator) and arrays.is_single(given)
    return arrays.check_no_overflow(
        arrays.like(total, given) if single else total, "The inner product"
    )


def relative_error(tensor: HankelTensor, approximation: Any) -> Array:
    """`norm(tensor - approximation) / norm(tensor)` for a dense, CP, Tucker or Hankel tensor.

    With a large CP or Tucker tensor this comes from inner products, which cannot resolve an
    error much below 1e-7. An `AccuracyWarning` says when that happens.
    """
    norm = as_hankel(tensor).norm()
    if not arrays.all_true(norm > 0):
        raise HankelValueError("The tensor is zero, so an error relative to it is undefined.")
    factorised = Factorised.parse(approximation)
    shape = structure_of(approximation)[1].shape if factorised is None else factorised.shape
    if shape != tensor.shape:
        raise HankelValueError(f"The tensors must have one shape, not {tensor.shape} and {shape}.")
    if factorised is not None and math.prod(shape) > _SMALL:
        return _error_from_inner_products(tensor, factorised, norm)
    if factorised is not None:
        dense = factorised.balanced().index_sums(tensor._layout.dense)
        approximation = arrays.like(dense, factorised.core)
    difference = (tensor - approximation) / norm
    return frobenius_norm(*structure_of(difference))


def _error_from_inner_products(tensor: HankelTensor, other: Factorised, norm: Array) -> Array:
    given = arrays.promote([tensor.generator, norm, other.core, *other.factors])
    generator, norm, core, *factors = map(arrays.to_double, given)
    unit = HankelTensor._of(generator / norm, tensor._layout)
    scaled = Factorised(core, factors).balanced()
    scaled = Factorised(scaled.core / norm, scaled.factors)
    overlap = (arrays.conjugate(unit.generator) * scaled.index_sums(tensor._layout)).sum().real
    with np.errstate(all="ignore"):
        square = abs(unit.norm() ** 2 - 2 * overlap + scaled.squared_norm())
    arrays.check_no_overflow(square, "The squared error")
    # Terms that cancel each other raise the rounding error above that of the total.
    sizes = Factorised(abs(scaled.core), [abs(factor) for factor in scaled.factors])
    if not arrays.all_true(square > 1e-13 * (1 + sizes.squared_norm())):
        warn(
            "The relative error is too small to resolve from inner products; it is mostly rounding."
        )
    return arrays.like(square**0.5, given[0])
