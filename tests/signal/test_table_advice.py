"""Advice about a table must blame the right cell, and work when followed."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hankel_tl as htl
from tests.helpers import noise, refused

MONTHS = pd.date_range("2015-01-01", periods=72, freq="MS")
VALUES = np.cos(np.arange(72) / 2) + 0.01 * noise(72)
FILE = "date,v\n" + "".join(f"{day:%Y-%m-%d},{v:.3f}\n" for day, v in zip(MONTHS, VALUES))


@pytest.mark.filterwarnings("ignore::hankel_tl.AccuracyWarning")
@pytest.mark.parametrize(
    "job",
    [htl.complete, htl.fit_exponentials, lambda x: htl.ssa(x, 2, 24), lambda x: htl.forecast(x, 3)],
)
def test_days_read_as_months(job):
    stamps = pd.to_datetime(MONTHS[:36].strftime("%d/%m/%Y"), format="%m/%d/%Y")
    with pytest.warns(htl.AccuracyWarning, match="days and months look swapped"):
        job(pd.Series(VALUES[:36], stamps))


@pytest.mark.filterwarnings("ignore:The data cannot determine")
def test_any_index_that_is_mostly_gaps():
    stamps = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.r_[:36, 150:186], "D")
    with pytest.warns(htl.AccuracyWarning, match="186 rows out of 72.*Check the stamps"):
        htl.complete(pd.Series(VALUES, stamps))


def test_a_total_is_blamed():
    text = FILE + "Total,3\n"
    with refused(TypeError, "row 72 .* 'Total'. Drop a row"):
        htl.complete(pl.read_csv(io.StringIO(text), try_parse_dates=True))
    with pytest.warns(htl.AccuracyWarning, match="see 'Total'"):
        htl.complete(pd.read_csv(io.StringIO(text), index_col=0))


@pytest.mark.parametrize("first", [f"{VALUES[0]:.3f}", "NA"])
def test_a_space_after_each_comma(first):
    text = FILE.replace(f"{VALUES[0]:.3f}", first, 1).replace(",", ", ")
    table = pl.read_csv(io.StringIO(text), try_parse_dates=True)
    with refused(TypeError, "strip_chars"):
        htl.complete(table)
    mended = table.with_columns(pl.col(" v").str.strip_chars().cast(pl.Float64, strict=False))
    assert htl.complete(mended).n_filled == (first == "NA")


def test_polars_is_not_told_of_an_index():
    with pytest.warns(htl.AccuracyWarning, match='cast it to a date, or name it "time"'):
        htl.complete(pl.DataFrame({"timestamp": np.arange(72), "v": VALUES}))
