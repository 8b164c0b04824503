"""Each message names the true cause, and doing as it says gives the right data."""

import re

import pytest

from momentddp import DataError, read_series

pytestmark = pytest.mark.filterwarnings("ignore:.*sorted by time")


def rows(header, *lines):
    return "\n".join([header, *lines])


def on(day, *lines, header="time,x"):
    return rows(header, *(f"{day} {line}" for line in lines))


QUARTERS = [f"2025-10-01 {m // 60:02}:{m % 60:02},{m // 60}" for m in range(0, 480, 15)]
HOURS = [f"2025-09-{29 + h // 24} {h % 24:02}:00,1" for h in range(48)]
SPRING = ["01:00,1", "02:00,2", "04:00,3", "05:00,4"]
STACK = ["00:00,A,1", "00:00,B,7", "01:00,A,2", "01:00,B,8"]


@pytest.mark.parametrize(
    ("text", "options", "cause", "values"),
    [
        (on("2021-01-01", *STACK, header="time,Zone,x"), {}, "stacked", [1, 2]),
        (on("2021-01-01", *STACK[::-1], header="time,Zone,x"), {}, "stacked", [7, 8]),
        (rows("hour,Zone,x", "1,A,1", "1,B,7", "2,A,2", "2,B,8"), {}, "stacked", [1, 2]),
        (on("2021-01-01", *STACK, header="time,Zone,x"), {"column": "b"}, "marks rows", [7, 8]),
        (
            rows("made,at,x", *(f"2021-01-0{1 + h // 2},2021-01-05 0{h}:00,{h}" for h in range(4))),
            {},
            "share a date",
            [0, 1, 2, 3],
        ),
        (on("2021-03-14", *SPRING), {}, "times ended their rows", [1, 2, 3, 4]),
        (on("2021-03-14", *SPRING), {"timezone": "US/Central"}, "ended their rows", [1, 2, 3, 4]),
        (
            on("2021-03-28", "01:00,1", "02:00,2", "03:00,3"),
            {"timezone": "CET"},
            "does not exist in CET",
            [1, 2, 3],
        ),
        (
            rows("time,x", "2019-05-05,1", "2019-05-06,2", "2011-08-07,3", "2011-08-08,4"),
            {"stages": 2},
            "dates go back",
            [1, 2],
        ),
        (rows("time,x", *HOURS, *QUARTERS), {}, "from 1h to 15min", [1] * 48 + [*range(8)]),
        (on("2021-01-01", "00:00,1", "01:00,3", "02:00,5"), {"step": "2h"}, "ends within", [2]),
        (rows("x", "1", "3"), {"step": "2h"}, "no dates", [2]),
        (rows("x", *"1" * 730), {"step": "month", "row_step": "1h"}, "no months", [1]),
        (rows("x", "", "NaN", "2"), {"missing": "previous"}, "no value to go by", [2]),
        (rows("x;x", "1;2", "3;4"), {}, "positions 0, 1", [1, 3]),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_the_option_in_the_message(text, options, cause, values, tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(text)
    with pytest.raises(DataError, match=cause) as caught:
        read_series(path, **options)
    (advice,) = re.findall(r"[Gg]ive (\w+=.*)\.$", str(caught.value))
    remedy = eval(f"dict({advice.split(' or ')[0]})")
    kept = {name: value for name, value in options.items() if name != "column"}
    assert read_series(path, **kept | remedy).tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "option"),
    [
        (rows("date,period,x", "2021-01-01,1,1", "2021-01-01,2,2"), {}, {"row_step": "30min"}),
        (on("2021-04-25", "23:00,1", "23:00,2"), {}, {"time": False}),
        (on("2018-02-17", "23:00,1", "23:00,2"), {}, {"timezone": "America/Sao_Paulo"}),
        (on("2021-01-01", "00:00,1", "01:00,2"), {"start": "2021-01-01T00Z"}, {"timezone": "UTC"}),
        (rows("a~x", "a~1", "b~2"), {}, {"separator": "~"}),
        (rows("a title\n" * 501 + "x", "1", "2"), {}, {"header": 502}),
        (
            rows("y,Żywiec", "7,1", "8,2").encode("cp1250"),
            {"column": "Żywiec"},
            {"encoding": "cp1250"},
        ),
    ],
    ids=lambda value: next(iter(value), "") if isinstance(value, dict) else "",
)
def test_the_option_whose_value_only_the_user_knows(content, options, option, tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(DataError, match=f"{next(iter(option))}="):
        read_series(path, **options)
    assert read_series(path, **options | option).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("text", "message", "wrong", "mended"),
    [
        (
            on("2021-01-01", "00:00,1", "00:00,1 ", "01:00,2"),
            "row 3: .*Delete the rows that repeat.$",
            "2021-01-01 00:00,1 \n",
            "",
        ),
        ("a\t\tx\tb\n7\t\t\t1\t7\n\t\t\t2\t7\n", "row 3: .*Write NaN", "\n\t", "\nNaN\t"),
        (rows("a,x", "b,1", "c, d,2"), "row 3: .*Quote cells", "c, d", '"c, d"'),
        (rows("x", "1", "2?"), "row 3: '2\\?'.*Mend it", "?", ""),
        (on("2021-01-01", "00:00,1", "01:00Z,2"), "row 3: .*all rows, or none", "Z", ""),
        (on("2021-01-01", "00:00,1", "1 Uhr,2"), "row 3: .*Mend it", "1 Uhr", "01:00"),
    ],
    ids=range(6),
)
def test_the_edit_in_the_message(text, message, wrong, mended, tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(text)
    with pytest.raises(DataError, match=message):
        read_series(path, "x")
    path.write_text(text.replace(wrong, mended))
    assert read_series(path, "x").tolist() == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        on("2021-01-01", "02:00,3", "01:00,2", "01:00,5", "00:00,1"),
        on("2021-01-01", *STACK, header="time,Zone,x"),
        rows("time,x", *HOURS, *QUARTERS),
    ],
    ids=["newest first", "stacked", "two resolutions"],
)
def test_ignoring_the_dates_is_not_advised_where_it_would_mislead(text, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(DataError) as caught:
        read_series(tmp_path / "a.csv")
    assert "time=False" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"Zone": "C"}}, "no 'C' is in column 'Zone': 'A', 'B'"),
        ({"where": {"Zones": "A"}}, "Did you mean 'Zone'"),
        ({"where": "Zone=A"}, "not a dictionary"),
        ({"stamps": "middle"}, "not 'start' or 'end'"),
    ],
)
def test_mistakes_in_the_options(options, message, tmp_path):
    (tmp_path / "a.csv").write_text(on("2021-01-01", *STACK, header="time,Zone,x"))
    with pytest.raises(DataError, match=message):
        read_series(tmp_path / "a.csv", **options)
