"""`--demand FILE` for the borehole study: a building's year, as twelve means from May."""

from __future__ import annotations

import argparse
import re
from dataclasses import replace
from typing import TYPE_CHECKING

from momentddp.cli import series_options
from momentddp.errors import DataError

if TYPE_CHECKING:
    from momentddp.io.series.layout import Table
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
        "a year of heating and cooling load in kW, for each borehole. Rows without dates begin "
        "on 1 January; twelve of them are January to December, unless they name their months",
        column=False,
    )
    for load in _NAMES:
        parser.add_argument(
            f"--{load}-column",
            metavar="NAME",
            help=f"the {load} load in --demand: a name, a position from 0, or none",
        )


def read(args: argparse.Namespace) -> tuple[Array | None, Array | None]:
    """The mean heating and cooling loads of each twelfth of the year, or None without a file."""
    request = series_options.request(args, "demand")
    if request is None:
        if args.heating_column or args.cooling_column:
            raise DataError("The columns belong to a file. Name one with --demand FILE.")
        return None, None
    import numpy as np

    from momentddp.io.series import read_table

    table = read_table(request)
    columns = [_column(table, load, getattr(args, f"{load}_column")) for load in _NAMES]
    if columns[0] == columns[1]:
        raise request.error("--heating-column and --cooling-column must differ.")
    heating, cooling = (np.zeros(12) if c is None else _months(table, c) for c in columns)
    return heating, cooling


def describe(args: argparse.Namespace, heating: Array, cooling: Array) -> str:
    """One sentence, from which the user can see that the file was read as meant."""
    hot, cold = (", ".join(f"{x:.4g}" for x in load) for load in (heating, cooling))
    return f"Demand from {args.demand.name}, in kW from May: heating {hot}; cooling {cold}."


def _column(table: Table, load: str, wish: str | None) -> int | None:
    from momentddp.io.series.layout import words
    from momentddp.io.series.request import quoted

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


def _months(table: Table, column: int) -> Array:
    import numpy as np
    import pandas as pd

    from momentddp.io.series import read_timeline
    from momentddp.io.series.stages import to_stages

    request = table.request
    line = read_timeline(table, column, _ROW_STEPS.get(len(table.rows), "1h"))
    for place in np.flatnonzero(line.values < 0)[:1]:
        raise request.error(
            f"the load {line.values[place]:g} in {table.label(column)} is negative. "
            "Heating and cooling are both given as positive kW.",
            line.rows[place],
        )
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
        raise request.error("--start needs dates. Rows without them begin on 1 January.")
    twelfth = pd.Timedelta(hours=hours / 12 if whole_year else 730)
    step = None if len(line.values) == 12 else twelfth
    means = to_stages(line, table.label(column), replace(request, step=step, stages=12))
    if not line.dated:
        return means.to_numpy()[_order_from_may(table)]
    first = means.index[0]
    month = (first + pd.Timedelta(days=2)).month
    if (first + pd.Timedelta(days=2)).day > 4:
        raise request.error(
            f"the year must begin with a month, but begins on {first:%Y-%m-%d}. "
            "Give a longer file, and choose the year with --start DATE."
        )
    return np.roll(means.to_numpy(), month - 1 - _MAY)


def _order_from_may(table: Table) -> list[int]:
    """Where each month stands among twelve rows: as a column names or numbers them, or in order."""
    from momentddp.io.series.cells import MONTHS, folded

    year = list(range(1, 13))
    months = year
    for column, cells in enumerate(table.columns if len(table.rows) == 12 else ()):
        known = MONTHS | ({str(n): n for n in year} if table.is_counter(column) else {})
        found = [known.get(folded(cell).strip(".").lstrip("0"), 0) for cell in cells]
        months = found if sorted(found) == year else months
    return [months.index(month) for month in year[_MAY:] + year[:_MAY]]
