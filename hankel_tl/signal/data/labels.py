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

    def other_times(self, axis: int) -> list[np.ndarray]:
        """Stamps along an axis that are not its index."""
        return []

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        """`values` with these labels, of which `indexes` replace some."""
        raise NotImplementedError


class _Pandas(Labels):
    def __init__(self, data: Any) -> None:
        self.axes, self.is_table = data.axes, data.ndim == 2
        self.name = None if self.is_table else data.name

    def index(self, axis: int) -> Any:
        return self.axes[axis]

    def other_times(self, axis: int) -> list[np.ndarray]:
        index = self.axes[axis]
        levels = (np.asarray(index.get_level_values(level)) for level in range(index.nlevels))
        return [level for level in levels if level.dtype.kind in "Mm"]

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

    def other_times(self, axis: int) -> list[np.ndarray]:
        along = (c for c in self.coords.coords.values() if c.dims == (self.dimensions[axis],))
        return [coordinate.values for coordinate in along if coordinate.dtype.kind in "Mm"]

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        new = {self.dimensions[axis]: index for axis, index in indexes.items()}
        bare = [name for name in new if name not in self.coords.indexes]
        indexed = {name: index for name, index in new.items() if name not in bare}
        coords = self.coords.drop_dims(bare, errors="ignore").reindex(indexed).coords
        return sys.modules["xarray"].DataArray(
            values, coords, self.dimensions, self.name, self.attrs
        )


class _Polars(Labels):
    """A frame has no index, so its column of dates or times serves as one."""

    def __init__(self, data: Any) -> None:
        self.is_table = hasattr(data, "columns")
        self.names = data.columns if self.is_table else [data.name]
        columns = list(data) if self.is_table else []
        times = [column for column in columns if column.dtype.is_temporal()]
        times += [
            c
            for c in columns
            if c.name.lower() == "time" and c.dtype.is_numeric() and len(columns) > 1
        ]
        self.time, self.zone = times[0] if times else None, None
        if self.time is not None and (zone := getattr(self.time.dtype, "time_zone", None)):
            # Days are even by the wall clock.
            self.zone = zone if self.time.dt.time().n_unique() == 1 else None

    def index(self, axis: int) -> Any:
        if axis or self.time is None:
            return None
        stamps = (self.time.dt.replace_time_zone(None) if self.zone else self.time).to_numpy()
        return self.time.to_physical().to_numpy() if stamps.dtype == object else stamps

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        polars = sys.modules["polars"]
        if not self.is_table:
            return polars.Series(self.names[0], values)
        if self.time is None:
            return polars.DataFrame(dict(zip(self.names, values.T)))
        columns = dict(zip((name for name in self.names if name != self.time.name), values.T))
        time = polars.Series(indexes[0]) if 0 in indexes else self.time
        time = (time.dt.replace_time_zone(self.zone) if self.zone else time).cast(self.time.dtype)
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
