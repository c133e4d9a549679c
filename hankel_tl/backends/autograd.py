"""Torch functions that let host code take part in autograd and `torch.func`."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

Convolver = Callable[[np.ndarray, np.ndarray, int, int], np.ndarray]


def transform_depths() -> tuple[int, int]:
    """How many forward and how many backward derivatives `torch.func` is now taking."""
    internals = torch._C._functorch
    kinds = [level.key() for level in internals.get_interpreter_stack() or ()]
    return kinds.count(internals.TransformType.Jvp), kinds.count(internals.TransformType.Grad)


class AllTrue(torch.autograd.Function):
    """`mask.all()`, reduced over `vmap`'s batch too, so that Python can branch on it."""

    @staticmethod
    def forward(mask: Tensor) -> Tensor:
        return mask.all()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, mask: Tensor) -> tuple[Tensor, None]:
        return AllTrue.apply(mask), None


class HostConvolution(torch.autograd.Function):
    """Entries `start:stop` of `a * b` by a NumPy routine, which also gives the derivatives.

    `a` and `b` have one dtype and the same number of axes. The window must hold every entry
    in which the two overlap fully, as the "full" and "valid" windows do.
    """

    @staticmethod
    def forward(a: Tensor, b: Tensor, start: int, stop: int, convolve: Convolver) -> Tensor:
        result = convolve(a.numpy(force=True), b.numpy(force=True), start, stop)
        return torch.from_numpy(result).to(a.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        a, b, *ctx.options = inputs
        ctx.save_for_backward(a, b)
        ctx.save_for_forward(a, b)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        a, b = ctx.saved_tensors
        start, _, convolve = ctx.options

        def gradient(of: Tensor, other: Tensor) -> Tensor:
            first = other.shape[-1] - 1 - start
            window = (first, first + of.shape[-1], convolve)
            full = _convolve(grads[0], other.flip(-1).conj(), *window)
            return full.sum_to_size(of.shape)

        grad_a = gradient(a, b) if ctx.needs_input_grad[0] else None
        grad_b = gradient(b, a) if ctx.needs_input_grad[1] else None
        return grad_a, grad_b, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        a, b = ctx.saved_tensors
        by_a = _convolve(tangents[0], b, *ctx.options)
        return by_a + _convolve(a, tangents[1], *ctx.options)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        a, b = (
            operand[None] if dim is None else operand.movedim(dim, 0)
            for operand, dim in zip(inputs[:2], in_dims)
        )
        return HostConvolution.apply(a, b, *inputs[2:]), 0


def _convolve(a: Tensor, b: Tensor, start: int, stop: int, convolve: Convolver) -> Tensor:
    return applied(HostConvolution, a, b, start, stop, convolve)


def applied(function: Any, *inputs: Any) -> Any:
    """`function.apply`, for use inside a derivative.

    The older `vmap` behind `vectorize=True` and `is_grads_batched` ignores a Function's rule for
    mapping, so its batch is taken off here and handed to that rule.
    """
    is_mapped = torch._C._functorch.is_legacy_batchedtensor
    dims = [0 if isinstance(x, Tensor) and is_mapped(x) else None for x in inputs]
    if 0 not in dims:
        return function.apply(*inputs)
    torch._C._vmapmode_increment_nesting()
    level = torch._C._vmapmode_decrement_nesting()
    bare = [
        torch._remove_batch_dim(x, level, 0, 0) if dim == 0 else x for x, dim in zip(inputs, dims)
    ]
    batch = SimpleNamespace(batch_size=len(bare[dims.index(0)]))
    results, _ = function.vmap(batch, dims, *bare)
    if isinstance(results, Tensor):
        return torch._add_batch_dim(results, 0, level)
    return tuple(torch._add_batch_dim(result, 0, level) for result in results)
