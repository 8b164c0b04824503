"""Synthetic files in the layouts of real downloads, and each kind of layout in other guises."""

import numpy as np
import pandas as pd
import pytest

from momentddp import DataError, read_series

HOUR = pd.Timedelta("1h")


@pytest.fixture
def read(tmp_path):
    def read(lines, *arguments, encoding="utf-8", **options):
        text = lines if isinstance(lines, str) else "\n".join(lines)
        (tmp_path / "a.csv").write_text(text, encoding)
        return read_series(tmp_path / "a.csv", *arguments, **options)

    return read


def joined(cells, separator=","):
    return separator.join(map(str, cells))


def days(first, step="1h", zone=None, count=3):
    """The starts of the rows of some whole days."""
    last = pd.Timestamp(first) + pd.Timedelta(days=count)
    return pd.date_range(first, last, freq=step, tz=zone, inclusive="left")


def count(time, step):
    """The number of a period, counted from midnight."""
    return (time - time.normalize()) // step + 1


def clock_end(time, step):
    """The end of a row on a clock that does not change, with 24:00 for midnight."""
    minutes = 60 * time.hour + time.minute + step // pd.Timedelta("1min")
    return f"{minutes // 60:02}:{minutes % 60:02}"


def check(series, times):
    assert series.tolist() == [i + 0.5 for i in range(len(times))]
    assert list(series.index) == list(times)


# A header, the length of a row, the time's cells from a row's start and length, and options.
TIMES = {
    "range": (",Hours", "1h", lambda t, s: f"{t:%d-%m-%Y},{t:%H}\xa0-\xa0{(t.hour + 1) % 24:02}"),
    "tight range": ("Datum,Std", "1h", lambda t, s: f"{t:%d.%m.%Y},{t.hour}-{t.hour + 1}"),
    "clock range": ("Date,To", "15min", lambda t, s: f"{t:%F},{t:%H:%M}-{clock_end(t, s)}"),
    "hour ending": ("Hour Ending", "1h", lambda t, s: f"{t:%m/%d/%Y} {clock_end(t, s)}"),
    "24:00": ("Day,Time", "30min", lambda t, s: f"{t:%F},{clock_end(t, s)}"),
    "00:00 of the same date": (
        "Day,Time",
        "30min",
        lambda t, s: f"{t:%F},{clock_end(t, s).replace('24:', '00:')}",
    ),
    "hhmm": ("Date,Time", "30min", lambda t, s: f"{t:%F},{int(clock_end(t, s).replace(':', ''))}"),
    "ends as instants": ("IntervalEnd", "15min", lambda t, s: f"{t + s:%F %H:%M}"),
    "ends with offsets": ("period_end", "1h", lambda t, s: (t + s).isoformat()),
    "clock hours": ("OPR_DT,OPR_HR", "1h", lambda t, s: f"{t:%F},{t.hour + 1}"),
    "marked hours": ("Date,HE", "1h", lambda t, s: f"{t:%F},HE{t.hour + 1:02}{'*' * t.fold}"),
    "counted hours": ("Data,Ora", "1h", lambda t, s: f"{t:%Y%m%d},{count(t, s)}"),
    "half hours": (
        "SettlementDate,SettlementPeriod",
        "30min",
        lambda t, s: f"{t:%F},{count(t, s)}",
    ),
    "quarters by no known name": ("日付,コマ", "15min", lambda t, s: f"{t:%Y/%m/%d},{count(t, s)}"),
    "parts and a period": (
        "Year,Month,Day,Period",
        "1h",
        lambda t, s: f"{t:%Y,%m,%d},{count(t, s)}",
    ),
    "hour and interval": (
        "Delivery Date,Delivery Hour,Delivery Interval",
        "15min",
        lambda t, s: f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1}",
    ),
}
CHANGES = [("America/Chicago", "2021-03-13"), ("Europe/London", "2021-10-30")]


@pytest.mark.parametrize(("zone", "first"), CHANGES)
@pytest.mark.parametrize("form", TIMES)
def test_ways_to_write_the_time_through_a_change_of_clock(read, form, zone, first):
    header, step, write = TIMES[form]
    times, span = days(first, step, zone), pd.Timedelta(step)
    lines = [f"{header},Price", *(f"{write(t, span)},{i}.5" for i, t in enumerate(times))]
    check(read(lines, "price", timezone=zone), times)
    assert read(lines, "price").tolist() == [i + 0.5 for i in range(len(times))]


def test_ranges_of_hours_with_a_blank_row_for_the_skipped_one(read):
    lines = ["Elspot Prices in EUR/MWh;;;", "Data was last updated 10-01-2018;;;", ";Hours;SYS;SE1"]
    lines += ["25-03-2017;22 - 23;0,5;9,5", "25-03-2017;23 - 00;1,5;9,5"]
    lines += ["26-03-2017;00 - 01;2,5;9,5", "26-03-2017;01 - 02;3,5;9,5"]
    lines += ["26-03-2017;02 - 03;;", "26-03-2017;03 - 04;4,5;9,5"]
    times = pd.date_range("2017-03-25 22:00", periods=5, freq="h", tz="CET")
    check(read(lines, "SYS"), times)
    check(read(lines, "SYS", stamps="end"), times)  # a range says where it starts


def test_hours_that_end_around_a_skipped_one(read):
    ends = ["13/2021 23", "13/2021 24", "14/2021 01", "14/2021 02", "14/2021 04", "14/2021 05"]
    lines = ["Hour Ending,ERCOT", *(f"03/{end}:00,{i}.5" for i, end in enumerate(ends))]
    times = pd.date_range("2021-03-13 22:00", periods=6, freq="h", tz="America/Chicago")
    check(read(lines, timezone="America/Chicago"), times)
    check(read(lines, timezone="America/Chicago", stamps="end"), times)


def test_times_that_end_their_rows_under_a_header_that_does_not_say(read):
    ends = pd.date_range("2024-01-01 00:05", periods=36, freq="5min")
    rows = (f"TAS1,{t:%Y/%m/%d %T},{10 + 60 * (i // 12)}" for i, t in enumerate(ends))
    lines, window = ["REGION,SETTLEMENTDATE,RRP", *rows], {"start": "2024-01-01 01:00", "stages": 2}
    assert read(lines, stamps="end", step="1h", **window).tolist() == [70, 130]
    with pytest.warns(UserWarning, match="stamps='end'"):
        read(lines)
    assert read(lines, stamps="start").index[0] == ends[0]


def test_ends_of_months_and_of_rows_that_get_shorter(read):
    months = pd.date_range("2020-01-01", periods=5, freq="MS")
    for ends in (months[1:], months[1:] - pd.Timedelta("1D")):
        lines = ["date,x", *(f"{t:%F},{i}.5" for i, t in enumerate(ends))]
        check(read(lines, stamps="end"), months[:4])
    starts = days("2021-09-30", "30min", count=1).append(days("2021-10-01", "5min", count=1))
    ends = [*starts[1:], pd.Timestamp("2021-10-02")]
    lines = ["time,x", *(f"{t},{t.ceil('h').hour}" for t in ends)]
    assert read(lines, stamps="end", step="1h").tolist() == [*range(1, 24), 0] * 2


def test_a_market_that_moves_from_hours_to_quarters(read):
    lines = ["date,period,x", *(f"2025-09-30,{n},{n}" for n in range(1, 25))]
    lines += [f"2025-10-01,{n},{(n + 3) // 4}" for n in range(1, 97)]
    assert read(lines, step="1h").tolist() == [*range(1, 25)] * 2


def test_two_series_stacked_and_newest_first(read):
    times = pd.date_range("2023-03-08", periods=4, freq="30min", tz="UTC")
    lines = ["StartTime,DataProvider,SettlementDate,SettlementPeriod,Price,Volume"]
    for i, time in reversed(list(enumerate(times))):
        lines += [f"{time:%FT%TZ},APXMIDP,2023-03-08,{i + 1},{i}.50,100.5"]
        lines += [f"{time:%FT%TZ},N2EXMIDP,2023-03-08,{i + 1},0.00,0.0"]
    with pytest.raises(DataError, match="stacked.*'N2EXMIDP'.*where={'DataProvider': 'APXMIDP'}."):
        read(lines, "Price")
    with pytest.warns(UserWarning, match="newest first"):
        check(read(lines, "Price", where={"DataProvider": "APXMIDP"}), times)


@pytest.mark.parametrize("in_blocks", [False, True])
def test_series_stacked_by_two_keys_through_a_doubled_hour(read, in_blocks):
    times = days("2020-10-31", zone="America/New_York")
    keys = [(zone, node) for zone in ("WEST HUB", "WEST") for node in (61752, 61753)]
    rows = [(t, i, key) for i, t in enumerate(times) for key in keys]
    rows = sorted(rows, key=lambda row: row[2]) if in_blocks else rows
    lines = ["Time Stamp,Zone,Node,LBMP"]
    lines += [f"{t:%m/%d/%Y %H:%M},{joined(k)},{i + 0.5 * (k == keys[3])}" for t, i, k in rows]
    check(read(lines, where={"zone": "west", "Node": 61753}, timezone="America/New_York"), times)


def test_a_label_with_a_slip_in_one_row(read):
    lines = ["zone,x", "West,0.5", "West,1.5", "west.,2.5", "West,3.5", "a,7", "A,0.5"]
    check(read(lines, where={"zone": "West"}), range(4))
    check(read(lines, where={"zone": "A"}), range(1))


def test_blocks_without_dates_are_not_joined_in_silence(read):
    with pytest.warns(UserWarning, match="blocks were joined"):
        check(read(["zone,hour,x", "A,1,0.5", "A,2,1.5", "B,1,2.5", "B,2,3.5"]), range(4))


def test_a_label_that_heads_its_block(read):
    lines = ["zone,hour,x", "A,1,7", ",2,8", "B,1,0.5", ",2,1.5"]
    check(read(lines, where={"zone": "B"}), range(2))


def test_a_typical_year_keeps_the_order_of_its_rows(read):
    lines = ["time(UTC),T2m", *(f"20180131:{hour}00,1.5" for hour in (21, 22, 23))]
    lines += [f"20070201:0{hour}00,20.5" for hour in range(3)]
    with pytest.warns(UserWarning, match="typical year"):
        assert read(lines, step="1h", stages=3).tolist() == [1.5] * 3


@pytest.mark.parametrize(
    ("header", "write"),
    [
        ("Year,Month,Day,Hour", lambda t, year: f"{year},{t.month},{t.day},{t.hour}"),
        ("Date (MM/DD/YYYY),Time", lambda t, year: f"{t:%m/%d}/{year},{t.hour + 12}:00"),
    ],
)
@pytest.mark.parametrize("years", [[2016, 2007, 2012, 2012] * 3, range(2004, 2016)])
def test_a_whole_typical_year_has_no_leap_day(read, header, write, years):
    times = days("2015-01-01", "12h", count=365)
    rows = (f"{write(t, years[t.month - 1])},{i}.5" for i, t in enumerate(times))
    with pytest.warns(UserWarning, match="typical year"):
        series = read([f"{header},T", *rows], "T")
    assert series.tolist() == [i + 0.5 for i in range(730)]
    assert list(series.index.strftime("%m%d%H")) == list(times.strftime("%m%d%H"))


def test_rows_are_not_sorted_in_silence(read):
    times = days("2021-01-01", count=1)
    rows = np.random.default_rng(0).permutation([f"{t},{i}.5" for i, t in enumerate(times)])
    with pytest.warns(UserWarning, match="out of order"):
        check(read(["time,x", *rows]), times)


def test_a_series_along_a_row_on_the_day_in_the_title(read):
    lines = ["OMIE;Fecha Emisión :21/10/2020 - 13:23;;22/10/2020;Precio (EUR/MWh);;;;", ""]
    lines += [f";{joined(range(1, 25), ';')};"]
    for name, first in (("español", 0), ("portugués", 50)):
        values = "".join(f"  {first + i},50;" for i in range(24))
        lines += [f"Precio marginal en el sistema {name} (EUR/MWh);{values}"]
    check(read(lines, "español", encoding="latin-1"), days("2020-10-22", count=1))


@pytest.mark.parametrize(
    ("labels", "index"),
    [
        (days("2021-01-01", count=1), days("2021-01-01", count=1)),
        (days("2021-01-01", "D").strftime("%d.%m.%Y"), days("2021-01-01", "D")),
        (pd.date_range("2021", periods=12, freq="MS").strftime("%b"), range(12)),
        ([f"Hour {n}" for n in range(1, 7)], range(6)),
        (range(2000, 2020), range(20)),
        (None, range(2100)),
    ],
)
def test_series_along_rows(read, labels, index):
    values = [i + 0.5 for i in range(len(index))]
    lines = [] if labels is None else [joined(["name", *labels])]
    lines += [joined(["wind", *values]), joined(["solar", *values[::-1]])]
    check(read(lines, "wind"), index)
    check(read(lines, where={0: "wind"}), index)
    check(read(lines[:-1]), index)
    check(read(joined(values)), range(len(index)))


def test_a_day_in_each_row(read):
    lines = ["year,month,day," + joined(f"h{n}" for n in range(1, 25))]
    lines += [f"2005,3,{d + 1},{joined(24 * d + i + 0.5 for i in range(24))}" for d in range(3)]
    check(read(lines), days("2005-03-01"))
    with pytest.warns(UserWarning, match="sorted by time"):
        check(read([joined(line.split(",")[::-1]) for line in lines]), days("2005-03-01"))
    assert read(lines, "h2").tolist() == [1.5, 25.5, 49.5]


@pytest.mark.parametrize(
    ("step", "label"),
    [
        ("1h", lambda t, s: t.hour),
        ("1h", lambda t, s: f"HE{t.hour + 1:02}"),
        ("1h", lambda t, s: f"{t:%H} - {t + s:%H}"),
        ("1h", lambda t, s: f"{t:%I %p}"),
        ("30min", count),
        ("15min", lambda t, s: f"H{t.hour + 1}Q{t.minute // 15 + 1}"),
        ("30min", lambda t, s: f"{t + s:%H:%M}"),
        ("15min", lambda t, s: f"{t:%H:%M}-{t + s:%H:%M}"),
    ],
)
def test_days_in_rows_stacked_and_with_a_sum(read, step, label):
    times = days("2021-01-12", step)
    labels = [label(t, pd.Timedelta(step)) for t in times[: len(times) // 3]]
    lines = ["Meter readings", joined(["Meter", "Date", *labels, "Total"])]
    for day, values in enumerate(np.arange(len(times)).reshape(3, -1) + 0.5):
        lines += [joined([m, f"{12 + day}/01/2021", *(k * values), 9]) for k, m in enumerate("AB")]
    check(read(lines, where={"Meter": "B"}), times)
    with pytest.raises(DataError, match="where={'Meter': 'A'}"):
        read(lines)


@pytest.mark.parametrize("first", ["2021-03-27", "2021-10-30"])
@pytest.mark.parametrize(
    ("labels", "label"),
    [
        (range(1, 26), lambda t: count(t, HOUR)),
        (
            [f"Hour {n}" for n in (1, 2, "3A", "3B", *range(4, 25))],
            lambda t: f"Hour {t.hour + 1}{'AB'[t.fold] * (t.hour == 2)}",
        ),
    ],
)
def test_days_in_rows_of_23_and_25_hours(read, labels, label, first):
    times = days(first, zone="CET")
    cells = {(t.date(), label(t)): i + 0.5 for i, t in enumerate(times)}
    lines = [joined(["Delivery day", *labels])]
    lines += [joined([d, *(cells.get((d, n), "") for n in labels)]) for d in sorted({*times.date})]
    check(read(lines, timezone="CET"), times)
    assert read(lines).tolist() == list(cells.values())


def test_a_year_in_each_row(read):
    months = pd.date_range("1931", periods=36, freq="MS")
    lines = ["YEAR;" + joined(months[:12].strftime("%b").str.upper(), ";")]
    lines += [joined([1931 + y, *(12 * y + m + 0.5 for m in range(12))], ";") for y in range(3)]
    check(read(lines), months)


@pytest.mark.parametrize("first", ["time", "hour", ""])
def test_numbered_columns_that_are_no_hours(read, first):
    stamps = days("2021-01-01")[:30] if first == "time" else range(30)
    lines = [joined([first, *range(1, 25)]), *(joined([t, *range(50, 74)]) for t in stamps)]
    with pytest.raises(DataError, match="several columns"):
        read(lines)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("|Hour||GEO|SMALL HYDRO|WIND TOTAL|SOLAR PV||||", "|{0}||900||21||{0}.5||0||"),
        ("Hour||Geothermal|Wind", "{0}|900|{0}.5"),
        ("Hour|Geothermal|Wind|Solar", "{0}||900||{0}.5||0"),
        ("Geothermal||Hydro|Wind||Solar", "900||21||{0}.5|0"),
        ("|Hour|Wind|Solar", "{0}|{0}.5|0"),
        ("Hour|Empty|Wind|Solar", "{0}||{0}.5|0"),  # these have one tab a column
        ("|Empty|Wind|Solar", "{0}||{0}.5|0"),
        ("Hour||Wind|Solar", "{0}||{0}.5|0"),
        ("Hour||Wind|Solar", "{0}|7|{0}.5|0"),
        ("Hour||Wind|Remark", "{0}|7|{0}.5|"),
    ],
)
def test_tabs(read, header, row):
    lines = ["11/06/17|||Hourly Breakdown (MW)", header, *map(row.format, range(4))]
    check(read("\n".join(lines).replace("|", "\t"), "wind"), range(4))


@pytest.mark.parametrize("separator", "\t;")
def test_aligned_columns_above_a_second_table(read, separator):
    lines = [
        "|Hour||GEO|WIND|SOLAR|",
        *(f"|{n}||900||{n}.5||0" for n in range(4)),
        "",
        "|||By type",
    ]
    lines += ["|Hour||NUCLEAR|HYDRO|THERMAL", *(f"|{n}||7||8||{n}.5" for n in range(4))]
    text = "\n".join(lines).replace("|", separator)
    with pytest.warns(UserWarning, match="header=8 reads a second table"):
        check(read(text, "wind"), range(4))
    check(read(text, "thermal", header=8), range(4))


@pytest.mark.parametrize("header", [None, 1])
@pytest.mark.parametrize(
    "below",
    [
        ["datetime,float,float"],
        ["TS,MMBtu/h,W/m2", ",Avg,Smp"],
        ["yyyy-mm-dd hh:mm,DKK per MWh,kg"],
        ["<dttm>,<dbl>,<int>"],
        ["Zeitpunkt,Zahl,Zahl"],
        ["20d,14n,10n"],
    ],
)
def test_rows_of_types_or_units_under_the_header(read, below, header):
    times = days("2021-01-01")[:4]
    lines = ["time,price,load", *below, *(f"{t},{i}.5,7" for i, t in enumerate(times))]
    series = read(lines, 1, header=header)
    check(series, times)
    assert series.name == "price"


@pytest.mark.parametrize(
    "text", ["price\nfloat64\n0.5\n1.5", "price;load\nreal;real\n0.5;1\n1.5;2"]
)
def test_a_row_of_types_without_dates(read, text):
    check(read(text, "price"), range(2))
