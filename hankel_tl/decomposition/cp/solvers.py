"""Levenberg-Marquardt and alternating least squares for a CP model."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hankel_tl.decomposition.cp.model import Model
from hankel_tl.decomposition.cp.targets import Target
from hankel_tl.progress import Tick

_DIRECT_UP_TO = 800


class Outcome(NamedTuple):
    model: Model
    squared_error: float
    converged: bool = False
    damping: float = 1e-3


def alternate(target: Target, model: Model, sweeps: int, tick: Tick) -> Model:
    """The sweeps of TensorLy's `parafac`, with its default test for stopping."""
    error = np.inf
    for _ in range(sweeps):
        for mode in range(len(model.factors)):
            gram, product = model.overlaps(mode), target.contracted(model.factors, mode)
            scales = np.maximum(gram.diagonal().real, 1e-300)[:, None] ** -0.5
            gram = gram * scales * scales.T + 1e-15 * np.eye(len(gram))
            factor = scales * np.linalg.solve(gram, scales * model.signs[:, None] * product)
            model = replace(
                model, factors=[*model.factors[:mode], factor, *model.factors[mode + 1 :]]
            )
        tick()
        previous, error = error, abs(1 - model.overlaps().sum().real) ** 0.5
        if abs(previous - error) < 1e-9:
            break
    return model.scaled()


def levenberg_marquardt(
    target: Target, start: Outcome, steps: int, tol: float, tick: Tick
) -> Outcome:
    """Stop once steps lower the squared error by less than the share `tol`."""
    model, error, converged, damping = start
    small_steps = 0
    for _ in range(0 if converged else steps):
        if error <= 4 * (rounding := target.rounding(model.sizes.sum())):
            return Outcome(model, error, True, damping)
        system, growth = _NormalEquations(target, model), 3.0
        while True:
            with np.errstate(all="ignore"):
                trial, promised = system.step(damping)
                gain = error - (new_error := target.squared_error(trial))
            tick()
            if gain > 0:
                break
            if damping > 1e6 or 0 <= promised <= rounding:
                return Outcome(model, error, True, damping)
            damping, growth = damping * growth, 2 * growth
        damping = max(damping * max(1 - (2 * min(gain / abs(promised), 1) - 1) ** 3, 0.1), 1e-16)
        small_steps = small_steps + 1 if gain <= tol * error else 0
        model, error = trial, new_error
        del system, trial
        if small_steps == 3:
            return Outcome(model, error, True, damping)
    return Outcome(model, error, converged, damping)


class _NormalEquations:
    """Gauss-Newton equations, whose size does not depend on that of the tensor.

    The factors are coupled only within the spaces that they span. Outside those, each has a
    system of its own, with one unknown for each term.
    """

    def __init__(self, target: Target, model: Model) -> None:
        self.model, modes = model, range(len(model.factors))
        self.bases, self.small, self.inside, self.outside = [], [], [], []
        for mode, factor in enumerate(model.factors):
            descent = target.descent(model, mode)
            basis, triangle = np.linalg.qr(factor.T)
            inside = descent @ basis.conj()
            descent -= inside @ basis.T
            self.bases.append(basis.T)
            self.small.append(triangle.T)
            self.inside.append(inside)
            self.outside.append(descent)
        self.own = [model.overlaps(i) for i in modes]
        self.couplings = {
            (i, j): (model.copies - (i == j)) * model.overlaps(i, j)
            for i in modes
            for j in modes
            if i != j or model.copies > 1
        }
        self.ends = np.cumsum([0, *(x.size for x in self.small)])
        self.matrix = self._assembled() if self.ends[-1] <= _DIRECT_UP_TO else None

    def step(self, damping: float) -> tuple[Model, float]:
        """The next model, and the fall in the squared error that the linearisation promises."""
        model, rank = self.model, len(self.model.signs)
        sizes = self.own[0].diagonal().real
        shifts = damping * (sizes + 1e-3 * sizes.max()) + 1e-200
        inverses = [np.linalg.inv(own + np.diag(shifts)) for own in self.own]
        every = np.concatenate([np.repeat(shifts, x.size // rank) for x in self.small])
        target = np.concatenate([x.ravel() for x in self.inside])
        solution = self._solved(target, every, inverses)
        promised, factors = np.vdot(solution, target + every * solution).real, []
        for i, inside in enumerate(self._split(solution)):
            change = inverses[i] @ self.outside[i]
            promised += (
                np.vdot(change, self.outside[i]).real + shifts @ np.vecdot(change, change).real
            )
            change += (self.small[i] + inside) @ self.bases[i]
            factors.append(change)
        return replace(model, factors=factors).scaled(), float(model.copies * promised)

    def _solved(
        self, target: np.ndarray, shifts: np.ndarray, inverses: list[np.ndarray]
    ) -> np.ndarray:
        if self.matrix is not None:
            try:
                return np.linalg.solve(self.matrix + np.diag(shifts), target)
            except np.linalg.LinAlgError:  # the step is refused, and the damping rises
                return target * np.nan

        def times(flat: np.ndarray) -> np.ndarray:
            changes = self._split(flat)
            moved = [factor.conj() @ change.T for factor, change in zip(self.small, changes)]
            images = [own @ change for own, change in zip(self.own, changes)]
            for (i, j), coupling in self.couplings.items():
                images[i] += (coupling * moved[j]) @ self.small[i]
            return np.concatenate([image.ravel() for image in images]) + shifts * flat

        def precondition(flat: np.ndarray) -> np.ndarray:
            return np.concatenate([(a @ x).ravel() for a, x in zip(inverses, self._split(flat))])

        system, inverse = (
            LinearOperator((len(target),) * 2, f, dtype=target.dtype) for f in (times, precondition)
        )
        return cg(system, target, rtol=1e-6, maxiter=60, M=inverse)[0]

    def _assembled(self) -> np.ndarray:
        matrix = np.zeros((self.ends[-1],) * 2, self.small[0].dtype)
        spans = [slice(*pair) for pair in zip(self.ends, self.ends[1:])]
        for span, own, factor in zip(spans, self.own, self.small):
            matrix[span, span] = np.kron(own, np.eye(factor.shape[1]))
        for (i, j), coupling in self.couplings.items():
            left, right = self.small[i], self.small[j].conj()
            block = (coupling[:, None] * left.T)[..., None] * right[:, None, None]
            matrix[spans[i], spans[j]] += block.reshape(left.size, right.size)
        return matrix

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        return [part.reshape(len(self.model.signs), -1) for part in np.split(flat, self.ends[1:-1])]
