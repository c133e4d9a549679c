"""Taking the labels off pandas, polars and xarray objects, and putting them back.

None of these libraries is imported here: whoever holds such an object has loaded it.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from hankel_tl.errors import HankelTypeError, warn
from hankel_tl.signal.records.stamps import looks_like_times


class Labels:
    """The labels of data. This base class serves arrays and lists, which have none."""

    dimensions: tuple[Any, ...] = ()
    """The names of the axes."""
    is_table = is_polars = False

    def index(self, axis: int) -> Any:
        """The labels along an axis, or None."""

    def other_times(self, axis: int) -> list[Any]:
        """Labels along an axis that look like times, but are not its index."""
        return []

    def keys(self, axis: int) -> Any:
        """What tells the places along an axis apart, to match them with another object's."""
        return self.index(axis)

    def describe(self, at: tuple[int, ...]) -> str:
        """Say in words where a cell lies."""
        if not self.is_table:
            return f"entry {at[0] if len(at) == 1 else at}"
        return f"row {at[0]} of the column {list(self.keys(1))[at[1]]!r}"

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        """`values` with these labels, of which `indexes` replace some."""
        raise NotImplementedError


class _Pandas(Labels):
    def __init__(self, data: Any) -> None:
        self.axes, self.is_table = data.axes, data.ndim == 2
        self.name = None if self.is_table else data.name

    def index(self, axis: int) -> Any:
        return self.axes[axis]

    def other_times(self, axis: int) -> list[Any]:
        index = self.axes[axis]
        if index.nlevels == 1:
            return []
        levels = map(index.get_level_values, range(index.nlevels))
        return [level for level in levels if looks_like_times(level)]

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

    def other_times(self, axis: int) -> list[Any]:
        name = self.dimensions[axis]
        along = (c for c in self.coords.coords.values() if c.dims == (name,) and c.name != name)
        indexes = (coordinate.to_index() for coordinate in along)
        return [index for index in indexes if looks_like_times(index)]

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

    is_polars = True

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

    def keys(self, axis: int) -> Any:
        if axis == 0:
            return self.index(0)
        return [name for name in self.names if self.time is None or name != self.time.name]

    def attach(self, values: np.ndarray, indexes: Mapping[int, Any]) -> Any:
        polars = sys.modules["polars"]
        if not self.is_table:
            return polars.Series(self.names[0], values)
        if self.time is None:
            return polars.DataFrame(dict(zip(self.names, values.T)))
        time = self.time
        if 0 in indexes:
            time = self._localized(polars.Series(indexes[0]))
            if not self.time.dtype.is_integer():  # which `TimeIndex` widens if it must
                time = time.cast(self.time.dtype)
        columns = dict(zip(self.keys(1), values.T))
        return polars.DataFrame(columns | {self.time.name: time}).select(self.names)

    def _localized(self, wall: Any) -> Any:
        """Local times that occur twice are the first. Those that never occur move on an hour."""
        if not self.zone:
            return wall
        options = {"ambiguous": "earliest", "non_existent": "null"}
        time = wall.dt.replace_time_zone(self.zone, **options)
        later = wall.dt.offset_by("1h").dt.replace_time_zone(self.zone, **options)
        return time.zip_with(time.is_not_null(), later)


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
        # Dask's masks survive only if the array is handed on as it is.
        return data.data if data.chunks else data.values, _Xarray(data)
    if "polars" in libraries and hasattr(data, "to_numpy"):
        labels = _Polars(data)
        return (data if labels.time is None else data.drop(labels.time.name)).to_numpy(), labels
    if getattr(getattr(getattr(data, "index", None), "dtype", None), "kind", "-") in "Mm":
        warn(
            f"The time index of this {type(data).__name__} is not read, so a skipped row would go "
            "unseen. Convert it to pandas first."
        )
    return data, Labels()


def aligned(values: np.ndarray, own: Labels, target: Labels, ndim: int, name: str) -> np.ndarray:
    """Labelled `values`, such as a mask, with axes and entries in the order of the data's.

    `target` labels the data, which have `ndim` axes. Labels that share nothing match by position.
    """
    axes = _matching_axes(values.ndim, own, target, ndim)
    for mine, theirs in enumerate(axes):
        if own.keys(mine) is None or target.keys(theirs) is None:
            continue
        given, wanted = list(own.keys(mine)), list(target.keys(theirs))
        if given == wanted or len(given) != len(wanted):
            continue
        places = {key: place for place, key in enumerate(given)}
        if len(places) == len(given) and places.keys() == set(wanted):
            values = values.take([places[key] for key in wanted], mine)
        elif places.keys() & set(wanted):
            warn(
                f"The labels of {name} differ from the data's along axis {theirs}, so it is "
                "applied by position. Give it the same labels, or pass its .to_numpy()."
            )
    if own.dimensions and set(own.dimensions) <= set(target.dimensions):
        absent = [axis for axis in range(ndim) if axis not in axes]
        return np.expand_dims(values.transpose(np.argsort(axes)), absent)
    return values


def _matching_axes(count: int, own: Labels, target: Labels, ndim: int) -> list[int]:
    """For each of the `count` axes that `own` labels, the data's axis that it stands for."""
    if own.dimensions and set(own.dimensions) <= set(target.dimensions):
        return [target.dimensions.index(name) for name in own.dimensions]
    if count == ndim:
        return list(range(ndim))
    if count == 1 and own.keys(0) is not None:
        keys = set(own.keys(0))
        for axis in range(ndim):
            if target.keys(axis) is not None and set(target.keys(axis)) == keys:
                return [axis]
    return []
