"""PyTorch layers whose weights are Hankel tensors. This module needs the `torch` extra.

As with torch's own layers, values are not checked, and are accurate relative to the norms of the
weights and the input. Half precision is computed in float32.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from scipy.fft import next_fast_len

from hankel_tl.backends import arrays, registry
from hankel_tl.backends.builtin import TORCH, TorchFFT
from hankel_tl.backends.pointwise import power
from hankel_tl.backends.transform import Transform
from hankel_tl.core.constructors import powers
from hankel_tl.core.layout import as_order
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.inputs import relative_residual
from hankel_tl.decomposition.sos import SumOfSquares
from hankel_tl.errors import (
    HankelOverflowError,
    HankelTypeError,
    HankelValueError,
    as_integer,
    require,
)

if TYPE_CHECKING:
    import torch
else:
    torch = require("torch", "torch")

__all__ = ["HankelLinear", "HankelForm", "StrongHankelForm"]


def _parameter(*shape: int, device: Any, dtype: Any) -> torch.nn.Parameter:
    if dtype is not None and not (
        isinstance(dtype, torch.dtype) and (dtype.is_floating_point or dtype.is_complex)
    ):
        raise HankelTypeError(f"dtype must be a floating-point torch dtype, not {dtype}.")
    return torch.nn.Parameter(torch.empty(shape, device=device, dtype=dtype))


def _widened(values: torch.Tensor) -> torch.Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


class _Layer(torch.nn.Module):
    """Checks the input, and computes in at least single precision whatever autocast says."""

    _features: int

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if not isinstance(x, torch.Tensor) or x.dtype == torch.bool:
            raise HankelTypeError(
                "The input must be a torch tensor of numbers. Convert it with torch.as_tensor."
            )
        if x.ndim == 0 or x.shape[-1] != self._features:
            raise HankelValueError(
                f"The input must have shape (*, {self._features}), not {tuple(x.shape)}."
            )
        dtype = torch.promote_types(x.dtype, self._dtype())
        with arrays.without_autocast(x):
            return self._compute(_widened(x.to(dtype))).to(dtype)

    def _dtype(self) -> torch.dtype:
        raise NotImplementedError

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError


class _ComplexOnlyFFT(TorchFFT):
    """Older compilers have no real FFT for sizes that vary."""

    def rfft(self, x: torch.Tensor, axis: int, workers: int) -> torch.Tensor:
        return torch.fft.fft(torch.complex(x, torch.zeros_like(x)))[..., : x.shape[-1] // 2 + 1]

    def irfft(self, x: torch.Tensor, n: int, axis: int, workers: int) -> torch.Tensor:
        k = torch.arange(x.shape[-1], device=x.device)
        doubled = x * (1 + ((k > 0) & (2 * k < n)))
        return torch.fft.ifft(doubled, n).real


_COMPILED_FFT = _ComplexOnlyFFT() if torch.__version__ < "2.8" else TORCH


def _transform(length: int, x: torch.Tensor) -> Transform:
    fft = _COMPILED_FFT if torch.compiler.is_compiling() else registry.fft_for(x)
    return Transform(fft, length, not x.is_complex())


def _empty(x: torch.Tensor, weight: torch.Tensor, features: int) -> torch.Tensor:
    """The output for an empty batch, which FFTs refuse, with a path for gradients."""
    return (x[..., :1] * weight.sum()).expand(*x.shape[:-1], features)


class HankelLinear(_Layer):
    """A layer like `torch.nn.Linear`, whose matrix is `W[i, j] = weight[i + j]`.

    Its `weight` is a vector, so it cannot serve code that reads that as a matrix. Torch's fused
    transformer does: turn it off with `torch.backends.mha.set_fastpath_enabled(False)`.

    Parameters
    ----------
    in_features, out_features : int
        It maps shape `(*, in_features)` to `(*, out_features)`.
    bias : bool
    device, dtype : optional
        As for torch's layers.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> import torch
    >>> htl.nn.HankelLinear(100, 8)(torch.ones(32, 100)).shape
    torch.Size([32, 8])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__()
        self.in_features = self._features = as_integer(in_features, "in_features")
        self.out_features = as_integer(out_features, "out_features")
        self.weight = _parameter(
            self.in_features + self.out_features - 1, device=device, dtype=dtype
        )
        self.bias = _parameter(self.out_features, device=device, dtype=dtype) if bias else None
        self._length = next_fast_len(len(self.weight), real=True)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw weights that keep the variance of the input, and the bias as `Linear` does."""
        bound = self.in_features**-0.5
        torch.nn.init.uniform_(self.weight, -math.sqrt(3) * bound, math.sqrt(3) * bound)
        if self.bias is not None:
            torch.nn.init.uniform_(self.bias, -bound, bound)

    def _dtype(self) -> torch.dtype:
        return self.weight.dtype

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        weight, transform = self.weight.to(x.dtype), _transform(self._length, x)
        if x.numel() == 0:
            y = _empty(x, weight, self.out_features)
        else:
            product = transform.forward(x) * transform.forward(weight.flip(-1))
            y = transform.inverse(product, self.in_features - 1, len(weight)).flip(-1)
        return y if self.bias is None else y + self.bias

    def to_hankel(self) -> HankelTensor:
        """The matrix, with the weights as its generator."""
        return HankelTensor(_widened(self.weight), (self.out_features, self.in_features))

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}"
        return f"{sizes}, bias={self.bias is not None}"


class HankelForm(_Layer):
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
        self.weight = _parameter(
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

    def _dtype(self) -> torch.dtype:
        return self.weight.dtype

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        weight, transform = self.weight.to(x.dtype), _transform(self._length, x)
        if x.numel() == 0:
            return _empty(x, weight, self.out_features)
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
        return HankelTensor(_widened(self.weight[output]), order=self.order)

    def extra_repr(self) -> str:
        return f"dim={self.dim}, order={self.order}, out_features={self.out_features}"


class StrongHankelForm(_Layer):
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
        self.angles = _parameter(self.rank, device=device, dtype=dtype)
        self.log_coefficients = _parameter(self.rank, device=device, dtype=dtype)
        if self.angles.is_complex():
            raise HankelTypeError(f"A strong form is real, so dtype cannot be {dtype}.")
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Spread the poles, and set the mean output for standard normal inputs near 1."""
        steps = torch.arange(self.rank, device=self.angles.device)
        jitter = torch.rand_like(_widened(self.angles))
        inner = torch.atan(torch.cos(math.pi * (steps + 0.25 + jitter / 2) / self.rank))
        self.angles.copy_(torch.where(steps % 2 == 0, inner, math.pi / 2 - inner))
        self.log_coefficients.fill_(-math.log(self.rank * math.prod(range(self.order - 1, 0, -2))))

    def _powers(self, count: int) -> torch.Tensor:
        """Each pole's first `count` powers, divided by the size of the largest."""
        sine, cosine = _widened(self.angles).sin(), _widened(self.angles).cos()
        outside = sine.abs() > cosine.abs()
        bases = torch.where(outside, cosine, sine) / torch.where(outside, sine, cosine)
        rows = powers(bases, count)
        signs = torch.where((bases < 0) & (count % 2 == 0), -1, 1)
        return torch.where(outside[:, None], rows.flip(-1) * signs[:, None], rows)

    def _dtype(self) -> torch.dtype:
        return self.angles.dtype

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        vectors = torch.nn.functional.normalize(self._powers(self.dim)).to(x.dtype)
        return power(x @ vectors.mT, self.order) @ _widened(self.log_coefficients).exp().to(x.dtype)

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
