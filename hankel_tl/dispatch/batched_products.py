"""A Hankel tensor times one dense array, over any summed and batched modes.

Within the dense limit, products over several modes were released as dense arrays, and still are.
"""

from __future__ import annotations

import string
from typing import Any

from hankel_tl import limits
from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.contraction import tensordot
from hankel_tl.core.lazy import densified
from hankel_tl.core.tensor import HankelTensor

_SMALL = 2**14
"""Up to this many entries, forming the tensor is quicker than setting up its transforms."""


def is_better_dense(tensor: HankelTensor, other: Array) -> bool:
    """Whether to form a tensor that fits: if small, or if the operand is empty or not finite."""
    if not limits.fits(tensor._dense_bytes):
        return False
    return tensor.numel() <= _SMALL or 0 in other.shape or not arrays.is_finite(other)


def dense_if_released_so(product: Any, tensor: HankelTensor) -> Any:
    return densified(product) if limits.fits(tensor._dense_bytes) else product


def pair_product(tensor: HankelTensor, own: str, other: Array, theirs: str, output: str) -> Any:
    """The einsum `own,theirs->output`, where no operand repeats an index. Sizes of 1 broadcast."""
    sizes, other_sizes = dict(zip(own, tensor.shape)), dict(zip(theirs, other.shape))
    # Where one operand has the size 1 and the other has not, the index belongs to the other alone.
    stretched = [x for x in own if sizes[x] == 1 and other_sizes.get(x, 1) != 1]
    for letter in list(theirs):
        is_theirs_alone = letter not in own or letter in stretched
        is_ours_alone = other_sizes[letter] == 1 and sizes.get(letter, 1) != 1
        if is_ours_alone or (is_theirs_alone and letter not in output):
            other, theirs = other.sum(theirs.index(letter)), theirs.replace(letter, "")
    pairs = {x: (own.index(x), theirs.index(x)) for x in own if x in theirs and x not in stretched}
    summed = [pair for x, pair in pairs.items() if x not in output]
    batched = [pair for x, pair in pairs.items() if x in output]
    result = tensordot(tensor, other, summed, batched)
    # The letter of each mode of the result. A stretched one of the tensor's has none.
    labels: list[str | None] = []
    for letter in own:
        if letter in output or letter not in pairs:
            labels.append(None if letter in stretched and letter in theirs else letter)
    labels += [x for x in theirs if x not in pairs]
    if unwanted := tuple(mode for mode, x in enumerate(labels) if x is None or x not in output):
        result = result.sum(unwanted)
    kept = [x for x in labels if x is not None and x in output]
    order = [kept.index(x) for x in output]
    if isinstance(result, HankelTensor):
        return result.permute(order)
    return arrays.permute(result, order) if order else result


def batched_matmul(tensor: HankelTensor, other: Array, tensor_first: bool) -> Any:
    """`@`, where at least one operand has leading modes."""
    left, right = (tensor, other) if tensor_first else (other, tensor)
    batch = string.ascii_uppercase[: max(left.ndim, right.ndim) - 2]
    of_left, of_right = (
        (batch + "ij")[-left.ndim :],
        (batch + "jk")[-right.ndim :] if right.ndim > 1 else "j",
    )
    output = batch + of_left[-2:-1] + of_right[-2:][1:]
    own, theirs = (of_left, of_right) if tensor_first else (of_right, of_left)
    return dense_if_released_so(pair_product(tensor, own, other, theirs, output), tensor)
