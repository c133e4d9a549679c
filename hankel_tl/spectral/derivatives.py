"""The first two derivatives of a simple eigenvalue with respect to a torch generator.

Let H x^(m-1) = λ u, where u = x^[e] has the entries xᵢᵉ, and put s = uᵀx. A change δ of the
generator moves λ by δ · x^{*m} / s to first order, since the change in x does not move it.
Differentiating the equations, with s held fixed, gives the change ẋ:

    [A   u] [ ẋ]     [C δ]        A = (m - 1) H x^(m-2) - e λ diag(x^[e-1]),
    [uᵀ  0] [-λ̇] = - [ 0 ],       C δ = δ's own Hankel tensor times x^(m-1).

So the Hessian is K = -(m / s) Cᵀ W C, where W is the leading block of that matrix's inverse. It is
dense, so it is computed only once a second derivative is asked for. A third is refused.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.backends.autograd import transform_depths
from hankel_tl.convolution.correlator import Correlator, convolve
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.errors import HankelValueError, NoDerivative

_MAX_CONDITION = 1e10
"""Past this, the vector is too loosely determined for its change to mean anything."""
_DENSE_COPIES = 3
"""The Hessian needs about so many arrays of the size of C."""
_ONLY_TWO = "An eigenvalue has only two derivatives. Take differences of the second."


def with_derivatives(
    value: Tensor, tensor: HankelTensor, x: np.ndarray, eigenvalue: float, exponent: int
) -> Tensor:
    """Attach derivatives to `value`, which is `eigenvalue` in the generator's dtype."""
    generator = tensor.generator
    form = tensor.form(arrays.like(x, generator)) / float((x ** (exponent + 1)).sum())
    hessian = _Hessian(arrays.on_host(generator).copy(), tensor.ndim, x, eigenvalue, exponent)
    value = value + (form - form.detach())
    forward, backward = transform_depths()
    if forward < 2:
        return value + _Remainder.apply(generator, hessian)
    # Torch takes a Function's forward derivative for a constant, under another forward derivative.
    if forward + backward > 2:
        raise NoDerivative(_ONLY_TWO)
    change = generator - generator.detach()
    return value + (change * hessian.times(change)).sum() / 2


@dataclass
class _Hessian:
    """K, as its factors."""

    h: np.ndarray
    order: int
    x: np.ndarray
    eigenvalue: float
    exponent: int

    def times(self, vector: Tensor) -> Tensor:
        """K times a change of the generator."""
        coupling, weights = (arrays.like(factor, vector) for factor in self._factors)
        return arrays.matmul(arrays.matmul(weights, arrays.matmul(coupling, vector)), coupling)

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """C, and -(m / s) W."""
        h, m, x, e, n = self.h, self.order, self.x, self.exponent, len(self.x)
        limits.check_size(
            _DENSE_COPIES * n * h.nbytes,
            f"The second derivative of an eigenvalue at dimension {n}",
            "Take differences of its first derivative",
        )
        peak = abs(h).max() or 1.0
        reduced = h / peak if m == 2 else Correlator(h / peak)([(x, m - 2)])
        shifted = (m - 1) * scipy.linalg.hankel(reduced[:n], reduced[n - 1 :])
        shifted -= np.diag(e * self.eigenvalue / peak * x ** (e - 1))
        u = x[:, None] ** e
        inverse = _inverse(np.block([[shifted, u], [u.T, np.zeros((1, 1))]]))
        power = functools.reduce(convolve, [x] * (m - 1))
        coupling = scipy.linalg.convolution_matrix(power, n).T
        return coupling, -m / (x ** (e + 1)).sum() / peak * inverse[:n, :n]


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a symmetric matrix, unless the eigenvector that it belongs to is not isolated."""
    values, vectors = np.linalg.eigh(matrix)
    if not _MAX_CONDITION * abs(values).min() > abs(values).max():
        raise HankelValueError(
            "This eigenvalue is repeated or nearly so, and has no second derivative that can be "
            "trusted. Use its first derivative alone."
        )
    return vectors / values @ vectors.T


class _Vanishing(torch.autograd.Function):
    """A function of the generator that is zero here, and is known by its derivative alone."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        generator, ctx.hessian = inputs
        ctx.save_for_backward(generator)
        ctx.save_for_forward(generator)


class _Remainder(_Vanishing):
    """The eigenvalue less its constant and linear parts."""

    @staticmethod
    def forward(generator: Tensor, hessian: _Hessian) -> Tensor:
        return generator.new_zeros(())

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return grads[0] * _RemainderGradient.apply(*ctx.saved_tensors, ctx.hessian), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return (tangents[0] * _RemainderGradient.apply(*ctx.saved_tensors, ctx.hessian)).sum()


class _RemainderGradient(_Vanishing):
    """The gradient of `_Remainder`, whose own derivative is K."""

    @staticmethod
    def forward(generator: Tensor, hessian: _Hessian) -> Tensor:
        return torch.zeros_like(generator)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return ctx.hessian.times(grads[0]) + _Unknown.apply(*ctx.saved_tensors, ctx.hessian), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        return ctx.hessian.times(tangents[0]) + _Unknown.apply(*ctx.saved_tensors, ctx.hessian)


class _Unknown(_Vanishing):
    """The change in K, which is not computed. Without this, it would silently count as zero."""

    @staticmethod
    def forward(generator: Tensor, hessian: _Hessian) -> Tensor:
        return generator.new_zeros(())

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        raise NoDerivative(_ONLY_TWO)

    jvp = backward
