"""The limit on dense arrays, which turns running out of memory into an immediate error."""

from __future__ import annotations

from decimal import Decimal

import tensorly as tl

from hankel_tl import call_stack
from hankel_tl.errors import HankelTypeError, SizeLimitError, as_real

STRUCTURED_CURE = "Use an operation that keeps the structure (see docs/tensorly.md)"

_NEED_OUR_BACKEND = ("tensorly.decomposition", "tensorly.tenalg.core", "tensorly.tenalg.einsum")
_ALWAYS_DENSE = (
    "tensorly.decomposition._parafac2",
    "tensorly.contrib.decomposition._tt_cross",
    "tensorly.backend.numpy_backend.to_numpy",
)
_OTHER_CALLS = {
    "parafac2": "hankel_tl.cp_decomposition(H, rank)",
    "coupled": "hankel_tl.cp_decomposition(H, rank)",
    "robust_pca": "hankel_tl.denoise(data, rank, robust=True)",
    "tensor_ring": "tensor_train(H, rank)",
    "tensor_train_": "tensor_train(H, rank)",
}

_IMPUTED_COPIES, _SMALL_SLICE = 32, 2**20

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
    if call := call_stack.running_decomposition():
        what, cure = f"TensorLy's {call.name}, on the shape {call.tensor.shape},", _cure(call)
    raise _refusal(n_bytes, what, cure)


def check_vectors(count: int, length: int, itemsize: int) -> None:
    """Refuse a truncated SVD whose singular vectors are over the limit."""
    what = f"{count} singular vectors of length {length}"
    check_size(count * length * itemsize, what, "Ask for a lower rank")


def check_backend(library: str) -> None:
    """Refuse a tensor of this library in a decomposition of TensorLy's under another backend."""
    if (backend := tl.get_backend()) == library or not (call := call_stack.running_decomposition()):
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
    """Refuse a tensor over the limit, if TensorLy is going to treat it as dense."""
    if fits(n_bytes):
        return
    callers, algebra = call_stack.callers(), tl.tenalg.get_backend()
    if any(name.startswith(_ALWAYS_DENSE) for name in callers):
        check_size(n_bytes, f"The dense form of the shape {shape}", STRUCTURED_CURE)
    if algebra != "hankel" and any(name.startswith(_NEED_OUR_BACKEND) for name in callers):
        what = f"With the {algebra!r} tensor algebra, a Hankel tensor of shape {shape}"
        cure = 'Call tl.tenalg.set_backend("hankel") first (in each worker, if there are several)'
        raise _refusal(n_bytes, what, cure)
    if any(name.startswith("tensorly.decomposition._tr_als") for name in callers):
        call = call_stack.running_decomposition()
        if call and _dense_options(call):  # now, since these rebuild the ring without asking us
            check_size(n_bytes, "", "")


def check_imputed_start(n_bytes: int) -> None:
    """Refuse a masked SVD start, which holds many arrays of this size, before it runs for long."""
    if n_bytes > _SMALL_SLICE and not fits(_IMPUTED_COPIES * n_bytes):
        call = call_stack.running_decomposition()
        if call and call.asker == "svd_interface" and not fits(call.tensor._dense_bytes):
            check_size(_IMPUTED_COPIES * n_bytes, "", "")


def _refusal(n_bytes: int, what: str, cure: str) -> SizeLimitError:
    return SizeLimitError(
        f"{what} would need {describe(n_bytes)}, above the dense limit of {describe(_limit)}. "
        f"{cure}, or raise the limit with hankel_tl.set_dense_limit(n_bytes)."
    )


def _cure(call: call_stack.Call) -> str:
    """A call that works at any size, and does the nearest job."""
    if changes := _dense_options(call):
        return f"Pass {' and '.join(changes)}"
    if other := next((cure for word, cure in _OTHER_CALLS.items() if word in call.name), None):
        return f"Call {other} instead"
    if "parafac" in call.name:
        return "Ask for a lower rank, call hankel_tl.cp_decomposition(H, rank)"
    return "Ask for a lower rank"


def _dense_options(call: call_stack.Call) -> list[str]:
    """The arguments to pass in place of those that make a decomposition dense."""
    name, options = call.name, call.variables
    if name.startswith("tensor_ring_als"):
        changes = ["callback=None"] if options["callback"] else []
        if "randomized_error" in options:
            is_dense = options["tol"] > 0 and not options["randomized_error"]
            return changes + ["randomized_error=True"] * is_dense
        changes += ['ls_solve="normal_eq"'] * (options["ls_solve"] != "normal_eq")
        return changes + ["tol=0"] * (options["tol"] > 0)
    changes = ["sparsity=None"] if options.get("sparsity") else []
    mask, svd = options.get("mask"), options.get("svd")
    has_mask = getattr(mask, "ndim", 0) and name != "robust_pca"
    if has_mask and not hasattr(type(mask), "generator"):
        changes.append("a mask that is a HankelTensor, as hankelize(observed) makes")
    if not (isinstance(options.get("init"), str) and options["init"] == "svd"):
        return changes
    is_non_negative = "non_negative" in name and not callable(svd)
    if has_mask and "svd_mask_repeats" in options and not is_non_negative:
        changes += ["svd_mask_repeats=0"] * bool(options["svd_mask_repeats"])
    elif has_mask or not hasattr(type(call.tensor), "generator") or (is_non_negative and not svd):
        return [*changes, 'init="random"']
    elif is_non_negative:
        changes.append("svd=hankel_tl.non_negative_svd")
    return changes + ['svd="truncated_svd"'] * (svd == "symeig_svd" and not is_non_negative)
