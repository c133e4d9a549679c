"""The Vandermonde decomposition of a strong Hankel tensor: the paper's Algorithm 2."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.core.constructors import exponential_sum
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.grading import worst_miss
from hankel_tl.decomposition.inputs import (
    UNCLEAR_RANK,
    as_pole_error,
    host_generator,
    relative_residual,
    stands_clear,
)
from hankel_tl.decomposition.strength import ScaledMatrix
from hankel_tl.decomposition.vandermonde.implicit import attach_gradients
from hankel_tl.decomposition.vandermonde.quadrature import default_gamma, moment_rule, pole_errors
from hankel_tl.decomposition.vandermonde.result import VandermondeDecomposition
from hankel_tl.errors import HankelValueError, as_real, warn
from hankel_tl.progress import progress

_EXACT = "hankel_tl.exact.vandermonde_decomposition works in exact arithmetic."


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
