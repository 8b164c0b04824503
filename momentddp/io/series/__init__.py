"""Series from files as people download and save them. Nothing is guessed or filled in silence.

A file passes through `files` and `separators` (cells), `layout`, `table` and `wide` (the table),
`values` and `dates` (its columns), `timeline` (spans of time) and `stages`.
"""

import warnings
from typing import Any

import pandas as pd

from momentddp.io.atomic import PathLike
from momentddp.io.series.request import Request
from momentddp.io.series.stages import to_stages
from momentddp.io.series.timeline import read_timeline
from momentddp.io.series.wide import read_table


def read_series(
    path: PathLike,
    column: str | int | None = None,
    *,
    where: dict[str | int, Any] | None = None,
    step: Any = None,
    start: Any = None,
    stages: int | None = None,
    how: str = "mean",
    missing: str | float = "error",
    row_step: Any = None,
    time: str | int | bool | None = None,
    stamps: str | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> pd.Series:
    """One series of a CSV, TSV, text or xlsx file, as floats indexed by date or else from 0.

    `column` is a name, in any case and with or without its unit, or a position from 0. It may be
    left out when only one column holds values. `where={"Zone": "WEST"}` keeps only some rows.

    `step` ("1h", "730h", "1D", "month") resamples to stages of that length, by the "mean", "sum",
    "min" or "max" that `how` names; rows without dates then need their own length, `row_step`.
    `start` is a date or a stage's number, and `stages` the number to keep. A `missing` value or
    row among those is an "error", unless you choose "interpolate", "previous", "drop", "keep" (as
    NaN) or a number. With `stamps="end"`, the file's times end their rows; the index holds starts.

    The rest is found from the file, and a `DataError` asks for it where the file is ambiguous:
    the `time` column (False ignores dates), its `timezone` and `dayfirst`, the `decimal` mark, the
    `separator`, the `encoding`, the `header`'s row (from 1, or 0 for none) and the `sheet`.
    """
    request = Request(**locals())
    table = read_table(request)
    series = to_stages(read_timeline(table, table.find(table.request.column)), request)
    for caution in request.cautions:
        warnings.warn(f"{path}: {caution}.", stacklevel=2)
    return series
