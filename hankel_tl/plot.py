"""Pictures of fits and decompositions. This module needs the `plot` extra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hankel_tl.backends.arrays import to_numpy
from hankel_tl.errors import HankelTypeError, HankelValueError, as_integer, as_selection, require
from hankel_tl.hints import DataLike, Selection
from hankel_tl.signal.fit.result import ExponentialFit
from hankel_tl.signal.forecasting import Forecast
from hankel_tl.signal.records.record import Frame, read
from hankel_tl.signal.records.stamps import clocks_of
from hankel_tl.signal.ssa import SingularSpectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_pyplot = require("matplotlib.pyplot", "plot")

__all__ = ["components", "fit", "forecast", "poles", "singular_values", "w_correlation"]


def fit(
    result: ExponentialFit,
    signal: DataLike,
    axes: Sequence[Axes] | None = None,
    *,
    start: float = 0,
    ahead: int = 0,
) -> Any:
    """Draw the signal with its fit, and below it the residual. Complex values show their real part.

    The band is two standard errors of the fit either way.

    Parameters
    ----------
    result : ExponentialFit
    signal : the data that were fitted
    axes : pair of Matplotlib axes, optional
    start : float
        The time of the first sample.
    ahead : int
        How many samples to predict past the end.

    Returns
    -------
    The pair of axes.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> y = np.cos(0.3 * np.arange(50))
    >>> top, bottom = htl.plot.fit(htl.fit_exponentials(y), y, ahead=20)
    """
    predict = _field(result, "predict")
    if not isinstance(result, ExponentialFit):
        raise HankelTypeError(
            f"plot.fit draws one fit along one axis, not a {type(result).__name__}. Of independent "
            "fits, pass fits[i] with that channel's data."
        )
    span = result._span
    record = read(signal, span.axis if span and span.axis else None, lenient=True)
    data = record.samples("plot.fit").T.reshape(-1, *record.frame.channels)
    k = np.arange(len(data) + as_integer(ahead, "ahead", 0))
    curve = to_numpy(predict(k))
    model = curve[: len(data)]
    if model.shape != data.shape:
        raise HankelValueError(
            f"The signal has shape {data.shape}, but the fit gives {model.shape}."
        )
    if axes is None:
        axes = _pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    if np.asarray(axes).shape != (2,):
        raise HankelValueError("axes must be a pair: one for the data and one for the residual.")
    top, bottom = map(_axes, axes)
    times = start + result.dt * k
    data, model, curve = (values.real.reshape(len(values), -1) for values in (data, model, curve))
    dots = top.plot(times[: len(data)], data, ".", markersize=3, color="0.6")
    lines = top.plot(times, curve, linewidth=1)
    errors = to_numpy(result.prediction_error(k)).reshape(curve.shape) if span else curve[:, :0]
    for line, centre, error in zip(lines, curve.T, errors.T):
        band = centre - 2 * error, centre + 2 * error
        top.fill_between(times, *band, color=line.get_color(), alpha=0.25, linewidth=0)
    top.legend([dots[0], lines[0]], ["data", f"fit of rank {result.rank}"])
    top.set_ylabel("signal" if result.real else "real part")
    bottom.axhline(0, color="0.6", linewidth=0.8)
    bottom.plot(times[: len(data)], data - model, linewidth=0.7)
    bottom.set(xlabel="time", ylabel="residual")
    return axes


def forecast(
    result: Forecast, data: DataLike | None = None, ax: Axes | None = None, *, level: float = 0.95
) -> Any:
    """Draw a forecast with its interval, after the data. Complex values show their real part.

    Parameters
    ----------
    result : Forecast
    data : the record that was forecast, optional
    ax : Matplotlib axes, optional
    level : float
        The interval's probability.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> y = np.cos(0.3 * np.arange(100))
    >>> ax = htl.plot.forecast(htl.forecast(y, 20), y)
    """
    bounds, frame, ax = _field(result, "interval", "forecast")(level), result._frame, _axes(ax)
    (times, values), (_, lower), (_, upper) = (
        _series(part, frame, frame.lengths[0]) for part in (result.values, *bounds)
    )
    lines = ax.plot(times, values.T, linewidth=1.5)
    for line, low, high in zip(lines, lower, upper):
        ax.fill_between(times, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if data is not None:
        times, past = _series(data, frame, 0)
        if len(past) != len(lines):
            raise HankelValueError(f"The data have {len(past)} channels, not {len(lines)}.")
        for line, row in zip(lines, past):
            ax.plot(times, row, color=line.get_color(), linewidth=0.7)
    ax.set_title(f"forecast, with its {level:.0%} interval", loc="left", fontsize="medium")
    return ax


def _series(data: Any, like: Frame, first: int) -> tuple[Any, np.ndarray]:
    """Times that Matplotlib can draw, or else sample numbers from `first`, and a row a channel."""
    record = read(data, like.axes)
    values, time = record.samples("plot.forecast").real, record.frame.times.get(like.axes[0])
    places = np.arange(values.shape[1])
    if time is None or not like.times:
        return first + places, values
    index = time.at(range(len(places)))
    return clocks_of(index.to_timestamp() if hasattr(index, "to_timestamp") else index)[-1], values


def poles(result: Any, ax: Axes | None = None) -> Any:
    """Draw poles against the unit circle.

    Parameters
    ----------
    result : a fit, or a Vandermonde decomposition
    ax : Matplotlib axes, optional

    Returns
    -------
    The axes.

    Examples
    --------
    >>> import hankel_tl as htl
    >>> ax = htl.plot.poles(htl.fit_exponentials([1, 2, 4, 8]))
    """
    points, ax = to_numpy(_field(result, "poles")), _axes(ax)
    finite, turn = points[np.isfinite(points)], np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(turn), np.sin(turn), color="0.6", linewidth=0.8)
    ax.plot(finite.real, finite.imag, "x")
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.set_title("poles" if len(finite) == len(points) else "poles, and one at infinity")
    return ax


def singular_values(result: ExponentialFit | SingularSpectrum, ax: Axes | None = None) -> Any:
    """Draw singular values on a logarithmic scale, with those within the rank filled.

    Parameters
    ----------
    result : ExponentialFit or SingularSpectrum
    ax : Matplotlib axes, optional

    Returns
    -------
    The axes.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> ax = htl.plot.singular_values(htl.ssa(np.arange(20) % 3, 3))
    """
    values, ax = to_numpy(_field(result, "singular_values")), _axes(ax)
    numbers, rank = np.arange(1, len(values) + 1), result.rank
    ax.plot(numbers[:rank], values[:rank], "o", label="kept")
    ax.plot(numbers[rank:], values[rank:], "o", color="0.5", fillstyle="none", label="left out")
    ax.set(xlabel="number", title="singular values", yscale="log" if values.any() else "linear")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()
    return ax


def components(
    result: SingularSpectrum,
    groups: Sequence[Selection] | None = None,
    axes: Sequence[Axes] | None = None,
) -> Any:
    """Draw each group of components in a panel: a curve for each channel, or a picture.

    Parameters
    ----------
    result : SingularSpectrum
    groups : list, optional
        Each entry is a component's number, or several. By default `result.groups()`.
    axes : one Matplotlib axes for each group, optional

    Returns
    -------
    The axes.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> trend, season = htl.plot.components(htl.ssa(np.arange(60) % 3, 3))
    """
    automatic, frame = _field(result, "groups", "ssa"), result._frame
    groups = automatic() if groups is None else groups
    groups = [as_selection(members, "groups", result.rank) for members in groups]
    if len(frame.axes) > 2 or not groups:
        raise HankelValueError("There must be a group to draw, with one embedded axis or two.")
    if axes is None:
        grid = (len(groups), 1) if len(frame.axes) == 1 else (1, len(groups))
        size = (7, 0.6 + 1.3 * len(groups)) if len(frame.axes) == 1 else (2.6 * len(groups), 2.8)
        made = _pyplot.subplots(*grid, sharex=True, figsize=size, layout="constrained")[1]
        axes = list(np.ravel(made))
    if np.asarray(axes).shape != (len(groups),):
        raise HankelValueError(f"axes must hold one for each of the {len(groups)} groups.")
    for ax, members in zip(map(_axes, axes), groups):
        part = read(result.reconstruct(members), frame.axes)
        values, index = part.samples("components").real, part.frame.labels.index(frame.axes[0])
        if len(frame.axes) == 2:
            ax.imshow(values.mean(axis=0), cmap="gray")
        else:
            times = index.to_timestamp() if hasattr(index, "to_timestamp") else index
            ax.plot(range(values.shape[1]) if times is None else times, values.T, linewidth=0.8)
        name = ", ".join(map(str, members))
        ax.set_title(
            f"trend: {name}" if members == result.trend else name, loc="left", fontsize="medium"
        )
    return axes


def w_correlation(result: SingularSpectrum, ax: Axes | None = None) -> Any:
    """Draw the sizes of the w-correlations. A dark block marks components that belong together.

    Parameters
    ----------
    result : SingularSpectrum
    ax : Matplotlib axes, optional

    Returns
    -------
    The axes.

    Examples
    --------
    >>> import numpy as np, hankel_tl as htl
    >>> ax = htl.plot.w_correlation(htl.ssa(np.arange(60) % 3, 3))
    """
    values, ax = abs(to_numpy(_field(result, "w_correlation", "ssa"))), _axes(ax)
    ax.figure.colorbar(ax.imshow(values, cmap="gray_r", vmin=0, vmax=1), ax=ax)
    ax.set(xlabel="component", ylabel="component", title="w-correlation")
    ax.locator_params(integer=True)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None and not isinstance(ax, _pyplot.Axes):
        raise HankelTypeError(f"Expected one Matplotlib Axes to draw on, not {type(ax).__name__}.")
    return _pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _field(result: Any, name: str, source: str = "fit_exponentials") -> Any:
    if not hasattr(result, name):
        raise HankelTypeError(
            f"A {type(result).__name__} has no {name}. Pass the result of {source}."
        )
    return getattr(result, name)
