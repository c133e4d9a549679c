"""`var` and `std`, from the generator's entries weighted by their multiplicities.

Over modes that make up whole generator axes, the mean is subtracted first, so no digit is lost.
Over others, as for the moving variance along a matrix's rows, the deviations are not Hankel. There
the variance is mean(|x|²) - |mean(x)|², which serves only past the dense limit, and warns if the
two cancel.
"""

from __future__ import annotations

import functools
import math
from typing import Any

from hankel_tl import limits
from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import LazyArray, implements
from hankel_tl.core.tensor import HankelTensor, assemble
from hankel_tl.core.terms import with_own_axes
from hankel_tl.dispatch.first_release import gave_an_array
from hankel_tl.dispatch.operations import reduced_modes, shaped_as_a_reduction
from hankel_tl.errors import warn

_BLURRED = 1e-10
"""A variance at this share of the mean square has only six digits left."""


@gave_an_array
def _spread(is_root: bool, array: LazyArray, axis: Any, correction: float, keepdims: bool) -> Any:
    """The variance over these modes, or its root, with the count lowered by `correction`."""
    if (reduced := reduced_modes(array, axis)) is None:
        return NotImplemented
    tensor, modes = reduced
    layout, count = tensor._layout, math.prod(tensor.shape[mode] for mode in modes)
    touched = tuple(sorted({layout.axes[mode] for mode in modes}))
    are_whole = all(set(layout.groups[a]) <= set(modes) for a in touched)
    if not modes or count <= correction or (not are_whole and limits.fits(array._dense_bytes)):
        return NotImplemented
    checks.check_finite(tensor.generator, "The generator")
    with arrays.quietly(tensor.generator):
        deviations, shares, unit = _centred(tensor, touched)
        kept = layout.select([mode for mode in range(tensor.ndim) if mode not in modes])
        if are_whole:
            variance, unit = ((shares * x).sum(touched) for x in (_squares(deviations), unit))
        else:
            variance, unit, kept = _by_moments(HankelTensor._of(deviations, layout), unit, modes)
        variance = variance * (count / (count - correction))
        values = _root(variance) * unit if is_root else variance * unit * unit
        values = checks.check_no_overflow(arrays.like(values, tensor.generator), "The variance")
    return shaped_as_a_reduction(assemble(values, kept), array, modes, keepdims)


def _centred(tensor: HankelTensor, axes: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The generator less its means along these axes, in units of the largest deviation there.

    Also return each entry's share in such a mean, and those units.
    """
    values, layout = arrays.to_double(tensor.generator), tensor._layout
    xp, modes = arrays.namespace(values), [mode for a in axes for mode in layout.groups[a]]
    counts = layout.multiplicities(modes)
    shares = arrays.in_library_of(counts / counts.sum(), values)
    # Taking out the commonest entry first is exact for the entries that are close to it.
    middle = [slice(None)] * values.ndim
    for axis in axes:
        middle[axis] = slice(values.shape[axis] // 2, values.shape[axis] // 2 + 1)
    values = values - values[tuple(middle)]
    values = values - xp.sum(shares * values, axis=axes, keepdims=True)
    peaks = xp.max(abs(arrays.detach(values)), axis=axes, keepdims=True)
    units = xp.where(peaks > 0, peaks, xp.ones_like(peaks))
    return values / units, shares, units


def _by_moments(
    deviations: HankelTensor, units: Array, modes: list[int]
) -> tuple[Array, Array, Layout]:
    """The generator of the variance over modes that cut an axis, its units, and its layout."""
    layout = deviations._layout

    def mean(values: Array) -> Array:
        return with_own_axes(HankelTensor._of(values, layout).mean(tuple(modes)))

    square = mean(_squares(deviations.generator))
    variance = square.generator - _squares(mean(deviations.generator).generator)
    if arrays.is_readable(variance) and not arrays.all_true(
        variance >= _BLURRED * square.generator
    ):
        warn(
            "Some of these variances are so small beside their means that they are mostly "
            "rounding. Take them from a slice of the tensor that is within the dense limit."
        )
    spread_units = mean(units + 0 * arrays.detach(deviations.generator).real)
    return abs(variance), spread_units.generator, square._layout


def _squares(values: Array) -> Array:
    """|x|², whose derivatives are right at 0 too."""
    return (values * arrays.conjugate(values)).real


def _root(variance: Array) -> Array:
    """The square root, with a gradient of 0 where the variance is 0, as torch's `std` has."""
    xp, is_zero = arrays.namespace(variance), variance == 0
    return xp.where(is_zero, variance, xp.where(is_zero, variance + 1, variance) ** 0.5)


def _in_numpy(
    is_root: bool,
    array: LazyArray,
    axis: Any = None,
    *,
    ddof: float = 0,
    keepdims: bool = False,
    correction: float | None = None,
) -> Any:
    """With NumPy's arguments, which by default divide by the count."""
    if correction is not None and ddof:
        return NotImplemented
    return _spread(is_root, array, axis, correction or ddof, keepdims)


def _in_torch(
    is_root: bool,
    array: LazyArray,
    axis: Any = None,
    unbiased: bool = True,
    keepdims: bool = False,
    *,
    correction: float | None = None,
) -> Any:
    """With torch's arguments, which by default divide by one less than the count."""
    if isinstance(axis, bool):  # as in torch.std(x, False)
        axis, unbiased = None, axis
    return _spread(
        is_root, array, axis, int(unbiased) if correction is None else correction, keepdims
    )


implements("var")(functools.partial(_in_numpy, False))
implements("std")(functools.partial(_in_numpy, True))
implements("torch_var")(functools.partial(_in_torch, False))
implements("torch_std")(functools.partial(_in_torch, True))
