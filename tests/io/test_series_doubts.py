"""What a file leaves open is refused with its row and cause, and the option named settles it."""

import gzip

import numpy as np
import pandas as pd
import pytest

from momentddp import DataError, read_series
from momentddp.io.series import files


def hourly(*cells, hours=None):
    rows = zip(hours or range(len(cells)), cells, strict=True)
    return "time,price\n" + "".join(f"2017-01-01 {hour:02}:00,{cell}\n" for hour, cell in rows)


@pytest.mark.parametrize(
    ("text", "message", "option", "values"),
    [
        (hourly(1, "", 3), "row 3: .*01:00 is missing", {"missing": "interpolate"}, [1, 2, 3]),
        (hourly(1, "n/e", "#N/A"), "row 3: .*2 values", {"missing": "previous"}, [1, 1, 1]),
        (hourly(1, 2, 4, hours=(0, 1, 3)), "row 4: .*02:00", {"missing": "drop"}, [1, 2, 4]),
        ("price\n1\n\n3\n4", "row 3: .*missing", {"missing": "interpolate"}, [1, 2, 3, 4]),
        ('price\n""\n3\n4', "row 2: .*missing", {"missing": "drop"}, [3, 4]),
        (hourly(1, 2, 3, hours=(0, 1, 1)), "row 4: .*in row 3", {"time": False}, [1, 2, 3]),
        ("hour,price\n1,5\n2,6\n4,7\n5,8", "row 4: .*2 to 4", {"time": False}, [5, 6, 7, 8]),
        ("time,price\n2017-02-28,1\n2017-02-30,2", "row 3: '2017-02-30'", {"time": False}, [1, 2]),
        ("load\n1.234\n987", "row 2: .*1.234 or 1234", {"decimal": ","}, [1234, 987]),
        ('load\n"1,234"\n987', "row 2: .*1234 or 1.234", {"decimal": "."}, [1234, 987]),
        ("57,14\n51,94", "row 1: .*two columns", {"decimal": ","}, [57.14, 51.94]),
        ("Price, EUR\n57,14\n51,94", "row 2: .*two", {"decimal": ","}, [57.14, 51.94]),
        ("day,x\n01/02/2024,1\n02/02/2024,2", "row 2: .*first", {"dayfirst": True}, [1, 2]),
        ("a,b\n1.5,2\n3.5,4", "'a', 'b'", {"column": "a"}, [1.5, 3.5]),
        (hourly(*"1234").replace("03:00", "02:20"), "uneven", {"time": False}, [1, 2, 3, 4]),
    ],
)
def test_the_named_option_settles_it(text, message, option, values, tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text(text)
    with pytest.raises(DataError, match=f"prices.csv.*{message}") as caught:
        read_series(path)
    ((name, value),) = option.items()
    assert f"{name}={value!r}" in str(caught.value)
    assert read_series(path, **option).tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (hourly("abc", 2, 3), {}, "row 2: 'abc' in column 'price' is not a number"),
        (hourly(1, 2, "3x"), {}, "row 4: '3x'"),
        (hourly(1, "1e999", 3), {}, "row 3: .*too large"),
        (hourly(1, "2,5", 3), {}, "row 3: this row has 3 cells"),
        (hourly(1.5, '"2,5"', 3.5), {}, "row 3: .*decimal mark"),
        (hourly("1 kW", "2 MW"), {}, "row 3: .*another unit"),
        (hourly("", 2, 3), {"missing": "interpolate"}, "row 2: .*no value to go by"),
        (hourly(1, 2, 3).replace("2017-01-01 00:00", "yesterday"), {}, "row 2: 'yesterday'"),
        (hourly(1, 2, 3).replace("01:00", "01:00Z"), {}, "row 3: only some times"),
        ("price\ninf\n2\n3", {}, "row 2: 'inf'"),
        ("price\nerror\n2\n3", {}, "row 2: 'error'"),
        ("price\n1\n2\nerror", {}, "row 4: 'error'"),
        ("a;b\nerr;err\n1;2\n3;4", {"column": "a"}, "row 2: 'err'"),
        ("a b c\n1 2 3\n4 6\n7 8 9", {"column": "b"}, "row 3: this row has 2 cells"),
        ("x;x\n1;2\n3;4", {"column": "x"}, "positions 0, 1"),
        (hourly(1, 2), {"column": "prize"}, "Did you mean 'price'"),
        (hourly(1, 2), {"stages": 3}, "only 2"),
        (hourly(1, 2), {"start": "2016-01-01"}, "outside the file"),
        (hourly(1, 2), {"start": "01/02/2017"}, "a date like"),
        (hourly(1, 2, 3), {"step": "2h"}, "stages=1"),
        (hourly(1, 2), {"step": 2}, "no length of time"),
        (hourly(1, 2), {"step": "1us"}, "limit"),
        (hourly(1, 2), {"timezone": "Mars/Olympus"}, "not a time zone"),
        (hourly(1, 2), {"missing": "guess"}, "one of error"),
        (hourly(1, 2), {"encoding": "klingon"}, "no encoding"),
        ("x\n1\n2", {"step": "2h"}, "row_step='1h'"),
        ("", {}, "empty"),
        ("x\n" + "1," * 60_000, {}, "row 2: .*limit of 100000 characters"),
        ("time,price\n", {}, "no numbers"),
        ("<!DOCTYPE html><html>404</html>", {}, "web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "old Excel"),
        (b"PK\x03\x04 cut", {}, "damaged"),
        (np.random.default_rng(0).bytes(3000), {}, "not any usual text"),
    ],
    ids=lambda value: str(value)[-24:] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(content, options, message, tmp_path):
    path = tmp_path / "prices.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(DataError, match=f"prices.csv.*{message}"):
        read_series(path, **options)


def test_a_file_that_is_not_there(tmp_path):
    for path in (tmp_path / "none.csv", tmp_path):
        with pytest.raises(DataError, match="Cannot read"):
            read_series(path)


def test_two_sheets_of_numbers(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for year in (2016, 2017):
            pd.DataFrame({"x": [1.234, year]}).to_excel(book, sheet_name=str(year), index=False)
    with pytest.raises(DataError, match="sheet='2016'"):
        read_series(tmp_path / "a.xlsx")
    assert read_series(tmp_path / "a.xlsx", sheet=1).tolist() == [1.234, 2017]


def test_size_limits(tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(files.MAX_BYTES + 1)
    with pytest.raises(DataError, match="limit of 128 MiB"):
        read_series(tmp_path / "huge.csv")
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    (tmp_path / "small.gz").write_bytes(gzip.compress(b"1\n" * 2**20))
    with pytest.raises(DataError, match="limit of 1 MiB"):
        read_series(tmp_path / "small.gz")


def test_mangled_files_raise_nothing_but_data_errors(tmp_path):
    rng = np.random.default_rng(1)
    path, refused = tmp_path / "a.csv", 0
    for _ in range(150):
        text = list(hourly(*range(6)) if rng.random() < 0.6 else "a;b\n1,5;2\n3;4\n5;6\n")
        for place in rng.integers(len(text), size=rng.integers(1, 6)):
            text[place] = rng.choice(["", *'\n\t ,;."-:/#09eT+'])
        path.write_text("".join(text))
        try:
            assert np.isfinite(read_series(path, -1)).all()
        except DataError:
            refused += 1
    assert 50 < refused < 150
