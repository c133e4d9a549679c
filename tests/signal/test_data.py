import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import hankel_tl as htl
from tests.helpers import ROOT, assert_close, dense_of, noise, python, refused

K = np.arange(60)
TONE = np.cos(0.5 * K)
TABLE = np.c_[TONE, np.sin(0.5 * K)]
HOLED = [None if k in (7, 30) else x for k, x in enumerate(TONE.tolist())]
KEPT = ~np.isin(K, (7, 8, 30))
INDEXES = {
    "days": pd.date_range("2020-01-01", periods=65),
    "month starts": pd.date_range("2020-01-01", periods=65, freq="MS"),
    "month ends": pd.date_range("2020-01-31", periods=65, freq="ME"),
    "years": pd.date_range("1950-01-01", periods=65, freq="YS"),
    "business days": pd.date_range("2020-01-01", periods=65, freq="B"),
    "days in a zone": pd.date_range("2020-03-01", periods=65, tz="Europe/Paris"),
    "hours in a zone": pd.date_range("2020-10-24", periods=65, freq="h", tz="Europe/Paris"),
    "periods": pd.period_range("2020Q1", periods=65, freq="Q"),
    "durations": pd.timedelta_range(0, periods=65, freq="20ms"),
    "dates": pd.Index(pd.date_range("2020-01-01", periods=65, freq="W").date),
    "business hours": pd.date_range("2020-01-06 9:00", periods=65, freq="bh"),
    "business months": pd.date_range("1990", periods=65, freq="BME"),
    "half months": pd.date_range("1990", periods=65, freq="SME"),
    "months in a zone": pd.date_range("1990", periods=65, freq="ME", tz="Europe/London"),
    "numbers": pd.Index(0.25 * np.arange(65), name="time"),
}


def test_hankelize(backend):
    picture = noise((9, 8, 3))
    H = htl.hankelize(picture, (3, 2), axis=(0, 1))
    assert_close(H.to_tensor(), dense_of(picture, (3, 7, 2, 7, 3), (0, 0, 1, 1, 2)))
    assert_close(htl.nearest_hankel(H.to_tensor(), H.axes).generator, picture)
    assert htl.hankelize(picture, (2, 3), axis=(1, 0)).shape == H.shape
    assert htl.hankelize(TABLE.T, 10, axis=1, order=3).shape == (2, 10, 26, 26)
    with refused(ValueError, "complete"):
        htl.hankelize(HOLED)
    with refused(ValueError, "distinct axes"):
        htl.hankelize(TABLE, axis=(0, -2))


@pytest.mark.parametrize(
    "data",
    [
        HOLED,
        np.ma.masked_invalid(np.array(HOLED, float)),
        pd.Series(HOLED, dtype="Float64"),
        pd.DataFrame({"a": pd.array(HOLED, dtype="Float64")}),
        pd.DataFrame({"a": [pd.NA if x is None else x for x in HOLED]}),
        pl.Series("a", HOLED),
        pl.DataFrame({"a": HOLED}),
        xr.DataArray(np.array(HOLED, float), dims="t"),
    ],
    ids=lambda data: type(data).__module__,
)
def test_every_kind_of_gap_in_every_function(data):
    for result in (htl.complete(data).values, htl.ssa(data, 2).reconstruct()):
        assert isinstance(result, np.ndarray if isinstance(data, list | np.ndarray) else type(data))
        assert_close(np.ravel(np.asarray(result)), TONE, 1e-7)
    assert_close(htl.denoise(data, 2).ravel(), TONE, 1e-7)
    assert_close(htl.fit_exponentials(data).predict(K).ravel(), TONE)


def test_labels_come_back():
    frame = pd.DataFrame(TABLE, INDEXES["days"][:60], ["north", "south"])
    pd.testing.assert_frame_equal(htl.ssa(frame, 2).reconstruct(), frame)
    coords = {"site": ["a", "b"], "time": frame.index}
    array = xr.DataArray(TABLE.T, coords, name="wind", attrs={"unit": "m/s"})
    xr.testing.assert_identical(htl.complete(array).values, array)
    xr.testing.assert_allclose(htl.ssa(array, 2).reconstruct(), array)
    assert (htl.ssa(array, 2).forecast(5).time == INDEXES["days"][60:]).all()
    assert htl.hankelize(array, 9).shape == (2, 9, 52) and htl.fit_exponentials(array).rank == 2
    table = pl.DataFrame({"x": TONE, "day": frame.index.date.tolist()})
    filled = htl.complete(table.filter(KEPT)).values
    assert filled.columns == ["x", "day"] and filled["day"].equals(table["day"])
    assert_close(filled["x"].to_numpy(), TONE, 1e-7)


@pytest.mark.parametrize("name", INDEXES)
@pytest.mark.parametrize("rows", [K >= 0, KEPT], ids=["whole", "rows missing"])
def test_a_time_index_places_the_rows(name, rows):
    series = pd.Series(TONE, INDEXES[name][:60])[rows]
    assert htl.fit_exponentials(series).frequency[0] == pytest.approx(0.5 / (2 * np.pi))
    filled, future = htl.complete(series).values, htl.ssa(series, 2).forecast(5)
    assert filled.index.equals(INDEXES[name][:60]) and future.index.equals(INDEXES[name][60:])
    assert_close(np.append(filled, future), np.cos(0.5 * np.arange(65)), 1e-6)
    assert_close(htl.denoise(series, 2), TONE[rows], 1e-6)


def test_mauna_loa_with_its_gaps_dropped():
    record = pd.read_csv(ROOT / "examples/data/co2_weekly.csv", index_col=0, parse_dates=True)
    f = htl.fit_exponentials(record.co2_ppm.dropna(), 6, dt=7 / 365.2422)
    assert abs(f.frequency[[2, 4]] - [1, 2]).max() < 0.001


def test_a_time_index_that_cannot_be_used():
    days = INDEXES["days"][:60]
    jittered = days + pd.to_timedelta(np.random.default_rng(0).integers(0, 80_000, 60), "s")
    for index, cause in [
        (days[::-1], "unsorted"),
        (days[K // 2], "repeated"),
        (jittered, "irregular"),
    ]:
        with refused(ValueError, cause):
            htl.ssa(pd.Series(TONE, index), 2)
        with pytest.warns(htl.AccuracyWarning, match=f"{cause}.*as given"):
            assert_close(htl.fit_exponentials(pd.Series(TONE, index)).predict(K), TONE)
    with refused(TypeError, "set_index"):
        htl.ssa(pd.DataFrame({"day": days, "x": TONE}), 2)
    skipping = pd.Series(HOLED).dropna()
    for series in (skipping, skipping[::-1], pd.Series(TONE).sample(frac=1, random_state=0)):
        with pytest.warns(htl.AccuracyWarning, match="uneven steps"):
            htl.ssa(series, 2)
    months = pd.Series(TONE, pd.MultiIndex.from_product([range(5), range(12)]))
    assert htl.fit_exponentials(months.iloc[3:-2]).rank == 2
    with pytest.warns(htl.AccuracyWarning, match="MultiIndex"):
        htl.ssa(months.drop((2, 5)), 2)


def test_an_index_of_strings():
    names, days = [f"row {k}" for k in K], INDEXES["days"][:60].astype(str)
    assert list(htl.complete(pd.Series(HOLED, names)).values.index) == names
    assert htl.complete(pd.Series(TONE, days)[KEPT]).values.index.equals(days)


def test_times_and_results_in_the_wrong_place():
    for times in (INDEXES["days"], INDEXES["periods"], INDEXES["days"][0]):
        with refused(TypeError, "sample numbers, not times"):
            htl.fit_exponentials(TONE).predict(times)
    with refused(TypeError, r"Pass its \.values"):
        htl.hankelize(htl.complete(HOLED))


@pytest.mark.parametrize("dt", [np.timedelta64(7, "ns"), pd.Timedelta("7D"), datetime.timedelta(7)])
def test_a_timedelta_is_never_a_count(dt):
    with refused(TypeError, "timedelta"):
        htl.fit_exponentials(TONE, dt=dt)


def test_reading_imports_no_library_of_tables():
    code = "import sys, hankel_tl; hankel_tl.ssa([1, 2, 4], 1); print(*sys.modules)"
    assert not {"pandas", "polars", "xarray", "torch"} & set(python("-c", code).split())


@pytest.mark.parametrize("rate", [30, 360, 44_100])
def test_stamps_that_are_rounded(rate):
    series = pd.Series(TONE, pd.to_timedelta(K / rate, unit="s"))
    for rows in (series, series[KEPT]):
        assert htl.fit_exponentials(rows).frequency[0] == pytest.approx(0.5 / (2 * np.pi))


def test_times_that_are_not_the_index():
    days = INDEXES["days"][:60]
    for data in (
        xr.DataArray(TONE, dims="row", coords={"time": ("row", days)}),
        pd.Series(TONE, pd.MultiIndex.from_product([["north"], days])),
    ):
        assert_close(np.asarray(htl.ssa(data, 2).forecast(1)), [np.cos(30)], 1e-6)
        with pytest.warns(htl.AccuracyWarning, match="not evenly spaced"):
            htl.ssa(data[KEPT], 2)


def test_kinds_of_time_in_polars():
    days = pl.Series(pd.date_range("2020-03-01", periods=60).to_numpy())
    zoned, clock = days.dt.replace_time_zone("Europe/London"), pl.Series(K * 10**9).cast(pl.Time)
    for times in (pl.Series(K), zoned, clock):
        table = pl.DataFrame({"time": times, "x": TONE})
        assert htl.complete(table.filter(KEPT)).values["time"].equals(table["time"])


def test_layouts_that_the_default_misreads():
    masked = np.ma.masked_equal(np.where(KEPT, TONE, -999), -999)
    assert_close(htl.complete([masked, masked], axis=1).values[1], TONE, 1e-7)
    long = np.cos(0.3 * np.arange(400))
    for call in (
        lambda: htl.ssa(TABLE.T, 1),
        lambda: htl.complete(TABLE.T),
        lambda: htl.denoise(pd.DataFrame(TABLE.T), 1),
        lambda: htl.denoise(np.outer(long, noise(20)) + 10 * np.arange(20), 3),
        lambda: htl.denoise(long[:, None, None] * noise((3, 4)), 2),
    ):
        with pytest.warns(htl.AccuracyWarning, match="pass axis="):
            call()
