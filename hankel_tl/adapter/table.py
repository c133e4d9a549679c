"""TensorLy's decompositions: what builds each one's model, what makes it dense, and the cure.

tests/tenalg/test_adapter.py checks every name here against the installed TensorLy.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

DECOMPOSITION_PACKAGES = ("tensorly.decomposition", "tensorly.contrib.decomposition")
OTHER_ALGEBRAS = ("tensorly.tenalg.core_tenalg", "tensorly.tenalg.einsum_tenalg")
"""These treat every tensor as dense."""
PLUMBING = ("tensorly.backend", *OTHER_ALGEBRAS)
"""These only pass a call on, so the function that called them is the one that is asking."""
NEED_OUR_ALGEBRA = ("tensorly.decomposition", *OTHER_ALGEBRAS)
ALWAYS_DENSE = (
    "tensorly.decomposition._parafac2",
    "tensorly.contrib.decomposition._tt_cross",
    "tensorly.backend.numpy_backend.NumpyBackend.to_numpy",
)
"""Modules and functions that form the tensor, or arrays as large, whatever their options."""
IMPUTER = "tensorly.tenalg.svd.svd_interface"
"""In a masked SVD start, this multiplies the SVD out to fill the gaps."""

Variables = Mapping[str, Any]
"""A running decomposition's arguments and other local variables, by name."""


class Option(NamedTuple):
    """A way of calling a decomposition that makes it form a dense array."""

    arguments: tuple[str, ...]
    is_chosen: Callable[..., bool]
    """Takes the values of those arguments."""
    cure: str
    """What to pass instead."""


class Pitfall(NamedTuple):
    """A point in a decomposition at which it goes wrong on a tensor too large to be dense."""

    variables: tuple[str, ...]
    is_reached: Callable[[Variables], bool]
    warning: str
    since: str
    """The first release of TensorLy that has it."""


class Decomposition(NamedTuple):
    """One row of the table."""

    builder: str = ""
    """The function that multiplies the model out at each sweep, if it can take a lazy one."""
    returns_its_model: bool = False
    """Whether the user gets that model, and so must get a plain array if one fits."""
    dense_options: tuple[Option, ...] = ()
    """Those that need a dense model at each sweep."""
    dense_starts: tuple[Option, ...] = ()
    """Those that make the start of `init="svd"` dense."""
    builds_unseen: bool = False
    """Whether it builds a dense model with no call of ours, so that it must be refused early."""
    advice: str = "Ask for a lower rank"
    """For a refusal that no option cures."""
    pitfall: Pitfall | None = None


def is_hankel(value: Any) -> bool:
    """Whether this is a `HankelTensor`, which cannot be imported from so low a layer."""
    return hasattr(type(value), "generator")


def _is_a_mask(mask: Any) -> bool:
    return getattr(mask, "ndim", 0) > 0


RANDOM_START = 'init="random"'
"""This cures every dense start."""
ANY_SVD_START = Option((), lambda: True, RANDOM_START)

_SPARSITY = Option(("sparsity",), bool, "sparsity=None")
_DENSE_MASK = Option(
    ("mask",),
    lambda mask: mask is not None and not is_hankel(mask),
    "a mask that is a HankelTensor, as hankelize(observed) makes",
)
_MASKED_START = Option(("mask",), _is_a_mask, RANDOM_START)
_IMPUTED_START = Option(
    ("mask", "svd_mask_repeats"),
    lambda mask, repeats: _is_a_mask(mask) and bool(repeats),
    "svd_mask_repeats=0",
)
_GRAM_START = Option(("svd",), lambda svd: svd == "symeig_svd", 'svd="truncated_svd"')
_NON_NEGATIVE_START = Option(
    ("svd",), lambda svd: not callable(svd), "svd=hankel_tl.non_negative_svd"
)
_RING_CALLBACK = Option(("callback",), bool, "callback=None")
_RING_DESIGN_MATRIX = Option(("ls_solve",), lambda way: way != "normal_eq", 'ls_solve="normal_eq"')
_RING_ERROR = Option(("tol",), lambda tol: tol > 0, "tol=0")
_RING_EXACT_ERROR = Option(
    ("tol", "randomized_error"),
    lambda tol, is_randomized: tol > 0 and not is_randomized,
    "randomized_error=True",
)


def _samples_by_a_wrapped_count(variables: Variables) -> bool:
    """Whether the entries for the error are being read, with a count that has overflowed."""
    is_reading = variables.get("fit_indices") is not None and "fit_entries" not in variables
    return is_reading and variables["n_entries"] != math.prod(variables["tensor"].shape)


_WRAPPED_COUNT = Pitfall(
    ("tensor", "n_entries", "fit_indices", "fit_entries", "n_samples_fit"),
    _samples_by_a_wrapped_count,
    "TensorLy counts this tensor's entries in an integer that overflows, so the errors that it "
    "reports are far too small, and it may stop early. Pass n_samples_fit=None.",
    since="0.10",
)

_CP_TO_TENSOR = "tensorly.cp_tensor.cp_to_tensor"
_TUCKER_TO_TENSOR = "tensorly.tucker_tensor.tucker_to_tensor"
_PARTIAL_TUCKER = "tensorly.decomposition._tucker.partial_tucker"
_POWER = "tensorly.decomposition._cp_power.power_iteration"
_SYMMETRIC_POWER = "tensorly.decomposition._symmetric_cp.symmetric_power_iteration"

_LOWER_CP_RANK = "Ask for a lower rank, call hankel_tl.cp_decomposition(H, rank)"
_USE_OUR_CP = "Call hankel_tl.cp_decomposition(H, rank) instead"
_USE_A_TRAIN = "Call tensor_train(H, rank) instead"

DECOMPOSITIONS = {
    "parafac": Decomposition(
        _CP_TO_TENSOR,
        dense_options=(_SPARSITY, _DENSE_MASK),
        dense_starts=(_IMPUTED_START, _GRAM_START),
        advice=_LOWER_CP_RANK,
    ),
    "randomised_parafac": Decomposition(
        _CP_TO_TENSOR, dense_starts=(_GRAM_START,), advice=_LOWER_CP_RANK, pitfall=_WRAPPED_COUNT
    ),
    "non_negative_parafac": Decomposition(
        _CP_TO_TENSOR,
        dense_options=(_DENSE_MASK,),
        dense_starts=(_MASKED_START, _NON_NEGATIVE_START),
        advice=_LOWER_CP_RANK,
    ),
    "non_negative_parafac_hals": Decomposition(
        dense_starts=(_NON_NEGATIVE_START,), advice=_LOWER_CP_RANK
    ),
    "constrained_parafac": Decomposition(dense_starts=(_GRAM_START,), advice=_LOWER_CP_RANK),
    "initialize_cp": Decomposition(
        dense_options=(_DENSE_MASK,), dense_starts=(_IMPUTED_START, _GRAM_START)
    ),
    "power_iteration": Decomposition(_POWER, returns_its_model=True),
    "parafac_power_iteration": Decomposition(_POWER, advice=_LOWER_CP_RANK),
    "symmetric_power_iteration": Decomposition(_SYMMETRIC_POWER, returns_its_model=True),
    "symmetric_parafac_power_iteration": Decomposition(_SYMMETRIC_POWER, advice=_LOWER_CP_RANK),
    "tucker": Decomposition(
        _PARTIAL_TUCKER, dense_options=(_DENSE_MASK,), dense_starts=(_MASKED_START, _GRAM_START)
    ),
    "partial_tucker": Decomposition(
        _PARTIAL_TUCKER, dense_options=(_DENSE_MASK,), dense_starts=(_IMPUTED_START, _GRAM_START)
    ),
    "initialize_tucker": Decomposition(
        dense_options=(_DENSE_MASK,), dense_starts=(_IMPUTED_START, _GRAM_START)
    ),
    "non_negative_tucker": Decomposition(_TUCKER_TO_TENSOR, dense_starts=(ANY_SVD_START,)),
    "non_negative_tucker_hals": Decomposition(
        _TUCKER_TO_TENSOR, dense_starts=(_NON_NEGATIVE_START,)
    ),
    "tensor_train": Decomposition(),
    "tensor_train_matrix": Decomposition(advice=_USE_A_TRAIN),
    "tensor_train_cross": Decomposition(advice=_USE_A_TRAIN),
    "tensor_train_OI": Decomposition(advice=_USE_A_TRAIN),
    "tensor_ring": Decomposition(advice=_USE_A_TRAIN),
    "tensor_ring_als": Decomposition(
        dense_options=(_RING_CALLBACK, _RING_DESIGN_MATRIX, _RING_ERROR),
        builds_unseen=True,
        advice=_USE_A_TRAIN,
    ),
    "tensor_ring_als_sampled": Decomposition(
        dense_options=(_RING_CALLBACK, _RING_EXACT_ERROR), builds_unseen=True, advice=_USE_A_TRAIN
    ),
    "parafac2": Decomposition(advice=_USE_OUR_CP),
    "coupled_matrix_tensor_3d_factorization": Decomposition(advice=_USE_OUR_CP),
    "robust_pca": Decomposition(advice="Call hankel_tl.denoise(data, rank, robust=True) instead"),
}
"""By the name of the function that the user calls. Any other gets a row of defaults."""
