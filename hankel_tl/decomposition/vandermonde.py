"""The Vandermonde decomposition of a strong Hankel tensor: the paper's Algorithm 2."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.constructors import exponential_sum, powers
from hankel_tl.core.layout import Layout
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.grading import worst_miss
from hankel_tl.decomposition.implicit import attach_gradients
from hankel_tl.decomposition.inputs import (
    UNCLEAR_RANK,
    as_pole_error,
    host_generator,
    relative_residual,
    stands_clear,
)
from hankel_tl.decomposition.quadrature import default_gamma, moment_rule, pole_errors
from hankel_tl.decomposition.strength import ScaledMatrix
from hankel_tl.errors import HankelValueError, as_real, warn
from hankel_tl.limits import check_size
from hankel_tl.progress import progress

_EXACT = "hankel_tl.exact.vandermonde_decomposition works in exact arithmetic."


@dataclass(frozen=True, eq=False)
class VandermondeDecomposition:
    """A tensor with the generator `h[k] = sum(coefficients * poles**k)`."""

    poles: Array
    """A pole at infinity comes last, and adds its coefficient to the last entry alone."""
    coefficients: Array
    shape: tuple[int, ...]
    residual: float
    """The norm of the error in the generator, relative to the generator's."""
    gamma: float | None = None
    """The value that stood for the entry after the generator's last, if one was needed."""
    pole_error: Array = None
    """For each pole, an estimate of its absolute error, from rounding in the entries or from
    `tol`. It holds if the number of poles is right. None in a result stored by version 0.1."""

    def to_hankel(self) -> HankelTensor:
        """The tensor that the decomposition stands for."""
        layout = Layout.parse(self.shape)
        generator = exponential_sum(self.poles, self.coefficients, *layout.generator_shape)
        return HankelTensor._of(arrays.check_no_overflow(generator, "A power of a pole"), layout)

    def to_cp(self) -> CPTensor:
        """The same as a TensorLy CP tensor, whose factors are Vandermonde matrices."""
        return cp_tensor(
            self.coefficients * 1, [vandermonde_factor(self.poles, n) for n in self.shape]
        )

    def __repr__(self) -> str:
        title = f"VandermondeDecomposition(shape={self.shape}, residual={self.residual:.1e})"
        return pole_table(title, self.poles, self.pole_error, coefficient=self.coefficients)


def vandermonde_factor(poles: Array, size: int) -> Array:
    """A column of powers for each pole, and the last unit vector for one at infinity."""
    check_size(len(poles) * size * poles.dtype.itemsize, "A CP factor", "Use a smaller shape")
    xp = arrays.namespace(poles)
    infinite = xp.isinf(poles)
    with np.errstate(all="ignore"):
        rows = powers(xp.where(infinite, xp.zeros_like(poles), poles), size)
    return arrays.check_no_overflow(
        xp.where(infinite[:, None], arrays.flip(rows), rows).mT, "A CP factor"
    )


def cp_tensor(weights: Array, factors: list[Array]) -> CPTensor:
    if not len(weights):  # TensorLy has no rank 0
        weights, factors = arrays.pad(weights, 0, 1), [arrays.pad(f, 0, 1) for f in factors]
    return CPTensor((weights, factors))


def table(title: str, columns: Mapping[str, Sequence[Any]], most: int = 30) -> str:
    """A title over aligned columns, of which the first `most` rows are shown."""

    def cell(value: Any) -> str:
        return value if isinstance(value, str) else f"{arrays.to_numpy(value).item():.10g}"

    cells = [[name, *map(cell, values[:most])] for name, values in columns.items()]
    aligned = [[text.rjust(max(map(len, column))) for text in column] for column in cells]
    hidden = len(next(iter(columns.values()))) - most
    lines = ["  " + "  ".join(row) for row in zip(*aligned)]
    return "\n".join([title, *lines, *[f"  and {hidden} more"] * (hidden > 0)])


def pole_table(title: str, poles: Array, errors: Array, **columns: Array) -> str:
    shown = {} if errors is None else {"error": [f"{e:.0e}" for e in arrays.on_host(errors)]}
    return table(title, {"pole": poles, **shown, **columns})


def vandermonde_decomposition(
    tensor: HankelTensor, gamma: Any = None, *, tol: float | None = None, verbose: bool = False
) -> VandermondeDecomposition:
    """Write a strong Hankel tensor as a positive sum of powers of real Vandermonde vectors.

    The rank is found from the data, and the poles come in ascending order. With a torch
    generator, the finite poles and the coefficients are differentiable.

    Parameters
    ----------
    tensor : HankelTensor
        Real and strong.
    gamma : float, optional
        Stands for the entry after the generator's last. It matters only if the associated matrix
        is nonsingular, when each value gives another decomposition. The default keeps the poles
        finite and close together.
    tol, verbose
        As for `is_strong`.

    Returns
    -------
    VandermondeDecomposition
        With `poles`, `pole_error` and `coefficients` of shape (rank,).

    Warns
    -----
    AccuracyWarning
        If the rank is unclear, or the result does not reproduce the generator.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> v = htl.vandermonde_decomposition(htl.HankelTensor([2, 3, 5, 9, 17], order=4))
    >>> v.poles.round(9), v.coefficients.round(9)
    (array([1., 2.]), array([1., 1.]))
    """
    h = host_generator(tensor, "vandermonde_decomposition", square=False, differentiable=True)
    given = None if gamma is None else as_real(gamma, "gamma")
    generator, precision = tensor.generator, arrays.finfo(tensor.generator)
    with progress(verbose, "Vandermonde decomposition") as tick:
        matrix = first = ScaledMatrix(h, precision, tol, tick)
        matrix.require_strong("general_vandermonde_decomposition takes any Hankel tensor.")
        uses_gamma = given is not None and matrix.rank == matrix.size
        if uses_gamma:
            matrix = ScaledMatrix(np.append(h, np.array(given)), precision, tol, tick)
            if not matrix.is_semidefinite:
                raise HankelValueError(
                    f"gamma={given} is too small: as the corner entry of the associated matrix it "
                    "leaves a negative eigenvalue. Raise it, or leave it out."
                )
        uses_default = len(matrix.h) % 2 == 1 and matrix.rank == matrix.size
        if uses_default:
            matrix = ScaledMatrix(
                np.append(matrix.h, default_gamma(matrix.h)), precision, tol, tick
            )
        rule = moment_rule(matrix, tick)
        errors = pole_errors(matrix, rule)

    poles, coefficients = (arrays.like(x, generator) for x in (rule.poles, rule.coefficients))
    if (
        arrays.is_torch(generator)
        and not all(map(arrays.is_constant, (generator, gamma)))
        and len(poles)
    ):
        xp, moments = arrays.namespace(generator), arrays.to_double(generator)
        if uses_gamma:
            entry = gamma if arrays.is_torch(gamma) else np.array(given)
            moments = xp.concat([moments, arrays.like(entry, moments).reshape(1)])
        if uses_default:
            moments = xp.concat([moments, default_gamma(moments)])
        poles, coefficients = (
            arrays.like(x, generator) for x in attach_gradients(moments, rule, matrix.entry_sizes)
        )
    if len(matrix.h) > len(h) and np.isinf(rule.poles).any():  # that term lies past the generator
        poles, coefficients, errors = poles[:-1], coefficients[:-1], errors[:-1]

    rebuilt = exponential_sum(arrays.on_host(poles), arrays.on_host(coefficients), len(h))
    _warn_if_doubtful(first, rebuilt)
    used = float(matrix.h[len(h)]) if len(matrix.h) > len(h) else None
    residual, pole_error = relative_residual(h, rebuilt), as_pole_error(errors, poles)
    return VandermondeDecomposition(poles, coefficients, tensor.shape, residual, used, pole_error)


def _warn_if_doubtful(matrix: ScaledMatrix, rebuilt: np.ndarray) -> None:
    values, _, threshold = matrix.whole
    error = worst_miss(matrix.h, rebuilt, matrix.entry_sizes)
    # Rounding a pole to working precision costs its k-th power k roundings.
    if not error <= 100 * threshold + 4 * len(rebuilt) * float(matrix.precision.eps):
        warn(f"The decomposition misses a generator entry by {error:.1e} of its size. {_EXACT}")
    elif matrix.tol is None and not stands_clear(
        values[::-1][: matrix.rank], matrix.size, threshold, matrix.precision
    ):
        warn(UNCLEAR_RANK + _EXACT)
