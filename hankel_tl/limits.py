"""The limit on dense arrays, which turns running out of memory into an immediate error."""

from __future__ import annotations

from decimal import Decimal

from hankel_tl.adapter.calls import running_decomposition
from hankel_tl.errors import SizeLimitError, as_real

STRUCTURED_CURE = "Use an operation that keeps the structure (see docs/tensorly.md)"

_limit = 2**29


def set_dense_limit(n_bytes: float) -> int:
    """Set the size of the largest dense array that may be formed.

    The default is 512 MiB. It bounds `to_tensor`, `np.asarray(H)`, every dense fallback, and
    the dense matrices inside the decompositions.

    Parameters
    ----------
    n_bytes : int

    Returns
    -------
    int
        The previous limit.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> previous = htl.set_dense_limit(2**30)
    >>> htl.set_dense_limit(previous)
    1073741824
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
    """Refuse `what` if it needs more memory than the limit.

    Inside one of TensorLy's decompositions, the error speaks of the user's own call instead.
    """
    if fits(n_bytes):
        return
    if call := running_decomposition():
        what, cure = call.subject, call.cure()
    raise refusal(n_bytes, what, cure)


def check_vectors(count: int, length: int, itemsize: int) -> None:
    """Refuse a truncated SVD whose singular vectors are over the limit."""
    what = f"{count} singular vectors of length {length}"
    check_size(count * length * itemsize, what, "Ask for a lower rank")


def refusal(n_bytes: int, what: str, cure: str) -> SizeLimitError:
    """The error that says that `what` needs so many bytes, and what to do."""
    return SizeLimitError(
        f"{what} would need {describe(n_bytes)}, above the dense limit of {describe(_limit)}. "
        f"{cure}, or raise the limit with hankel_tl.set_dense_limit(n_bytes)."
    )
