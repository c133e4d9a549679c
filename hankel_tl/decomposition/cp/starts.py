"""Models for the solvers to start from.

The singular vectors of a Hankel mode are shift-invariant. The eigenvectors of that shift separate
the terms, as in ESPRIT, and each then picks out its vectors in the other modes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.cp.model import CPModel, real_terms
from hankel_tl.decomposition.cp.solvers import Outcome
from hankel_tl.decomposition.cp.targets import Target
from hankel_tl.decomposition.vandermonde.confluence import expansion, generator_of
from hankel_tl.decomposition.vandermonde.terms import Terms
from hankel_tl.guards import NEGLIGIBLE, UNDERFLOW
from hankel_tl.progress import Tick

_POWER_SWEEPS = 3
"""For the vectors of a tensor that is nearly of rank 1."""
_EXTRA_SIZE = 0.01
"""Random terms start at this share of the residual, so that they do not spoil the others."""
_MAX_CONDITION = 3e4
"""Of the shift's eigenvectors. The terms are then up to about so many times their sum."""
_PERTURBATIONS = (0, *np.geomspace(1e-16, 1e-4, 25))
_MAX_EXACT_LENGTH = 1000
"""Of a generator whose every pole is sought. A longer one has modes long enough to show them."""
_LOW_RANK = 1e-12
"""A singular value above this share of the largest is no rounding, so it is one more pole."""


@dataclass(frozen=True)
class Starts:
    target: Target
    bases: list[np.ndarray]
    """The leading singular vectors of the target's modes, as rows."""
    rank: int
    copies: int
    random: np.random.RandomState

    def singular(self) -> CPModel:
        """TensorLy's start."""
        factors = self._random_rows(self.rank)
        for factor, basis in zip(factors, self.bases):
            factor[: len(basis)] = basis[: self.rank]
        return self._weighted(factors)

    def at_random(self) -> CPModel:
        return self._weighted(self._random_rows(self.rank))

    def from_poles(self, mode: int, vectors: np.ndarray) -> Iterator[CPModel]:
        """Models of one term for each pole, from the leading `vectors` of a Hankel mode.

        With a real target, a pair of poles takes several terms. The counts of poles that come
        nearest to the rank, from below and from above, are tried, and then all of them.
        """
        order, real = len(self.bases), self.target.dtype.kind == "f"
        before, across = (vectors[:, :-1].conj() @ x.T for x in (vectors[:, :-1], vectors[:, 1:]))
        found = {}
        for count in range(len(vectors), 0, -1):
            shift = np.linalg.lstsq(before[:count, :count], across[:count, :count])[0]
            poles, mixing = _distinct_eigenpairs(shift)
            terms = _term_count(poles, order, real)
            found[count] = terms, poles, mixing
            if terms <= self.rank:
                break
        for count in dict.fromkeys([*list(found)[:-3:-1], len(vectors)]):
            _, poles, mixing = found[count]
            factors = self._separated(mode, mixing)
            if real and poles.imag.any():
                factors = real_terms(poles, self._weighted(factors).factors, order)[1]
            yield self._resized(self._weighted([f.real if real else f for f in factors]))

    def _separated(self, mode: int, mixing: np.ndarray) -> list[np.ndarray]:
        """All factors from one: its dual rows each pick out a tensor of rank 1."""
        basis = self.bases[mode][: len(mixing)]
        if self.copies > 1:
            return [mixing.T @ basis]
        rows = [f.astype(np.result_type(f, mixing)) for f in self._random_rows(len(mixing))]
        rows[mode] = np.linalg.pinv(mixing).conj() @ basis
        for other in [m for m in range(len(rows)) if m != mode] * _POWER_SWEEPS:
            rows[other] = _unit(self.target.contracted(rows, other))
        rows[mode] = mixing.T @ basis
        return rows

    def _resized(self, model: CPModel) -> CPModel:
        """Drop the terms that matter least, or add random ones."""
        while len(model.signs) > self.rank:
            gram = model.overlaps() / np.maximum(np.outer(model.sizes, model.sizes), UNDERFLOW)
            loss = model.sizes**2 / abs(np.linalg.inv(gram + 1e-12 * np.eye(len(gram))).diagonal())
            model = self._weighted([np.delete(f, loss.argmin(), axis=0) for f in model.factors])
        if not (missing := self.rank - len(model.signs)):
            return model
        size = _EXTRA_SIZE * self.target.squared_error(model) ** 0.5
        extra = CPModel(self._random_rows(missing), np.ones(missing), self.copies).scaled(size)
        factors = [np.vstack(pair) for pair in zip(model.factors, extra.factors)]
        return CPModel(factors, np.append(model.signs, extra.signs), self.copies)

    def _random_rows(self, count: int) -> list[np.ndarray]:
        parts = 2 if self.target.dtype.kind == "c" else 1
        return [
            _unit(
                self.random.standard_normal((count, parts * len(basis))).view(basis.dtype) @ basis
            )
            for basis in self.bases[: len(self.bases) // self.copies]
        ]

    def _weighted(self, factors: list[np.ndarray]) -> CPModel:
        """The best weights for these terms."""
        model = CPModel(list(map(_unit, factors)), np.ones(len(factors[0])), self.copies)
        overlaps = np.vecdot(model.factors[0], self.target.contracted(model.every_mode, 0))
        weights = np.linalg.lstsq(model.overlaps(), overlaps, rcond=1e-14)[0]
        return model.scaled(np.where(weights == 0, NEGLIGIBLE, weights))


def _distinct_eigenpairs(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenpairs of the shift, perturbed if need be so that no two terms nearly cancel.

    Rounding splits a repeated pole into terms a million times the tensor, whose error neither
    single precision nor inner products can resolve. Poles further apart fit as well.
    """
    direction = np.random.default_rng(0).standard_normal(shift.shape)
    for size in _PERTURBATIONS:
        poles, mixing = np.linalg.eig(shift + size * direction)
        if np.linalg.cond(mixing) < _MAX_CONDITION:
            break
    return poles, mixing


def _term_count(poles: np.ndarray, order: int, is_real: bool) -> int:
    """Count the CP terms. In a real model a conjugate pair takes `order`: see `real_terms`."""
    return int(np.where(poles.imag == 0, 1, order / 2).sum()) if is_real else len(poles)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), UNDERFLOW)


def exact_model(tensor: HankelTensor, rank: int, copies: int, tick: Tick) -> Outcome | None:
    """The Vandermonde decomposition of a plain tensor, if it has at most `rank` terms.

    This sees poles that no mode is long enough to show. Its error is taken from the generator,
    which resolves far more digits than a target does.
    """
    h, order = tensor.generator, tensor.ndim
    if h.ndim > 1 or len(h) > _MAX_EXACT_LENGTH:
        return None
    if 2 * rank < len(h):
        values = np.linalg.svd(sliding_window_view(h, rank + 1), compute_uv=False)
        if values[-1] > _LOW_RANK * values[0]:
            return None
    found = expansion(h, np.finfo(float), 0, None, tick)
    poles, is_real = found.poles, h.dtype.kind == "f"
    terms = _term_count(poles, order, is_real)
    if terms > rank or any(len(group) > 1 for group in found.coefficients):
        return None
    with np.errstate(all="ignore"):
        misses = h - generator_of(poles, found.coefficients, len(h))
        rows = [Terms.of(poles, n) for n in tensor.shape]
        factors = [own.table(slice(0, own.length)).T for own in rows[: order // copies]]
        weights = np.concatenate(found.coefficients)
        for own in rows:  # a mirrored row is the powers over their last
            weights = weights * np.where(own.mirrored & np.isfinite(poles), poles, 1) ** (
                own.length - 1
            )
        roots = (weights + 0j) ** (1 / order)
        if is_real:  # a real term keeps its sign apart
            roots = np.where(poles.imag == 0, abs(roots), roots)
        factors = [factor * roots[:, None] for factor in factors]
    if not all(np.isfinite(part).all() for part in (misses, *factors)):
        return None
    error = float(HankelTensor._of(misses, tensor._layout).norm()) ** 2
    signs = np.ones(len(poles))
    if is_real:
        real = poles.imag == 0
        signs, factors = real_terms(poles, factors, order)
        signs[: real.sum()] = np.sign(weights[real].real)
    spare = rank - len(signs)
    model = CPModel([np.pad(f, [(0, spare), (0, 0)]) for f in factors], np.ones(rank), copies)
    return Outcome(model.scaled(np.pad(signs, (0, spare))), error, True)
