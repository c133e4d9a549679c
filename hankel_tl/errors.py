"""The library's exceptions and warnings, and the checks that every layer shares."""

from __future__ import annotations

import datetime
import importlib
import math
import numbers
import operator
import warnings
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from hankel_tl.call_stack import depth_of_user


class HankelError(Exception):
    """Base of every error raised here. Each also derives from the fitting built-in type."""


class HankelValueError(HankelError, ValueError):
    """An argument has the right type but an unusable value."""


class HankelTypeError(HankelError, TypeError):
    """An argument has an unusable type."""


class HankelIndexError(HankelError, IndexError):
    """An index is out of range."""


class HankelOverflowError(HankelError, OverflowError):
    """A result does not fit in floating point."""


class SingularMatrixError(HankelValueError, LinAlgError):
    """A linear system has no solution that can be trusted."""


class SizeLimitError(MemoryError, HankelError):  # in this order, or Dask cannot unpickle it
    """A request is past a stated size limit."""


class NoForwardMode(HankelError, NotImplementedError):
    """A derivative was asked for in forward mode, of a function that has only the backward one."""


class NoDerivative(HankelError, NotImplementedError):
    """A derivative was asked for of a higher order than a function has."""


class MissingExtraError(HankelError, ImportError):
    """A feature needs an optional dependency."""


class AccuracyWarning(UserWarning):
    """The answer that is returned may be inaccurate."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    warnings.warn(message, category, stacklevel=depth_of_user())


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This feature needs {module}, which could not be imported ({error}). "
            f'In your clone of hankel_tl, run: pip install ".[{extra}]"'
        ) from error


def as_integer(value: Any, name: str, minimum: int | None = 1) -> int:
    """Return `value` as an int of at least `minimum`, refusing booleans and floats."""
    try:
        if isinstance(value, bool):
            raise TypeError
        number = operator.index(value)
    except TypeError:
        raise HankelTypeError(f"{name} must be an integer, not {value!r}.") from None
    if minimum is not None and number < minimum:
        raise HankelValueError(f"{name} must be at least {minimum}, not {number}.")
    return number


def is_sequence(value: Any) -> bool:
    """Whether `value` holds several values. Unlike `np.ndim`, this takes a ragged list."""
    return isinstance(value, list | tuple | range) or np.ndim(value) > 0


def as_integers(values: Any, name: str, minimum: int = 1) -> tuple[int, ...]:
    """Return a sequence of integers as a tuple."""
    try:
        entries = tuple(values)
    except TypeError:
        raise HankelTypeError(f"{name} must be a sequence of integers, not {values!r}.") from None
    return tuple(as_integer(entry, f"Each entry of {name}", minimum) for entry in entries)


def as_selection(values: Any, name: str, count: int) -> list[int]:
    """Return one position, a slice or a sequence of them as distinct positions below `count`."""
    if isinstance(values, slice):
        for end in (values.start, values.stop, values.step):
            if end is not None and not hasattr(end, "__index__"):
                raise HankelTypeError(f"A slice of {name} must be of integers, not {values}.")
        if values.step == 0:
            raise HankelValueError(f"A slice of {name} cannot have a step of 0.")
        return list(range(count)[values])
    several = isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0
    if isinstance(values, range):  # a longer one is out of range, and may be too long to list
        values = values[: 2 * count + 1]
    given = [as_integer(value, name, None) for value in (values if several else [values])]
    if outside := [number for number in given if not -count <= number < count]:
        raise HankelIndexError(f"{name} holds {outside[0]}, but the rank is {count}.")
    return sorted({number % count for number in given})


def as_real(value: Any, name: str, minimum: float = -math.inf) -> float:
    """Return `value` as a finite float of at least `minimum`."""
    if isinstance(value, datetime.timedelta) or str(getattr(value, "dtype", "")).startswith(
        "timedelta"
    ):
        raise HankelTypeError(
            f"{name} must be a plain number, not a timedelta. Divide it by the unit that you "
            'want, such as np.timedelta64(1, "D").'
        )
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise HankelTypeError(f"{name} must be a real number, not {value!r}.")
    if not math.isfinite(value):
        raise HankelValueError(f"{name} must be finite, not {value}.")
    if value < minimum:
        raise HankelValueError(f"{name} must be at least {minimum}, not {value}.")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse a `value` that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise HankelValueError(f"{name} must be one of {list(choices)}, not {value!r}.")
