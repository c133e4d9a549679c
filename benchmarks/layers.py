"""PyTorch layers, forward plus backward."""

from collections.abc import Callable, Iterator
from functools import partial

import scipy.fft
import torch
from harness import Row, agree, at_most, faster, memory, race

import hankel_tl as htl
from hankel_tl.nn import HankelForm, HankelLinear, LowRankFilter


def step(forward: Callable, layer: torch.nn.Module, x: torch.Tensor) -> None:
    torch.autograd.grad(forward(x).square().sum(), [x, *layer.parameters()])


def plain_form(layer: HankelForm, x: torch.Tensor) -> torch.Tensor:
    size = layer.weight.shape[1]
    length = scipy.fft.next_fast_len(size, real=True)
    return (
        torch.fft.irfft(torch.fft.rfft(x, length) ** layer.order, length)[..., :size]
        @ layer.weight.T
    )


def plain_linear(layer: HankelLinear, x: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.linear(x, layer.weight.unfold(0, x.shape[1], 1), layer.bias)


def layers() -> Iterator[Row]:
    torch.manual_seed(0)
    for size, least in ((128, None), (8192, 30)):
        ours, dense = HankelLinear(size, size), torch.nn.Linear(size, size)
        x = torch.randn(32, size, requires_grad=True)
        with torch.no_grad():
            dense.weight.copy_(ours.weight.unfold(0, size, 1))
            dense.bias.copy_(ours.bias)
            agree(ours(x).numpy(), dense(x).numpy(), 1e-4)
        times = race(*(partial(step, layer, layer, x) for layer in (ours, dense)))
        yield (faster if least else at_most)(
            f"`HankelLinear` against `nn.Linear`, {size} × {size}, batch 32", *times, least
        )
    for size in (32, 64, 128):
        layer, x = HankelLinear(size, size), torch.randn(32, size, requires_grad=True)
        times = race(*(partial(step, f, layer, x) for f in (layer, partial(plain_linear, layer))))
        yield at_most(f"`HankelLinear`, width {size}, against `F.linear` on `unfold`", *times, 1.3)
    for dim in (64, 4096):
        form, x = HankelForm(dim, 4), torch.randn(32, dim, requires_grad=True)
        plain = partial(plain_form, form)
        with torch.no_grad():
            agree(form(x).numpy(), plain(x).numpy(), 1e-4)
        times = race(partial(step, form, form, x), partial(step, plain, form, x))
        yield at_most(
            f"`HankelForm`, dimension {dim}, order 4, batch 32, against plain `torch.fft`",
            *times,
            1,
        )


def noisy_tones(count: int, length: int) -> torch.Tensor:
    """Two sinusoids in each record, in noise of about their size."""
    torch.manual_seed(0)
    angles = (0.1 + 2.9 * torch.rand(2, count, 1, dtype=torch.float64)) * torch.arange(length)
    tones = angles[0].cos() + 0.7 * angles[1].sin()
    return (tones.float() + 0.5 * torch.randn(count, length)).requires_grad_()


def unfolded(x: torch.Tensor) -> torch.Tensor:
    return x.unfold(1, x.shape[1] - x.shape[1] // 2, 1)


def dense_filter(x: torch.Tensor) -> torch.Tensor:
    u, s, vh = torch.linalg.svd(unfolded(x), full_matrices=False)
    kept = u[..., :4] * s[:, None, :4] @ vh[:, :4]
    places = (torch.arange(kept.shape[1])[:, None] + torch.arange(kept.shape[2])).ravel()
    return torch.zeros_like(x).index_add(1, places, kept.flatten(1)) / torch.bincount(places)


def our_values(x: torch.Tensor) -> torch.Tensor:
    return htl.truncated_svd(htl.hankelize(x, x.shape[1] // 2 + 1, axis=1), 4)[1]


def dense_values(x: torch.Tensor) -> torch.Tensor:
    return torch.linalg.svdvals(unfolded(x))[:, :4]


def long_filter(length: int) -> None:
    LowRankFilter(4)(noisy_tones(1, length)).square().sum().backward()


def training() -> Iterator[Row]:
    layer = LowRankFilter(4)
    for case, ours, theirs, x, limit in (
        ("`LowRankFilter`, 32 records of 1,024", layer, dense_filter, noisy_tones(32, 1024), 0.03),
        (
            "Their four largest singular values",
            our_values,
            dense_values,
            noisy_tones(32, 1024),
            0.03,
        ),
        ("`LowRankFilter`, 64 records of 256", layer, dense_filter, noisy_tones(64, 256), 0.2),
        (
            "The same in pure noise",
            layer,
            dense_filter,
            torch.randn(64, 256).requires_grad_(),
            None,
        ),
    ):
        with torch.no_grad():
            agree(ours(x).numpy(), theirs(x).numpy(), 1e-2)
        times = race(
            partial(step, ours, layer, x), partial(step, theirs, layer, x), rounds=2, seconds=2
        )
        yield at_most(f"{case}, against the dense SVD", *times, limit)
    yield memory("`LowRankFilter`, one record of 1,000,000", 1.5, long_filter, 10**6)
