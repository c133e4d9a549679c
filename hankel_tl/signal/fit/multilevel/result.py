"""A fitted sum of terms with a pole for each of several axes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tensorly.cp_tensor import CPTensor

from hankel_tl.backends import arrays
from hankel_tl.backends.arrays import Array
from hankel_tl.core.layout import Layout
from hankel_tl.errors import HankelValueError
from hankel_tl.hints import ArrayLike
from hankel_tl.limits import check_size
from hankel_tl.printing import table
from hankel_tl.signal.fit.exponentials import (
    Exponentials,
    as_cp,
    as_prediction,
    sample_numbers,
    shown,
)
from hankel_tl.signal.records.record import Frame

_REAL = 1e-7
"""In real data, a term that turns by less than this in a step is a real one."""


@dataclass(frozen=True, eq=False)
class MultilevelFit:
    """The model `signal[i, j] = sum(coefficients * poles[:, 0]**i * poles[:, 1]**j)`.

    The fields are those of `ExponentialFit`, and there may be more than two axes. In a real signal,
    terms come in conjugate pairs. The standard errors are those of white noise.
    """

    poles: Array
    """This and the next four have shape (rank, axes), by ascending frequency on the first axis."""
    frequency: Array
    damping: Array
    frequency_error: Array
    damping_error: Array
    coefficients: Array
    """This and the next four have shape (rank, *channels)."""
    amplitude: Array
    phase: Array
    amplitude_error: Array
    phase_error: Array
    dt: tuple[float, ...]
    _rates: np.ndarray
    _anchored: np.ndarray
    """The coefficients of terms with a peak of 1 in the data, of shape (rank, channels)."""
    _lengths: tuple[int, ...]
    residual: float
    rms: float
    converged: bool
    real: bool

    @classmethod
    def of(
        cls,
        rates: np.ndarray,
        anchored: np.ndarray,
        errors: tuple[np.ndarray, np.ndarray],
        frame: Frame,
        dt: np.ndarray,
        **quality: Any,
    ) -> MultilevelFit:
        """Build the result from the solver's terms, and errors of rates and log coefficients."""
        angles = np.angle(np.exp(1j * rates.imag))
        order = np.lexsort(angles.T[::-1])
        rates, anchored = (rates.real + 1j * angles)[order], anchored[order]
        is_real = (abs(np.sin(rates.imag)) < _REAL).all(axis=1, keepdims=True) & quality["real"]
        along, across = (
            [np.where(is_real, factor, 1) * x[order] for x in errors] for factor in (2**0.5, 0)
        )
        with np.errstate(all="ignore"):
            shifts = (Exponentials.within(frame.lengths, rates).anchors * rates).sum(
                axis=1, keepdims=True
            )
            coefficients = anchored * np.exp(-shifts)
            by_channel = {
                "coefficients": coefficients,
                "amplitude": abs(coefficients),
                "phase": np.angle(anchored * np.exp(-1j * shifts.imag)),
                "amplitude_error": np.where(
                    np.isinf(along[1]), np.inf, along[1] * abs(coefficients)
                ),
                "phase_error": across[1],
            }
        fields = {name: x.reshape(len(x), *frame.channels) for name, x in by_channel.items()} | {
            "poles": np.exp(rates),
            "frequency": rates.imag / (2 * math.pi * dt),
            "damping": -rates.real / dt,
            "frequency_error": across[0] / (2 * math.pi * dt),
            "damping_error": along[0] / dt,
        }
        return cls(
            **{name: arrays.like(x, frame.template) for name, x in fields.items()},
            dt=tuple(dt.tolist()),
            _rates=rates,
            _anchored=anchored,
            _lengths=frame.lengths,
            **quality,
        )

    @property
    def rank(self) -> int:
        """The number of terms."""
        return len(self._rates)

    def predict(self, *indices: ArrayLike) -> Array:
        """The model on a grid of sample numbers, beyond the ends too.

        Parameters
        ----------
        *indices : one vector of sample numbers for each axis
            By default those of the data.

        Returns
        -------
        array of shape (*lengths of the vectors, *channels)

        Examples
        --------
        >>> import numpy as np, hankel_tl as htl
        >>> fit = htl.fit_exponentials(np.outer([1, 2, 4, 8], [1, 3, 9, 27]), 1, axis=(0, 1))
        >>> fit.predict([4], [0, 1]).round(6)
        array([[16., 48.]])
        """
        grid = list(map(sample_numbers, indices)) or [np.arange(n) for n in self._lengths]
        if len(grid) != len(self._lengths) or any(k.ndim > 1 for k in grid):
            raise HankelValueError(
                f"predict takes {len(self._lengths)} vectors of sample numbers, one for each axis, "
                "as in fit.predict(range(10), range(20))."
            )
        shape = (*(n for k in grid for n in k.shape), *self.amplitude.shape[1:])
        if math.prod(k.size for k in grid) > math.prod(self._lengths):
            check_size(16 * math.prod(shape), "This prediction", "Ask for fewer samples")
        values = np.moveaxis(self._exponentials.on_grid(grid), 0, -1).reshape(shape)
        return as_prediction(values, self.real, self.poles)

    @property
    def _exponentials(self) -> Exponentials:
        return Exponentials.within(self._lengths, self._rates, self._anchored)

    def to_cp(self, shape: Sequence[int], axes: Sequence[int] | None = None) -> CPTensor:
        """The model's multi-level Hankel tensor, as a TensorLy CP tensor with complex factors.

        Parameters
        ----------
        shape : sequence of int
            If the signal has channels, the last mode runs over them and its size is their number.
        axes : sequence of int, optional
            For each mode, the fitted axis that it indexes, as for `HankelTensor`. By default each
            axis has equally many adjacent modes, as in `hankelize`.

        Returns
        -------
        CPTensor

        Examples
        --------
        >>> import numpy as np, hankel_tl as htl
        >>> fit = htl.fit_exponentials(np.outer([1, 2, 4, 8], [1, 3, 9, 27]), 1, axis=(0, 1))
        >>> fit.to_cp((2, 3, 2, 3)).shape
        (2, 3, 2, 3)
        """
        levels, has_channels = len(self._lengths), self.amplitude.ndim > 1
        if axes is None:
            modes = len(Layout.parse(shape).shape) - has_channels
            axes = np.repeat(range(levels), modes // levels).tolist()
        return as_cp(*self._exponentials.cp_factors(shape, axes, has_channels), self.poles)

    def __repr__(self) -> str:
        columns = {
            f"{name} {axis}": shown(self, name, axis)
            for name in ("frequency", "damping")
            for axis in range(len(self.dt))
        }
        title = f"MultilevelFit(rank={self.rank}, dt={self.dt}, rms={self.rms:.4g})"
        return table(title, columns | {"amplitude": shown(self, "amplitude")})
