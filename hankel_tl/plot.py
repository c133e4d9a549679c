"""Pictures of fits and decompositions. This module needs the `plot` extra."""

from __future__ import annotations

from typing import Any

import numpy as np

from hankel_tl.backends.arrays import to_numpy
from hankel_tl.errors import HankelTypeError, HankelValueError, require
from hankel_tl.signal.result import ExponentialFit
from hankel_tl.signal.samples import read_signal

_pyplot = require("matplotlib.pyplot", "plot")

__all__ = ["fit", "poles", "singular_values"]


def fit(result: ExponentialFit, signal: Any, axes: Any = None, *, start: float = 0) -> Any:
    """Draw the signal with its fit, and below it the residual. Complex values show their real part.

    `axes` is a pair of Matplotlib axes, which is made if not given, and returned. `start` is the
    time of the first sample.
    """
    data = to_numpy(read_signal(signal))
    model = to_numpy(_field(result, "predict")(np.arange(len(data))))
    if model.shape != data.shape:
        raise HankelValueError(
            f"The signal has shape {data.shape}, but the fit gives {model.shape}."
        )
    if axes is None:
        axes = _pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    if np.shape(axes) != (2,):
        raise HankelValueError("axes must be a pair: one for the data and one for the residual.")
    top, bottom = map(_axes, axes)
    times = start + result.dt * np.arange(len(data))
    data, model = (values.real.reshape(len(times), -1) for values in (data, model))
    dots = top.plot(times, data, ".", markersize=3, color="0.6")
    lines = top.plot(times, model, linewidth=1)
    top.legend([dots[0], lines[0]], ["data", f"fit of rank {result.rank}"])
    top.set_ylabel("signal" if result.real else "real part")
    bottom.axhline(0, color="0.6", linewidth=0.8)
    bottom.plot(times, data - model, linewidth=0.7)
    bottom.set(xlabel="time", ylabel="residual")
    return axes


def poles(result: Any, ax: Any = None) -> Any:
    """Draw the poles of a fit or a decomposition against the unit circle; return the axes."""
    points, ax = to_numpy(_field(result, "poles")), _axes(ax)
    finite, turn = points[np.isfinite(points)], np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(turn), np.sin(turn), color="0.6", linewidth=0.8)
    ax.plot(finite.real, finite.imag, "x")
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.set_title("poles" if len(finite) == len(points) else "poles, and one at infinity")
    return ax


def singular_values(result: ExponentialFit, ax: Any = None) -> Any:
    """Draw the singular values of a fit, those within its rank filled; return the axes."""
    values, ax = to_numpy(_field(result, "singular_values")), _axes(ax)
    numbers, rank = np.arange(1, len(values) + 1), result.rank
    ax.plot(numbers[:rank], values[:rank], "o", label="kept")
    ax.plot(numbers[rank:], values[rank:], "o", color="0.5", fillstyle="none", label="left out")
    ax.set(xlabel="number", title="singular values", yscale="log" if values.any() else "linear")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None and not isinstance(ax, _pyplot.Axes):
        raise HankelTypeError(f"Expected one Matplotlib Axes to draw on, not {type(ax).__name__}.")
    return _pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _field(result: Any, name: str) -> Any:
    if not hasattr(result, name):
        raise HankelTypeError(
            f"A {type(result).__name__} has no {name}. Pass the result of fit_exponentials."
        )
    return getattr(result, name)
