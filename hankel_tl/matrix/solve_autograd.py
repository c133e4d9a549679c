"""The gradient of a Hankel solve, which is one more solve and a convolution."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from hankel_tl.backends import arrays
from hankel_tl.backends.autograd import applied
from hankel_tl.backends.transform import next_fast_len, of_length
from hankel_tl.matrix.solving import solve


class Solve(torch.autograd.Function):
    """The differentiable solve, of a generator and rows of right-hand sides of one dtype."""

    @staticmethod
    def forward(h: Tensor, b: Tensor) -> Tensor:
        return arrays.like(solve(arrays.on_host(h), arrays.on_host(b)), b)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(inputs[0], output)
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, Tensor]:
        h, x = ctx.saved_tensors
        of_b = applied(Solve, arrays.conjugate(h), grads[0])  # the matrix is its own transpose
        if not ctx.needs_input_grad[0]:
            return None, of_b
        return -_convolved(of_b, arrays.conjugate(x), 0, len(h)).sum(0), of_b

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        h, x = ctx.saved_tensors
        moved = _convolved(tangents[0], x.flip(-1), x.shape[-1] - 1, len(h))
        return applied(Solve, h, tangents[1] - moved)

    @staticmethod
    def vmap(info: Any, in_dims: Any, h: Tensor, b: Tensor) -> tuple[Tensor, int]:
        b = b.expand(info.batch_size, *b.shape) if in_dims[1] is None else b.movedim(in_dims[1], 0)
        if in_dims[0] is None:
            return Solve.apply(h, b.flatten(0, 1)).unflatten(0, b.shape[:2]), 0
        return torch.stack([Solve.apply(*pair) for pair in zip(h.movedim(in_dims[0], 0), b)]), 0


def _convolved(a: Tensor, b: Tensor, start: int, stop: int) -> Tensor:
    """Entries of a circular convolution, in operations that every kind of `vmap` can map."""
    transform = of_length(next_fast_len(stop, real=True), a)
    return transform.inverse(transform.forward(a) * transform.forward(b), start, stop)
