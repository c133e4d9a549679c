"""Deciding the sign of a form, with evidence."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.convolution.correlator import Correlator
from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.inputs import as_random_state, host_generator
from hankel_tl.decomposition.sos import SumOfSquares, squares_by_program, squares_of_strong
from hankel_tl.decomposition.strength import ScaledMatrix
from hankel_tl.errors import MissingExtraError, SizeLimitError
from hankel_tl.spectral.equations import Equations
from hankel_tl.spectral.search import Options, largest


@dataclass(frozen=True, eq=False)
class Definiteness:
    """A verdict on the sign of a form, and the evidence for it."""

    verdict: str
    """One of "positive definite", "positive semi-definite", the same two with "negative",
    "indefinite" or "undecided". A semi-definite form may be definite by too little to show."""
    reason: str
    certificate: SumOfSquares | None = None
    """Squares that add up to the form, or for a negative verdict to minus the form."""
    positive_witness: Array = None
    """A vector at which the form is positive, if a search was needed and found one."""
    negative_witness: Array = None
    """The same for a negative value."""

    def __repr__(self) -> str:
        return f"Definiteness({self.verdict!r}: {self.reason})"


def definiteness(tensor: HankelTensor, *, random_state: Any = 0) -> Definiteness:
    """Decide whether the form of a real, square tensor keeps one sign.

    This tries the associated matrix, then a search for vectors of each sign, then semidefinite
    programs, which need the `sdp` extra and are limited to 60 monomials.
    """
    h, random = host_generator(tensor, "definiteness"), as_random_state(random_state)
    order, dim, precision = tensor.ndim, tensor.shape[0], arrays.finfo(tensor.generator)
    if order % 2 and not h.any():
        return Definiteness(
            "positive semi-definite", "the form is zero", SumOfSquares((), order, dim, 0.0)
        )
    hints = {}
    for sign in (1, -1) if order % 2 == 0 else ():
        matrix = ScaledMatrix(sign * h, precision)
        try:
            strong = matrix.is_strong
        except SizeLimitError:
            continue
        if strong:
            # As many distinct Vandermonde vectors as the dimension span the whole space.
            verdict = _verdict(sign, matrix.rank >= dim)
            return Definiteness(
                verdict, "the associated matrix has that sign", squares_of_strong(matrix, tensor)
            )
        if order == 2:
            hints[-sign] = np.zeros(dim)
            hints[-sign][matrix.indices] = (
                matrix.whole[1][:, 0] * matrix.scales.min() / matrix.scales[matrix.indices]
            )

    witnesses = {1: _witness(h, tensor, hints.get(1), random)}
    if order % 2:
        witnesses[-1] = None if witnesses[1] is None else -witnesses[1]
    else:
        witnesses[-1] = _witness(-h, tensor, hints.get(-1), random)
    evidence = {"positive_witness": witnesses[1], "negative_witness": witnesses[-1]}
    open_signs = [sign for sign in (1, -1) if witnesses[-sign] is None]
    if not open_signs:
        return Definiteness("indefinite", "the form takes both signs", **evidence)
    reason = "No sum of squares was found."
    try:
        for sign in open_signs if order % 2 == 0 else ():
            if found := squares_by_program(sign * h, tensor):
                reason = "a semidefinite program found a sum of squares"
                return Definiteness(_verdict(sign, found[1]), reason, found[0], **evidence)
    except (MissingExtraError, SizeLimitError) as error:
        reason = str(error)
    return Definiteness(
        "undecided", f"a search found only one sign, which proves nothing. {reason}", **evidence
    )


def _verdict(sign: int, definite: bool) -> str:
    return f"{'positive' if sign > 0 else 'negative'} {'definite' if definite else 'semi-definite'}"


def _witness(
    h: np.ndarray, tensor: HankelTensor, hint: np.ndarray | None, random: np.random.RandomState
) -> Array:
    """A vector at which the form of `h` is positive by more than rounding error, or None."""
    order, dim = tensor.ndim, tensor.shape[0]
    margin = 1e-5 if arrays.is_single(tensor.generator) else 1e-11
    h = h / abs(h).max()

    def candidates() -> Iterator[np.ndarray]:
        pure = h[::order]
        at = int((abs(pure) if order % 2 else pure).argmax())
        yield np.eye(1, dim, at)[0] * (np.sign(pure[at]) or 1)
        if hint is not None:
            yield hint
        yield from _searched(h, order, np.ones(dim), random)
        # Rescaling the variables by powers keeps the Hankel structure, and levels graded entries.
        if (
            dim > 1
            and h[0]
            and h[-1]
            and abs(tilt := np.log(abs(h[0] / h[-1])) / (len(h) - 1)) * len(h) > 5
        ):
            levelled = h * np.exp(tilt * (np.arange(len(h)) - len(h) / 2))
            yield from _searched(levelled, order, np.exp(tilt * (np.arange(dim) - dim / 2)), random)

    for x in candidates():
        vector = arrays.like(x, tensor.generator)
        x = arrays.on_host(vector)
        value, size = (Correlator(g)([(y, order)]).item() for g, y in ((h, x), (abs(h), abs(x))))
        if value > margin * size:
            return vector
    return None


def _searched(
    h: np.ndarray, order: int, scales: np.ndarray, random: np.random.RandomState
) -> Iterator[np.ndarray]:
    for kind in ("z", "h") if order % 2 == 0 else ("z",):
        if order > 1 and (
            found := largest(Equations(h, order, kind), Options(random, n_iter_max=300))
        ):
            x = found.vector * scales
            yield x / abs(x).max()
