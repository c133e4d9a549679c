"""From dense and factorised tensors to Hankel tensors, and comparisons between them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.contraction import structure_of
from hankel_tl.core.expansion import collapse, expand
from hankel_tl.core.factorised import Factorised
from hankel_tl.core.layout import Layout
from hankel_tl.core.sums import HankelSum
from hankel_tl.core.tensor import HankelTensor, as_hankel, frobenius_norm, from_terms
from hankel_tl.core.terms import Term, with_own_axes
from hankel_tl.errors import HankelValueError
from hankel_tl.hints import TensorLike


def _index_sums(
    tensor: Any, axes: Any, shape: tuple[int, ...] | None = None
) -> tuple[Array, Layout, Array]:
    """Sums over equal index sums, their layout, and an array of the tensor's own precision.

    The sums are in double precision, because at high orders they outgrow single.
    """
    factorised = Factorised.parse(tensor)
    if factorised is None:
        values, own = structure_of(tensor)
        checks.check_finite(values, "The tensor")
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
                values = arrays.to_double(values)
                values = values * fine.multiplicities_like(values)
            sums = arrays.to_double(collapse(values, fine, layout))
    return checks.check_no_overflow(sums, "A sum of entries"), layout, given


def nearest_hankel(tensor: TensorLike, axes: Sequence[int] | None = None) -> HankelTensor:
    """The Hankel tensor nearest in the Frobenius norm, which averages over equal index sums.

    Parameters
    ----------
    tensor : array, HankelTensor, CP, Tucker or TT tensor, or Vandermonde decomposition
        Factors are convolved, so a factorised tensor is never made dense.
    axes : sequence of int, optional
        The structure to project on, as for `HankelTensor`.

    Returns
    -------
    HankelTensor
        Of the same shape. Its `generator` holds the averages.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> htl.nearest_hankel([[1, 2], [4, 8]]).generator
    array([1., 3., 8.])
    """
    sums, layout, given = _index_sums(tensor, axes)
    means = arrays.like(sums / layout.multiplicities_like(sums), given)
    return HankelTensor(checks.check_no_overflow(means, "An entry"), layout.shape, layout.axes)


def inner(tensor: HankelTensor, other: TensorLike) -> Array:
    """The sum of the products of matching entries. As in TensorLy, nothing is conjugated.

    Parameters
    ----------
    tensor : HankelTensor
    other : array, HankelTensor, CP, Tucker or TT tensor, or Vandermonde decomposition
        Of the same shape. A factorised tensor is used by its factors.

    Returns
    -------
    scalar

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> float(htl.inner(htl.HankelTensor([1, 2, 3], order=2), np.eye(2)))
    4.0
    """
    sums, _, given = _index_sums(other, as_hankel(tensor).axes, tensor.shape)
    template = arrays.promote([x[(slice(1),) * x.ndim] for x in (tensor.generator, given)])[0]
    generator, sums = arrays.promote([arrays.to_double(tensor.generator), sums])
    with np.errstate(all="ignore"):
        total = (generator * sums).sum()
    return checks.check_no_overflow(arrays.like(total, template), "The inner product")


def relative_error(
    tensor: HankelTensor, approximation: TensorLike, *, mask: HankelTensor | None = None
) -> Array:
    """`norm(tensor - approximation) / norm(tensor)` for a dense, CP, Tucker, TT or Hankel tensor.

    With a factorised tensor this comes from inner products, whose floor is about 1e-8. An
    error that comes near it is measured again entry by entry if the dense form is within the dense
    limit, and otherwise comes with an `AccuracyWarning`.

    Parameters
    ----------
    tensor : HankelTensor
    approximation : array, HankelTensor, CP, Tucker or TT tensor, or Vandermonde decomposition
        Of the same shape. A factorised tensor is used by its factors.
    mask : HankelTensor, optional
        Laid out like `tensor`, with 1 where it is observed and 0 in its gaps. Both norms then
        count the observed entries alone.

    Returns
    -------
    scalar

    Examples
    --------
    >>> import hankel_tl as htl
    >>> H = htl.hilbert_tensor(3, 1000)
    >>> round(float(htl.relative_error(H, 0.9 * H)), 12)
    0.1
    """
    tensor = as_hankel(tensor)
    if mask is not None:
        mask = _checked_mask(mask, tensor)
        tensor = with_own_axes(tensor * mask)
    norm = tensor.norm()
    if not arrays.all_true(norm > 0):
        raise HankelValueError("The tensor is zero, so an error relative to it is undefined.")
    approximation = from_terms(approximation)
    factorised = Factorised.parse(approximation)
    shape = structure_of(approximation)[1].shape if factorised is None else factorised.shape
    if shape != tensor.shape:
        raise HankelValueError(f"The tensors must have one shape, not {tensor.shape} and {shape}.")
    if factorised is not None:
        residual = HankelSum([Term(1, tensor, None), Term(-1, mask, factorised)], shape)
        norm = arrays.to_double(arrays.in_library_of(norm, residual._template))
        return residual._norm_over(norm, "The relative error")
    difference = (tensor - approximation) / norm
    return frobenius_norm(*structure_of(difference if mask is None else difference * mask))


def _checked_mask(mask: Any, tensor: HankelTensor) -> HankelTensor:
    """Check the mask, and return it in the precision of the tensor."""
    if not isinstance(mask, HankelTensor) or mask._layout != tensor._layout:
        raise HankelValueError(
            f"mask must be a HankelTensor of shape {tensor.shape} and axes {tensor.axes}. Make it "
            "as you made the tensor, such as by hankelize(observed, window)."
        )
    values = mask.generator
    if arrays.has_values(values) and not arrays.all_true((values == 0) | (values == 1)):
        raise HankelValueError("mask must hold 1 for observed samples, and 0 for gaps.")
    return HankelTensor._of(arrays.like(values.real, tensor.generator), tensor._layout)
