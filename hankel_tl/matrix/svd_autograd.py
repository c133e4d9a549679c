"""Torch's view of `truncation`: its autograd functions, which work under `torch.func` too."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.backends.autograd import applied
from hankel_tl.core.layout import Layout
from hankel_tl.errors import HankelValueError, NoForwardMode, warn
from hankel_tl.linalg.batched_svd import BatchTriplets
from hankel_tl.linalg.dense import Factors
from hankel_tl.linalg.svd_gradient import ties_within
from hankel_tl.matrix.compact import merged_matrix
from hankel_tl.matrix.filtering import filter_for
from hankel_tl.matrix.truncation import Truncation, warn_of_ties

Kernel = Callable[..., tuple[Tensor, ...]]
"""From batches to batches, with loops that depend on the values."""


def differentiable_terms(generators: Tensor, truncation: Truncation) -> BatchTriplets:
    """The leading terms, with gradients for the values and the vectors."""
    found = _Opaque.apply(truncation.terms, generators.detach())
    return with_gradients(generators, truncation, BatchTriplets(*found))


def with_gradients(
    generators: Tensor, truncation: Truncation, terms: BatchTriplets
) -> BatchTriplets:
    """Attach gradients with respect to the generators to terms that are already known."""
    left, values, right = _Terms.apply(truncation, generators, *terms)
    return terms._replace(left=left, values=values, right=right)


def host_factors_with_gradients(
    generator: Tensor, layout: Layout, split: int, factors: Factors
) -> tuple[Tensor, Tensor, Tensor]:
    """The U, s and Vh of one merged matrix, found on the host, as functions of its generator."""
    u, s, vh = (arrays.to_torch(factor, generator.device)[None] for factor in factors)
    terms = BatchTriplets(u.mT, s, vh, 0 * s[:, 0], s[:, 0] >= 0)
    truncation = Truncation(layout, split, s.shape[1])
    found = with_gradients(arrays.to_double(generator).clone()[None], truncation, terms)
    return found.left[0].mT, found.values[0], found.right[0]


def low_rank_filter(records: Tensor, window: list[int], rank: int) -> Tensor:
    """Singular spectrum analysis of records of shape (batch, *lengths)."""
    if torch.compiler.is_compiling():
        return _filter_operator(records, window, rank)
    method = filter_for(records, window, rank)
    found = _Opaque.apply(method.forward, records.detach())
    return _Filter.apply(method.backward, records, *found)


class _BackwardOnly(torch.autograd.Function):
    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NoForwardMode(
            "A truncated SVD has no forward-mode derivative. Use backward, or torch.func.jacrev."
        )


class _Opaque(_BackwardOnly):
    """A kernel with no derivative. Under `vmap`, the mapped axis joins the batch."""

    @staticmethod
    def forward(kernel: Kernel, *batches: Tensor) -> tuple[Tensor, ...]:
        return tuple(kernel(*batches))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        raise HankelValueError(
            "Second derivatives of a truncated SVD need the dense matrix, and are taken only for "
            "singular values and vectors within the limit of hankel_tl.set_dense_limit(n_bytes)."
        )

    @staticmethod
    def vmap(info: Any, in_dims: Any, kernel: Kernel, *batches: Tensor) -> Any:
        mapped = [
            x.expand(info.batch_size, *x.shape) if dim is None else x.movedim(dim, 0)
            for x, dim in zip(batches, in_dims[1:])
        ]
        results = _Opaque.apply(kernel, *(x.flatten(0, 1) for x in mapped))
        return tuple(x.unflatten(0, mapped[0].shape[:2]) for x in results), (0,) * len(results)


class _Terms(_BackwardOnly):
    generate_vmap_rule = True

    @staticmethod
    def forward(truncation: Truncation, generators: Tensor, *terms: Tensor) -> tuple[Tensor, ...]:
        return tuple(part.clone() for part in terms[:3])

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.truncation = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
        truncation, (generators, *terms) = ctx.truncation, ctx.saved_tensors
        used = tuple(grad is not None for grad in grads)
        cotangents = [
            torch.zeros_like(x) if grad is None else grad for x, grad in zip(terms, grads)
        ]
        kernel = partial(_gradient_of_terms, truncation, used)
        dense = partial(_by_dense_svd, truncation, used)
        gradient = _Gradient.apply(kernel, dense, generators, *terms, *cotangents)
        return None, gradient, *[None] * len(terms)


class _Gradient(torch.autograd.Function):
    """The first derivative by a kernel. Only a second derivative pays for the `dense` SVD."""

    generate_vmap_rule = True

    @staticmethod
    def forward(kernel: Kernel, dense: Callable[..., Tensor], *batches: Tensor) -> Tensor:
        return applied(_Opaque, kernel, *batches)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.dense = inputs[1]
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        generators, left, *_, of_left, of_values, of_right = ctx.saved_tensors
        pullback = torch.func.vjp(
            partial(ctx.dense, left), generators, of_left, of_values, of_right
        )
        of_generators, *of_cotangents = pullback[1](grads[0])
        return None, None, of_generators, *[None] * len(BatchTriplets._fields), *of_cotangents


def _gradient_of_terms(
    truncation: Truncation, used: tuple[bool, ...], generators: Tensor, *parts: Tensor
) -> tuple[Tensor]:
    terms, (left, values, right) = BatchTriplets(*parts[:5]), parts[5:]
    if not (used[0] or used[2]):
        return (truncation.gradient_of_values(terms, values),)
    warn_of_ties(terms.values, terms.following)
    if used[1] and ties_within(terms).any():
        warn(
            "Some kept singular values are equal, so their vectors are not unique, and a gradient "
            "through both values and vectors may be wrong. nn.LowRankFilter has no such fault."
        )
    cotangents = terms._replace(left=left, values=values, right=right)
    return (truncation.gradient_of_terms(generators, terms, cotangents),)


def _by_dense_svd(
    truncation: Truncation,
    used: tuple[bool, ...],
    known: Tensor,
    generators: Tensor,
    *grads: Tensor,
) -> Tensor:
    """Compute the gradient by a dense SVD, in operations that torch can differentiate again."""
    layout, rank = truncation.layout, truncation.rank
    if not limits.fits(known[:, 0].numel() * grads[2].shape[2] * known.itemsize):
        _Opaque.backward(None)

    def factors(batch: Tensor) -> list[Tensor]:
        matrices = torch.stack([merged_matrix(g, layout, range(truncation.split)) for g in batch])
        if not (used[0] or used[2]):
            return [torch.linalg.svdvals(matrices)[:, :rank]]
        u, s, vh = torch.linalg.svd(matrices, full_matrices=False)
        signs = (u.mT[:, :rank].detach().conj() * known).sum(2, keepdim=True).sgn()
        all_three = u.mT[:, :rank] * signs, s[:, :rank], vh[:, :rank] * signs.conj()
        return [factor for factor, is_used in zip(all_three, used) if is_used]

    wanted = [grad for grad, is_used in zip(grads, used) if is_used]
    return torch.func.vjp(factors, generators)[1](wanted)[0]


class _Filter(_BackwardOnly):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Kernel, records: Tensor, output: Tensor, *saved: Tensor) -> Tensor:
        return output.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.gradient = inputs[0]
        ctx.save_for_backward(inputs[1], *inputs[3:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        records, *saved = ctx.saved_tensors
        gradient = applied(_Opaque, ctx.gradient, records, grads[0], *saved)[0]
        return None, gradient, None, *[None] * len(saved)


# A compiler cannot follow loops that depend on values, so it gets the kernels as operators. What
# the methods save differs in shape, so the backward operator finds it again.


@torch.library.custom_op("hankel_tl::low_rank_filter", mutates_args=())
def _filter_operator(records: Tensor, window: list[int], rank: int) -> Tensor:
    return filter_for(records, window, rank).forward(records)[0].contiguous()


@torch.library.custom_op("hankel_tl::low_rank_filter_backward", mutates_args=())
def _gradient_operator(records: Tensor, cotangent: Tensor, window: list[int], rank: int) -> Tensor:
    method = filter_for(records, window, rank)
    return method.backward(records, cotangent, *method.saved(records))[0].contiguous()


@_filter_operator.register_fake
@_gradient_operator.register_fake
def _like_the_records(records: Tensor, *others: Any) -> Tensor:
    return records.new_empty(records.shape)


def _save(ctx: Any, inputs: Any, output: Any) -> None:
    records, *ctx.settings = inputs
    ctx.save_for_backward(records)


def _backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
    return _gradient_operator(*ctx.saved_tensors, cotangent, *ctx.settings), None, None


_filter_operator.register_autograd(_backward, setup_context=_save)
