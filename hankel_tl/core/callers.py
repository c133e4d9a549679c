"""Stopping a call of TensorLy's that would mix array libraries, or run out of memory unseen."""

from __future__ import annotations

import tensorly as tl

from hankel_tl import limits
from hankel_tl.adapter import table
from hankel_tl.adapter.calls import is_called_from, running_decomposition
from hankel_tl.errors import HankelTypeError, warn

_IMPUTED_COPIES = 32
"""A masked SVD start holds about so many arrays of the size of its slices."""
_SMALL_SLICE = 2**20
"""Slices of so many bytes are never refused, however low the dense limit is."""


def check_backend(library: str) -> None:
    """Refuse a tensor of this library in a decomposition of TensorLy's under another backend."""
    if (backend := tl.get_backend()) == library or not (call := running_decomposition()):
        return
    cure = f'tl.set_backend("{library}")'
    if backend in ("numpy", "pytorch"):
        cure = f'H.to_backend("{backend}") in its place, or call {cure}'
        raise HankelTypeError(
            f"TensorLy's {call.name} is running under its {backend} backend, but the tensor is in "
            f"{library}. Pass {cure}. Importing tltorch switches the backend."
        )
    raise HankelTypeError(f"TensorLy's {backend.upper()} backend is not supported. Call {cure}.")


def check_caller(shape: tuple[int, ...], n_bytes: int) -> None:
    """Refuse a tensor over the limit, if TensorLy is going to treat it as dense.

    Warn if it has reached a point where it goes wrong on so large a tensor.
    """
    if limits.fits(n_bytes) or not is_called_from(("tensorly",)):
        return
    if is_called_from(table.ALWAYS_DENSE):
        limits.check_size(n_bytes, f"The dense form of the shape {shape}", limits.STRUCTURED_CURE)
    algebra = tl.tenalg.get_backend()
    if algebra != "hankel" and is_called_from(table.NEED_OUR_ALGEBRA):
        what = f"With the {algebra!r} tensor algebra, a Hankel tensor of shape {shape}"
        cure = 'Call tl.tenalg.set_backend("hankel") first (in each worker, if there are several)'
        raise limits.refusal(n_bytes, what, cure)
    call = running_decomposition()
    if call is None:
        return
    if call.row.builds_unseen and call.dense_options():
        raise limits.refusal(n_bytes, call.subject, call.cure())
    if call.row.pitfall and call.row.pitfall.is_reached(call.variables):
        warn(call.row.pitfall.warning)


def check_imputed_start(n_bytes: int) -> None:
    """Refuse a masked SVD start, which holds many arrays of this size, before it runs for long."""
    if n_bytes > _SMALL_SLICE and not limits.fits(_IMPUTED_COPIES * n_bytes):
        call = running_decomposition()
        if call and call.is_imputing and not limits.fits(call.tensor._dense_bytes):
            raise limits.refusal(_IMPUTED_COPIES * n_bytes, call.subject, call.cure())
