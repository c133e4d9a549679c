"""Printing results: tables, and numbers with as many digits as their errors warrant."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

_MAX_ROWS = 30
_FIXED_POINT = (1e-4, 1e7)
"""Sizes between these are written without an exponent."""


def with_error(value: complex, error: float) -> str:
    """Format "value ± error", rounded at the error's second digit or the value's fifteenth."""
    size = abs(value)
    if not (0 < error < math.inf and size < math.inf):
        return f"{value:.6g} ± inf" if error else f"{value:.6g}"
    last = math.floor(math.log10(max(error, 1e-14 * size))) - 1
    if _FIXED_POINT[0] <= max(size, error) < _FIXED_POINT[1]:
        written = f"{value:z.{max(-last, 0)}f}"
    else:
        written = f"{value:z.{max(math.floor(math.log10(size or error)) - last, 0)}e}"
    if error < 1e-14 * size or not _FIXED_POINT[0] <= error < _FIXED_POINT[1]:
        return f"{written} ± {error:.1e}"
    return f"{written} ± {error:.{max(-last, 0)}f}"


def table(title: str, columns: Mapping[str, Sequence[Any]]) -> str:
    """A title over aligned columns of strings, or of the scalars of NumPy or torch."""

    def cell(value: Any) -> str:
        return value if isinstance(value, str) else f"{value.tolist():.10g}"

    cells = [[name, *map(cell, values[:_MAX_ROWS])] for name, values in columns.items()]
    aligned = [[text.rjust(max(map(len, column))) for text in column] for column in cells]
    lines = [title, *("  " + "  ".join(row) for row in zip(*aligned))]
    if (hidden := len(next(iter(columns.values()))) - _MAX_ROWS) > 0:
        lines.append(f"  and {hidden} more")
    return "\n".join(lines)
