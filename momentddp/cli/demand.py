"""`--demand FILE` for the borehole study: a building's year, as twelve means from May."""

from __future__ import annotations

import argparse
import re
from dataclasses import replace
from typing import TYPE_CHECKING

from momentddp.cli import series_options, units
from momentddp.errors import DataError

if TYPE_CHECKING:
    from momentddp.io.series.table import Table
    from polynomials import Array

_NAMES = {
    "heating": r"heat|heiz|warme|waerme|chauff|chaud",
    "cooling": r"cool|cold|kuhl|kuehl|kalte|kaelte|froid",
}
_MAY = 4
_HOUR = 3_600_000_000
_ROW_STEPS = {
    hours * per_day // 24: f"{1440 // per_day}min"
    for hours in (8760, 8784)
    for per_day in (1, 24, 48, 96, 144)
} | {12: "730h"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    series_options.add_arguments(
        parser,
        "demand",
        "a year of heating and cooling load for each borehole, in kW unless its header says",
        column=False,
    )
    parser.add_argument(
        "--first-month",
        type=int,
        choices=range(1, 13),
        metavar="1..12",
        help="with which --demand begins, if it has no dates (default for hours and days: 1)",
    )
    for load in _NAMES:
        parser.add_argument(
            f"--{load}-column",
            metavar="NAME",
            help=f"the {load} load in --demand: a name, a position from 0, or none",
        )


def read(
    args: argparse.Namespace, notes: list[str] | None = None
) -> tuple[Array | None, Array | None]:
    """The mean heating and cooling loads of each twelfth of the year, or None without a file.

    `notes` gains a sentence, from which the user can see that the file was read as meant.
    """
    request = series_options.request(args, "demand")
    if request is None:
        if args.heating_column or args.cooling_column or args.first_month:
            raise DataError("Columns and months describe a file. Name one with --demand FILE.")
        return None, None
    import numpy as np

    from momentddp.io.series import read_table

    table = read_table(request)
    columns = [_column(table, load, getattr(args, f"{load}_column")) for load in _NAMES]
    if columns[0] == columns[1]:
        raise request.error("--heating-column and --cooling-column must differ.")
    loads, facts = [], []
    for load, column in zip(_NAMES, columns, strict=True):
        means, remarks = (np.zeros(12), []) if column is None else _months(table, column, args)
        loads.append(means)
        source = "" if column is None else f" ({'; '.join([table.label(column), *remarks])})"
        facts.append(f"{load} {', '.join(f'{x:.4g}' for x in means)}{source}")
    if notes is not None:
        reading = f"Demand from {args.demand.name}, in kW from May: {'; '.join(facts)}."
        notes.append(series_options.announce(args, reading))
    return loads[0], loads[1]


def _column(table: Table, load: str, wish: str | None) -> int | None:
    from momentddp.io.series.request import quoted
    from momentddp.io.series.table import words

    if wish is not None:
        return None if wish.lower() == "none" else table.find(wish, f"{load}-column")
    numeric = table.value_columns()
    found = [column for column in numeric if re.search(_NAMES[load], words(table.name(column)))]
    if len(found) == 1:
        return found[0]
    names = quoted([table.name(column) or str(column) for column in found or numeric])
    raise table.request.error(
        f"{'more than one' if found else 'none'} of the columns {names} is named like a {load} "
        f"load. Choose it with --{load}-column NAME, or give --{load}-column none."
    )


def _months(table: Table, column: int, args: argparse.Namespace) -> tuple[Array, list[str]]:
    import numpy as np
    import pandas as pd

    from momentddp.io.series import read_timeline, to_stages

    request = table.request
    line = read_timeline(table, column, _ROW_STEPS.get(len(table.rows), "1h"))
    for place in np.flatnonzero(line.values < 0)[:1]:
        raise request.error(
            f"the load {line.values[place]:g} in {table.label(column)} is negative. "
            "Heating and cooling are both given as positive numbers.",
            line.rows[place],
        )
    conversion = units.power(line, args.demand_unit)
    hours = (line.edges[-1] - line.edges[0]) / _HOUR
    whole_year = 8759 <= hours <= 8785
    if not whole_year and (request.start is None or hours < 8759):
        advice = "Choose the year with --start DATE." if line.dated and hours > 8785 else ""
        advice = advice if line.dated else "If a row is not an hour, give --row-step."
        raise request.error(
            f"a year of load is needed, but the {len(table.rows)} rows cover {hours:g} hours. "
            + advice
        )
    if not line.dated and request.start is not None:
        raise request.error("--start needs dates. For rows without them, give --first-month.")
    twelfth = pd.Timedelta(hours=hours / 12 if whole_year else 730)
    step = None if len(line.values) == 12 else twelfth
    means = to_stages(conversion.apply(line), replace(request, step=step, stages=12))
    notes = list(dict.fromkeys(conversion.notes + means.attrs["notes"]))
    if not line.dated:
        return means.to_numpy()[_order_from_may(table, args.first_month)], notes
    first = means.index[0]
    soon = first + pd.Timedelta(days=2)  # a year in UTC may begin late on 31 December
    if soon.day > 4:
        raise request.error(
            f"the year must begin with a month, but begins on {first:%Y-%m-%d}. "
            "Give a longer file, and choose the year with --start DATE."
        )
    return np.roll(means.to_numpy(), soon.month - 1 - _MAY), notes


def _order_from_may(table: Table, first_month: int | None) -> list[int]:
    """Where each month stands among the twelfths: as a column names or numbers them, or in turn."""
    from momentddp.io.series.cells import MONTHS, folded

    year, monthly = list(range(1, 13)), len(table.rows) == 12
    choices = []
    for column, cells in enumerate(table.columns if monthly and not first_month else ()):
        numbered = re.match("month|monat|mois|period", folded(table.name(column)))
        known = MONTHS | ({str(month): month for month in year} if numbered else {})
        choices.append([known.get(folded(cell).strip(".").lstrip("0"), 0) for cell in cells])
    if first_month or not monthly:
        choices.append([(month + (first_month or 1) - 2) % 12 + 1 for month in year])
    for months in choices:
        if sorted(months) == year:
            return [months.index(month) for month in year[_MAY:] + year[:_MAY]]
    raise table.request.error(
        "the twelve rows do not name their months. "
        "Give --first-month 1 if they begin with January, or --first-month 5 for May."
    )
