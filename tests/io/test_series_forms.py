"""One series, saved in the ways that people save it, is always the same series."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from momentddp import read_series

TIMES = pd.date_range("2017-01-12 20:00", periods=30, freq="h")
VALUES = np.round(np.random.default_rng(0).normal(500, 900, len(TIMES)), 2)


def table(date="%Y-%m-%d %H:%M", separator=",", number="{:.2f}".format, head=("time", "price")):
    stamp = date if callable(date) else lambda time: time.strftime(date)
    rows = [(stamp(time), number(value)) for time, value in zip(TIMES, VALUES, strict=True)]
    return "".join(separator.join(row) + "\n" for row in [head, *rows] if row)


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def interval(time):
    return f"{time:%d.%m.%Y %H:%M} - {time + pd.Timedelta('1h'):%d.%m.%Y %H:%M}"


def check(path, *arguments, **options):
    series = read_series(path, *arguments, **options)
    assert series.tolist() == VALUES.tolist()
    assert list(series.index.tz_localize(None)) == list(TIMES)


LINES = table().splitlines(keepends=True)
FORMS = {
    "plain": table(),
    "no header": table(head=()),
    "semicolons, decimal commas, thousands": table("%d.%m.%Y %H:%M", ";", german),
    "tabs": table(separator=" \t "),
    "bars": table(separator="|"),
    "spaces": table(separator=" "),
    "spaces and decimal commas": table(separator="   ", number=german),
    "numpy's header": "# " + table("%Y-%m-%dT%H:%M", " ", "{:.18e}".format),
    "quoted thousands": table(number='"{:,.2f}"'.format),
    "quoted decimal commas": table(number=lambda x: f'"{german(x)}"'),
    "Swiss thousands": table(separator=";", number=lambda x: f"{x:,.2f}".replace(",", "’")),
    "French": table("%d/%m/%Y %Hh%M", ";", lambda x: german(x).replace(".", "\u202f") + "\xa0€"),
    "true minus": table(number=lambda x: f"{x:.2f}".replace("-", "−")),
    "American": table("%m/%d/%Y %I:%M:%S %p"),
    "two-digit years": table("%d.%m.%y %H:%M", ";"),
    "month names": table('"%a, %d %b %Y %H:%M:%S GMT"'),
    "German month names": table("%d. Januar %Y, %H:%M Uhr", ";"),
    "compact": table("%Y%m%d:%H%M"),
    "digits alone": table("%Y%m%d%H"),
    "Unix seconds": table(lambda time: str(time.value // 10**9)),
    "spreadsheet days": table(
        lambda t: f"{(t - pd.Timestamp('1899-12-30')) / pd.Timedelta('1D'):.5f}"
    ),
    "offset": table("%Y-%m-%dT%H:%M:%S.000-05:00"),
    "intervals": table(interval, head=('"MTU (CET)"', '"Day-ahead Price [EUR/MWh]"')),
    "date and time apart": table("%b %d, %Y;%I:%M %p", ";", head=("Date", "Time", "Price")),
    "tight intervals": table(
        lambda t: f"{t:%Y-%m-%d,%H:%M}-{t.hour + 1:02}:00", head=("day", "hours", "price")
    ),
    "hours 1 to 24": table(lambda t: f"{t:%Y-%m-%d},{t.hour + 1}", head=("date", "hour", "price")),
    "parts": table("%Y,%m,%d,%H", head=("Year", "Month", "Day", "Hour", "price")),
    "titles": 'Prices, 2017\n"Licence: CC BY 4.0",\nLatitude,47.3\nMade,2024-01-01\n\n' + table(),
    "title with a stray quote": '"Prices\n' + table(),
    "units": LINES[0] + ",EUR/MWh\n" + "".join(LINES[1:]),
    "units under both": LINES[0] + "UTC,[EUR/MWh]\n" + "".join(LINES[1:]),
    "empty rows": "\n,\n".join(LINES),
    "footnotes": table() + "Total,123.4\n\nSource: an exchange in 2017\n",
    "comments": "".join([*LINES[:9], "# checked\n", *LINES[9:]]),
    "joined downloads": "".join([*LINES[:9], LINES[0], *LINES[9:]]),
    "newest first": LINES[0] + "".join(LINES[:0:-1]),
    "declared separator": "sep=~\n" + table(separator="~"),
    "whole lines in quotes": "".join(f'"{line.strip()}"\n' for line in LINES),
    "trailing separators": table().replace("\n", ",\r\n"),
    "pandas' header": table(head=("", "0")),
    "old Mac": table().replace("\n", "\r"),
}


@pytest.mark.filterwarnings("ignore:.*newest first")
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text(form, tmp_path):
    (tmp_path / "a.csv").write_bytes(FORMS[form].encode())
    check(tmp_path / "a.csv")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(encoding, tmp_path):
    (tmp_path / "a.txt").write_bytes(table(head=("Zeit", "Österreich [€]")).encode(encoding))
    check(tmp_path / "a.txt", "ÖSTERREICH")


def test_packed_files(tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress(table().encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
        packed.writestr("a.csv", table())
    check(tmp_path / "a.gz")
    check(tmp_path / "a.zip")


def test_workbooks(tmp_path):
    sheets = {
        "notes": pd.DataFrame({"About": ["Prices of 2017"]}),
        "dates": pd.DataFrame({"time": TIMES, "price": VALUES}),
        "apart": pd.DataFrame({"day": TIMES.date, "at": TIMES.time, "price": map(german, VALUES)}),
        "pasted": pd.DataFrame({LINES[0].strip(): [line.strip() for line in LINES[1:]]}),
    }
    for name in ("dates", "apart", "pasted"):
        with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
            sheets["notes"].to_excel(book, sheet_name="notes", index=False)
            sheets[name].to_excel(book, sheet_name=name, index=False, startrow=2)
        check(tmp_path / "a.xlsx", sheet="PASTED" if name == "pasted" else None)


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ("1.5\n-2\n3e2", None, [1.5, -2, 300]),
        ("Preis\n1,5\n2,25\n3,5", None, [1.5, 2.25, 3.5]),
        ("1,05\n2\n3,5", None, [1.05, 2, 3.5]),
        ("Day-ahead prices\nprice\nEUR/MWh\n1\n2", "price", [1, 2]),
        ("price\n\n1\n\n2\n\n3\n\n4\n", None, [1, 2, 3, 4]),
        ("heat,cool\n1,5\n2,25", "cool", [5, 25]),
        ("heat cool\n1 500\n2 250", "cool", [500, 250]),
        ("heat;cool\n1.234;0,5\n2.000;1", "heat", [1234, 2000]),
        ("heat,cool\n1.234,5\n2.000,1", "heat", [1.234, 2]),
        (",price\n0,7.5\n1,8.5", None, [7.5, 8.5]),
        ("hour,2016,2017\n1,5.5,6\n2,7.5,8", "2017", [6, 8]),
        ("month,load\nJan,5\nFeb,6\nTotal,11", None, [5, 6]),
        ("t (s)  Wind speed  Power\n0  1.5  7\n1  2.5  8", "wind speed", [1.5, 2.5]),
        ("Non-Renewable,Renewable share\n1.5,2\n3.5,4", "renewable", [2, 4]),
        ("1;2\n3;4", -1, [2, 4]),
    ],
)
def test_rows_without_dates(text, column, values, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    series = read_series(tmp_path / "a.csv", column)
    assert series.to_dict() == dict(enumerate(values))


@pytest.mark.parametrize(
    ("file", "column", "rows", "holes", "mean", "digits"),
    [
        ("prices_ch_2016.csv", None, 8784, 0, 37.88, 2),
        ("prices_ch_2017.csv", None, 8760, 0, 46.00, 2),
        ("exports/smard_de_2018.csv", "Schweiz", 8760, 48, 52.2507, 4),
        ("exports/smard_en_2018.csv", "Switzerland", 8760, 0, 52.2141, 4),
        ("exports/energy_charts_nl_2025w27.csv", "Day Ahead Auction (NL)", 96, 0, 111.1461, 4),
    ],
)
def test_real_downloads(data, file, column, rows, holes, mean, digits):
    series = read_series(data / file, column, missing="keep" if holes else "error")
    assert (len(series), series.isna().sum(), round(series.mean(), digits)) == (rows, holes, mean)
    assert (series.index[1:] - series.index[:-1] == pd.Timedelta("1h")).all()


def test_real_files_without_dates(data):
    for wave in sorted(data.glob("searev_Em_*.txt")):
        expected = np.loadtxt(wave, skiprows=4, encoding="latin-1")[:, 3]
        assert np.array_equal(read_series(wave, "omega"), expected)
    pumps = data / "heat_pump_cop.csv"
    assert read_series(pumps, "COP").tolist() == pytest.approx(pd.read_csv(pumps)["cop"].tolist())
