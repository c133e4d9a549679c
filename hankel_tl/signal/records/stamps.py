"""From the labels of a pandas index to NumPy's time stamps, and back."""

from __future__ import annotations

import re
import sys
from typing import Any

import numpy as np

_ISO = re.compile(r"(\d{4}-\d\d(?:-\d\d(?:[T ][\d:.]+)?)?) ?(Z|[+-]\d\d:?\d\d)?")
_MONTH = r"(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_LIKE_A_TIME = re.compile(
    "|".join(
        [
            r"\d:\d\d",  # 9:30
            r"\d[-/.]\d\d?[-/.]\d",  # 31.01.2020
            r"(1[6-9]|2[01])\d\d([-/. ]?[qmwh]?\d|$)",  # 2020, 202001, 2020Q1, 2020-W05
            r"\d[-/. ](1[6-9]|2[01])\d\d\b",  # 01/2020
            rf"{_MONTH}\W*\d|\d\W*{_MONTH}",  # Jan-20
        ]
    ),
    re.IGNORECASE,
)
TIME_NAMES = ("time", "date", "datetime", "timestamp")


def native(index: Any) -> Any:
    """Convert times held by Arrow or as categories to pandas' own dtypes."""
    if hasattr(index, "categories"):
        return native(index.astype(index.categories.dtype))
    if hasattr(getattr(index, "dtype", None), "pyarrow_dtype") and index.dtype.kind in "Mm":
        labels = index.array.__arrow_array__().to_pandas()
        return sys.modules["pandas"].Index(labels, name=index.name)
    return index


def clocks_of(index: Any) -> list[np.ndarray]:
    """The stamps of an index, then those of the wall clock if it has a zone. Empty if unread."""
    if index is None:
        return []
    if isinstance(index, np.ndarray):
        return [index]
    index = native(index)
    kind = (index.dropna() if index.dtype == object and index.nlevels == 1 else index).inferred_type
    if kind == "period":
        # As days they are never taken for rounded or packed numbers.
        return [np.where(index.isna(), np.timedelta64("NaT", "D"), index.asi8.astype("m8[D]"))]
    if getattr(index, "tz", None) is not None:
        return [index.tz_convert(None).to_numpy(), index.tz_localize(None).to_numpy()]
    if kind in ("datetime64", "timedelta64"):
        return [index.to_numpy()]
    if kind in ("integer", "floating") and str(index.name).lower() == "time":
        return [np.asarray(index)]
    if kind in ("date", "datetime", "string"):
        return _clocks_of_objects(index)
    return []


def _clocks_of_objects(index: Any) -> list[np.ndarray]:
    """Read the stamps of ISO 8601 strings, or of Python's dates, which print as such."""
    walls, offsets = [], []
    for label, is_missing in zip(index, index.isna()):
        if is_missing:
            walls.append("NaT")
            offsets.append(0)
            continue
        if not (match := _ISO.fullmatch(str(label))):
            return []
        walls.append(match[1])
        offsets.append(_minutes(match[2]))
    try:
        wall = np.array(walls, "M8")
    except ValueError:
        return []
    if not any(offsets):
        return [wall]
    return [wall - np.array(offsets, "m8[m]"), wall]


def _minutes(offset: str | None) -> int:
    if offset is None or offset == "Z":
        return 0
    return int(offset[0] + "1") * (60 * int(offset[1:3]) + int(offset[-2:]))


def labels_like(index: Any, stamps: np.ndarray, by_wall_clock: bool, before: np.ndarray) -> Any:
    """An index of the same kind for other stamps. `before` is the given row that each follows."""
    if isinstance(index, np.ndarray):
        return stamps
    pandas, plain = sys.modules["pandas"], native(index)
    if plain.inferred_type == "period":
        return type(plain).from_ordinals(stamps.astype(np.int64), freq=plain.freq, name=index.name)
    if plain.inferred_type in ("date", "datetime", "string"):
        result = pandas.Index(_objects_like(plain, stamps, by_wall_clock, before), name=index.name)
    else:
        result = pandas.Index(stamps, name=index.name)
    if getattr(plain, "tz", None) is not None:
        if by_wall_clock:
            result = localized(result, plain.tz)
        else:
            result = result.tz_localize("UTC").tz_convert(plain.tz)
    return in_dtype_of(index, result)


def in_dtype_of(index: Any, labels: Any) -> Any:
    """Undo `native`, for Arrow's dtypes."""
    return labels.astype(index.dtype) if hasattr(index.dtype, "pyarrow_dtype") else labels


def localized(wall: Any, zone: Any) -> Any:
    """Local times that occur twice are the first. Those that never occur move forward."""
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")


def _objects_like(index: Any, stamps: np.ndarray, by_wall_clock: bool, before: np.ndarray) -> Any:
    """Each new label takes the offset from UTC, and the spelling, of the given one before it."""
    clocks, models = _clocks_of_objects(index), np.asarray(index, object)[before]
    if not by_wall_clock:
        stamps = stamps + (clocks[-1] - clocks[0])[before]
    if index.inferred_type == "date":
        return stamps.astype(object)
    if index.inferred_type == "datetime":
        walls = stamps.astype("M8[us]").astype(object)
        return [wall.replace(tzinfo=model.tzinfo) for wall, model in zip(walls, models)]
    labels = []
    for wall, model in zip(stamps.astype(str), models):
        match: Any = _ISO.fullmatch(model)
        labels.append(wall.replace("T", model[10:11]) + model[match.end(1) :])
    return labels


def looks_like_times(index: Any) -> bool:
    """Whether labels that `clocks_of` cannot read would be taken for times by a person."""
    if index is None or not len(index):
        return False
    index = native(index)
    if index.dtype.kind in "Mm":
        return True
    if index.dtype.kind in "biufc" or getattr(index, "nlevels", 1) > 1:
        return False
    if str(getattr(index, "name", "")).lower() in TIME_NAMES:
        return True
    # A header or a total may stand at either end.
    return is_like_a_time(index[len(index) // 2])


def is_like_a_time(label: Any) -> bool:
    if isinstance(label, str):
        return bool(_LIKE_A_TIME.search(label))
    label = getattr(label, "left", label)  # of an interval
    return any(hasattr(label, field) for field in ("year", "hour", "total_seconds"))
