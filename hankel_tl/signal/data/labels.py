"""Taking the labels off pandas, polars and xarray objects, and putting them back.

None of these libraries is imported here: whoever holds such an object has loaded it.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from hankel_tl.errors import HankelTypeError


class Labels:
    """Those of an array or a list: none."""

    dimensions: tuple[Any, ...] = ()
    """The names of the axes."""
    is_table = False

    def index(self, axis: int) -> Any:
        """The labels along an axis, or None."""

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        """`values` with these labels, of which `indexes` replace some."""
        raise NotImplementedError


class _Pandas(Labels):
    def __init__(self, data: Any) -> None:
        self.axes, self.is_table = data.axes, data.ndim == 2
        self.name = None if self.is_table else data.name

    def index(self, axis: int) -> Any:
        return self.axes[axis]

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        pandas = sys.modules["pandas"]
        axes = [indexes.get(axis, own) for axis, own in enumerate(self.axes)]
        if self.is_table:
            return pandas.DataFrame(values, *axes)
        return pandas.Series(values, *axes, name=self.name)


class _Xarray(Labels):
    def __init__(self, data: Any) -> None:
        self.dimensions, self.coords = data.dims, data.coords.to_dataset()
        self.name, self.attrs = data.name, dict(data.attrs)

    def index(self, axis: int) -> Any:
        return self.coords.indexes.get(self.dimensions[axis])

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        new = {self.dimensions[axis]: index for axis, index in indexes.items()}
        new = {name: index for name, index in new.items() if name in self.coords.dims}
        coords = self.coords.reindex(new).coords
        return sys.modules["xarray"].DataArray(
            values, coords, self.dimensions, self.name, self.attrs
        )


class _Polars(Labels):
    """A frame has no index, so its column of dates or times serves as one."""

    def __init__(self, data: Any) -> None:
        self.is_table = hasattr(data, "columns")
        self.names = data.columns if self.is_table else [data.name]
        times = [column for column in data if column.dtype.is_temporal()] if self.is_table else []
        self.time = times[0] if times else None

    def index(self, axis: int) -> Any:
        return None if axis or self.time is None else self.time.to_numpy()

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        polars = sys.modules["polars"]
        if not self.is_table:
            return polars.Series(self.names[0], values)
        if self.time is None:
            return polars.DataFrame(dict(zip(self.names, values.T)))
        columns = dict(zip((name for name in self.names if name != self.time.name), values.T))
        time = polars.Series(indexes[0]).cast(self.time.dtype) if 0 in indexes else self.time
        return polars.DataFrame(columns | {self.time.name: time}).select(self.names)


def split(data: Any) -> tuple[Any, Labels]:
    """The bare values, and the labels."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if "hankel_tl" in libraries and not hasattr(data, "shape"):
        raise HankelTypeError(
            f"A {type(data).__name__} is a result, not data. Pass its .values, .reconstruct() or "
            ".predict(indices)."
        )
    if "pandas" in libraries and hasattr(data, "axes"):
        dtypes = data.dtypes.items() if data.ndim == 2 else ()
        if times := [name for name, dtype in dtypes if dtype.kind in "Mm"]:
            raise HankelTypeError(
                f"The column {times[0]!r} holds times. Move it with .set_index({times[0]!r})."
            )
        return data.to_numpy(), _Pandas(data)
    if "xarray" in libraries and hasattr(data, "coords") and hasattr(data, "dtype"):
        return data.values, _Xarray(data)
    if "polars" in libraries and hasattr(data, "to_numpy"):
        labels = _Polars(data)
        return (data if labels.time is None else data.drop(labels.time.name)).to_numpy(), labels
    return data, Labels()
