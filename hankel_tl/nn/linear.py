"""A linear layer whose matrix is Hankel, which is a long convolution by FFT."""

from __future__ import annotations

import math
from typing import Any

import torch

from hankel_tl.backends.transform import next_fast_len
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.errors import (
    HankelValueError,
    as_integer,
)
from hankel_tl.nn.layer import Layer, empty_output, parameter, transform_for, widened

_FORMED_UP_TO = 256**2
"""A matrix of up to so many entries is quicker formed than by FFT, at the usual batch sizes."""


class HankelLinear(Layer):
    """A layer like `torch.nn.Linear`, whose matrix is `W[i, j] = weight[i + j]`.

    Its `weight` is a vector, so it cannot serve code that reads that as a matrix. Torch's fused
    transformer does: turn it off with `torch.backends.mha.set_fastpath_enabled(False)`.

    The FFT's rounding is relative to the largest input, wherever that lies. So in a causal model,
    a huge later sample leaks into earlier outputs, by about 1e-7 of its size in float32.

    Parameters
    ----------
    in_features, out_features : int
        It maps shape `(*, in_features)` to `(*, out_features)`.
    bias : bool
    device, dtype : optional
        As for torch's layers.
    channels : int, optional
        Give each of so many channels its own weights and bias, and map shape
        `(*, channels, in_features)` to `(*, channels, out_features)`.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> import torch
    >>> htl.nn.HankelLinear(100, 8)(torch.ones(32, 100)).shape
    torch.Size([32, 8])
    """

    channels: int | None = None  # for layers that were pickled without it

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Any = None,
        dtype: Any = None,
        *,
        channels: int | None = None,
    ) -> None:
        super().__init__()
        self.in_features = self._features = as_integer(in_features, "in_features")
        self.out_features = as_integer(out_features, "out_features")
        self.channels = None if channels is None else as_integer(channels, "channels")
        leading = () if self.channels is None else (self.channels,)
        taps, options = self.in_features + self.out_features - 1, {"device": device, "dtype": dtype}
        self.weight = parameter(*leading, taps, **options)
        self.bias = parameter(*leading, self.out_features, **options) if bias else None
        self._length = next_fast_len(taps, real=True)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw weights that keep the variance of the input, and the bias as `Linear` does."""
        bound = self.in_features**-0.5
        torch.nn.init.uniform_(self.weight, -math.sqrt(3) * bound, math.sqrt(3) * bound)
        if self.bias is not None:
            torch.nn.init.uniform_(self.bias, -bound, bound)

    def _check_shape(self, x: torch.Tensor) -> None:
        super()._check_shape(x)
        if self.channels is not None and (x.ndim < 2 or x.shape[-2] != self.channels):
            raise HankelValueError(
                f"The input must have shape (*, {self.channels}, {self.in_features}), not "
                f"{tuple(x.shape)}. If the channels come last, pass x.mT."
            )

    def _dtype(self, x: torch.Tensor) -> torch.dtype:
        return self.weight.dtype

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        weight = self.weight.to(x.dtype)
        if x.numel() == 0:
            y = empty_output(x, weight, self.out_features)
        elif self.channels is None and self.in_features * self.out_features <= _FORMED_UP_TO:
            bias = None if self.bias is None else self.bias.to(x.dtype)
            return torch.nn.functional.linear(x, weight.unfold(0, self.in_features, 1), bias)
        else:
            transform = transform_for(self._length, x)
            product = transform.forward(x) * transform.forward(weight.flip(-1))
            y = transform.inverse(product, self.in_features - 1, weight.shape[-1]).flip(-1)
        return y if self.bias is None else y + self.bias

    def to_hankel(self) -> HankelTensor:
        """The matrix, or one for each channel, with the weights as its generator."""
        weight, shape = widened(self.weight), (self.out_features, self.in_features)
        if self.channels is None:
            return HankelTensor(weight, shape)
        return HankelTensor(weight, (self.channels, *shape), (0, 1, 1))

    def extra_repr(self) -> str:
        text = f"in_features={self.in_features}, out_features={self.out_features}"
        text += f", bias={self.bias is not None}"
        return text if self.channels is None else f"{text}, channels={self.channels}"
