"""Names for the kinds of argument that the public functions take."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal, Protocol, SupportsIndex, TypeAlias

import numpy as np


class SupportsArray(Protocol):
    """Whatever NumPy can convert: its own arrays, torch tensors, pandas objects and so on."""

    def __array__(self) -> Any: ...


ArrayLike: TypeAlias = SupportsArray | Sequence[Any] | complex
"""An array of NumPy or torch, nested lists, or a number."""

TensorLike: TypeAlias = SupportsArray | Iterable[Any]
"""A Hankel tensor, an array or, where a function says so, a factorised tensor of TensorLy."""

DataLike: TypeAlias = SupportsArray | Sequence[Any]
"""An array, a list, a masked array, or an object of pandas, polars or xarray. It may have gaps."""

Axis: TypeAlias = SupportsIndex | Hashable | Sequence[SupportsIndex | Hashable]
"""The axes of the data that are delay-embedded, by number or by an xarray's names."""

Window: TypeAlias = SupportsIndex | Sequence[SupportsIndex]
"""The window's extent: one for each embedded axis, or one for all."""

Selection: TypeAlias = SupportsIndex | slice | Sequence[SupportsIndex] | SupportsArray
"""Some of a result's components, by number."""

Seed: TypeAlias = SupportsIndex | np.random.RandomState | None
"""What `random_state` takes, as in TensorLy."""

Method: TypeAlias = Literal["auto", "fft", "direct"]
Constraint: TypeAlias = Literal["stable", "undamped", "real"]
Which: TypeAlias = Literal["largest", "smallest"]
Kind: TypeAlias = Literal["h", "z"]
