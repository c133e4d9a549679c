"""The rule for lazy results that version 0.1 gave as plain arrays.

A program written for 0.1 may do anything with such a result. So it is marked as a *stand-in* for an
array: what the structure refuses is done on its dense form, and lazy results made from it are
stand-ins too. `dispatch.first_release` lists the functions that make them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from hankel_tl.errors import HankelError
from hankel_tl.limits import fits


def _is_lazy(value: Any) -> bool:
    return hasattr(type(value), "_as_a_stand_in")


def stand_ins_among(operands: Iterable[Any]) -> list[Any]:
    return [x for x in operands if _is_lazy(x) and x._stands_for_an_array]


def with_dense_fallback(
    stand_ins: list[Any], structured: Callable[[], Any], of_dense_forms: Callable[[], Any]
) -> Any:
    """Return the `structured` result or, if that is refused to stand-ins, the dense one."""
    if not stand_ins:
        return structured()
    try:
        result = structured()
    except HankelError as refusal:
        if not all(fits(x._dense_bytes) for x in stand_ins):
            raise
        try:
            return of_dense_forms()
        except (AttributeError, TypeError, ValueError, IndexError, RuntimeError):
            raise refusal from None  # an array refuses it too, and ours says why
    return result._as_a_stand_in() if _is_lazy(result) else result
