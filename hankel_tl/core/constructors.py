"""Named families of Hankel tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array, is_torch, namespace
from hankel_tl.backends.checks import as_vector
from hankel_tl.backends.pointwise import power
from hankel_tl.core.layout import Layout, as_order
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.errors import HankelValueError, as_integer
from hankel_tl.guards import UNDERFLOW
from hankel_tl.hints import ArrayLike
from hankel_tl.limits import check_size

_MODERATE = 1e20
"""A coefficient within this factor of 1 cannot bring back a power that has left the range."""


def _checked_length(length: int) -> int:
    if length > 2**20:
        check_size(8 * length, f"A generator of length {length}", "Use a smaller shape")
    return length


def hilbert_tensor(order: int, dim: int) -> HankelTensor:
    """The Hilbert tensor, with entries `1 / (i1 + ... + im + 1)`.

    Parameters
    ----------
    order : int
        The number of modes, m.
    dim : int
        The size of each.

    Returns
    -------
    HankelTensor
        Of shape `(dim,) * order`.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> htl.hilbert_tensor(3, 2).generator.round(3)
    array([1.   , 0.5  , 0.333, 0.25 ])
    """
    order, dim = as_order(order), as_integer(dim, "dim")
    length = _checked_length(order * (dim - 1) + 1)
    return HankelTensor(1 / np.arange(1, length + 1), order=order)


def anticirculant_tensor(c: ArrayLike, order: int) -> HankelTensor:
    """The tensor of dimension `n = len(c)` with entries `c[(i1 + ... + im) % n]`.

    Parameters
    ----------
    c : array of shape (n,)
    order : int
        The number of modes, m.

    Returns
    -------
    HankelTensor
        Of shape `(n,) * order`.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> htl.anticirculant_tensor([1, 2, 3], order=2).to_tensor()
    array([[1., 2., 3.],
           [2., 3., 1.],
           [3., 1., 2.]])
    """
    c, order = as_vector(c, "c"), as_order(order)
    if not len(c):
        raise HankelValueError("c is empty, but needs at least one entry.")
    length = _checked_length(order * (len(c) - 1) + 1)
    return HankelTensor(c[namespace(c).arange(length, device=c.device) % len(c)], order=order)


def vandermonde_tensor(
    poles: ArrayLike, coefficients: ArrayLike, shape: Sequence[int]
) -> HankelTensor:
    """The tensor with generator `h[k] = sum(coefficients * poles**k)`.

    A pole at infinity adds its coefficient to the last entry alone. The result is
    differentiable in the finite poles and in the coefficients.

    Parameters
    ----------
    poles, coefficients : arrays of shape (rank,)
        Real or complex.
    shape : sequence of int
        The size of each mode.

    Returns
    -------
    HankelTensor
        Of that shape.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> htl.vandermonde_tensor([2, np.inf], [1, 100], (2, 3)).generator
    array([  1.,   2.,   4., 108.])
    """
    poles, coefficients = as_vector(poles, "poles"), as_vector(coefficients, "coefficients")
    if len(poles) != len(coefficients):
        raise HankelValueError(
            f"There are {len(poles)} poles but {len(coefficients)} coefficients. Give one for each."
        )
    layout = Layout.parse(shape)
    poles, coefficients = arrays.promote([poles, coefficients])
    xp = namespace(poles)
    checks.check_finite(xp.where(xp.isinf(poles), xp.zeros_like(poles), poles), "poles")
    checks.check_finite(coefficients, "coefficients")
    generator = exponential_sum(poles, coefficients, _checked_length(layout.generator_shape[0]))
    return HankelTensor(checks.check_no_overflow(generator, "A power of a pole"), layout.shape)


def exponential_sum(poles: Array, coefficients: Array, length: int) -> Array:
    """`sum(coefficients * poles**k)` for k below `length`, with no table of all the powers."""
    xp = namespace(poles)
    dtype, device = xp.result_type(poles, coefficients), poles.device
    poles, coefficients = arrays.to_double(poles), arrays.to_double(coefficients)
    infinite, zero = xp.isinf(poles), xp.zeros_like(coefficients)
    moderate = (abs(coefficients) > 1 / _MODERATE) & (abs(coefficients) < _MODERATE)
    reach = UNDERFLOW ** (-1 / length)
    in_range = (abs(poles) > 1 / reach) & (abs(poles) < reach)
    usual = not arrays.is_readable(poles) or arrays.all_true(moderate | in_range | infinite)
    with np.errstate(all="ignore"):
        finite = xp.where(infinite, zero, poles), xp.where(infinite, zero, coefficients)
        body = (_by_two_tables if usual else _by_half_powers)(*finite, length)
        last = body[-1:] + xp.where(infinite, coefficients, zero).sum()
        generator = arrays.astype(xp.concat([body[:-1], last]), dtype)
    return generator.to(device) if is_torch(generator) else generator


def _by_two_tables(poles: Array, coefficients: Array, length: int) -> Array:
    width = length if length <= 256 else math.isqrt(length)
    leads = coefficients[:, None] * powers(poles, length // width, width)
    near = powers(poles, width)
    body = arrays.matmul(leads.mT, near).reshape(-1)
    if extra := length - len(body):
        tail = arrays.matmul(leads[:, -1] * near[:, -1] * poles, near[:, :extra])
        return namespace(body).concat([body, tail])
    return body


def _by_half_powers(poles: Array, coefficients: Array, length: int) -> Array:
    """Compute c·pᵏ from half powers, since it can be in range where pᵏ is not."""
    k, total = namespace(poles).arange(length, device=poles.device), 0
    for pole, coefficient in zip(poles, coefficients):
        halves = powers(pole, length // 2 + 1)
        total = total + coefficient * halves[k // 2] * halves[(k + 1) // 2]
    return total


def powers(poles: Array, count: int, step: int = 1) -> Array:
    """A row of `pole**(step * k)` for each pole, for k below `count`."""
    if not is_torch(poles):
        exponents = step * np.arange(count)
        return arrays.astype(arrays.to_double(poles)[..., None] ** exponents, poles.dtype)
    # Products have the right derivatives at zero, where torch's powers give NaN.
    xp = namespace(poles)
    # A layer stays on its device, even at the cost of single precision.
    base = (poles if arrays.lacks_double(poles) else arrays.to_double(poles))[..., None]
    table, factor = xp.ones_like(base), power(base, step)
    while table.shape[-1] < count:
        table = xp.concat([table, table[..., : count - table.shape[-1]] * factor], axis=-1)
        factor = factor * factor
    return arrays.astype(table, poles.dtype)
