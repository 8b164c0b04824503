"""Daylight saving, gaps and resampling, against pandas and against sums done by hand."""

import numpy as np
import pandas as pd
import pytest

from momentddp import DataError, read_series


@pytest.fixture
def saved(tmp_path):
    def save(times, values=None, form="%d.%m.%Y %H:%M"):
        values = np.arange(len(times), dtype=float) if values is None else values
        frame = pd.DataFrame({"time": times.strftime(form), "price": values})
        frame.to_csv(tmp_path / "a.csv", index=False)
        return tmp_path / "a.csv"

    return save


@pytest.mark.filterwarnings("ignore:.*newest first")
@pytest.mark.parametrize("step", ["h", "15min"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Zurich", "2018-03-24"),
        ("Europe/Zurich", "2018-10-27"),
        ("Europe/Lisbon", "2018-10-27"),
        ("America/Chicago", "2018-03-10"),
        ("America/Chicago", "2018-11-03"),
    ],
)
def test_skipped_and_doubled_hours(saved, zone, day, step, order):
    times = pd.date_range(day, periods=48 if step == "h" else 192, freq=step, tz=zone)
    values = np.arange(len(times), dtype=float)
    path = saved(times[::order], values[::order])
    series = read_series(path)
    assert series.tolist() == values.tolist()
    assert list(series.index) == list(times if "Europe" in zone else times.tz_localize(None))
    assert list(read_series(path, timezone=zone).index) == list(times)
    assert read_series(path, step="1h").tolist() == values.reshape(48, -1).mean(axis=1).tolist()


def test_a_blank_row_for_the_skipped_hour_is_no_missing_value(saved):
    times = pd.date_range("2018-03-25", periods=5, freq="h")
    assert read_series(saved(times, [1, 2, np.nan, 3, 4])).tolist() == [1, 2, 3, 4]
    with pytest.raises(DataError, match="row 5: .*missing"):
        read_series(saved(times, [1, 2, 3, np.nan, 4]))
    assert len(read_series(saved(times, [1, *[np.nan] * 3, 4]), missing="keep")) == 5
    with pytest.raises(DataError, match="row 4: .*does not exist"):
        read_series(saved(times), timezone="Europe/Zurich")
    with pytest.raises(DataError, match="row 4: .*missing"):
        read_series(saved(times, [1, 2, np.nan, 3, 4], "%Y-%m-%dT%H:%MZ"))


def test_days_and_months_follow_the_calendar(saved):
    times = pd.date_range("2018-03-01", "2018-05-01", freq="h", tz="CET", inclusive="left")
    truth = pd.Series(np.random.default_rng(0).normal(size=len(times)), times)
    path = saved(times, truth.to_numpy())
    for step, rule, how in [("1D", "D", "sum"), ("month", "MS", "mean"), ("1d", "D", "max")]:
        series, expected = read_series(path, step=step, how=how), truth.resample(rule).agg(how)
        assert list(series.index) == list(expected.index)
        assert series.tolist() == pytest.approx(expected.tolist())


def test_stages_that_cut_rows_weigh_them_by_time(saved):
    path = saved(pd.date_range("2018-01-01", periods=3, freq="h"), [3.0, 6, 12])
    assert read_series(path, step="90min").tolist() == pytest.approx([4, 10])
    assert read_series(path, step="90min", how="sum").tolist() == pytest.approx([6, 15])
    assert read_series(path, step="30min").tolist() == [3, 3, 6, 6, 12, 12]


def test_a_change_from_hours_to_quarters(saved):
    hours = pd.date_range("2025-09-29", periods=48, freq="h")
    path = saved(hours.append(pd.date_range("2025-10-01", periods=96, freq="15min")))
    with pytest.raises(DataError, match="unevenly.*step='1h'"):
        read_series(path)
    assert read_series(path, step="1h").tolist() == [*range(48), *np.arange(49.5, 144, 4)]


def test_a_missing_month(saved):
    months = pd.date_range("2018-01-01", periods=12, freq="MS")
    series = read_series(saved(months.delete(2), form="%Y-%m"), missing="keep")
    assert list(series.index) == list(months)
    assert np.flatnonzero(series.isna()).tolist() == [2]


def test_only_the_window_must_be_complete(saved):
    path = saved(pd.date_range("2018-01-01", periods=6, freq="h"), [np.nan, 1, 2, 3, np.nan, 5])
    assert read_series(path, start=1, stages=3).tolist() == [1, 2, 3]
    assert read_series(path, start="2018-01-01T01:00", step="3h", stages=1).tolist() == [2]
    with pytest.raises(DataError, match="row 6"):
        read_series(path, start=1, stages=4)
    assert read_series(path, step="2h", missing="drop").tolist() == [1, 2.5, 5]
    assert read_series(path, step="2h", missing=0).tolist() == [0.5, 2.5, 2.5]
    assert read_series(path, step="2h", missing="keep").isna().tolist() == [True, False, True]
