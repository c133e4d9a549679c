import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.signal import lfilter

import hankel_tl as htl
from tests.helpers import assert_close, host, noise, real_and_complex, refused

K = np.arange(252)
SEASONAL = 50 + 0.2 * K + 5 * np.sin(np.pi * K / 6)


@real_and_complex
def test_trend_and_cycle(backend, complex_):
    truth = SEASONAL + (3 * np.exp(0.4j * K) if complex_ else 0)
    f = htl.forecast(truth[:240] + 0.2 * noise(240, complex_), 12)
    lower, upper = map(host, f.interval(0.999))
    assert abs(host(f.values) - truth[240:]).max() < 0.8
    assert ((lower.real < truth[240:].real) & (truth[240:].real < upper.real)).all()


@pytest.mark.parametrize("series", [0 * K, 7 + 0 * K, 3 - 2.0 * K])
def test_exact_records(series):
    f = htl.forecast(series[:240], 12)
    assert_close(f.values, series[240:])
    assert f.error.max() < 1e-9


@pytest.mark.parametrize("pole", [0, 0.8, 1])
def test_intervals_cover(pole):
    series = lfilter([1], [1, -pole], noise((150, 200)), axis=0)
    lower, upper = htl.forecast(series[:138], 12, axis=0).interval()
    assert 0.87 < np.mean((lower < series[138:]) & (series[138:] < upper)) < 0.99


def test_channels_are_separate_whatever_their_scale_and_gaps():
    table = (SEASONAL[:240, None] + 0.2 * noise((240, 4))) * [1, 1e-200, 1e200, 1]
    table[:100, 0] = table[-5:, 1] = table[50:60, 2] = table[3:, 3] = np.nan
    with pytest.warns(htl.AccuracyWarning, match="channel 3"):
        f = pickle.loads(pickle.dumps(htl.forecast(table, 12)))
    assert abs(f.values[:, :3] / [1, 1e-200, 1e200] - SEASONAL[240:, None]).max() < 1.5
    assert_close(f.values[:, 0], htl.forecast(table[100:, 0], 12).values)
    assert_close(f.error[:, 1], htl.forecast(table[:-5, 1], 17).error[5:])
    assert np.isnan(f.values[:, 3]).all() and "12 steps" in repr(f)


def test_labels_go_on_and_are_drawn():
    months = pd.date_range("2000", periods=252, freq="MS", name="time")
    series = pd.Series(SEASONAL + 0.1 * noise(252), months)[:240]
    f = htl.forecast(series.drop(months[30]), 12)
    assert all(part.index.equals(months[240:]) for part in (f.values, f.error, *f.interval()))
    plt.switch_backend("Agg")
    for data in (
        series,
        series.to_period(),
        series.to_numpy(),
        xr.DataArray(series),
        pl.from_pandas(series.rename("x").reset_index()),
    ):
        ahead, past = htl.plot.forecast(htl.forecast(data, 12), data).lines
        assert past.get_xdata()[-1] < ahead.get_xdata()[0]
        assert_close(ahead.get_ydata(), SEASONAL[240:], 0.01)
    plt.close("all")


def test_refusals():
    assert np.isfinite(htl.forecast(noise(12), 30).error).all()
    with refused(ValueError, "too short"):
        htl.forecast(noise(11), 1)
    with refused(ValueError, "between 0 and 1"):
        htl.forecast(noise(20), 1).interval(95)
    with refused(ValueError, "one axis"):
        htl.forecast(noise((20, 20)), 1, axis=(0, 1))


@pytest.mark.parametrize("length", range(70, 77))
def test_no_drift_is_read_from_where_a_cycle_is_cut(length):
    weeks = np.tile([10.0, 10, 10, 10, 10, 2, 2], 15)
    found = htl.forecast(weeks[:length], 28).values
    assert abs(found - weeks[length : length + 28]).max() < 0.1 * np.ptp(weeks)
