"""A column of cells as numbers, under one decimal mark."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from momentddp.io.series.cells import Exact, Kind, is_missing, number, unit
from momentddp.io.series.separators import SPACES
from momentddp.io.series.table import Table
from polynomials import Array


def read_values(table: Table, column: int) -> Array:
    """One float a row, NaN where the file marks the value as missing."""
    request, cells = table.request, table.columns[column]
    present = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    readings = {cell: (number(cell, "."), number(cell, ",")) for cell in present}

    def refuse(cell: str, problem: str, **remedies: Any) -> Exception:
        message = f"'{cell:.60}' in {table.label(column)} {problem}"
        return request.error(message, table.rows[cells.index(cell)], **remedies)

    if words := [cell for cell, reading in readings.items() if reading == (None, None)]:
        raise refuse(words[0], "is not a number. Mend it, or empty it if the value is missing.")
    marked = [cell for cell in readings if unit(cell)]
    if others := [cell for cell in marked if unit(cell) != unit(marked[0])]:
        raise refuse(others[0], "has another unit than the rows above it.")

    mark = request.decimal or _evident_mark(readings.values())
    for cell, (point, comma) in readings.items():
        if point != comma and not (mark := mark or _mark_elsewhere(table, cell)):
            doubt = f"may be {point:.12g} or {comma:.12g}, and no other number settles it."
            raise refuse(cell, doubt, decimal=[".", ","])
    values = {cell: reading[mark == ","] for cell, reading in readings.items()}
    for cell, value in values.items():
        if value is None:
            source = request.given("decimal") if request.decimal else "the other rows"
            raise refuse(cell, f"does not fit the decimal mark '{mark}' of {source}. Mend it.")
        if not np.isfinite(value):
            raise refuse(cell, "is too large for a floating-point number.")
    return np.array([values.get(cell) for cell in cells], dtype=float)


def _evident_mark(readings: Iterable[tuple[float | None, float | None]]) -> str | None:
    """The mark of most of the cells that can be read with a point or a comma, but not both."""
    points = [comma is None for point, comma in readings if (point is None) != (comma is None)]
    return None if not points else "." if 2 * sum(points) >= len(points) else ","


def _mark_elsewhere(table: Table, example: str) -> str | None:
    if "." in example and table.separator in (",", SPACES):
        return "."  # writers of decimal commas separate cells otherwise
    stride = len(table.rows) // 500 + 1
    others = {cell for c in table.of_kind(Kind.NUMBER) for cell in table.columns[c][::stride]}
    return _evident_mark((number(x, "."), number(x, ",")) for x in others if type(x) is not Exact)
