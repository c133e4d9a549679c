"""Questions about all entries at once. Each distinct entry is asked once, on the generators."""

from __future__ import annotations

import functools
import operator
from typing import Any

import numpy as np

from hankel_tl.backends.arrays import Array
from hankel_tl.core.lazy import implements
from hankel_tl.dispatch.elementwise import distinct_values
from hankel_tl.dispatch.first_release import gave_an_array


@implements("allclose")
@gave_an_array
def allclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8, equal_nan: bool = False) -> Any:
    if not (np.isscalar(rtol) and np.isscalar(atol)):
        return NotImplemented

    def is_close(x: Array, y: Array) -> Array:
        distance = abs(x - y)
        is_near = (distance <= atol + rtol * abs(y)) & (distance < np.inf) | (x == y)
        return is_near | ((x != x) & (y != y)) if equal_nan else is_near

    values = distinct_values(is_close, a, b)
    return NotImplemented if values is None else bool(values.all())


@implements("array_equal")
@gave_an_array
def array_equal(a: Any, b: Any) -> Any:
    if not (hasattr(a, "shape") and hasattr(b, "shape")):
        return NotImplemented
    if tuple(a.shape) != tuple(b.shape):
        return False
    values = distinct_values(operator.eq, a, b)
    return NotImplemented if values is None else bool(values.all())


@gave_an_array
def _of_every_entry(name: str, array: Any, axis: Any = None) -> Any:
    """`any` or `all`, of the whole tensor."""
    values = distinct_values(lambda x: x != 0, array) if axis is None else None
    return NotImplemented if values is None else getattr(values, name)()


implements("any")(functools.partial(_of_every_entry, "any"))
implements("all")(functools.partial(_of_every_entry, "all"))
