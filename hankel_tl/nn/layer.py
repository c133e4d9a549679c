"""What the layers share: their checks, their precision and their transforms."""

from __future__ import annotations

from typing import Any

import torch

from hankel_tl.backends import arrays, registry
from hankel_tl.backends.builtin import TORCH, ComplexOnlyTorchFFT
from hankel_tl.backends.transform import Transform
from hankel_tl.errors import (
    HankelTypeError,
    HankelValueError,
)


def parameter(*shape: int, device: Any, dtype: Any) -> torch.nn.Parameter:
    if dtype is not None and not (
        isinstance(dtype, torch.dtype) and (dtype.is_floating_point or dtype.is_complex)
    ):
        raise HankelTypeError(f"dtype must be a floating-point torch dtype, not {dtype}.")
    return torch.nn.Parameter(torch.empty(shape, device=device, dtype=dtype))


def widened(values: torch.Tensor) -> torch.Tensor:
    return values.to(torch.promote_types(values.dtype, torch.float32))


class Layer(torch.nn.Module):
    """Checks the input, and computes in at least single precision whatever autocast says."""

    _features: int

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if not isinstance(x, torch.Tensor) or x.dtype == torch.bool:
            raise HankelTypeError(
                "The input must be a torch tensor of numbers. Convert it with torch.as_tensor."
            )
        self._check_shape(x)
        dtype = torch.promote_types(x.dtype, self._dtype(x))
        with arrays.without_autocast(x):
            return self._compute(widened(x.to(dtype))).to(dtype)

    def _check_shape(self, x: torch.Tensor) -> None:
        if x.ndim == 0 or x.shape[-1] != self._features:
            raise HankelValueError(
                f"The input must have shape (*, {self._features}), not {tuple(x.shape)}."
            )

    def _dtype(self, x: torch.Tensor) -> torch.dtype:
        raise NotImplementedError

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError


_COMPILED_FFT = ComplexOnlyTorchFFT() if torch.__version__ < "2.8" else TORCH


def transform_for(length: int, x: torch.Tensor) -> Transform:
    fft = _COMPILED_FFT if torch.compiler.is_compiling() else registry.fft_for(x)
    return Transform(fft, length, not x.is_complex())


def empty_output(x: torch.Tensor, weight: torch.Tensor, features: int) -> torch.Tensor:
    """The output for an empty batch, which FFTs refuse, with a path for gradients."""
    return (x[..., :1] * weight.sum()).expand(*x.shape[:-1], features)
