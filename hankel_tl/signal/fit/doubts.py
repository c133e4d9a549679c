"""The ways in which a least-squares fit can be right and still mislead, each as a message."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hankel_tl.progress import silent
from hankel_tl.signal.fit.noise import Noise
from hankel_tl.signal.fit.projection import Fit, project
from hankel_tl.signal.fit.refinement import refine
from hankel_tl.signal.fit.significance import evidence, prices, worths
from hankel_tl.signal.records.record import Frame
from hankel_tl.signal.records.tables import is_a_series_along


def another_axis(fit: Fit, frame: Frame) -> str | None:
    """For a signal whose axis of time was left to the default."""
    samples, longest = fit.samples, int(np.argmax(frame.shape))
    if frame.axes != (0,) or not longest or frame.times:
        return None
    data = samples.data.reshape(*frame.channels, -1)
    if frame.shape[longest] < 4 * frame.lengths[0] and is_a_series_along(data, -1):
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
    if length < 8 or fit.rank < 2:
        return False
    sizes = np.linalg.svd(data.reshape(-1, length), compute_uv=False)
    patterns = np.count_nonzero(sizes > max(0.02 * sizes[0], 3 * sizes[-1]))
    explained = fit.squares < 0.1 * (1 - fit.rank / length) * (sizes @ sizes)
    return bool(explained and fit.rank <= max(length / 3, 2 * patterns))


def outlier(fit: Fit) -> str | None:
    samples = fit.samples
    seen = samples.observed.reshape(samples.channels, -1)
    found = None if fit.is_exact else _spike(abs(fit.residual).reshape(seen.shape), seen, 4)
    if found is None:  # a fit can absorb a wild sample near either end
        sizes = abs(samples.weighted(samples.data)).reshape(seen.shape)
        usual, high = np.quantile(sizes[seen], [0.5, 0.8])
        found = _spike(sizes, seen, 30) if usual > 1e-6 * high else None
        found = found or _code(sizes, seen)
    if found is None:
        return None
    channel, sample, others = found
    value = samples.data.reshape(seen.shape)[channel, sample] * samples.scale
    return (
        f"The sample {sample + samples.offset}{f' of channel {channel}' * (samples.channels > 1)}, "
        f"which is {value:.6g}, stands far from its neighbours and sways the fit"
        f"{f', as do {others} more' * bool(others)}. If it is a fault, or a code for a missing "
        "value, replace it with NaN."
    )


def _code(sizes: np.ndarray, seen: np.ndarray) -> tuple[int, int, int] | None:
    """The same for one value that recurs, however often, and dwarfs many different ones."""
    coded = sizes == sizes.max()
    rest = sizes[seen & ~coded]
    if coded.sum() < 3 or len(np.unique(rest[:1000])) < 12 or 30 * rest.max() > sizes.max():
        return None
    channel, sample = map(int, np.argwhere(coded)[0])
    return channel, sample, int(coded.sum()) - 1


def _spike(sizes: np.ndarray, seen: np.ndarray, ratio: float) -> tuple[int, int, int] | None:
    """The first of the largest entries, if a few dominate, and how many more there are."""
    channel, sample = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
    peak, own = sizes[channel, sample], sizes[channel, seen[channel]]
    large = own > peak / ratio
    if len(own) < 12 or not 0 < large.sum() <= max(len(own) / 5, 1):
        return None
    place, wild = np.count_nonzero(seen[channel, :sample]), own > 0.8 * peak
    middle = int(np.searchsorted(others := np.flatnonzero(~wild), place))
    around = own[others[max(middle - 5, 0) : middle + 5]]
    # A transient, or noise that is large in places, falls away by degrees. A fault ends abruptly.
    usual = max(np.sort(around)[-2] / 2, np.median(own))
    if peak > 3 * ratio * usual and (own[large] ** 2).sum() > 0.25 * (own @ own):
        return channel, int(np.argmax(sizes[channel] > 0.8 * peak)), int(large.sum()) - 1
    return None


def polynomial(fit: Fit) -> str | None:
    """Whether a trend would do the work of the slow terms."""
    model = fit.model
    slow = abs(model.free) * model.length < 2
    most = int(slow[model.owners[model.moving]].sum()) + model.trend_size
    for size in range(max(model.trend_size, 2), most + 1) if slow.any() else ():
        simpler = replace(model, free=model.free[~slow], trend_size=size)
        if (
            evidence(fit, refine(project(fit.samples, simpler), 5, 0.1, silent)[0].squares)
            < 4 + most
        ):
            return (
                "Slow terms imitate a polynomial, and may cancel each other, so their own values "
                f"mean nothing. Pass trend={size - 1} to fit one, with a rank of {simpler.rank}."
            )
    return None


def cancellation(fit: Fit) -> str | None:
    model, count = fit.model, len(fit.model.owners)
    norms = np.linalg.norm(fit.triangle[:, :, :count], axis=1)[:, None]
    # A slow sine is a small column, but its poles' amplitudes are those of a whole wave.
    sizes = fit.coefficients[..., :count] * np.maximum(norms, norms[..., model.owners])
    whole = np.linalg.norm(fit.samples.weighted(fit.samples.data))
    excess = np.linalg.norm(sizes, axis=(0, 1)) / (whole or 1)
    if (excess > 100).any():
        return (
            f"Terms {excess.max():.0e} times the size of the signal cancel each other, so their "
            "own values mean nothing. The signal may have a repeated pole. Lower the rank, or "
            "pass trend= if it drifts."
        )
    return None


def _is_nearly_exact(fit: Fit) -> bool:
    """Terms that merge into a repeated pole leave a smooth residual, of the root of rounding."""
    return bool(abs(fit.residual).max() < 1e-7)


def coloured_residual(fit: Fit, noise: Noise) -> str | None:
    """For a fit whose rank was chosen from the data."""
    if noise.predictable < 0.1 or _is_nearly_exact(fit):
        return None
    return (
        f"The residual is not white noise: earlier samples foretell {noise.predictable:.0%} of it. "
        "The standard errors allow for that, but the data may not be a sum of exponentials, and "
        "then these terms only describe this record. Pass a rank, or use ssa."
    )


def weak_in_loud_noise(fit: Fit, noise: Noise) -> str | None:
    """For a fit whose rank was chosen. Terms that absorb a loud stretch hide how loud it was."""
    if noise.profile is None or noise.profile.max() < 2 or not fit.rank:
        return None
    if worths(fit, prices(fit)).min() > 3:
        return None
    return (
        "The noise is much louder in part of the record, and the weakest terms may only follow "
        "it there. Pass weights=, as 1 / variance, or a rank."
    )


def wandering_residual(fit: Fit, noise: Noise) -> str | None:
    """Whether the record is too short to show how far its noise wanders."""
    if noise.span < max(fit.samples.length / 15, 4) or _is_nearly_exact(fit):
        return None
    return (
        "The residual is not white noise: it wanders across the whole record, so the standard "
        "errors of a trend or of slow terms may be far too small. Add terms, or fit differences."
    )


def wild_gap(fit: Fit) -> str | None:
    if fit.samples.count == fit.samples.data.size or (peak := abs(fit.values).max()) < 10:
        return None
    return (
        f"Inside a gap the fit reaches {peak:.1e} times the largest sample, so it may be wrong "
        "there. Check it, or lower the rank."
    )


def drowned_channel(fit: Fit) -> str | None:
    samples = fit.samples
    if samples.channels == 1 or not fit.rank:
        return None
    left, given = (
        np.linalg.norm(x, axis=2).ravel() for x in (fit.residual, samples.weighted(samples.data))
    )
    rms = left / np.sqrt(samples.observed.sum(axis=2).ravel())
    if not (drowned := np.flatnonzero((left > given / 2) & (30 * rms < rms.max()))).size:
        return None
    return (
        f"Channel {drowned[0]} is far smaller than the residual of others, and the fit ignores it. "
        "Divide each channel by its noise level, or pass weights=."
    )
