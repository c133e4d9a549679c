"""Filling gaps at a known rank, by truncating the delay matrix and putting the samples back.

Each step truncates with the shrinkage of `ssa.truncating`, which keeps the gaps' own error from
being taken for signal. The matrix changes little from step to step, so one sweep of subspace
iteration from the last step's vectors serves for an SVD. With a short window, the sweep is of the
Gram matrix. Momentum on the missing samples, dropped whenever it overshoots, cuts the number of
steps several times.

Near an end of the data a gap's own error has low rank, so spare terms would take it up and keep it.
Terms therefore enter from the largest down, each once the fill changes by much less than its size.

Some observed samples are hidden until the fill has settled, to measure its error. Where the rank is
only roughly right, the fill drifts on without getting better, so they also end the search.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hankel_tl.backends.arrays import to_double, to_single
from hankel_tl.errors import warn
from hankel_tl.guards import UNDERFLOW
from hankel_tl.linalg.batched_svd import approximate_terms
from hankel_tl.linalg.gram import TOLERANCE, Eigenpairs
from hankel_tl.linalg.projection import squared_norms
from hankel_tl.matrix.choice import by_gram_if_accurate
from hankel_tl.matrix.stack import in_blocks
from hankel_tl.progress import Tick
from hankel_tl.signal.completion import filling
from hankel_tl.signal.completion.filling import Fill
from hankel_tl.signal.completion.holdout import as_quiet_as_the_gaps, hold_out
from hankel_tl.signal.completion.periodic import first_fill
from hankel_tl.signal.records.scales import Units
from hankel_tl.signal.trajectory import Trajectory, filtered, shrunk

# Tuned on the seismic slices of benchmarks/batches.py.
_SPARE_VECTORS, _FIRST_SWEEPS = 2, 2
_SWEEP_PRODUCTS = 3
"""A sweep and its averaging cost about so many products for each vector."""
_SETTLED = 0.05
"""A fill has settled once a step changes it by this share of what it leaves unexplained."""
_ENTRY = 20
"""A term enters once its singular value is this many times the norm of the last change."""
_POOR = 0.25
"""A fill that stalls at this share of the hidden energy starts again, with all terms at once."""
_EXACT = 1e-9
_ROUGH = 1e-5
"""While the first dropped eigenvalue is over this share of the largest, single precision serves."""
_PATIENCE, _MIN_GAIN = 15, 0.02
"""A fill has stalled if so many steps lower its squared error by under this share."""


def fill_at_rank(
    samples: np.ndarray, trajectory: Trajectory, rank: int, n_iter_max: int, tick: Tick
) -> Fill:
    """The channels are separate problems if the trajectory has room for one."""
    missing, values = np.isnan(samples), samples.copy()
    if not missing.any():
        return Fill(values, 0.0, True, trajectory.window)
    usable = filling.usable_channels(missing)
    filling.warn_of_channels({}, usable)
    if trajectory.channels > 1:
        trajectory = Trajectory(int(usable.sum()), trajectory.window, trajectory.positions)
    if not (missing := missing[usable]).any():
        return Fill(values, 0.0, True, trajectory.window)
    own = samples[usable]
    units = Units.of(own)
    # One scale for all, so that channels of mere noise do not outvote those with a signal.
    spread = math.hypot(*units.deviations.ravel()) / len(own) ** 0.5 or 1.0
    centred = (own - units.peaks * units.means) / spread
    holdout = as_quiet_as_the_gaps(hold_out(missing), centred)
    problems = own.reshape(-1, trajectory.channels, *own.shape[1:])
    hidden = holdout.hidden.reshape(problems.shape)
    trials, fills, converged = np.empty_like(problems), np.empty_like(problems), True
    for rows in in_blocks(len(problems), problems[0].size):
        iteration = _Iteration(problems[rows], trajectory, rank, tick)
        stalled_after = iteration.run_hiding(hidden[rows], n_iter_max)
        trials[rows] = iteration.values
        converged &= iteration.run(stalled_after, n_iter_max)
        fills[rows] = iteration.values
    values[usable] = np.where(missing, fills.reshape(own.shape), own)

    errors = (trials.reshape(own.shape) - own)[holdout.hidden]
    if not converged:
        warn(filling.UNSETTLED)
    if message := filling.undetermined(centred, trajectory.window, holdout, errors / spread):
        warn(message.replace("a longer window", "another rank"))
    return Fill(values, holdout.rms(errors / spread) * spread, converged, trajectory.window)


class _Iteration:
    """Iterated truncation of problems of shape (batch, channels, *lengths)."""

    def __init__(self, samples: np.ndarray, trajectory: Trajectory, rank: int, tick: Tick) -> None:
        self.trajectory, self.rank, self.tick = trajectory, rank, tick
        self.scales = np.nanmax(abs(samples), axis=tuple(range(1, samples.ndim)), keepdims=True)
        self.data = np.nan_to_num(samples / np.where(self.scales > 0, self.scales, 1))
        self.missing = np.isnan(samples)
        gappy = np.where(self.missing, np.nan, self.data).reshape(-1, *samples.shape[2:])
        self.model = np.where(self.missing, first_fill(gappy).reshape(samples.shape), 0)
        self.squared = trajectory.squared(rank, samples, _SWEEP_PRODUCTS * (rank + _SPARE_VECTORS))
        self.is_rough, self.thresholds = np.zeros(len(samples), bool), np.full(len(samples), np.inf)
        # Each problem's last vectors, of the matrix and of its Gram matrix.
        self.vectors: dict[int, np.ndarray] = {}
        self.eigenvectors: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        return self.model * self.scales

    def run_hiding(self, hidden: np.ndarray, n_iter_max: int) -> np.ndarray:
        """Return the step at which each problem was last getting better, if it then stalled."""
        count = len(hidden)
        least, best_step = np.full(count, np.inf), np.zeros(count)
        is_stalled, can_judge = np.zeros(count, bool), hidden.reshape(count, -1).sum(axis=1) > 0
        poor = _POOR * squared_norms(self.data * hidden)
        for step in self._steps(self.missing | hidden, is_stalled, n_iter_max):
            rows = self.active
            errors = squared_norms(np.where(hidden[rows], self.model[rows] - self.data[rows], 0))
            better = errors < (1 - _MIN_GAIN) * least[rows]
            least[rows[better]], best_step[rows[better]] = errors[better], step
            is_stalled[rows] = can_judge[rows] & (step - best_step[rows] >= _PATIENCE)
            if (held := is_stalled & (least > poor) & (self.thresholds > 0)).any():
                self.model[held] = self.thresholds[held] = self.streak[held] = 0
                least[held], is_stalled[held] = np.inf, False
        return np.where(is_stalled, np.maximum(best_step, _PATIENCE), np.inf)

    def run(self, enough: np.ndarray, n_iter_max: int) -> bool:
        """Improve each model until it settles or has had `enough` steps. Say whether all did."""
        is_done = np.zeros(len(enough), bool)
        for step in self._steps(self.missing, is_done, n_iter_max):
            is_done |= step >= enough
        return not len(self.active)

    def _steps(self, unknown: np.ndarray, is_done: np.ndarray, n_iter_max: int) -> Iterator[int]:
        """Step the `active` problems, which leave once they settle or the caller marks them."""
        self.active = np.arange(len(self.data))
        velocity, self.streak = np.zeros_like(self.model), np.zeros(len(self.data))
        spread = (slice(None), *[None] * (self.data.ndim - 1))
        for step in range(1, n_iter_max + 1):
            active = self.active
            gaps, data, model = unknown[active], self.data[active], self.model[active]
            momentum = self.streak[active] / (self.streak[active] + 2)  # as in Nesterov's method
            start = model + momentum[spread] * velocity[active]
            found = self._truncated(np.where(gaps, start, data), active)
            self.tick()
            change = np.where(gaps, found - model, 0)
            overshot = np.vecdot(*(x.reshape(len(x), -1) for x in (found - start, change))).real < 0
            self.streak[active] = np.where(overshot, 0, self.streak[active] + 1)
            self.model[active], velocity[active] = found, change
            unexplained = squared_norms(np.where(gaps, 0, found - data))
            allowed = _SETTLED**2 * unexplained + _EXACT**2 * squared_norms(data)
            moved, used = squared_norms(change), self.thresholds[active]
            self.thresholds[active] = np.minimum(used, _ENTRY * moved**0.5)
            yield step
            is_moving = np.maximum(moved, (used / _ENTRY) ** 2) > allowed
            self.active = active[is_moving & ~is_done[active]]
            if not len(self.active):
                return

    def _truncated(self, filled: np.ndarray, active: np.ndarray) -> np.ndarray:
        if (squared := self.squared) is None:
            return self._swept(filled, active)
        own = to_single(filled) if self.is_rough[active].all() else filled
        gram = to_double(squared.windows.gram(own))
        if self.eigenvectors is None:
            pairs = Eigenpairs.of(gram)
            self.eigenvectors = pairs.vectors[..., : self.rank + _SPARE_VECTORS].copy()
        else:
            pairs = Eigenpairs.near(gram, self.eigenvectors[active])
            self.eigenvectors[active] = pairs.vectors
        values, following = pairs.values(self.rank)
        self.is_rough[active] = following**2 > _ROUGH * pairs.squares[:, 0]
        noise = self._noise(values, following, active)
        return by_gram_if_accurate(
            pairs,
            self.rank,
            TOLERANCE,
            lambda: [to_double(filtered(squared, own, pairs, self.rank, noise))],
            lambda blurred: [self._swept(filled[blurred], active[blurred])],
        )[0]

    def _swept(self, filled: np.ndarray, active: np.ndarray) -> np.ndarray:
        stack = self.trajectory.stack(filled)
        if self.vectors.keys() >= set(active):
            terms = approximate_terms(stack, np.array([self.vectors[i] for i in active]), 1)
        else:
            count = min(self.rank + _SPARE_VECTORS, *stack.shape[1:])
            terms = approximate_terms(stack, count, _FIRST_SWEEPS)
        self.vectors.update(zip(active, terms.right))
        terms = terms.leading(min(self.rank, terms.values.shape[1]))
        norms = stack.norms + UNDERFLOW
        noise = self._noise(terms.values * norms, terms.following * norms[:, 0], active)
        values = shrunk(terms.values, noise / norms[:, 0])
        return self.trajectory.averaged_stack(stack, terms, values)

    def _noise(self, values: np.ndarray, following: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The size up to which terms are left out. The largest always enters."""
        self.thresholds[active] = np.minimum(self.thresholds[active], values[:, 0] / 2)
        return np.maximum(following, self.thresholds[active])
