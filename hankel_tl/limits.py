"""The limit on dense arrays, which turns running out of memory into an immediate error."""

from __future__ import annotations

from decimal import Decimal

from hankel_tl.errors import SizeLimitError, as_real

_limit = 2**29


def set_dense_limit(n_bytes: float) -> int:
    """Set the size of the largest dense array that may be formed; return the previous one.

    The default is 512 MiB. It bounds `to_tensor`, `np.asarray(H)`, every dense fallback, and
    the dense matrices inside the decompositions.
    """
    global _limit
    previous, _limit = _limit, int(as_real(n_bytes, "n_bytes", 0))
    return previous


def fits(n_bytes: int) -> bool:
    return n_bytes <= _limit


def describe(n_bytes: int) -> str:
    size = Decimal(n_bytes)  # a float would overflow at high orders
    for unit in ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{Decimal(n_bytes):.3g} bytes"


def check_size(n_bytes: int, what: str, cure: str) -> None:
    """Refuse `what` if it needs more memory than the limit."""
    if not fits(n_bytes):
        raise SizeLimitError(
            f"{what} would need {describe(n_bytes)}, above the dense limit of {describe(_limit)}. "
            f"{cure}, or raise the limit with hankel_tl.set_dense_limit(n_bytes)."
        )
