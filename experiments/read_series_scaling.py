"""The time to read one and ten years of synthetic hourly prices, and to refuse a huge file."""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import momentddp as md

GERMAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
FORMS = {
    "ISO dates in UTC": ("a.csv", "UTC", pd.Series.to_csv),
    "German, local time": ("a.csv", "Europe/Berlin", partial(pd.Series.to_csv, **GERMAN)),
    "xlsx, local time": ("a.xlsx", "Europe/Berlin", lambda s, to: s.tz_localize(None).to_excel(to)),
}


def seconds(action):
    return min(timeit.repeat(action, number=1, repeat=2))


def refuse(path):
    try:
        md.read_series(path)
    except md.DataError:
        return
    raise SystemExit(f"{path} was not refused")


with tempfile.TemporaryDirectory() as folder:
    for form, (name, zone, save) in FORMS.items():
        path, taken = Path(folder, name), []
        for rows in (8760, 87600):
            times = pd.date_range("2010-01-01", periods=rows, freq="h", tz=zone, name="time")
            values = np.random.default_rng(0).normal(50, 20, rows).round(2)
            save(pd.Series(values, times, name="price"), path)
            assert np.array_equal(md.read_series(path), values)
            taken.append(seconds(partial(md.read_series, path)))
        print(f"{form:20} {taken[0]:.3f} s, then {taken[1]:.2f} s: {taken[1] / taken[0]:.1f} times")
    with open(Path(folder, "huge.csv"), "wb") as stream:
        stream.truncate(2**30)
    print(f"1 GiB is refused in {1000 * seconds(partial(refuse, stream.name)):.2f} ms")
