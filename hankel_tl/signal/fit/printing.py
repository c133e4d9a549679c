"""Numbers written with as many digits as their errors warrant."""

from __future__ import annotations

import math


def with_error(value: complex, error: float) -> str:
    """Both are rounded at the error's second digit, or at the value's fifteenth."""
    size = abs(value)
    if not (0 < error < math.inf and size < math.inf):
        return f"{value:.6g}" + " ± inf" * bool(error)
    last = math.floor(math.log10(max(error, 1e-14 * size))) - 1
    if 1e-4 <= max(size, error) < 1e7:
        written = f"{value:z.{max(-last, 0)}f}"
    else:
        written = f"{value:z.{max(math.floor(math.log10(size or error)) - last, 0)}e}"
    if error < 1e-14 * size or not 1e-4 <= error < 1e7:
        return f"{written} ± {error:.1e}"
    return f"{written} ± {error:.{max(-last, 0)}f}"
