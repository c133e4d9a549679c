"""The fits of many separate channels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.errors import HankelIndexError, as_integer
from hankel_tl.hints import ArrayLike, Selection
from hankel_tl.limits import check_size
from hankel_tl.matrix.stack import in_blocks
from hankel_tl.signal.fit.exponentials import (
    as_prediction,
    chosen_terms,
    sample_numbers,
)
from hankel_tl.signal.fit.model import ExponentialModel
from hankel_tl.signal.fit.report import Estimate, pole_order, result_fields, single_result
from hankel_tl.signal.fit.result import ExponentialFit
from hankel_tl.signal.records.labels import Labels
from hankel_tl.signal.records.record import Frame

_OF_EACH_POLE = ("poles", "coefficients", "frequency", "damping", "amplitude", "phase")


class FittedChannels(NamedTuple):
    """Channels that were fitted as one batch."""

    channels: np.ndarray
    estimate: Estimate
    residual: np.ndarray
    rms: np.ndarray


@dataclass(frozen=True, eq=False)
class ExponentialFits:
    """A separate fit for each channel. `fits[i]` is one channel's `ExponentialFit`.

    The fields are those of `ExponentialFit`, with the shape (poles, *channels). They are NaN in a
    channel that has not converged.
    """

    poles: Array
    coefficients: Array
    frequency: Array
    damping: Array
    amplitude: Array
    phase: Array
    frequency_error: Array
    damping_error: Array
    amplitude_error: Array
    phase_error: Array
    trend: Array
    """Of shape (degree + 1, *channels)."""
    trend_error: Array
    residual: Array
    """This and the next two have the shape of the channels."""
    rms: Array
    converged: Array
    rank: int
    dt: float
    real: bool
    _groups: tuple[FittedChannels, ...]
    _frame: Frame

    def predict(
        self, indices: ArrayLike, terms: Selection | str | Sequence[Selection | str] | None = None
    ) -> Array:
        """Every channel's model at these sample numbers, in gaps or beyond the ends too.

        Parameters
        ----------
        indices : array of sample numbers
            They count from the first sample, and need not be whole.
        terms : optional
            Keep only some, as for a single fit. A mask of the shape of `poles`, such as
            `abs(fits.frequency) < 0.01`, chooses for each channel by itself.

        Returns
        -------
        array of shape (*indices.shape, *channels)
            With NaN for a channel that has not converged.

        Examples
        --------
        >>> import numpy as np, hankel_tl as htl
        >>> fits = htl.fit_exponentials([2.0, 3.0] ** np.arange(8)[:, None], 1, independent=True)
        >>> fits.predict(8).round(6)
        array([ 256., 6561.])
        """
        given, channels = sample_numbers(indices), self._frame.channels
        chosen, with_trend = chosen_terms(terms, tuple(self.poles.shape))
        chosen = chosen.reshape(len(chosen), len(self))
        k, dtype = given.ravel(), np.dtype(float if self.real else complex)
        shape = len(k), math.prod(channels)
        if len(k) > 2 * self._frame.lengths[0]:  # or it is no larger than the data were
            check_size(
                math.prod(shape) * dtype.itemsize, "This prediction", "Ask for fewer samples"
            )
        values = np.full(shape, np.nan, dtype)
        for group in self._groups:
            model, coefficients = group.estimate.uncertainty.model, group.estimate.coefficients
            kept = _kept_columns(model, chosen[:, group.channels], with_trend)
            for rows in in_blocks(len(group.channels), len(k)):
                with np.errstate(all="ignore"):
                    table = model.with_rates(model.free[rows]).table_at(k, derivatives=False)
                    table = np.where(kept[rows, :, None], table, 0)  # another term may overflow
                    found = (coefficients[rows] @ table)[:, 0]
                found = as_prediction(found, self.real, self._frame.template)
                values[:, group.channels[rows]] = arrays.to_numpy(found).T
        return arrays.like(values.reshape(given.shape + channels), self._frame.template)

    def __len__(self) -> int:
        """The number of channels."""
        return math.prod(self._frame.channels)

    def __iter__(self) -> Iterator[ExponentialFit]:
        return (self[place] for place in np.ndindex(self._frame.channels))

    def __getitem__(self, key: Any) -> ExponentialFit:
        channels = self._frame.channels
        place = [
            as_integer(i, "An index", None) for i in (key if isinstance(key, tuple) else [key])
        ]
        if len(place) != len(channels) or not all(-n <= i < n for i, n in zip(place, channels)):
            raise HankelIndexError(f"The index {key} names no channel of the shape {channels}.")
        number = np.ravel_multi_index(tuple(place), channels, mode="wrap") if place else 0
        for group in self._groups:
            if (rows := np.flatnonzero(group.channels == number)).size:
                return self._one(group, int(rows[0]))
        return self._failed(tuple(place))

    def _one(self, group: FittedChannels, row: int) -> ExponentialFit:
        estimate = group.estimate
        return single_result(
            Estimate(estimate.coefficients[[row]], estimate.uncertainty.of_one(row), 0),
            self._frame,
            (),
            self.dt,
            singular_values=self._frame.template.real,
            residual=float(group.residual[row]),
            rms=float(group.rms[row]),
            converged=True,
        )

    def _failed(self, place: tuple[int, ...]) -> ExponentialFit:
        names = (*_OF_EACH_POLE, *(f"{name}_error" for name in _OF_EACH_POLE[2:]))
        fields = {name: getattr(self, name)[(slice(None), *place)] for name in names}
        unknown = np.full(len(self.poles), np.nan + 0j)
        return ExponentialFit(
            **fields,
            trend=self.trend[(slice(None), *place)],
            trend_error=self.trend_error[(slice(None), *place)],
            singular_values=self._frame.template.real,
            residual=math.nan,
            rms=math.nan,
            converged=False,
            dt=self.dt,
            real=self.real,
            _poles=unknown,
            _anchors=unknown.real,
            _anchored=unknown,
            _known=len(unknown) - self.rank,
        )

    def __repr__(self) -> str:
        return (
            f"ExponentialFits(rank={self.rank}, channels={self._frame.channels}, "
            f"dt={self.dt:.6g}, {int(self.converged.sum())} of {len(self)} converged)"
        )


def _kept_columns(model: ExponentialModel, chosen: np.ndarray, with_trend: bool) -> np.ndarray:
    """Turn a mask of poles into one of shape (channels, columns). Pairs stay together."""
    by_column = np.empty_like(chosen)
    np.put_along_axis(by_column, pole_order(model), chosen, axis=0)
    shares_a_term = model.owners[:, None] == model.owners
    trend = np.full((model.trend_size, chosen.shape[1]), with_trend)
    return np.vstack([shares_a_term @ by_column, trend]).T


def collected(
    groups: list[FittedChannels], fixed: ExponentialModel, rank: int, frame: Frame, dt: float
) -> ExponentialFits:
    count, poles = math.prod(frame.channels), rank + len(fixed.owners)
    fields: dict[str, np.ndarray] = {}
    for name in (*_OF_EACH_POLE, "trend"):
        is_complex = name in ("poles", "coefficients") or (name == "trend" and not fixed.real)
        shape = (fixed.trend_size if name == "trend" else poles, count)
        fields[name] = np.full(shape, np.nan, complex if is_complex else float)
        if name not in ("poles", "coefficients"):
            fields[f"{name}_error"] = np.full(shape, np.nan)
    fields |= {"residual": np.full(count, np.nan), "rms": np.full(count, np.nan)}
    for group in groups:
        found = result_fields(group.estimate, dt, frame.template) | group._asdict()
        for name, values in fields.items():
            values[..., group.channels] = found[name]
    shaped = {name: x.reshape((*x.shape[:-1], *frame.channels)) for name, x in fields.items()}
    return ExponentialFits(
        **{name: arrays.like(x, frame.template) for name, x in shaped.items()},
        converged=arrays.in_library_of(np.asarray(~np.isnan(shaped["rms"])), frame.template),
        rank=rank,
        dt=dt,
        real=fixed.real,
        _groups=tuple(groups),
        _frame=replace(frame, given_shape=frame.shape, times={}, labels=Labels()),
    )
