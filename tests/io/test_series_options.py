"""Files named on the command line, whose doubts are put in terms of flags."""

import argparse
import shlex

import numpy as np
import pandas as pd
import pytest

from momentddp import DataError
from momentddp.cli import demand, series_options
from momentddp.studies.boreholes import COOLING, HEATING

FROM_MAY = [5, 6, 7, 8, 9, 10, 11, 12, 1, 2, 3, 4]


def parsed(*words):
    parser = argparse.ArgumentParser()
    series_options.add_arguments(parser, "prices", "prices")
    series_options.add_arguments(parser, "wind", "wind")
    return parser.parse_args(map(str, words))


def loads(*words):
    parser = argparse.ArgumentParser()
    demand.add_arguments(parser)
    return demand.read(parser.parse_args(map(str, words)))


def test_errors_name_flags_that_settle_them(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("day;low;high\n01/02/2024;1.234;1\n02/02/2024;-;2\n03/02/2024;3.234;3\n")
    for name, prefix in (("prices", "--"), ("wind", "--wind-")):
        words = [f"--{name}", path]
        for advice in ("column low", "decimal ,", "date-order dmy", "missing interpolate"):
            with pytest.raises(DataError, match=prefix + advice):
                series_options.read(parsed(*words), name)
            words += (prefix + advice).split()
        series = series_options.read(parsed(*words), name, step="12h", stages=4)
        assert series.tolist() == [1234, 1234, 2234, 2234]
        assert "1 missing" in series_options.describe(parsed(*words), name, series)


def test_without_a_file():
    assert series_options.read(parsed(), "prices") is None
    assert loads() == (None, None)
    with pytest.raises(DataError, match="--prices FILE"):
        series_options.read(parsed("--column", "x"), "prices")


def test_the_real_building_gives_the_study_its_demand(data):
    heating, cooling = loads("--demand", data / "building_demand.csv")
    assert (tuple(heating.round(1)), tuple(cooling.round(1))) == (HEATING, COOLING)


def test_any_year_is_turned_to_begin_in_may(tmp_path):
    path = tmp_path / "a.csv"
    months = pd.date_range("2017-10-01", periods=12, freq="MS")
    days = pd.date_range("2019-07-01", "2020-06-30")
    sensors = {"T1": 9, "T2": 8, "T3": 7}
    for frame, slack in [
        (pd.DataFrame({"Heizlast": np.repeat(np.arange(1, 13), 730)}), 1e-12),
        (pd.DataFrame({"month": months.month, "heat [MWh]": 0.73 * months.month}), 1e-12),
        (pd.DataFrame({"date": months, "heat_W": 1000 * months.month}), 1e-12),
        (pd.DataFrame({"month": months.strftime("%B"), "heat": months.month}), 0),
        (pd.DataFrame({"date": months, "heat": months.month}), 0),
        (pd.DataFrame({"m": months.strftime("%b"), "heat": months.month} | sensors), 0),
        (pd.DataFrame({"date": days, "heat": days.month}), 0.4),
    ]:
        frame.assign(Cooling=2.5).to_csv(path, index=False)
        heating, cooling = loads("--demand", path)
        assert heating == pytest.approx(FROM_MAY, abs=slack)
        assert cooling.tolist() == [2.5] * 12


def test_demand_that_cannot_be_used(tmp_path):
    path = tmp_path / "a.csv"
    for text, message in [
        ("heat;cool\n" + "1;2\n" * 100, "cover 100 hours"),
        ("heat;cool\n-1;2\n" + "1;2\n" * 11, "row 2: .*negative"),
        ("heat;cool\n" + "1;2\n" * 12, "--first-month"),
        ("a;b\n" + "1;2\n" * 12, "--heating-column"),
    ]:
        path.write_text(text)
        with pytest.raises(DataError, match=message):
            loads("--demand", path)
    path.write_text("a;b\n" + "".join(f"1;{month}\n" for month in FROM_MAY))
    options = ["--heating-column", "B", "--cooling-column", "none", "--first-month", "5"]
    assert np.array_equal(loads("--demand", path, *options), [FROM_MAY, [0] * 12])


def test_stacked_rows_that_end_at_their_times(tmp_path):
    path = tmp_path / "a.csv"
    keys = [(zone, kind) for zone in ("N. West", "East") for kind in "ab"]
    rows = (f"2024-01-01 0{h}:00,{z},{k},{h + i}" for h in (4, 5) for i, (z, k) in enumerate(keys))
    path.write_text("\n".join(["time,Zone,Kind,price", *rows]))
    for name in ("prices", "wind"):
        with pytest.raises(DataError) as caught:
            series_options.read(parsed(f"--{name}", path), name)
        advice = shlex.split(str(caught.value).split("Give ")[1].removesuffix("."))
        series = series_options.read(
            parsed(f"--{name}", path, *advice, f"--{name}-stamps", "end"), name
        )
        assert (series.tolist(), series.index.hour.tolist()) == ([4, 5], [3, 4])


def test_demand_along_rows(tmp_path):
    months = ",".join(pd.date_range("2021", periods=12, freq="MS").strftime("%b"))
    heating = ",".join(str(month / 1000) for month in range(1, 13))
    (tmp_path / "a.csv").write_text(f"Load,{months}\nHeating (MW),{heating}\nCooling{',2' * 12}")
    assert np.allclose(loads("--demand", tmp_path / "a.csv"), [FROM_MAY, [2] * 12])
