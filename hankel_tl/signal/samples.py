"""Reading a user's signal, with its channels and gaps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.decomposition.refine import Fit, Group, Problem
from hankel_tl.errors import HankelTypeError, HankelValueError


def read_signal(signal: Any) -> Array:
    """The signal as an array, with NaN for the missing values of NumPy's and pandas' own types."""
    if isinstance(signal, np.ma.MaskedArray):
        signal = np.where(
            np.ma.getmaskarray(signal), np.nan, arrays.as_array(signal.data, "The signal")
        )
    values = arrays.as_array(signal, "The signal")
    if values.ndim == 0 or 0 in values.shape:
        raise HankelValueError(
            f"The signal has shape {tuple(values.shape)}, but needs an axis of samples."
        )
    return values


def output_template(values: Array) -> Array:
    """An empty array in the library, device and precision that results take."""
    return arrays.to_active_backend(arrays.detach(values).reshape(-1)[:0])


@dataclass(frozen=True)
class Samples:
    data: np.ndarray
    """Of shape (time, channels), in units of `scale`, with zeros in the gaps."""
    observed: np.ndarray
    scale: float

    @classmethod
    def of(cls, values: Array, mask: Any) -> Samples:
        data = arrays.on_host(values)
        observed = ~np.isnan(data)
        if mask is not None:
            observed &= _checked_mask(mask, data.shape)
        data, observed = (x.reshape(len(data), -1) for x in (np.where(observed, data, 0), observed))
        if not np.isfinite(data).all():
            raise HankelValueError(
                "The signal contains infinity. Mark such samples as gaps with NaN."
            )
        if not observed.any(axis=0).all():
            raise HankelValueError(
                "A channel of the signal has no observed sample: all are NaN or masked."
            )
        scale = float(abs(data).max()) or 1.0
        return cls(data / scale, observed, scale)

    @property
    def is_real(self) -> bool:
        return self.data.dtype.kind == "f"

    def problem(self) -> Problem:
        channels: dict[bytes, list[int]] = {}
        for channel, seen in enumerate(self.observed.T):
            channels.setdefault(seen.tobytes(), []).append(channel)
        return Problem(
            self.data,
            [Group(np.array(own), self.observed[:, own[0]] * 1.0) for own in channels.values()],
        )

    def first_fills(self) -> list[np.ndarray]:
        """The data with gaps bridged by lines, which suits slow signals, and by the mean."""
        if self.observed.all():
            return [self.data]
        k = np.arange(len(self.data))
        lines = [
            np.interp(k, k[seen], own[seen]) for own, seen in zip(self.data.T, self.observed.T)
        ]
        return [
            np.column_stack(lines),
            self.filled(self.data.sum(axis=0) / self.observed.sum(axis=0)),
        ]

    def residual(self, fit: Fit) -> np.ndarray:
        """What `fit` leaves of the observed samples, with zeros in the gaps."""
        model = fit.terms.values(fit.coefficients)
        return np.where(self.observed, self.data - (model.real if self.is_real else model), 0)

    def filled(self, model: np.ndarray) -> np.ndarray:
        return np.where(self.observed, self.data, model.real if self.is_real else model)


def _checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    mask = arrays.to_numpy(mask)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        raise HankelTypeError(
            "mask must hold True or 1 for observed samples, and False or 0 for gaps."
        )
    if mask.shape not in (shape, shape[:1]):
        raise HankelValueError(f"mask has shape {mask.shape}, but the signal has shape {shape}.")
    return mask.reshape(mask.shape + (1,) * (len(shape) - mask.ndim)).astype(bool)
