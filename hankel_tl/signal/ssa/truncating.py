"""One step of singular spectrum analysis, on one problem or a batch."""

from __future__ import annotations

import numpy as np

from hankel_tl.backends.workers import mapped
from hankel_tl.linalg.batched_svd import leading_terms
from hankel_tl.linalg.gram import TOLERANCE, Eigenpairs
from hankel_tl.matrix.choice import by_gram_if_accurate, is_quicker_together
from hankel_tl.matrix.stack import in_blocks
from hankel_tl.progress import Tick
from hankel_tl.signal.trajectory import Trajectory, filtered, shrunk

_BASIS_WEIGHT = 3
"""The bases make a problem this much larger in cache than in other batches."""

_NOISE_SHARE = 0.25
"""With shrinkage, a term may be off by this share of the next singular value. That is less
than the noise has moved it, and spares many steps for terms that are about to be scaled away."""
_NOISE_EDGE = 1.2
"""The next value is the largest that noise has left, so the noise itself reaches further. The
slices of benchmarks/batches.py measure this, and the power in `shrunk`."""


def truncated(
    problems: np.ndarray, trajectory: Trajectory, rank: int, shrink: bool, tick: Tick
) -> np.ndarray:
    """Denoise (batch, channels, *lengths) data by a truncated SVD. Each must be of size near 1."""
    if not (squared := trajectory.squared(rank, problems)):
        return _by_lanczos(problems, trajectory, rank, shrink, tick)

    def of_block(rows: slice) -> np.ndarray:
        own = problems[rows]
        pairs = Eigenpairs.of(squared.windows.gram(own))
        noise = _NOISE_EDGE * shrink * pairs.values(rank)[1]
        tick()
        return by_gram_if_accurate(
            pairs,
            rank,
            TOLERANCE,
            lambda: [filtered(squared, own, pairs, rank, noise)],
            lambda blurred: [_by_lanczos(own[blurred], trajectory, rank, shrink, tick)],
        )[0]

    return np.concatenate(mapped(of_block, squared.blocks(len(problems))))


def _by_lanczos(
    problems: np.ndarray, trajectory: Trajectory, rank: int, shrink: bool, tick: Tick
) -> np.ndarray:
    result, done = np.empty_like(problems), np.zeros(len(problems), bool)

    def together(rows: slice) -> None:
        stack = trajectory.stack(problems[rows])
        terms = leading_terms(stack, rank, TOLERANCE, _NOISE_SHARE if shrink else 0)
        values = shrunk(terms.values, _NOISE_EDGE * terms.following) if shrink else terms.values
        result[rows] = trajectory.averaged_stack(stack, terms, values)
        done[rows] = True if shrink else terms.converged
        tick()

    # The single solver would spend long on the next value, which lies among those of the noise.
    if shrink or is_quicker_together(problems, rank):
        mapped(together, in_blocks(len(problems), _BASIS_WEIGHT * problems[0].size))
    for i in np.flatnonzero(~done):
        result[i] = trajectory.averaged(trajectory.leading_terms(problems[i], rank, tick))
    return result
