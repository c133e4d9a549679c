"""Convolution in which every entry is accurate, however small it is beside the others.

An entry is accurate when its error is a small multiple of eps times the same entry of
`|a| * |b|`, which is what direct summation gives. An FFT's error is instead relative to
`norm(a) norm(b)`. Cutting both operands into blocks makes that bound local, so this module
tries ever finer blocks, and sums directly the entries that are left when that is cheaper.
Small entries that recur with a short period are instead set apart by their residue.
"""

from __future__ import annotations

import math

import numpy as np

from hankel_tl.backends.arrays import pad, to_double
from hankel_tl.backends.transform import covering
from hankel_tl.errors import warn

ERROR_FACTOR = 4096
"""An entry is accepted when its error bound is at most this many roundings of `|a| * |b|`."""

DIRECT_BUDGET = 1e10
"""The most multiplications that one convolution may spend on direct sums: a few seconds."""

_BLOCK_COUNTS = (1, 16, 128, 1024)
_MAX_PERIOD = 24


def direct_convolve(a: np.ndarray, b: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Entries `start:stop` of `a * b` by direct sums, over broadcast leading axes."""
    return _by_rows(a, b, start, stop, budget=None)


def entrywise_convolve(a: np.ndarray, b: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Convolve to the accuracy of direct sums, by blocked FFTs where those are quicker."""
    return _by_rows(to_double(a), to_double(b), start, stop, DIRECT_BUDGET)


def _by_rows(
    a: np.ndarray, b: np.ndarray, start: int, stop: int, budget: float | None
) -> np.ndarray:
    if a.shape[-1] < b.shape[-1]:
        a, b = b, a
    batch = np.broadcast_shapes(a.shape[:-1], b.shape[:-1])
    with np.errstate(all="ignore"):  # the caller reports overflow
        if b.shape[-1] * (stop - start) <= 2**14:
            taps = b.shape[-1]
            padded = pad(a, taps - 1, taps - 1)[..., start : stop + taps - 1]
            windows = np.lib.stride_tricks.sliding_window_view(padded, taps, axis=-1)
            return np.einsum("...ij,...j->...i", windows, np.ascontiguousarray(b[..., ::-1]))
        result = np.zeros((*batch, stop - start), a.dtype)
        a, b = (np.broadcast_to(x, (*batch, x.shape[-1])) for x in (a, b))
        for row in np.ndindex(batch):
            _convolve_into(result[row], a[row], b[row], start, budget)
    return result


def _convolve_into(
    out: np.ndarray, a: np.ndarray, b: np.ndarray, start: int, budget: float | None
) -> None:
    """Fill `out`, which holds zeros, with the entries of `a * b` from `start` on.

    `budget` bounds the direct sums. Without one, all sums are direct.
    """
    support_a, support_b = np.flatnonzero(a), np.flatnonzero(b)
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        out[:] = np.nan
        return
    if not (support_a.size and support_b.size):
        return
    # Steeply graded data soon underflows, so trimming its zeros leaves little to do.
    a, b = a[support_a[0] : support_a[-1] + 1], b[support_b[0] : support_b[-1] + 1]
    start -= int(support_a[0] + support_b[0])
    out, start = out[max(-start, 0) :], max(start, 0)
    out = out[: max(len(a) + len(b) - 1 - start, 0)]
    if len(a) < len(b):
        a, b = b, a
    pending = np.ones(len(out), bool)
    if budget is not None:
        sparse = support_a.size + support_b.size < len(a) + len(b)
        if period := _settle_by_blocks(out, pending, a, b, start, sparse, budget):
            _by_residues(out, a, b, start, period, budget)
            return
        if _direct_cost(pending, a, b, start) > budget:
            warn(
                f"{pending.sum()} entries of a convolution are too small beside their neighbours "
                "for an FFT and too many to sum directly, so the result may be inaccurate. "
                'Pass method="direct" to pay for the direct sums, or rescale the data.'
            )
            return
    for first, last in _runs(pending):
        out[first:last] = _direct_window(a, b, start + first, start + last)


def _settle_by_blocks(
    out: np.ndarray,
    pending: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    start: int,
    sparse: bool,
    budget: float,
) -> int | None:
    """Write blocked FFT values into `out`, and clear `pending` where they are accurate.

    If what is left is periodic, no finer blocks can help, and the period is returned.
    """
    window = (start, start + len(out))
    for count in _BLOCK_COUNTS:
        size = -(-len(a) // count)
        # In units of one multiplication of a direct sum.
        cost = 1e6 + 600 * (len(a) + len(b)) + 40 * len(out) * math.ceil(len(b) / size)
        if _direct_cost(pending, a, b, start) <= min(cost, budget):
            break
        if count > 1 and (period := _period(pending)):
            return period
        if sparse and count == 1:
            terms, _ = _blocked((a != 0) * 1.0, (b != 0) * 1.0, *window, size)
            pending &= terms > 0.5
        values, bound = _blocked(a, b, *window, size)
        magnitude, _ = _blocked(np.abs(a), np.abs(b), *window, size)
        out[pending] = values[pending]
        accurate = bound / ERROR_FACTOR <= magnitude + np.finfo(float).tiny
        pending &= ~(accurate & np.isfinite(values) & np.isfinite(magnitude))
    return None


def _period(mask: np.ndarray) -> int | None:
    """The short period, if there is one, with which most of the mask's many runs recur."""
    edges = np.count_nonzero(mask[1:] != mask[:-1])
    for period in range(2, _MAX_PERIOD + 1) if edges > 500 else ():
        if np.count_nonzero(mask[period:] != mask[:-period]) < edges / 4:
            return period
    return None


def _by_residues(
    out: np.ndarray, a: np.ndarray, b: np.ndarray, start: int, period: int, budget: float
) -> None:
    """Add up the convolutions of every `period`-th entry of `a` with those of `b`."""
    out[:] = 0
    for i, j in np.ndindex(period, period):
        first = max(-((i + j - start) // period), 0)
        target = out[first * period + i + j - start :: period]
        part = np.zeros_like(target)
        _convolve_into(part, a[i::period], b[j::period], first, budget / period**2)
        target += part


def _blocked(
    a: np.ndarray, b: np.ndarray, start: int, stop: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Entries `start:stop` of `a * b` from FFTs of blocks, and error bounds in units of eps."""
    blocks_a, blocks_b = (pad(x, 0, -len(x) % size).reshape(-1, size) for x in (a, b))
    transform = covering(2 * size, a)
    spectra_a, spectra_b = transform.forward(blocks_a), transform.forward(blocks_b)
    first = max(start // size - 1, 0)
    last = min((stop - 1) // size + 1, len(blocks_a) + len(blocks_b) - 1)
    sums = np.zeros((last - first, spectra_a.shape[1]), spectra_a.dtype)
    for shift, spectrum in enumerate(spectra_b):
        low, high = max(first, shift), min(last, shift + len(blocks_a))
        if low < high:
            sums[low - first : high - first] += spectra_a[low - shift : high - shift] * spectrum
    pieces = transform.inverse(sums, 0, 2 * size)
    values = np.zeros((len(pieces) + 1, size), a.dtype)
    values[:-1] = pieces[:, :size]
    values[1:] += pieces[:, size : 2 * size]
    bounds = np.convolve(_row_norms(blocks_a), _row_norms(blocks_b))[first:last]
    bounds = np.repeat(np.convolve(bounds, [1, 1]), size)  # each piece covers two blocks
    window = slice(start - first * size, stop - first * size)
    return values.ravel()[window], bounds[window]


def _row_norms(blocks: np.ndarray) -> np.ndarray:
    sizes = np.abs(blocks)
    largest = sizes.max(axis=1)
    return largest * np.linalg.norm(sizes / np.where(largest > 0, largest, 1)[:, None], axis=1)


def _runs(mask: np.ndarray) -> np.ndarray:
    """The start and stop of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _direct_cost(pending: np.ndarray, a: np.ndarray, b: np.ndarray, start: int) -> float:
    first, last = (_runs(pending) + start).T
    taps = np.minimum(last, len(b)) - np.maximum(first - len(a) + 1, 0)
    return float(np.sum((last - first) * taps + 5e4))


def _direct_window(a: np.ndarray, b: np.ndarray, start: int, stop: int) -> np.ndarray:
    low, high = max(start - len(a) + 1, 0), min(stop, len(b))
    first, last = start - high + 1, stop - low
    segment = pad(a[max(first, 0) : last], max(-first, 0), max(last - len(a), 0))
    return np.convolve(segment, b[low:high], "valid")
