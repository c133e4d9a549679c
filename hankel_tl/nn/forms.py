"""Layers that evaluate the forms of Hankel tensors."""

from __future__ import annotations

import math
from typing import Any

import torch

from hankel_tl.backends import arrays
from hankel_tl.backends.pointwise import power
from hankel_tl.backends.transform import next_fast_len
from hankel_tl.core.constructors import powers
from hankel_tl.core.layout import as_order
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.inputs import relative_residual
from hankel_tl.decomposition.sos.squares import SumOfSquares
from hankel_tl.errors import (
    HankelOverflowError,
    HankelTypeError,
    HankelValueError,
    as_integer,
)
from hankel_tl.nn.layer import Layer, empty_output, parameter, transform_for, widened


class HankelForm(Layer):
    """Learned forms `H x^order`, from shape `(*, dim)` to `(*, out_features)`.

    Each row of `weight` is the generator of one form.

    Parameters
    ----------
    dim, order : int
        Those of each tensor.
    out_features : int
        The number of forms.
    device, dtype : optional
        As for torch's layers.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> import torch
    >>> htl.nn.HankelForm(8, order=3, out_features=2)(torch.ones(32, 8)).shape
    torch.Size([32, 2])
    """

    def __init__(
        self, dim: int, order: int, out_features: int = 1, device: Any = None, dtype: Any = None
    ) -> None:
        super().__init__()
        self.dim = self._features = as_integer(dim, "dim")
        self.order, self.out_features = as_order(order), as_integer(out_features, "out_features")
        self.weight = parameter(
            self.out_features, self.order * (self.dim - 1) + 1, device=device, dtype=dtype
        )
        self._length = next_fast_len(self.weight.shape[1], real=True)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw weights that give outputs near unit size for standard normal inputs."""
        torch.nn.init.normal_(self.weight, std=self._initial_deviation(self.weight.dtype))

    def _initial_deviation(self, dtype: torch.dtype) -> float:
        # The squared norm of x * ... * x is then about order! dim**order.
        deviation = math.exp(-(math.lgamma(self.order + 1) + self.order * math.log(self.dim)) / 2)
        if deviation < 10 * torch.finfo(dtype).tiny:
            raise HankelOverflowError(
                f"Order {self.order} at dimension {self.dim} overflows {dtype}. "
                "Use a wider dtype or a lower order."
            )
        return deviation

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        # Refuse a conversion, such as .half(), that would flush the weights to zero.
        self._initial_deviation(fn(torch.empty(0, dtype=self.weight.dtype)).dtype)
        return super()._apply(fn, recurse)

    def _dtype(self, x: torch.Tensor) -> torch.dtype:
        return self.weight.dtype

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        weight, transform = self.weight.to(x.dtype), transform_for(self._length, x)
        if x.numel() == 0:
            return empty_output(x, weight, self.out_features)
        spectrum = power(transform.forward(x), self.order)
        # A compiled graph must serve every size of batch.
        few = not torch.compiler.is_compiling() and x.numel() <= 4 * self.dim * self.out_features
        if x.is_complex() or few:
            return transform.inverse(spectrum, 0, weight.shape[1]) @ weight.mT
        # By Parseval's identity, transforming the few weights replaces inverting the whole batch.
        dual = transform.forward(weight) * transform.parseval_weights(weight, spectrum.shape[-1])
        return torch.view_as_real(spectrum).flatten(-2) @ torch.view_as_real(dual).flatten(-2).mT

    def to_hankel(self, output: int = 0) -> HankelTensor:
        """The tensor of one output."""
        if (output := as_integer(output, "output", 0)) >= self.out_features:
            raise HankelValueError(f"output must be below {self.out_features}, not {output}.")
        return HankelTensor(widened(self.weight[output]), order=self.order)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, order={self.order}, out_features={self.out_features}"


class StrongHankelForm(Layer):
    """A form `sum(c * (v @ x)**order)` over unit Vandermonde vectors v, from `(*, dim)` to `(*)`.

    The coefficients are `exp(log_coefficients)`, so at even orders the form is nonnegative and
    convex. The poles are `tan(angles)`, which lets training pass smoothly through infinity.

    Parameters
    ----------
    dim, order : int
        Those of the tensor.
    rank : int
        The number of poles.
    device, dtype : optional
        As for torch's layers.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> import torch
    >>> bool(htl.nn.StrongHankelForm(8, order=4, rank=10)(torch.randn(8)) >= 0)
    True
    """

    def __init__(
        self, dim: int, order: int, rank: int, device: Any = None, dtype: Any = None
    ) -> None:
        super().__init__()
        self.dim = self._features = as_integer(dim, "dim")
        self.order, self.rank = as_order(order), as_integer(rank, "rank")
        self.angles = parameter(self.rank, device=device, dtype=dtype)
        self.log_coefficients = parameter(self.rank, device=device, dtype=dtype)
        if self.angles.is_complex():
            raise HankelTypeError(f"A strong form is real, so dtype cannot be {dtype}.")
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Spread the poles, and set the mean output for standard normal inputs near 1."""
        steps = torch.arange(self.rank, device=self.angles.device)
        jitter = torch.rand_like(widened(self.angles))
        inner = torch.atan(torch.cos(math.pi * (steps + 0.25 + jitter / 2) / self.rank))
        self.angles.copy_(torch.where(steps % 2 == 0, inner, math.pi / 2 - inner))
        self.log_coefficients.fill_(-math.log(self.rank * math.prod(range(self.order - 1, 0, -2))))

    def _powers(self, count: int) -> torch.Tensor:
        """Each pole's first `count` powers, divided by the size of the largest."""
        sine, cosine = widened(self.angles).sin(), widened(self.angles).cos()
        outside = sine.abs() > cosine.abs()
        bases = torch.where(outside, cosine, sine) / torch.where(outside, sine, cosine)
        rows = powers(bases, count)
        signs = torch.where((bases < 0) & (count % 2 == 0), -1, 1)
        return torch.where(outside[:, None], rows.flip(-1) * signs[:, None], rows)

    def _dtype(self, x: torch.Tensor) -> torch.dtype:
        return self.angles.dtype

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        vectors = torch.nn.functional.normalize(self._powers(self.dim)).to(x.dtype)
        return power(x @ vectors.mT, self.order) @ widened(self.log_coefficients).exp().to(x.dtype)

    def _generators(self, order: int) -> torch.Tensor:
        """For each term, the generator of its `order / self.order`-th power."""
        logs = self.log_coefficients / self.order - self._powers(self.dim).norm(dim=-1).log()
        return (order * logs).exp()[:, None] * self._powers(order * (self.dim - 1) + 1)

    def to_hankel(self) -> HankelTensor:
        """The strong Hankel tensor whose form this is."""
        return HankelTensor(self._generators(self.order).sum(0), order=self.order)

    def sos_decomposition(self) -> SumOfSquares:
        """The certificate that the form is nonnegative, with one square for each pole."""
        if self.order % 2:
            raise HankelValueError(f"A form of the odd order {self.order} is not a sum of squares.")
        rows, generator = self._generators(self.order // 2), self.to_hankel().generator
        k = torch.arange(len(generator), device=rows.device)
        rebuilt = (rows[:, k // 2] * rows[:, (k + 1) // 2]).sum(0)
        residual = relative_residual(arrays.to_numpy(generator), arrays.to_numpy(rebuilt))
        terms = tuple(HankelTensor(row, order=self.order // 2) for row in rows)
        return SumOfSquares(terms, self.order, self.dim, residual)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, order={self.order}, rank={self.rank}"
