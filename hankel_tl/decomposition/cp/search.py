"""The search for the best CP model: many starts on a Tucker core, then the whole tensor.

The tensor is compressed to the leading singular vectors of its modes (`targets`). Each of `starts`
gets a few Levenberg-Marquardt steps (`solvers`), and the leaders get the rest. A search that ends
near an exact model is compared with the Vandermonde decomposition.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hankel_tl.core.tensor import HankelTensor
from hankel_tl.decomposition.cp import targets
from hankel_tl.decomposition.cp.model import CPModel
from hankel_tl.decomposition.cp.solvers import EXACT, Outcome, alternate, improved
from hankel_tl.decomposition.cp.starts import Starts, exact_model
from hankel_tl.progress import Tick

_TRIAL_STEPS = 40
"""Enough to tell a start that will reach the best minimum from one that will not."""
_PARAFAC_SWEEPS = 100
"""TensorLy's default."""
_NEAR_BEST = 1.002
"""A squared error within this factor of the least that is possible is within 0.1% of the best."""
_NEARLY_EXACT = 1e-2
"""A squared error below this may be a search that stalled short of an exact decomposition."""
_SMALL, _RACES_PARAFAC = 10_000, 10**6
"""A generator below the first size can afford one more vector in each basis. Below the second,
divided by the rank, it can afford parafac's sweeps on the whole tensor."""
_POLISHING_WORK = 5e7
"""Steps on the whole tensor, times the generator's size and the rank: a few seconds."""


@dataclass(frozen=True)
class RestartSearch:
    tensor: HankelTensor
    """Of norm 1, in double precision on the host."""
    rank: int
    copies: int
    rounding: float
    """The relative error at which a model is exact."""
    n_starts: int
    n_iter_max: int
    tol: float
    random: np.random.RandomState
    tick: Tick

    def run(self) -> Outcome:
        found = self._searched()
        if self.tensor.ndim < 3 or not self.rounding**2 < found.squared_error < _NEARLY_EXACT:
            return found
        exact = exact_model(self.tensor, self.rank, self.copies, self.tick)
        return exact if exact and exact.squared_error < found.squared_error else found

    def _searched(self) -> Outcome:
        whole, size = targets.HankelTarget(self.tensor), self.tensor.generator.size
        spaces = targets.mode_spaces(self.tensor, self.rank + 1 + int(size < _SMALL), self.tick)
        bases = [basis for basis, _ in spaces]
        on_whole = Starts(whole, bases, self.rank, self.copies, self.random)
        if not targets.core_is_affordable(bases, size):
            return self._best(on_whole, spaces)

        core = targets.CoreTarget(targets.tucker_core(self.tensor, bases))
        units = [np.eye(n, dtype=core.dtype) for n in core.shape]
        best = self._best(replace(on_whole, target=core, bases=units), spaces)
        model = replace(best.model, factors=[f @ b for f, b in zip(best.model.factors, bases)])
        if core.lost <= self.rounding**2 or best.squared_error <= _NEAR_BEST * self._least(spaces):
            return best._replace(model=model)
        rivals = [Outcome(model, whole.squared_error(model), False, best.damping)]
        del model
        # So that parafac does no better where the singular values leave room.
        if self.copies == 1 and size * self.rank <= _RACES_PARAFAC:
            rivals.append(self._outcome(whole, self._as_parafac(on_whole)))
        # Only gains beyond the compression are left, so the steps are few but dear.
        steps = min(self.n_iter_max, max(int(_POLISHING_WORK / (size * self.rank)), 3))
        start = min(rivals, key=lambda rival: rival.squared_error)
        settled = best.converged and start is rivals[0]
        rivals.clear()
        final = improved(whole, start, steps, self.tol, self.tick)
        return final._replace(converged=final.converged or settled)

    def _best(self, starts: Starts, spaces: list[tuple[np.ndarray, np.ndarray]]) -> Outcome:
        """Give each start a few steps, and the two that then lead all the rest."""
        target, tried = starts.target, []
        enough = max(_NEAR_BEST * self._least(spaces), self.rounding**2)
        for model in self._models(starts, spaces):
            tried.append(self._improved(target, self._outcome(target, model), _TRIAL_STEPS))
            if tried[-1].squared_error <= max(enough, EXACT * target.rounding(self.rank)):
                del tried[:-1]
                break
        leaders = sorted(tried, key=lambda outcome: outcome.squared_error)[:2]
        finished = (self._improved(target, leader, self.n_iter_max) for leader in leaders)
        return min(finished, key=lambda outcome: outcome.squared_error)

    def _least(self, spaces: list[tuple[np.ndarray, np.ndarray]]) -> float:
        """No model has a lower squared error than the truncated SVD of an unfolding."""
        least = max(1 - values[: self.rank] @ values[: self.rank] for _, values in spaces)
        return float(least) if least > 1e-12 else 0.0  # the rest is rounding

    def _models(
        self, starts: Starts, spaces: list[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[CPModel]:
        shape, groups = self.tensor.shape, self.tensor._layout.groups
        shared = [mode for group in groups if len(group) > 1 for mode in group]
        if shared and len(shape) > 2:
            mode = max(shared, key=shape.__getitem__)
            vectors, values = spaces[mode]
            count = min(int((values > self.rounding * values[0]).sum()), self.rank, shape[mode] - 1)
            yield from starts.from_poles(mode, vectors[:count]) if count else ()
        yield starts.singular() if self.copies > 1 else self._as_parafac(starts)
        for _ in range(self.n_starts):
            yield starts.at_random()

    def _as_parafac(self, starts: Starts) -> CPModel:
        return alternate(starts.target, starts.singular(), _PARAFAC_SWEEPS, self.tick)

    def _outcome(self, target: targets.Target, model: CPModel) -> Outcome:
        error = target.squared_error(model)
        return Outcome(model, error, error <= self.rounding**2 / 100)

    def _improved(self, target: targets.Target, outcome: Outcome, steps: int) -> Outcome:
        return improved(target, outcome, min(steps, self.n_iter_max), self.tol, self.tick)
