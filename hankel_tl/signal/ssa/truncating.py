"""One step of singular spectrum analysis, on one problem or a batch."""

from __future__ import annotations

import numpy as np

from hankel_tl.core.stack import in_blocks
from hankel_tl.linalg.batched_svd import leading_terms
from hankel_tl.progress import Tick
from hankel_tl.signal.trajectory import TOLERANCE, Trajectory, shrunk

_ALONE_FROM = 20_000
"""From this many samples times the rank, the solver for one matrix is quicker even in a loop."""

_NOISE_SHARE = 0.1
"""With shrinkage, a term may be off by this share of the next singular value. That is far less
than the noise has moved it, and spares many steps for terms that are about to be scaled away."""


def truncated(
    problems: np.ndarray, trajectory: Trajectory, rank: int, shrink: bool, tick: Tick
) -> np.ndarray:
    """For data of shape (batch, channels, *lengths), each of about size 1."""
    result, done, size = np.empty_like(problems), np.zeros(len(problems), bool), problems[0].size
    # The single solver would spend long on the next value, which lies among those of the noise.
    if shrink or (len(problems) > 1 and size * rank < _ALONE_FROM):
        for rows in in_blocks(len(problems), size):
            stack = trajectory.stack(problems[rows])
            terms = leading_terms(stack, rank, TOLERANCE, _NOISE_SHARE if shrink else 0)
            values = shrunk(terms.values, terms.following) if shrink else terms.values
            result[rows] = trajectory.averaged_stack(stack, terms, values)
            done[rows] = terms.converged | shrink
            tick()
    for i in np.flatnonzero(~done):
        result[i] = trajectory.averaged(trajectory.leading_terms(problems[i], rank, tick))
    return result
