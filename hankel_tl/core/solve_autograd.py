"""The gradient of a Hankel solve, which is one more solve and a convolution."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from hankel_tl.backends import arrays
from hankel_tl.convolution.correlator import convolve
from hankel_tl.core.solving import solve


class Solve(torch.autograd.Function):
    """For a generator and rows of right-hand sides, of one dtype."""

    @staticmethod
    def forward(h: Tensor, b: Tensor) -> Tensor:
        return arrays.like(solve(arrays.on_host(h), arrays.on_host(b)), b)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, Tensor]:
        h, x = ctx.saved_tensors
        of_b = Solve.apply(arrays.conjugate(h), grads[0])  # the matrix is its own transpose
        if not ctx.needs_input_grad[0]:
            return None, of_b
        return -convolve(of_b, arrays.conjugate(x), entrywise=False).sum(0), of_b
