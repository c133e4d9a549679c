"""The values of users' data as numbers, with NaN for whatever is missing or masked."""

from __future__ import annotations

import numbers
import re
import sys
from typing import Any

import numpy as np

from hankel_tl.backends import checks
from hankel_tl.backends.arrays import Array
from hankel_tl.errors import HankelTypeError, HankelValueError
from hankel_tl.signal.records.labels import Labels
from hankel_tl.signal.records.stamps import is_like_a_time

_MINUSES = "\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}"
_BOOKKEEPING = re.compile(r"\(\d[\d.,]*\)|\d[\d.,]*-")
_DECIMAL_COMMA = re.compile(r"-?(\d+,(\d{1,2}|\d{4,})|0,\d+)")
_EITHER = 'Read the file with thousands="," or with decimal=",", whichever the comma means'
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(?P<mark>[,.'\s\u2019])\d{3}((?P=mark)\d{3})*"
    r"((?!(?P=mark))(?P<point>[.,])\d+)?"
)


def as_numbers(values: Any, labels: Labels) -> Array:
    """A NumPy array or a torch tensor with at least one axis and one entry."""
    values = _with_nan(values, labels)
    if labels.is_table and values.shape[1] == 0:
        raise HankelValueError(
            f"The table has no columns of values. If it came from a file, {_separator(labels)}."
        )
    values = checks.as_array(values, "The signal")
    if not values.ndim or 0 in values.shape:
        raise HankelValueError(
            f"The signal has shape {tuple(values.shape)}, but needs an axis of samples."
        )
    return values


def _with_nan(values: Any, labels: Labels) -> Any:
    values, masked = checks.unmasked(values, "The signal")
    if masked is not None:
        plain = values.copy()
        if plain.dtype == object:
            plain[masked] = np.nan
        return np.where(masked, np.nan, checks.as_array(_with_nan(plain, labels), "The signal"))
    if not isinstance(values, np.ndarray) or values.dtype != object:
        return values
    missing = getattr(sys.modules.get("pandas"), "NA", None)
    entries = (np.nan if x is None or x is missing else x for x in values.flat)
    values = np.fromiter(entries, object, values.size).reshape(values.shape)
    _check_cells(values, labels)
    return values


def _check_cells(cells: np.ndarray, labels: Labels) -> None:
    """Name the first cell that is no number. One such cell turns a file's whole column to text."""
    others = [
        (at, cell)
        for at, cell in np.ndenumerate(cells)
        if not isinstance(cell, numbers.Number) or isinstance(cell, bool)
    ]
    if not others:
        return
    # A label such as "Total" is what keeps a column of numbers or of times as text.
    at, cell = min(others, key=lambda pair: (_spells_a_number(pair[1]), is_like_a_time(pair[1])))
    cure = _cure(cell, labels)
    if labels.is_polars and any(isinstance(x, str) and x != x.strip() for _, x in others):
        cure += ". First take the spaces off its cells, with .str.strip_chars()"
    # Turning cells into gaps would erase numbers that are only spelt otherwise, so those lead.
    spelt = [(*pair, advice) for pair in others if (advice := _respelling(pair[1], labels))]
    if clear := [one for one in spelt if one[2] != _EITHER]:
        at, cell, cure = clear[0]
    elif spelt and not any(_DECIMAL_COMMA.fullmatch(str(other)) for _, other in others):
        at, cell, cure = spelt[0]
    raise HankelTypeError(
        f"The signal has dtype object: {labels.describe(at)} holds {cell!r}. {cure}."
    )


def _respelling(cell: Any, labels: Labels) -> str | None:
    """The cure for a number with an unusual minus, or with marks between its thousands."""
    if not isinstance(cell, str):
        return None
    if (text := cell.strip())[:1] in tuple(_MINUSES) and text[1:2].isdigit():
        return (
            f'That minus is typographic. Use .str.replace("{text[0]}", "-"), then convert to floats'
        )
    if _BOOKKEEPING.fullmatch(text):
        return "That spells a negative number. Put a minus in front instead, then convert to floats"
    if not (match := _GROUPED.fullmatch(text)) or _spells_a_number(text):
        return None
    mark, point = match["mark"], match["point"]
    if mark == "," and point is None and text.count(",") == 1:
        return _EITHER
    if labels.is_polars:
        return f'Take out the marks, as with .str.replace_all("{mark}", "", literal=True), and cast'
    return f'Read the file with thousands="{mark}"' + ' and decimal=","' * (point == ",")


def _cure(cell: Any, labels: Labels) -> str:
    if _spells_a_number(cell):
        conversion = ".cast(pl.Float64)" if labels.is_polars else ".astype(float)"
        return f"It is a number stored as text: convert the data with {conversion}"
    if isinstance(cell, str) and any(mark in cell for mark in ";,\t"):
        return f"If the data came from a file, {_separator(labels)}"
    if labels.is_polars and is_like_a_time(cell):
        return "Read the file with try_parse_dates=True, or convert with .str.to_datetime(format)"
    if labels.is_polars:
        return (
            "Drop a row or a column that is not data, and convert what is left: times with "
            ".str.to_datetime(), and numbers with "
            ".cast(pl.Float64, strict=False), which makes gaps of faulty cells"
        )
    return (
        "Drop a row or a column that is not data, make times the index, and turn faulty "
        'cells into gaps, as with pd.to_numeric(column, errors="coerce")'
    )


def _separator(labels: Labels) -> str:
    if labels.is_polars:
        return 'check the separator, as with pl.read_csv(path, separator=";", decimal_comma=True)'
    return 'check the separator, as with pd.read_csv(path, sep=";", decimal=",")'


def _spells_a_number(cell: Any) -> bool:
    if not isinstance(cell, str):
        return False
    try:
        float(cell)
    except ValueError:
        return False
    return True
