"""Processor time and peak memory to read one and ten years of synthetic hourly prices."""

import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import momentddp as md

GERMAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
ZONES = [f"ZONE {letter}" for letter in "ABCDEFGHIJK"]


def save_stacked(series, path):
    zones = pd.DataFrame({zone: series + place for place, zone in enumerate(ZONES)}).round(2)
    zones.index = zones.index.strftime("%m/%d/%Y %H:%M")
    zones.rename_axis(columns="Zone").stack().rename("price").to_csv(path)


def save_workbook(series, path):
    series.tz_localize(None).to_excel(path)


FORMS = {
    "ISO dates in UTC": ("a.csv", "UTC", pd.Series.to_csv, None),
    "German, local time": ("a.csv", "Europe/Berlin", partial(pd.Series.to_csv, **GERMAN), None),
    "xlsx, local time": ("a.xlsx", "Europe/Berlin", save_workbook, None),
    "11 zones, stacked": ("a.csv", "America/New_York", save_stacked, {"Zone": ZONES[0]}),
}


def seconds(action):
    began = time.process_time()
    action()
    return time.process_time() - began


def megabytes(action):
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def refuse(path):
    try:
        md.read_series(path)
    except md.DataError:
        return
    raise SystemExit(f"{path} was not refused")


with tempfile.TemporaryDirectory() as folder:
    for form, (name, zone, save, where) in FORMS.items():
        path, measured = Path(folder, name), []
        read = partial(md.read_series, path, where=where)
        for hours in (8760, 87600):
            times = pd.date_range("2010-01-01", periods=hours, freq="h", tz=zone, name="time")
            values = np.random.default_rng(0).normal(50, 20, hours).round(2)
            save(pd.Series(values, times, name="price"), path)
            assert np.array_equal(read(), values)
            measured.append((min(seconds(read), seconds(read)), megabytes(read)))
        for unit, one, ten in zip(("s", "MB"), *measured, strict=True):
            print(f"{form:20} {one:.3g} {unit}, then {ten:.3g} {unit}: {ten / one:.1f} times")
    print(f"Ten stacked years without where= are refused in {seconds(partial(refuse, path)):.1f} s")
    with open(Path(folder, "huge.csv"), "wb") as stream:
        stream.truncate(2**30)
    print(f"1 GiB is refused in {1000 * seconds(partial(refuse, stream.name)):.2f} ms")
