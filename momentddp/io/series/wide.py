"""Tables in which time runs along the rows: a day in each row, or a whole series."""

import re
from dataclasses import replace
from itertools import product

from momentddp.io.series import cells
from momentddp.io.series.cells import Kind, is_missing, kind
from momentddp.io.series.files import read_rows
from momentddp.io.series.layout import find_table
from momentddp.io.series.request import Request
from momentddp.io.series.separators import Rows
from momentddp.io.series.table import Table, stem

MAX_COLUMNS = 20_000


def read_table(request: Request) -> Table:
    """The rows that `where` keeps, with time running down the columns."""
    source = read_rows(request)
    request.limit(max(map(len, source.cells), default=0), MAX_COLUMNS, "columns")
    by_position = re.fullmatch(r"-?\d+", str(request.column))
    header, axis = (0, range(0)) if by_position else _time_axis(source, request)
    table = find_table(source, replace(request, header=header) if axis else request)
    for key, value in (request.where or {}).items():
        table = table.keeping(key, value)
    if by_position or (request.column is not None and table.matches(str(request.column))):
        return table  # the user has chosen one of its columns as they stand
    numeric, texts = table.of_kind(Kind.NUMBER), table.of_kind(Kind.TEXT)
    if not axis:
        named = texts == [0] or (len(table.rows) == 1 and len(numeric) == len(table.kinds))
        along = named and not table.headers and len(numeric) > max(len(table.rows), 2)
        return _transposed(table, range(len(texts), len(table.kinds)), texts) if along else table
    dates = [cell for column in table.of_kind(Kind.DATE) for cell in table.columns[column]]
    keys = [c for c in range(len(table.kinds)) if c not in axis and any(table.columns[c])]
    names = " ".join(stem(table.name(key)) for key in keys) or table.name(0)[:1].lower()
    if not dates and not re.search(r"\b(day|tag|date|year|jahr)\b|^h$", names):
        along = bool(texts or len(table.rows) == 1) and (len(axis) > 11 or {*numeric} <= {*axis})
        return _transposed(table, axis, texts) if along else table
    # Where each row has its time already, or the count is no day's, numbers name something else.
    timed = Kind.CLOCK in table.kinds or len({cells.date_and_time(x)[1][:5] for x in dates}) > 1
    whole = len(axis) in cells.PERIODS or _mark(table.name(axis[0])) in "cm"
    return _unrolled(table, axis, keys) if whole and not timed else table


def _time_axis(source: Rows, request: Request) -> tuple[int, range]:
    """The header's row, and its columns that are named by times, dates, months or periods."""
    top = list(zip(source.numbers, source.cells[:60], strict=False))
    widest = max((sum(map(bool, row)) for _, row in top), default=0)
    wide = [(n, row) for n, row in top if 2 * sum(map(bool, row)) > widest]
    for number, row in wide[:-1][:3]:
        bare = "|n{12,}" if number == wide[0][0] else ""  # under a header, numbers are values
        run = re.search("d{3,}|c{4,}|m{12}|h{3,}" + bare, "".join(map(_mark, row)))
        if run and request.header in (None, number):
            axis = slice(*run.span())
            counts = {cells.ordinal(name) or 0 for name in row[axis] if run[0][0] in "hn"}
            counted = not counts or max(counts) - min(counts) == len(counts) - 1 > 1
            if counted and Kind.NUMBER in map(kind, wide[-1][1][axis]):
                return number, range(*run.span())
    return 0, range(0)


def _mark(name: str) -> str:
    """A letter for what a name is: a date, a clock time, a month, an hour or a bare number."""
    if kind(name) in (Kind.DATE, Kind.CLOCK) or cells.HOUR_RANGE.fullmatch(name):
        return "d" if kind(name) is Kind.DATE else "c"
    if cells.folded(name).strip(".") in cells.MONTHS:
        return "m"
    numbered = cells.ordinal(name) is not None and not re.search("[-.,]", name)
    return " " if not numbered else "n" if name[0].isdigit() else "h"


def _unrolled(table: Table, axis: range, keys: list[int]) -> Table:
    """A row for each cell on the axis, with its `keys`. These cells become the chosen column."""
    names = [table.name(c) for c in axis]
    counts = [cells.ordinal(name) or 0 for name in names]
    # The hour that only the longest day has: the 25th, or one that is named a second time.
    spare = [n > len(axis) // 24 * 24 > 0 or 0 < n in counts[:i] for i, n in enumerate(counts)]
    places = list(product(range(len(table.rows)), range(len(axis))))
    places = [(r, i) for r, i in places if not (spare[i] and is_missing(table.columns[axis[i]][r]))]
    columns = [[table.columns[key][row] for row, _ in places] for key in keys]
    columns.append([names[i] for _, i in places])
    if keys and _mark(names[0]) == "m" and cells.day(f"{names[0]} {columns[0][0]}"):
        columns[-1] = list(map(" ".join, zip(columns[-1], columns[0], strict=True)))  # Jan 1931
    columns.append([table.columns[axis[i]][row] for row, i in places])
    header, rows = [*map(table.name, keys), "period", "value"], [table.rows[r] for r, _ in places]
    request = replace(table.request, column=table.request.column or -1)
    return replace(table, request=request, headers=[header], columns=columns, rows=rows)


def _transposed(table: Table, axis: range, labels: list[int]) -> Table:
    """A column for each row, named by its labels. Hours belong to the day in the title."""
    series = [[table.columns[c][row] for c in axis] for row in range(len(table.rows))]
    names = [" ".join(table.columns[c][row] for c in labels) for row in range(len(series))]
    times = {"period": [table.name(c) for c in axis]} if table.headers else {}
    dates = [(cell, parts) for cell in set(table.titles) if (parts := cells.day(cell))]
    if len(dates) == 1 and len(axis) in cells.PERIODS:
        date, (_, month, day, unclear) = dates[0]
        if not unclear or max(month, day) > 12 or table.request.dayfirst is not None:
            times["date"] = [date] * len(axis)
    request, header = replace(table.request, where=None), [*names, *times]
    rows = [table.rows[0] if len(series) == 1 else 0] * len(axis)
    return Table(request, table.titles, [header], [*series, *times.values()], rows, table.separator)
