"""Gradients for the leading singular triplets of a Hankel matrix, which are found on the host."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.core.compact import CompactMatrix
from hankel_tl.errors import HankelValueError, warn


@dataclass(frozen=True)
class _Found:
    matrix: CompactMatrix
    factors: tuple[np.ndarray, np.ndarray, np.ndarray]
    vectors_too: bool


def with_gradients(
    generator: Tensor, matrix: CompactMatrix, factors: Any, vectors_too: bool = True
) -> tuple[Any, Any, Any]:
    """The `factors` U, s and Vh of `matrix`, as tensors that depend on its generator."""
    return _Triplets.apply(
        arrays.to_double(generator).clone(), _Found(matrix, factors, vectors_too)
    )


class _Triplets(torch.autograd.Function):
    """A value's gradient is the convolution of its two vectors. All else needs the dense SVD."""

    @staticmethod
    def forward(generator: Tensor, found: _Found) -> tuple[Tensor, ...]:
        return tuple(arrays.to_torch(factor, generator.device) for factor in found.factors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.found = inputs[1]
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, None]:
        (generator,), found, (of_u, of_s, of_vh) = ctx.saved_tensors, ctx.found, grads
        u, _, vh = found.factors
        fits = limits.fits(len(u) * vh.shape[1] * generator.dtype.itemsize)
        if of_u is not None or of_vh is not None:
            if fits and found.vectors_too:
                return _by_dense_svd(generator, found, grads), None
            warn(
                "The vectors of takagi, and of an SVD over the dense limit, are not "
                "differentiable, so no gradient passes through them. Detach them.",
                UserWarning,
            )
        if of_s is None:
            return None, None
        if fits and torch.is_grad_enabled():  # a second derivative may follow
            return _by_dense_svd(generator, found, (None, of_s, None)), None
        slopes = arrays.to_torch(found.matrix.slopes(u.T, vh), generator.device)
        gradient = (of_s[(..., *[None] * generator.ndim)] * slopes).sum(0)
        gradient = gradient if generator.is_complex() else gradient.real
        return _Last.apply(gradient, generator), None


def _by_dense_svd(generator: Tensor, found: _Found, grads: Any) -> Tensor:
    known = arrays.to_torch(found.factors[0], generator.device)
    used = [place for place, grad in enumerate(grads) if grad is not None]

    def factors(values: Tensor) -> list[Tensor]:
        matrix, rank = found.matrix.formed(values), known.shape[1]
        if used == [1]:
            return [torch.linalg.svdvals(matrix)[:rank]]
        u, s, vh = torch.linalg.svd(matrix, full_matrices=False)
        signs = (u[:, :rank].detach().conj() * known).sum(0).sgn()
        all_three = u[:, :rank] * signs, s[:rank], vh[:rank] * signs.conj()[:, None]
        return [all_three[place] for place in used]

    return torch.func.vjp(factors, generator)[1]([grads[place] for place in used])[0]


class _Last(torch.autograd.Function):
    """A gradient that refuses to be differentiated, where silence would mean zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, generator: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        raise HankelValueError(
            "Second derivatives of singular values need the dense matrix. Raise the limit with "
            "hankel_tl.set_dense_limit(n_bytes)."
        )
