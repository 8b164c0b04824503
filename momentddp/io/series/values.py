"""A column of cells as numbers, under one decimal mark."""

from __future__ import annotations

import numpy as np
import pandas as pd

from momentddp.io.series.cells import Exact, Kind, is_missing, number, unit
from momentddp.io.series.layout import Table
from momentddp.io.series.separators import SPACES
from polynomials import Array


def read_values(table: Table, column: int) -> Array:
    """One float a row, NaN where the file marks the value as missing."""
    request, cells = table.request, table.columns[column]
    readings = {
        cell: (number(cell, "."), number(cell, ","))
        for cell in dict.fromkeys(cells)
        if not is_missing(cell)
    }

    def refuse(cell: str, problem: str) -> Exception:
        message = f"'{cell:.60}' in {table.label(column)} {problem}"
        return request.error(message, table.rows[cells.index(cell)])

    for cell, reading in readings.items():
        if reading == (None, None):
            row = table.rows[cells.index(cell)]
            raise refuse(
                cell,
                "is not a number. Mend it, or empty the cell if the value is missing. "
                f"If this row is the header, give {request.spell('header', row)}.",
            )
    for cell in _first_of_each({cell: unit(cell) for cell in readings})[1:2]:
        raise refuse(cell, "has another unit than the rows above it.")

    mark = request.decimal or _evident_mark(readings)
    if mark is None and (unclear := [c for c, (a, b) in readings.items() if a != b]):
        mark = _mark_elsewhere(table, unclear[0])
        if mark is None:
            point, comma = readings[unclear[0]]
            raise refuse(
                unclear[0],
                f"may be {point:.12g} or {comma:.12g}, and no other number settles it. "
                f"Give {request.either('decimal', '.', ',')}.",
            )
    values = {cell: reading[mark == ","] for cell, reading in readings.items()}
    for cell, value in values.items():
        if value is None:
            source = request.spell("decimal", mark) if request.decimal else "the other rows"
            raise refuse(cell, f"does not fit the decimal mark '{mark}' of {source}. Mend it.")
        if not np.isfinite(value):
            raise refuse(cell, "is too large for a floating-point number.")
    return pd.Series(cells, dtype=object).map(values).to_numpy(dtype=float, copy=True)


def _first_of_each(labels: dict[str, str]) -> list[str]:
    firsts: dict[str, str] = {}
    for cell, label in labels.items():
        if label:
            firsts.setdefault(label, cell)
    return list(firsts.values())


def _evident_mark(readings: dict[str, tuple[float | None, float | None]]) -> str | None:
    """The mark of most of the cells that can be read in one way only."""
    points = sum(b is None and a is not None for a, b in readings.values())
    commas = sum(a is None and b is not None for a, b in readings.values())
    return None if not points + commas else "." if points >= commas else ","


def _mark_elsewhere(table: Table, example: str) -> str | None:
    if "." in example and table.separator in (",", SPACES):
        return "."  # writers of decimal commas separate cells otherwise
    others = {
        cell: (number(cell, "."), number(cell, ","))
        for column in table.of_kind(Kind.NUMBER)
        for cell in table.columns[column][:: len(table.rows) // 500 + 1]
        if not isinstance(cell, Exact)
    }
    return _evident_mark(others)
