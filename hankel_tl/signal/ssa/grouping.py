"""Telling which components make up the trend, and which belong together as one oscillation.

The two components of a real oscillation have one frequency, similar sizes and a high w-correlation.
The rule is our own. Its numbers are judgements, which tests/signal/test_ssa.py checks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hankel_tl.backends.transform import spectrum_of
from hankel_tl.guards import UNDERFLOW

_LEAST_SIZE_RATIO, _RELATED = 0.1, 0.5
_FEWEST_CYCLES = 2.5
"""What repeats less often in the record is a trend."""
_LONE_TREND = 2
"""A real component with no partner is a trend up to this many times the resolution."""
_QUICKEST_TREND = 0.1
"""In cycles for each sample, however short the window."""


class Grouping(NamedTuple):
    trend: list[int]
    others: list[list[int]]


def group(
    components: np.ndarray, w_correlation: np.ndarray, sizes: np.ndarray, window: tuple[int, ...]
) -> Grouping:
    """Group components of shape `(rank, channels, *lengths)`, with these singular values."""
    lengths, real = np.array(components.shape[2:]), components.dtype.kind == "f"
    frequencies = np.array([_median_frequencies(component) for component in components])
    resolution = 1 / np.minimum(window, np.maximum(lengths - window + 1, lengths / 2))
    alike = (abs(frequencies[:, None] - frequencies) <= resolution).all(axis=2)
    ratios = np.minimum.outer(sizes, sizes) / np.maximum(np.maximum.outer(sizes, sizes), UNDERFLOW)
    related = abs(w_correlation)
    alike &= (ratios >= _LEAST_SIZE_RATIO) & (related > _RELATED)
    scores, groups = np.triu(related * alike, 1), []
    while real and scores.max() > 0:  # a complex oscillation has one component
        pair = sorted(map(int, np.unravel_index(scores.argmax(), scores.shape)))
        groups.append(pair)
        scores[pair] = scores[:, pair] = 0
    groups += [[i] for i in range(len(sizes)) if not any(i in pair for pair in groups)]

    def is_trend(members: list[int]) -> bool:
        # An oscillation must repeat within the record. A real component with no partner is none.
        slow = np.maximum(_FEWEST_CYCLES / lengths, resolution / 4)
        slow = np.maximum(slow, _LONE_TREND * resolution) if real and len(members) == 1 else slow
        return bool((frequencies[members].min(axis=0) <= np.minimum(slow, _QUICKEST_TREND)).all())

    trend = sorted(i for members in groups if is_trend(members) for i in members)
    return Grouping(trend, sorted(members for members in groups if members[0] not in trend))


def _median_frequencies(component: np.ndarray) -> list[float]:
    """Find, along each axis, the absolute frequency that has half of the power below it."""
    medians, component = [], component / (abs(component).max() or 1)
    for axis, length in enumerate(component.shape[1:], 1):
        rows = np.moveaxis(component, axis, -1).reshape(-1, length)
        power = (abs(spectrum_of(rows + 0j, length)) ** 2).sum(axis=0)
        bins = np.arange(length)
        below = np.cumsum(np.bincount(np.minimum(bins, length - bins), power))
        medians.append(float(np.searchsorted(below, below[-1] / 2)) / length)
    return medians
