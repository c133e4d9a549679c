"""Einstein sums of a Hankel tensor with arrays, which it takes up one at a time.

Arrays that touch the same modes are multiplied first, since one alone could not sum over those.
Then come the arrays that sum a mode away, so that the others meet as small a tensor as can be.
"""

from __future__ import annotations

import re
import string
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from hankel_tl.backends import arrays, checks
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import Layout
from hankel_tl.core.lazy import LazyArray, implements
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.dispatch.batched_products import dense_if_released_so, is_better_dense, pair_product
from hankel_tl.errors import HankelValueError

Operand = tuple[str, Array]
"""An array after the letters of its indices."""

_LABELS = r"[a-zA-Z]*(\.\.\.)?[a-zA-Z]*"


@implements("einsum")
def einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Any:
    lazy = [operand for operand in operands if isinstance(operand, LazyArray)]
    if not isinstance(subscripts, str) or len(lazy) != 1 or not isinstance(lazy[0], HankelTensor):
        return NotImplemented
    tensor = lazy[0]
    if any(map(arrays.is_boolean, operands)):
        return NotImplemented
    values = [x if x is tensor else checks.as_array(x, "An operand") for x in operands]
    if (parsed := _parsed(subscripts, values)) is None:
        return NotImplemented  # the dense routine reports what is wrong
    labels, output = parsed
    own = next(label for label, x in zip(labels, values) if x is tensor)
    others = [(label, x) for label, x in zip(labels, values) if x is not tensor]
    if len(set(own)) < len(own):
        return NotImplemented
    sizes = _sizes(subscripts, list(zip(labels, values)))
    if any(len(set(label) & set(own)) > 1 for label, _ in others):
        # Within the dense limit, these were released as dense arrays.
        is_better = any(is_better_dense(tensor, array) for _, array in others)
        if is_better and not any(map(arrays.is_autocast_on, values)):  # which would round it
            return NotImplemented
        if len(others) > 1 and tuple(map(sizes.get, own)) != tensor.shape:
            return NotImplemented
        return dense_if_released_so(_contracted(tensor, own, others, output), tensor)
    if 0 in sizes.values() or tuple(map(sizes.get, own)) != tensor.shape:
        return NotImplemented
    return _with_axes_in_order(_contracted(tensor, own, others, output))


def _with_axes_in_order(result: Any) -> Any:
    """Number the generator's axes as the modes first meet them, as 0.2 released it."""
    if not isinstance(result, HankelTensor):
        return result
    generator = arrays.permute(result.generator, list(dict.fromkeys(result.axes)))
    return HankelTensor._of(generator, Layout.labelled(result.shape, result.axes))


def _sizes(subscripts: str, operands: list[Operand]) -> dict[str, int]:
    """The size of each index. One of 1 gives way to any other."""
    sizes: dict[str, int] = {}
    for label, x in operands:
        for letter, size in zip(label, x.shape):
            known = sizes.setdefault(letter, size)
            if known == 1:
                sizes[letter] = size
            elif size not in (1, known):
                raise HankelValueError(
                    f"In {subscripts!r}, one index has the two sizes {known} and {size}."
                )
    return sizes


def _parsed(subscripts: str, operands: list[Any]) -> tuple[list[str], str] | None:
    """The labels of the operands and the result, with letters for any ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    labels = inputs.split(",")
    if len(labels) != len(operands) or not all(re.fullmatch(_LABELS, x) for x in (*labels, output)):
        return None
    if not arrow:
        once = sorted(letter for letter, n in Counter(inputs).items() if n == 1 and letter != ",")
        output = "..." + "".join(once)
    hidden = [x.ndim - len(label.replace("...", "")) for label, x in zip(labels, operands)]
    spare = "".join(sorted(set(string.ascii_letters) - set(subscripts)))[: max(hidden)]
    if spare and "..." not in output:
        return None
    labels = [label.replace("...", spare[len(spare) - n :]) for label, n in zip(labels, hidden)]
    output = output.replace("...", spare)
    fits = all(len(label) == x.ndim for label, x in zip(labels, operands))
    known = len(set(output)) == len(output) and set(output) <= set("".join(labels))
    return (labels, output) if fits and known else None


def _contracted(tensor: HankelTensor, own: str, others: list[Operand], output: str) -> Any:
    for _, array in others:
        checks.check_finite(array, "An operand")
    corner = tensor.generator[(slice(1),) * tensor.generator.ndim]
    one, *promoted = arrays.promote([corner, *(array for _, array in others)])
    by_modes: dict[frozenset[str], list[Operand]] = defaultdict(list)
    for (label, _), array in zip(others, promoted):
        by_modes[frozenset(label) & set(own)].append((label, array))
    if not by_modes:  # the tensor alone is summed and permuted, as beside the number 1
        by_modes[frozenset()].append(("", arrays.namespace(one).ones_like(one).reshape(())))
    pending = [by_modes[modes] for modes in sorted(by_modes, key=lambda m: m <= set(output))]

    result: Any = tensor
    while pending:
        group, *pending = pending
        needed = output + "".join(_letters(later) for later in pending)
        theirs = _among(_letters(group), own + needed)
        kept = _among(own + theirs, needed) if pending else output
        with np.errstate(all="ignore"):
            if isinstance(result, HankelTensor):
                result = pair_product(result, own, _product(group, theirs), theirs, kept)
            else:
                result = _product([(own, result), *group], kept)
        own = kept
    values = result.generator if isinstance(result, HankelTensor) else result
    checks.check_no_overflow(values, "The einsum")
    return result


def _letters(operands: list[Operand]) -> str:
    return "".join(label for label, _ in operands)


def _among(letters: str, wanted: str) -> str:
    """Each of `letters` that is wanted, once."""
    return "".join(letter for letter in dict.fromkeys(letters) if letter in wanted)


def _product(operands: list[Operand], output: str) -> Array:
    labels, values = zip(*operands)
    return arrays.einsum(f"{','.join(labels)}->{output}", *values)
