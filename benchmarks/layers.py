"""PyTorch layers, forward plus backward."""

from collections.abc import Callable, Iterator
from functools import partial

import scipy.fft
import torch
from harness import Row, agree, at_most, faster, race

from hankel_tl.nn import HankelForm, HankelLinear


def step(forward: Callable, layer: torch.nn.Module, x: torch.Tensor) -> None:
    torch.autograd.grad(forward(x).square().sum(), [x, *layer.parameters()])


def plain_form(layer: HankelForm, x: torch.Tensor) -> torch.Tensor:
    size = layer.weight.shape[1]
    length = scipy.fft.next_fast_len(size, real=True)
    return (
        torch.fft.irfft(torch.fft.rfft(x, length) ** layer.order, length)[..., :size]
        @ layer.weight.T
    )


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
