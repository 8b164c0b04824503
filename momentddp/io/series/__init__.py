"""Series from files as people download and save them. Nothing is guessed or filled in silence.

A file passes through `files` and `separators` (cells), `layout` (the table), `values` and `dates`
(its columns), `timeline` (spans of time) and `stages`.
"""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from momentddp.io.atomic import PathLike
from momentddp.io.series import stages as staging
from momentddp.io.series import timeline
from momentddp.io.series.cells import Kind, is_missing
from momentddp.io.series.dates import read_stamps
from momentddp.io.series.files import read_rows
from momentddp.io.series.layout import Table, find_table
from momentddp.io.series.request import Request
from momentddp.io.series.values import read_values


def read_series(
    path: PathLike,
    column: str | int | None = None,
    *,
    step: Any = None,
    start: Any = None,
    stages: int | None = None,
    how: str = "mean",
    missing: str | float = "error",
    row_step: Any = None,
    time: str | int | bool | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> pd.Series:
    """One column of a CSV, TSV, text or xlsx file, as floats indexed by date or else from 0.

    `column` is a name, in any case and with or without its unit, or a position from 0. It may be
    left out when only one column holds values.

    `step` ("1h", "730h", "1D", "month") resamples to stages of that length, by the "mean", "sum",
    "min" or "max" that `how` names; rows without dates then need their own length, `row_step`.
    `start` is a date or a stage's number, and `stages` the number to keep. A `missing` value or
    row among those is an "error", unless you choose "interpolate", "previous", "drop", "keep" (as
    NaN) or a number.

    The rest is found from the file, and a `DataError` asks for it where the file is ambiguous:
    the `time` column (False ignores dates), its `timezone` and `dayfirst`, the `decimal` mark, the
    `separator`, the `encoding`, the `header`'s row (from 1, or 0 for none) and the `sheet`.
    """
    request = Request(
        *(path, step, start, stages, how, missing, row_step, time, timezone, dayfirst),
        *(decimal, separator, encoding, header, sheet),
    )
    table = read_table(request)
    return column_series(table, table.find(column))


def read_table(request: Request) -> Table:
    _check_options(request)
    return find_table(read_rows(request), request)


def column_series(table: Table, column: int, assumed_step: Any = None) -> pd.Series:
    """`assumed_step` is the length of rows without dates, unless the request gives one."""
    request = table.request
    line = read_timeline(table, column, assumed_step)
    series = staging.to_stages(line, table.label(column), request)
    if not line.dated and request.row_step is None and assumed_step is not None:
        series.attrs["notes"].append(f"no dates, so each row is taken to last {assumed_step}")
    series.name = table.name(column) or None
    return series


def read_timeline(table: Table, column: int, assumed_step: Any = None) -> timeline.Timeline:
    request = table.request
    values = read_values(table, column)
    stamps = read_stamps(table, column)
    row_step = assumed_step if request.row_step is None else request.row_step
    span = staging.microseconds("1h" if row_step is None else row_step, "row_step", request)
    if stamps is not None:
        blank = np.isnan(values)
        for other in table.value_columns():
            blank[blank] = [is_missing(table.columns[other][i]) for i in np.flatnonzero(blank)]
        return timeline.dated(values, table.rows, stamps, blank, span, request)
    if request.step is not None and row_step is None:
        raise request.error(
            "the rows have no dates, so their length is unknown. "
            f"Give it, as in {request.spell('row_step', '1h')}."
        )
    if request.time is None:
        _check_numbering(table, column)
    return timeline.undated(values, table.rows, span)


def _check_numbering(table: Table, values: int) -> None:
    """Without dates, a column that counts the rows is all that can show a lost one."""
    counters = [c for c in table.of_kind(Kind.NUMBER) if c != values and table.is_counter(c)]
    if len(counters) != 1 or not all(map(str.isdecimal, cells := table.columns[counters[0]])):
        return
    steps = np.diff(np.array(cells, dtype=float))
    if table.name(counters[0]) and len(steps) > 1 and np.median(steps) == 1:
        for place in np.flatnonzero((steps > 1) | (steps == 0))[:1]:
            raise table.request.error(
                f"{table.label(counters[0])} goes from {cells[place]} to {cells[place + 1]}, so a "
                f"row is missing or repeated. Mend that, or give "
                f"{table.request.spell('time', False)} to take the rows as they stand.",
                table.rows[place + 1],
            )


def _check_options(request: Request) -> None:
    def whole(value: Any, least: int) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least

    def require(option: str, holds: bool, expected: str) -> None:
        value = getattr(request, option)
        if not holds and (value is not None or option in ("how", "missing")):
            raise request.error(f"{request.spell(option, value)} is not {expected}.")

    missing, start = request.missing, request.start
    fill = isinstance(missing, Real) and not isinstance(missing, bool) and math.isfinite(missing)
    remedies = ", ".join(staging.REMEDIES)
    require("missing", fill or missing in staging.REMEDIES, f"a number or one of {remedies}")
    require("how", request.how in staging.HOWS, f"one of {', '.join(staging.HOWS)}")
    require("stages", whole(request.stages, 1), "a positive whole number")
    require("start", whole(start, 0) or not isinstance(start, Real), "a date or a number from 0")
    require("header", whole(request.header, 0), "a row's number from 1, or 0 for no header")
    require("decimal", request.decimal in (".", ","), "'.' or ','")
    require("dayfirst", isinstance(request.dayfirst, bool), "True or False")
    for option in ("separator", "encoding"):
        require(option, isinstance(getattr(request, option), str), "text")
    try:
        pd.Timestamp(0, tz=request.timezone)
    except (LookupError, ValueError, TypeError, OSError):
        require("timezone", False, "a time zone such as 'Europe/Zurich' or 'UTC'")
