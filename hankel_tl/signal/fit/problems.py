"""What the search needs of a set of fitting problems, each of which has its own poles.

In a batch each channel is one problem. A single fit is one problem, whose channels share its poles.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hankel_tl.linalg.dense import back_substituted
from hankel_tl.linalg.projection import Projection
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.order_selection import wald_statistics
from hankel_tl.signal.fit.refinement import TRIAL_STEPS
from hankel_tl.signal.fit.samples import Samples


class Fits(NamedTuple):
    """The fits of some problems whose models have the same pairs. Each field has a row for each."""

    rows: np.ndarray
    """The numbers of the problems."""
    free: np.ndarray
    coefficients: np.ndarray
    squares: np.ndarray
    triangle: np.ndarray
    slack: np.ndarray

    def select(self, mask: np.ndarray) -> Fits:
        return self if mask.all() else Fits(*(field[mask] for field in self))


@dataclass(frozen=True)
class Problems(ABC):
    samples: Samples
    fixed: ExponentialModel
    """The trend, the known lines and the constraint."""
    rank: int
    n_iter_max: int
    """0 leaves the poles as they are."""

    @abstractmethod
    def fitted(
        self, rows: np.ndarray, poles: np.ndarray, steps: int = TRIAL_STEPS
    ) -> Iterator[Fits]:
        """Fit these problems from these poles, far enough for the fits to be compared."""

    @abstractmethod
    def by_esprit(self, filled: np.ndarray) -> np.ndarray:
        """ESPRIT's poles for each problem in these gapless data."""

    @abstractmethod
    def by_groups(self, fits: Fits) -> tuple[Samples, Projection]:
        """The fits' samples and projections, with a row for each group of channels."""

    @abstractmethod
    def summed(self, by_group: np.ndarray) -> np.ndarray:
        """Add up the rows of the groups that belong to each problem."""

    @abstractmethod
    def values(self, fits: Fits) -> np.ndarray:
        """The fitted curves, in the shape of the samples that `by_groups` gives."""

    def model_of(self, fits: Fits) -> ExponentialModel:
        return self.fixed.with_rates(fits.free)

    def explained(self, fits: Fits) -> np.ndarray:
        """The sum of squares that each fit's free terms remove, beside the fixed ones."""
        model, projection = self.model_of(fits), self.by_groups(fits)[1]
        # Wald's statistic is exact for the coefficients alone.
        inverse = back_substituted(projection.triangle[:, : model.size, : model.size])
        coefficients = projection.coefficients[..., model.moving].mT
        return self.summed(wald_statistics(inverse[:, model.moving], coefficients))
