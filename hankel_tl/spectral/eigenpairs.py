"""H- and Z-eigenpairs of real, square Hankel tensors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.inputs import as_random_state, host_generator
from hankel_tl.errors import HankelValueError, as_integer, as_real, check_choice, warn
from hankel_tl.progress import progress
from hankel_tl.spectral import plane
from hankel_tl.spectral.certificate import certified
from hankel_tl.spectral.equations import Equations, Found
from hankel_tl.spectral.search import Options, largest


@dataclass(frozen=True, eq=False)
class Eigenpair:
    """An eigenvalue and its vector, with the evidence for them."""

    value: Array
    """A scalar. With a torch generator it has first derivatives; the vector has none."""
    vector: Array
    """Of Euclidean length 1."""
    residual: float
    """The largest error in the equations, relative to the sizes of the terms that they add up."""
    converged: bool
    """Whether the residual is within the tolerance."""
    proved_extreme: bool
    """Whether no eigenvalue lies beyond this one. If false, it is only the best that was found."""
    error: float = math.inf
    """An estimate of the absolute error in `value`. Infinite in a pair stored by version 0.1."""
    bounds: tuple[float, float] = (-math.inf, math.inf)
    """The eigenvalue that was asked for lies between these. An end with no proof is infinite."""

    def __repr__(self) -> str:
        return (
            f"Eigenpair(value={arrays.to_numpy(self.value).item():.12g}, "
            f"error={self.error:.1e}, residual={self.residual:.1e}, converged={self.converged}, "
            f"proved_extreme={self.proved_extreme})"
        )


def h_eigenpair(
    tensor: HankelTensor,
    which: str = "largest",
    *,
    certify: bool = False,
    n_starts: int | None = None,
    n_iter_max: int = 1000,
    tol: float = 1e-10,
    random_state: Any = 0,
    verbose: bool = False,
) -> Eigenpair:
    """An extreme solution of `H x^(m-1) = value * x**(m-1)`.

    At odd orders there may be none, and an error says so when none is found.

    Parameters
    ----------
    tensor : HankelTensor
        Real, square, and of order at least 2.
    which : "largest" or "smallest"
    certify : bool
        At an even order, bound the extreme from its other side too, by a sum of squares. This
        needs the `sdp` extra and at most 60 monomials: dimension 10 at order 4, or 6 at order 6.
    n_starts : int, optional
        The number of random starts. By default up to 600, or 4000 for H-eigenvalues of odd
        order, and fewer as the tensor grows.
    n_iter_max : int
        The most iterations of each stage.
    tol : float
        The residual at which the pair has converged. If it has not, `AccuracyWarning` is raised.
    random_state : int, numpy.random.RandomState or None
    verbose : bool
        Show progress.

    Returns
    -------
    Eigenpair
        With a scalar `value`, its `error` and `bounds`, and a `vector` of shape (dim,).

    Examples
    --------
    >>> import hankel_tl as htl
    >>> e = htl.h_eigenpair(htl.hilbert_tensor(4, 5))
    >>> round(float(e.value), 6), e.proved_extreme
    (16.448419, True)
    """
    options = _options(n_starts, n_iter_max, tol, random_state)
    return _extreme(tensor, "h", which, certify, options, verbose)


def z_eigenpair(
    tensor: HankelTensor,
    which: str = "largest",
    *,
    certify: bool = False,
    n_starts: int | None = None,
    n_iter_max: int = 1000,
    tol: float = 1e-10,
    random_state: Any = 0,
    verbose: bool = False,
) -> Eigenpair:
    """An extreme solution of `H x^(m-1) = value * x`, with x of length 1.

    The value is an extreme of the form on the unit sphere.

    Parameters
    ----------
    tensor : HankelTensor
        Real, square, and of order at least 2.
    which : "largest" or "smallest"
    certify, n_starts, n_iter_max, tol, random_state, verbose
        As for `h_eigenpair`.

    Returns
    -------
    Eigenpair
        With a scalar `value`, its `error` and `bounds`, and a `vector` of shape (dim,).

    Examples
    --------
    >>> import hankel_tl as htl
    >>> round(float(htl.z_eigenpair(htl.hilbert_tensor(4, 10)).value), 6)
    6.52889
    """
    options = _options(n_starts, n_iter_max, tol, random_state)
    return _extreme(tensor, "z", which, certify, options, verbose)


def all_eigenpairs(tensor: HankelTensor, kind: str = "h") -> list[Eigenpair]:
    """Every real eigenpair of a tensor of dimension 2.

    Of x and -x, both are listed only where their values differ in sign: for "z" at odd orders.

    Parameters
    ----------
    tensor : HankelTensor
        Real, of shape `(2,) * order`, up to order 40. Its entries are taken as exact.
    kind : "h" or "z"

    Returns
    -------
    list of Eigenpair
        By ascending value. Each `vector` has shape (2,).

    Examples
    --------
    >>> import hankel_tl as htl
    >>> [float(e.value) for e in htl.all_eigenpairs(htl.HankelTensor([1, 0, 0, 0, 2], order=4))]
    [1.0, 2.0]
    """
    check_choice(kind, "kind", ("h", "z"))
    equations = Equations(spectral_generator(tensor, "all_eigenpairs", True), tensor.ndim, kind)
    if equations.dim != 2:
        raise HankelValueError(
            f"all_eigenpairs needs dimension 2, not {equations.dim}. Use {kind}_eigenpair."
        )
    pairs = plane.eigenpairs(equations)
    if plane.every_vector_is_one(equations):
        raise HankelValueError(f"Every vector is an eigenvector. {kind}_eigenpair gives the value.")
    return [
        as_eigenpair(
            tensor,
            equations,
            pair._replace(proved=pair.value in (pairs[0].value, pairs[-1].value)),
            (pair.value - pair.error, pair.value + pair.error),
        )
        for pair in pairs
    ]


def spectral_generator(
    tensor: HankelTensor, function: str, differentiable: bool = False
) -> np.ndarray:
    h = host_generator(tensor, function, differentiable=differentiable)
    if tensor.ndim < 2:
        raise HankelValueError(f"{function} needs a tensor of order at least 2, not 1.")
    return h


def _options(n_starts: Any, n_iter_max: Any, tol: Any, random_state: Any) -> Options:
    count = None if n_starts is None else as_integer(n_starts, "n_starts")
    return Options(
        as_random_state(random_state),
        count,
        as_integer(n_iter_max, "n_iter_max"),
        as_real(tol, "tol", 0),
    )


def _extreme(
    tensor: HankelTensor, kind: str, which: str, certify: bool, options: Options, verbose: bool
) -> Eigenpair:
    check_choice(which, "which", ("largest", "smallest"))
    h = spectral_generator(tensor, f"{kind}_eigenpair", differentiable=True)
    if certify and tensor.ndim % 2:
        raise HankelValueError(
            f"certify needs an even order, not {tensor.ndim}: an odd form is no sum of squares. "
            "h_eigenvalue_bounds takes any order."
        )
    with progress(verbose, "Eigenpair") as tick:
        sign = 1 if which == "largest" else -1
        pair = find_extreme(tensor, h, kind, sign, options._replace(tick=tick), certify)
    if pair is None:
        verdict = (
            "has no real H-eigenvalue"
            if tensor.shape[0] == 2
            else "gave no real H-eigenvalue from any start"
        )
        raise HankelValueError(
            f"This tensor {verdict}: at an odd order there need be none. Z-eigenvalues always "
            "exist, and above dimension 2 a larger n_starts searches further."
        )
    return pair


def find_extreme(
    tensor: HankelTensor,
    h: np.ndarray,
    kind: str,
    sign: int,
    options: Options,
    certify: bool = False,
) -> Eigenpair | None:
    if kind == "z" and tensor.ndim % 2 and h.max() <= 0:
        flipped = True  # x -> -x negates an odd form, which makes this generator nonnegative
    else:
        flipped = sign < 0 and not (kind == "z" and tensor.ndim % 2)
    equations = Equations(-h if flipped else h, tensor.ndim, kind)
    found = largest(equations, options)
    if found is None:
        return None
    found = certified(equations, found) if certify and not found.proved else found
    vector = found.vector if flipped == (sign < 0) else -found.vector
    reached = found.value - found.error
    bounds = (reached, found.ceiling) if sign > 0 else (-found.ceiling, -reached)
    found = found._replace(vector=vector, value=sign * found.value)
    return as_eigenpair(tensor, equations, found, bounds, options.tol)


def as_eigenpair(
    tensor: HankelTensor,
    equations: Equations,
    found: Found,
    bounds: tuple[float, float],
    tol: float = 1e-10,
) -> Eigenpair:
    x, generator = found.vector, tensor.generator
    if not equations.is_odd and -x.min() > x.max():
        x = -x
    value = arrays.like(np.array(found.value + 0.0), generator)
    arrays.check_no_overflow(value, "The eigenvalue")
    vector = arrays.like(x, generator)
    if not arrays.is_constant(generator):
        powers = x ** (equations.exponent + 1)
        if abs(powers.sum()) > 1e-6 * abs(powers).sum():
            # To first order, the change in the vector does not move the value.
            form = tensor.form(vector) / float(powers.sum())
            value = value + (form - form.detach())
        else:
            warn("This eigenvalue is not simple, so it is not differentiable.", UserWarning)
    converged = found.residual <= tol
    if not converged:
        warn(
            f"The eigenpair has not converged: its residual is {found.residual:.1e}. "
            "Raise n_iter_max, or accept a larger tol."
        )
    value = value if arrays.is_torch(value) else value[()]
    returned = float(arrays.to_numpy(value))
    error, proved = found.error + abs(returned - found.value), bool(found.proved and converged)
    bounds = min(float(bounds[0]), returned), max(float(bounds[1]), returned)
    return Eigenpair(value, vector, found.residual, converged, proved, float(error), bounds)
