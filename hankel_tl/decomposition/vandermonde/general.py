"""The confluent Vandermonde decomposition of any Hankel tensor."""

from __future__ import annotations

import cmath
import numbers
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
from tensorly.cp_tensor import CPTensor

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import Layout, span
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.grading import worst_miss
from hankel_tl.decomposition.inputs import (
    as_pole_error,
    host_generator,
    relative_residual,
)
from hankel_tl.decomposition.vandermonde import lost_poles
from hankel_tl.decomposition.vandermonde.confluence import confluent_terms, expansion, generator_of
from hankel_tl.decomposition.vandermonde.result import cp_tensor, pole_table, vandermonde_factor
from hankel_tl.errors import HankelValueError, as_real, warn
from hankel_tl.limits import check_size
from hankel_tl.progress import progress


@dataclass(frozen=True, eq=False)
class ConfluentDecomposition:
    """A generator as a sum of `a[l] * binom(k, l) * p**(k - l)` over poles p and orders l.

    For the pole at infinity, `a[l]` is added to the entry `l` places before the last.
    """

    poles: Array
    multiplicities: Array
    coefficients: tuple[Array, ...]
    """For each pole, its `a`, as long as its multiplicity."""
    shape: tuple[int, ...]
    residual: float
    """The norm of the error in the generator, relative to the generator's."""
    real: bool
    """Whether the tensor is real, so that the poles come in conjugate pairs."""
    pole_error: Array = None
    """For each pole, an estimate of its absolute error, from rounding in the entries or from
    `tol`. It holds if the multiplicities are right. None in a result stored by version 0.1."""

    def to_hankel(self) -> HankelTensor:
        """The tensor that the decomposition stands for."""
        values = _generator(*self._on_host(), span(self.shape), self.real)
        generator = checks.check_no_overflow(arrays.like(values, self.poles), "A power of a pole")
        return HankelTensor._of(generator, Layout.parse(self.shape))

    def to_cp(self) -> CPTensor:
        """Convert to a TensorLy CP tensor, if all poles are simple. It is complex if they are."""
        if repeated := [pole for pole, a in zip(self.poles, self.coefficients) if len(a) > 1]:
            raise HankelValueError(
                f"The pole {repeated[0].item():.6g} repeats, and terms such as k p**k are no outer "
                "products. Call cp_decomposition(H, rank), which takes several for each."
            )
        weights = arrays.namespace(self.poles).concat([self.poles[:0], *self.coefficients])
        poles, weights = arrays.promote([self.poles, weights])
        return cp_tensor(weights, [vandermonde_factor(poles, n) for n in self.shape])

    def factors(self, real: bool = False) -> tuple[Array, Array]:
        """The confluent `V` and block-diagonal `D` of the associated matrix, `V.T @ D @ V`.

        If the generator has even length, the product has one column more than that matrix. With
        `real`, each conjugate pair of rows becomes its real and imaginary part, and `D` is made
        of 2 by 2 blocks there.
        """
        if real and not self.real:
            raise HankelValueError("A complex tensor has no real factors. Pass real=False.")
        length, (poles, groups) = span(self.shape), self._on_host()
        size = length // 2 + 1
        check_size(16 * size * sum(map(len, groups)), "The confluent factor", "Use a smaller shape")
        rows, blocks = [np.zeros((0, size))], [np.zeros((0, 0))]
        for pole, own in zip(poles, groups):
            if np.isinf(pole) and length % 2 == 0:
                own = np.append(0, own)  # the free corner entry
            part = confluent_terms(np.array([pole]), [own], size).table(slice(0, size)).T
            block = scipy.linalg.hankel(own)
            if real and pole.imag > 0:
                rows.append(np.stack([part.real, part.imag], axis=1).reshape(-1, size))
                blocks.append(
                    np.kron(block.real, [[2, 0], [0, -2]]) - np.kron(block.imag, [[0, 2], [2, 0]])
                )
            elif not real or pole.imag == 0:
                rows.append(part.real if real else part)
                blocks.append(block.real if real else block)
        return arrays.like(np.vstack(rows), self.poles), arrays.like(
            scipy.linalg.block_diag(*blocks), self.poles
        )

    def _on_host(self) -> tuple[np.ndarray, list[np.ndarray]]:
        poles, *groups = (arrays.on_host(x) for x in (self.poles, *self.coefficients))
        return poles, groups

    def __repr__(self) -> str:
        title = f"ConfluentDecomposition(shape={self.shape}, residual={self.residual:.1e})"
        return pole_table(title, self.poles, self.pole_error, multiplicity=self.multiplicities)


def _generator(poles: np.ndarray, groups: list[np.ndarray], length: int, real: bool) -> np.ndarray:
    values = generator_of(poles, groups, length)
    return values.real if real else values


def general_vandermonde_decomposition(
    tensor: HankelTensor, gamma: complex = 0, *, tol: float | None = None, verbose: bool = False
) -> ConfluentDecomposition:
    """Decompose any Hankel tensor, indefinite or complex, into poles that may repeat.

    Parameters
    ----------
    tensor : HankelTensor
    gamma : number
        Stands for the entry after the generator's last, if the associated matrix is square and
        nonsingular.
    tol : float, optional
        For noisy entries: singular values smaller than `tol` times the largest count as zero.
    verbose : bool
        Show progress.

    Returns
    -------
    ConfluentDecomposition
        With `poles`, `pole_error` and `multiplicities` of shape (distinct poles,).

    Warns
    -----
    AccuracyWarning
        If the rank is unclear, or the result does not reproduce the generator.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> k = np.arange(9)
    >>> c = htl.general_vandermonde_decomposition(htl.HankelTensor(k * 0.5**k, order=4))
    >>> c.poles.round(9), c.multiplicities
    (array([0.5]), array([2]))
    """
    h = host_generator(tensor, "general_vandermonde_decomposition", real=False, square=False)
    real, precision = h.dtype.kind == "f", arrays.finfo(tensor.generator)
    if real or not isinstance(gamma, numbers.Complex) or not cmath.isfinite(gamma):
        gamma = as_real(gamma, "gamma")
    tol = None if tol is None else as_real(tol, "tol", 0)
    with progress(verbose, "Vandermonde decomposition") as tick:
        found = expansion(h, precision, gamma, tol, tick)
    order = np.lexsort((found.poles.imag, found.poles.real))
    poles, *groups = (
        arrays.like(x, tensor.generator)
        for x in (found.poles[order], *(found.coefficients[i] for i in order))
    )
    counts = arrays.in_library_of(np.array([len(group) for group in groups], int), poles)
    draft = ConfluentDecomposition(poles, counts, tuple(groups), tensor.shape, 0.0, real)
    rebuilt, eps = _generator(*draft._on_host(), len(h), real), float(precision.eps)
    miss = worst_miss(h, rebuilt, found.sizes[: len(h)])
    if miss > max(eps**0.6 + 4 * len(h) * eps, 100 * (tol or 0)):
        warn(
            f"The decomposition misses a generator entry by {miss:.1e} of its size: its poles are "
            "ill-conditioned. nodal_vandermonde_decomposition is accurate beside the largest entry."
        )
    elif not found.clear:
        warn(lost_poles.UNCLEAR_RANK + "hankel_tl.exact.rank has no rounding.")
    elif tol and lost_poles.tol_drops_terms(h, rebuilt, tol):
        warn(lost_poles.TOL_HIDES_POLES + "Scale the poles to a size near 1, or leave tol out.")
    pole_error = as_pole_error(found.pole_errors[order], poles)
    return replace(draft, residual=relative_residual(h, rebuilt), pole_error=pole_error)
