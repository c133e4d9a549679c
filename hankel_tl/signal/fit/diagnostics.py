"""Residual diagnostics: the ways in which a least-squares fit can be right and still mislead.

Each gives a message, or None. The thresholds are our own, and keep the warnings off the random
families of benchmarks/reliability.py.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hankel_tl.linalg.projection import Projection
from hankel_tl.progress import silent
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.order_selection import likelihood_ratio, significances, term_penalties
from hankel_tl.signal.fit.projection import Fit, project
from hankel_tl.signal.fit.refinement import refine
from hankel_tl.signal.fit.suitability import WEAK, Refit, misfit
from hankel_tl.signal.records.outliers import warning_for, wild_samples
from hankel_tl.signal.records.record import Frame
from hankel_tl.signal.records.scales import may_swamp, swamped_channel
from hankel_tl.signal.records.tables import is_a_series_along

MAX_CANCELLATION = 100
"""Terms this many times the size of the signal have no meaning of their own."""

_STRAY_COUNTS = 4
"""So many counts may fall in one sample by chance."""
_WILD_IN_A_GAP = 10
"""In units of the largest sample."""
_SLOW = 2
"""A term that changes by under this many e-foldings or radians in the record is like a trend."""
_NEARLY_EXACT = 1e-7
"""Terms that merge into a repeated pole leave a smooth residual, of the root of rounding."""
_COLOURED = 0.1
"""The share of the residual that earlier samples foretell, from which it is not white."""
_LOUD = 2
"""Noise this many times its mean size can make weak terms."""
_FEWEST_SPANS = 15
"""A record must hold this many independent stretches to show how far its noise wanders."""


def symptoms(
    fit: Fit,
    noise: Noise,
    refit: Refit,
    default_axis_of: Frame | None,
    *,
    rank_was_chosen: bool,
    is_refined: bool,
    are_counts: bool,
    exceeded_rank: int | None,
) -> Iterator[str | None]:
    """One cause often has several symptoms, so they come in the order of the likeliest cause."""
    if default_axis_of is not None:
        yield _another_axis(fit, default_axis_of)
    yield _wild_sample(fit, are_counts)
    leaves_noise = is_refined and not abs(fit.residual).max() < _NEARLY_EXACT
    # A wandering residual is driven noise too, but has no autocovariance to fit.
    wanders = _wandering_residual(fit, noise) if leaves_noise else None
    if leaves_noise:
        yield misfit(fit, noise, refit, rank_was_chosen, may_be_driven=not wanders)
    if exceeded_rank is not None:
        yield f"More than max_rank={exceeded_rank} terms stand out, so some are missing. Raise it."
    yield _wild_gap(fit)
    yield _swamped_channel(fit)
    if leaves_noise and rank_was_chosen:
        yield _coloured_residual(noise)
    yield _polynomial(fit)
    yield _cancellation(fit)
    if is_refined and rank_was_chosen:
        yield _weak_in_loud_noise(fit, noise)
    yield wanders


def _another_axis(fit: Fit, frame: Frame) -> str | None:
    samples, longest = fit.samples, int(np.argmax(frame.shape))
    if frame.axes != (0,) or not longest or frame.times:
        return None
    data = samples.data.reshape(*frame.channels, -1)
    is_squarish = frame.shape[longest] < 4 * frame.lengths[0]
    if is_squarish and is_a_series_along(data, -1):
        return None
    if not is_a_series_along(data, longest - 1) or _is_convincing(fit):
        return None
    return (
        f"Time is taken to run along axis 0, which has only {frame.lengths[0]} samples, but the "
        f"data look like series along axis {longest}. Pass axis={longest}, or axis=0 to confirm."
    )


def _is_convincing(fit: Fit) -> bool:
    """Whether the terms explain a short record better than as many arbitrary ones would."""
    length, data = fit.samples.length, fit.samples.weighted(fit.samples.data)
    if length < 8 or fit.rank < 2:  # too little to judge by
        return False
    sizes = np.linalg.svd(data.reshape(-1, length), compute_uv=False)
    # Patterns are the singular values that are neither slight nor at the level of the noise.
    patterns = np.count_nonzero(sizes > max(sizes[0] / 50, 3 * sizes[-1]))
    left_by_arbitrary_terms = (1 - fit.rank / length) * (sizes @ sizes)
    is_explained = fit.squares < left_by_arbitrary_terms / 10
    return bool(is_explained and fit.rank <= max(length / 3, 2 * int(patterns)))


def _with_gaps(fit: Fit, values: np.ndarray) -> np.ndarray:
    return np.where(fit.samples.observed, values, np.nan).reshape(fit.samples.channels, -1)


def _wild_sample(fit: Fit, are_counts: bool) -> str | None:
    """The residual shows the smaller ones, and the data those that a fit absorbs near an end."""
    samples = fit.samples
    wild = wild_samples(_with_gaps(fit, samples.weighted(samples.data)))
    if not wild.any() and not fit.is_exact:
        wild = wild_samples(_with_gaps(fit, fit.residual))
    if are_counts:  # whose weights make much of a stray count, where next to none is expected
        wild &= _with_gaps(fit, abs(samples.data - fit.values)) * samples.scale > _STRAY_COUNTS
    if not wild.any():
        return None
    return warning_for(samples.data.reshape(wild.shape) * samples.scale, wild, "", samples.offset)


def _wild_gap(fit: Fit) -> str | None:
    if not fit.samples.has_gaps or (peak := abs(fit.values).max()) < _WILD_IN_A_GAP:
        return None
    return (
        f"Inside a gap the fit reaches {peak:.1e} times the largest sample, so it may be wrong "
        "there. Check it, or lower the rank."
    )


def _swamped_channel(fit: Fit) -> str | None:
    if fit.samples.channels == 1:
        return None
    data = _with_gaps(fit, fit.samples.weighted(fit.samples.data))
    if (
        not may_swamp(data)
        or (found := swamped_channel(data, _with_gaps(fit, fit.residual))) is None
    ):
        return None
    return (
        f"Channel {found} is far smaller than the residual of others, and the fit ignores it. "
        "Divide each channel by its noise level, or pass weights=."
    )


def _coloured_residual(noise: Noise) -> str | None:
    if noise.predictable < _COLOURED:
        return None
    return (
        f"The residual is not white noise: earlier samples foretell {noise.predictable:.0%} of it. "
        "The standard errors allow for that, but the data may not be a sum of exponentials, and "
        "then these terms only describe this record. Pass a rank, or use ssa."
    )


def _polynomial(fit: Fit) -> str | None:
    """Whether a trend would do the work of the slow terms."""
    model = fit.model
    if not (slow := abs(model.free) * model.length < _SLOW).any():
        return None
    most = int(slow[model.owners[model.moving]].sum()) + model.trend_size
    for size in range(max(model.trend_size, 2), most + 1):
        simpler = replace(model, free=model.free[~slow], trend_size=size)
        rival = refine(project(fit.samples, simpler), n_iter_max=5, tol=0.1, tick=silent)[0]
        # Each rate gains 1 from noise on average, and 4 more is two standard deviations.
        if likelihood_ratio(fit, rival.squares) < most + 4:
            return (
                "Slow terms imitate a polynomial, and may cancel each other, so their own values "
                f"mean nothing. Pass trend={size - 1} to fit one, with a rank of {simpler.rank}."
            )
    return None


def term_sizes(model: ExponentialModel, projection: Projection) -> np.ndarray:
    """The signed norm of each column before the trend, times its coefficient in each channel."""
    count = len(model.owners)
    norms = np.linalg.norm(projection.triangle[:, :, :count], axis=1)[:, None]
    # A slow sine is a small column, but its poles' amplitudes are those of a whole wave.
    return projection.coefficients[..., :count] * np.maximum(norms, norms[..., model.owners])


def _cancellation(fit: Fit) -> str | None:
    whole = np.linalg.norm(fit.samples.weighted(fit.samples.data))
    excess = np.linalg.norm(term_sizes(fit.model, fit.projection), axis=(0, 1)) / (whole or 1)
    if not (excess > MAX_CANCELLATION).any():
        return None
    return (
        f"Terms {excess.max():.0e} times the size of the signal cancel each other, so their "
        "own values mean nothing. The signal may have a repeated pole. Lower the rank, or "
        "pass trend= if it drifts."
    )


def _weak_in_loud_noise(fit: Fit, noise: Noise) -> str | None:
    """Terms that absorb a loud stretch hide how loud it was."""
    if noise.profile is None or noise.profile.max() < _LOUD or not fit.rank:
        return None
    if significances(fit, term_penalties(fit)).min() > WEAK:
        return None
    return (
        "The noise is much louder in part of the record, and the weakest terms may only follow "
        "it there. Pass weights=, as 1 / variance, or a rank."
    )


def _wandering_residual(fit: Fit, noise: Noise) -> str | None:
    if noise.span < max(fit.samples.length / _FEWEST_SPANS, 4):  # a span of 4 is barely coloured
        return None
    return (
        "The residual is not white noise: it wanders across the whole record, so the standard "
        "errors of a trend or of slow terms may be far too small. Add terms, or fit differences."
    )
