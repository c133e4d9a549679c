"""The one reader of users' data: an array with NaN in its gaps, the embedded axes, and labels."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.errors import (
    HankelTypeError,
    HankelValueError,
    as_integer,
    as_integers,
    is_sequence,
    warn,
)
from hankel_tl.hints import ArrayLike, Axis, DataLike, Window
from hankel_tl.limits import check_size
from hankel_tl.signal.records.cells import as_numbers
from hankel_tl.signal.records.labels import Labels, aligned, split
from hankel_tl.signal.records.placing import place_rows, warn_if_time_is_a_channel
from hankel_tl.signal.records.stamps import TIME_NAMES
from hankel_tl.signal.records.time_index import TimeIndex

_NO_NAME = re.compile(r"Unnamed: \d+|_duplicated_\d+|\s*")
"""What pandas and polars call a column that has no header."""


@dataclass(frozen=True, eq=False)
class Frame:
    """The shape, axes and labels of the input, with which results go back in its form."""

    given_shape: tuple[int, ...]
    axes: tuple[int, ...]
    """The axes that are delay-embedded. The others are channels."""
    times: Mapping[int, TimeIndex]
    labels: Labels
    template: Array
    """An empty array in the library, device and precision that results take."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape with the rows that a time index skips put back."""
        sizes = enumerate(self.given_shape)
        return tuple(self.times[a].length if a in self.times else size for a, size in sizes)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def channels(self) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(self.shape) if axis not in self.axes)

    def window(self, window: Any, minimum: int = 1) -> tuple[int, ...]:
        """Validate a window: one extent for each embedded axis, or one for all."""
        sizes = window if is_sequence(window) else [window] * len(self.axes)
        sizes = as_integers(sizes, "window", minimum)
        if len(sizes) != len(self.axes) or any(np.greater(sizes, self.lengths)):
            raise HankelValueError(
                f"window {sizes} must fit inside {self.lengths}, the data's shape along "
                f"axis={self.axes}. Shorten it, or name other axes."
            )
        return sizes

    def arranged(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """Values of the given shape as `(channels, *lengths)`, with `fill` in skipped rows."""
        if self.shape != self.given_shape:
            given, values = values, np.full(self.shape, fill, values.dtype)
            values[self._given_rows] = given
        return np.moveaxis(values, self.axes, range(-len(self.axes), 0)).reshape(-1, *self.lengths)

    def per_sample(self, values: ArrayLike, name: str, fill: Any) -> np.ndarray:
        """Arrange an array of the data's shape, or of that along its embedded axes."""
        values, labels = split(values)
        values, masked = checks.unmasked(values, name)
        try:
            values = arrays.to_numpy(values)
        except ValueError as error:
            raise HankelValueError(f"{name} is not a regular array: {error}") from error
        if masked is not None:
            values = np.where(masked, fill, values)
        values = aligned(values, labels, self.labels, len(self.given_shape), name)
        along = [size if a in self.axes else 1 for a, size in enumerate(self.given_shape)]
        if values.shape == tuple(self.given_shape[axis] for axis in sorted(self.axes)):
            values = values.reshape(along)
        elif 0 < values.ndim < len(along):
            values = values[(None,) * (len(along) - values.ndim)]
        pairs = zip(values.shape, self.given_shape)
        if values.ndim != len(along) or any(size not in (1, full) for size, full in pairs):
            raise HankelValueError(
                f"{name} has shape {values.shape}, but the signal has shape {self.given_shape}."
            )
        return self.arranged(np.broadcast_to(values, self.given_shape), fill)

    def as_array(self, values: np.ndarray, given_rows: bool = False) -> Array:
        """Undo `arranged`."""
        values = values.reshape(*self.channels, *values.shape[1:])
        values = np.moveaxis(values, range(-len(self.axes), 0), self.axes)
        if given_rows and self.shape != self.given_shape:
            values = values[self._given_rows]
        return arrays.like(np.ascontiguousarray(values), self.template)

    def labelled(self, values: np.ndarray, future: bool = False) -> Any:
        """Undo `arranged`, and attach the labels: the data's, or those that follow them."""
        result = self.as_array(values)
        if type(self.labels) is Labels:
            return result
        indexes = {}
        for axis in self.axes:
            places = range(start := future * self.shape[axis], start + result.shape[axis])
            if axis in self.times:
                indexes[axis] = self.times[axis].at(places)
            elif future:
                indexes[axis] = _continued(self.labels.index(axis), places)
        return self.labels.attach(arrays.to_numpy(result), indexes)

    @property
    def _given_rows(self) -> tuple[np.ndarray, ...]:
        sizes = enumerate(self.given_shape)
        return np.ix_(*(self.times[a].positions if a in self.times else range(n) for a, n in sizes))


@dataclass(frozen=True, eq=False)
class Record:
    values: Array
    """As given, with NaN for a missing value. A torch tensor keeps its graph."""
    frame: Frame

    def samples(self, function: str, mask: ArrayLike | None = None) -> np.ndarray:
        """The `(channels, *lengths)` samples, in double precision on the host, with NaN in gaps."""
        checks.warn_if_gradient_is_lost(self.values, function)
        data = self.frame.arranged(arrays.on_host(self.values), np.nan)
        if mask is not None:
            mask = self.frame.per_sample(mask, "mask", 0)
            if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
                raise HankelTypeError(
                    "mask must hold True or 1 for observed samples, and False or 0 for gaps."
                )
            data = np.where(mask, data, np.nan)
        if np.isinf(data).any():
            raise HankelValueError(
                "The signal contains infinity. Mark such samples as gaps with NaN."
            )
        return data


def read(
    data: DataLike,
    axis: Axis | None = None,
    window: Window | None = None,
    *,
    every_axis: bool = False,
    lenient: bool = False,
    dt: float | None = None,
    may_be_a_mask: bool = False,
) -> Record:
    """Read a user's data. The default axis is "time", or a leading one for each window extent.

    With `lenient`, a time index that cannot be used is a warning. That is for the functions of
    version 0.1, which ignored the index. `dt` helps to read stamps that are rounded.
    """
    values, labels = split(data)
    values = as_numbers(_as_ones_and_zeros(values) if may_be_a_mask else values, labels)
    shape = tuple(values.shape)
    if axis is None:
        axes = _default_axes(len(shape), window, labels, every_axis)
    else:
        axes = _axes(axis, len(shape), labels.dimensions)
    times = {}
    for a in axes:
        if time := place_rows(labels, a, dt, partial(_fullest_series, values, a), lenient):
            times[a] = time
    if axis is None and not times:
        warn_if_time_is_a_channel(labels, axes, len(shape))
    if labels.is_table and shape[1] > 1 and axes == (0,):
        _warn_if_a_column_is_time(labels)
        _warn_if_a_column_is_blank(values, labels)
    template = arrays.to_active_backend(arrays.detach(values).reshape(-1)[:0] * 1)
    frame = Frame(shape, axes, times, labels, template)
    if frame.shape != shape:
        what = "Putting back the rows that the time index skips"
        check_size(8 * math.prod(frame.shape), what, "Split the record at its long gaps")
    return Record(values, frame)


def _as_ones_and_zeros(values: Any) -> Any:
    """Convert booleans to ones and zeros, and leave other values as they are."""
    if isinstance(values, list | tuple) and all(isinstance(x, bool | np.bool_) for x in values):
        values = np.array(values)
    return values * 1.0 if arrays.is_boolean(values) else values


def _default_axes(ndim: int, window: Any, labels: Labels, every_axis: bool) -> tuple[int, ...]:
    levels = len(window) if is_sequence(window) else 1
    if levels == 1 and "time" in labels.dimensions:
        return (labels.dimensions.index("time"),)
    if every_axis and not labels.is_table:
        return tuple(range(ndim))
    return tuple(range(min(max(levels, 1), ndim)))


def _fullest_series(values: Array, axis: int) -> np.ndarray:
    lines = np.moveaxis(arrays.on_host(values), axis, -1).reshape(-1, values.shape[axis])
    return lines[np.isfinite(lines).sum(axis=1).argmax()]


def _warn_if_a_column_is_time(labels: Labels) -> None:
    for name in labels.keys(1):
        if isinstance(name, str) and name.strip().lower() in TIME_NAMES:
            cure = 'make it the index, under the name "time"'
            if labels.is_polars:
                cure = 'cast it to a date, or name it "time"'
            warn(
                f"The column {name!r} is taken as a channel of the signal. If it holds the times, "
                f"{cure}. If not, rename it."
            )


def _warn_if_a_column_is_blank(values: Array, labels: Labels) -> None:
    for place, name in enumerate(labels.keys(1)):
        if _NO_NAME.fullmatch(str(name)) and np.isnan(values[:, place]).all():
            warn(
                f"The column {name!r} has no name and no values, as a comma at the end of each "
                "line leaves. It counts as a channel, so drop it."
            )
            return


def _axes(axis: Any, ndim: int, names: tuple[Any, ...]) -> tuple[int, ...]:
    given = list(axis) if is_sequence(axis) else [axis]
    numbers = [
        names.index(a) if isinstance(a, str) and a in names else as_integer(a, "axis", None)
        for a in given
    ]
    axes = tuple(number % ndim for number in numbers if -ndim <= number < ndim)
    if not given or len(set(axes)) < len(given):
        raise HankelValueError(
            f"axis={axis} must name distinct axes of the data, which has {ndim}."
        )
    return axes


def _continued(index: Any, places: range) -> Any:
    """Evenly spaced numbers go on. Other labels give way to row numbers."""
    if getattr(index, "inferred_type", "") in ("integer", "floating"):
        numbers = np.asarray(index)
        if numbers.dtype.kind in "iu" and numbers.max() <= np.iinfo(np.int64).max:
            numbers = numbers.astype(np.int64)  # narrower ones would wrap round
        if np.allclose(steps := np.diff(numbers), steps[:1]) and steps.any():
            return numbers[-1] + steps[0] * np.arange(1, len(places) + 1)
    return np.array(places)
