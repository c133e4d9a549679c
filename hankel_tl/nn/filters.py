"""Singular spectrum analysis as a layer. `matrix.filtering` has its methods."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from hankel_tl.errors import HankelValueError, as_integer, as_integers, is_sequence
from hankel_tl.matrix.svd_autograd import low_rank_filter
from hankel_tl.nn.layer import Layer


class LowRankFilter(Layer):
    """`denoise` as a differentiable layer, from shape `(*, N)` to `(*, N)`. It has no weights.

    Each record keeps the `rank` leading components of its own Hankel matrix. The gradient is
    right even where kept singular values are equal. If the last kept one ties with the next, the
    result is not unique, and a warning says so. A record with NaN or infinity comes out as NaN.

    Parameters
    ----------
    rank : int
        A real sinusoid has rank 2, and a complex one rank 1.
    window : int or tuple of int, optional
        By default half of the record. A tuple embeds that many trailing axes, so that a record is
        a picture or a volume. An extent of 1 lets channels share their patterns, and the axis's
        whole length lets them predict each other, as `(8, 6, 6)` does for 8 coils.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> import torch
    >>> tone = torch.cos(0.3 * torch.arange(500))
    >>> bool((htl.nn.LowRankFilter(2)(tone + 0.3 * torch.randn(8, 500)) - tone).std() < 0.1)
    True
    """

    def __init__(self, rank: int, window: int | Sequence[int] | None = None) -> None:
        super().__init__()
        self.rank = as_integer(rank, "rank")
        self.window: Any = None
        if window is None:
            return
        if not is_sequence(window):
            self.window = rows = as_integer(window, "window")
        else:
            self.window = as_integers(window, "window")
            if not self.window:
                raise HankelValueError("window is empty. Give an extent for each embedded axis.")
            rows = math.prod(self.window)
        if rows < self.rank:
            raise HankelValueError(
                f"rank {rank} is too high: it cannot exceed the {rows} samples of window={window}."
            )

    def _check_shape(self, x: torch.Tensor) -> None:
        if isinstance(self.window, tuple):
            lengths = x.shape[-len(self.window) :]
            positions = [max(n - w + 1, 0) for n, w in zip(lengths, self.window)]
            if x.ndim < len(self.window) or math.prod(positions) < self.rank:
                raise HankelValueError(
                    f"The input has shape {tuple(x.shape)}, but window={self.window} must fit into "
                    f"its last {len(self.window)} axes in at least {self.rank} positions. Lower "
                    "the rank or the window, or move the embedded axes to the end."
                )
            return
        shortest = (self.window or self.rank) + self.rank - 1
        if x.ndim == 0 or x.shape[-1] < shortest:
            raise HankelValueError(
                f"The input has shape {tuple(x.shape)}, but this rank and window need at least "
                f"{shortest} samples along its last axis. Lower them, or move time to that axis."
            )

    def _dtype(self, x: torch.Tensor) -> torch.dtype:
        return x.dtype if x.is_floating_point() or x.is_complex() else torch.get_default_dtype()

    def _compute(self, x: torch.Tensor) -> torch.Tensor:
        if x.numel() == 0 or x.is_meta:
            return x * 1
        window = self.window or x.shape[-1] // 2 + 1
        extents = list(window) if isinstance(window, tuple) else [window]
        records = x.reshape(-1, *x.shape[-len(extents) :])
        return low_rank_filter(records, extents, self.rank).reshape(x.shape)

    def extra_repr(self) -> str:
        return f"rank={self.rank}, window={self.window}"
