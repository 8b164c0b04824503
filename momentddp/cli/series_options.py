"""The options of every study that reads a series: `--prices FILE`, and what settles its doubts."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from momentddp.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

    from momentddp.cli.units import Conversion
    from momentddp.io.series.request import Request
    from momentddp.io.series.timeline import Timeline


def _number_or_text(kind: type, text: str) -> Any:
    with suppress(ValueError):
        return kind(text)
    return text


def _time_column(text: str) -> str | bool:
    return False if text.lower() == "none" else text


def _day_first(text: str) -> bool:
    if text.lower() not in ("dmy", "mdy"):
        raise argparse.ArgumentTypeError("write dmy or mdy")
    return text.lower() == "dmy"


def _condition(text: str) -> tuple[str, str]:
    column, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write COLUMN=VALUE, as in Zone=WEST")
    return column, value


# For each argument of `read_series`, and the unit: its flag, metavar, type and help.
_OPTIONS: dict[str, tuple[str, str, Any, str]] = {
    "column": ("column", "NAME", str, "the column's name, or its position from 0"),
    "where": ("where", "COLUMN=VALUE", _condition, "keep only these rows; may be repeated"),
    "unit": ("unit", "UNIT", str, "the values' unit, in place of what the file states"),
    "start": ("start", "DATE|N", partial(_number_or_text, int), "the first stage's date or number"),
    "missing": (
        "missing",
        "HOW",
        partial(_number_or_text, float),
        "interpolate, previous, drop or a number; without it, a missing value is an error",
    ),
    "row_step": ("row-step", "15min", str, "the length of a row, in a file without dates"),
    "time": ("time-column", "NAME", _time_column, "the column of dates, or none to ignore them"),
    "stamps": ("stamps", "start|end", str, "whether a time begins or ends its row"),
    "timezone": ("timezone", "ZONE", str, "such as Europe/Zurich or UTC"),
    "dayfirst": ("date-order", "dmy|mdy", _day_first, "how to read 01/02/2024"),
    "decimal": ("decimal", ".|,", str, "the decimal mark"),
    "separator": ("separator", "CHAR", str, "between cells: a character, tab or space"),
    "encoding": ("encoding", "NAME", str, "such as cp1250"),
    "header": ("header", "ROW", int, "the row of the column names, from 1; 0 if there is none"),
    "sheet": ("sheet", "NAME", str, "the sheet of a workbook"),
}


def add_arguments(
    parser: argparse.ArgumentParser,
    name: str,
    help: str,
    *,
    window: bool = True,
    column: bool = True,
) -> None:
    """`--NAME FILE`, and each option as `--NAME-option`. A parser's first file drops the prefix."""
    group = parser.add_argument_group(f"reading --{name} (CSV, TSV, text or xlsx)")
    group.add_argument(f"--{name}", type=Path, metavar="FILE", help=help)
    shown = {}
    for option, (flag, metavar, kind, text) in _OPTIONS.items():
        if option == "column" and not column:
            continue
        long, short = f"--{name}-{flag}", f"--{flag}"
        free = short not in parser._option_string_actions and (window or option != "start")
        shown[option] = short if free else long
        settings = {"dest": _dest(name, option), "type": kind, "metavar": metavar}
        settings["action"] = "append" if option == "where" else "store"
        group.add_argument(shown[option], help=text, **settings)
        if free:
            group.add_argument(long, help=argparse.SUPPRESS, **settings)
    parser.set_defaults(**{_dest(name, "flags"): shown})


def _dest(name: str, option: str) -> str:
    return f"{name}_{option}".replace("-", "_")


def request(args: argparse.Namespace, name: str, **defaults: Any) -> Request | None:
    """What the flags ask of the file, over the study's `defaults`; None if no file is named."""
    from momentddp.io.series.request import Request

    flags = getattr(args, _dest(name, "flags"))
    given = {option: getattr(args, _dest(name, option)) for option in flags}
    given = {option: value for option, value in given.items() if value is not None}
    path = getattr(args, name.replace("-", "_"))
    if path is None:
        for option in given:
            raise DataError(f"{flags[option]} describes a file. Name one with --{name} FILE.")
        return None
    if given.get("missing") == "keep":
        raise DataError(f"A study needs every value, so {flags['missing']} cannot be keep.")
    given.pop("unit", None)
    if "where" in given:
        pairs, given["where"] = given["where"], dict(given["where"])
        if len(set(pairs)) > len(given["where"]):
            raise DataError(f"{flags['where']} gives one column two values, and no row has both.")
    return Request(path, **defaults | given, spell=partial(_spell, flags), may_keep=False)


def _spell(flags: dict[str, str], option: str, value: Any) -> str:
    if option not in flags:
        if option in ("stages", "step"):  # the study has flags of its own for these
            return f"a horizon of {value} stages" if option == "stages" else f"a step of {value}"
        return f"--{option} {shlex.quote(str(value))}"
    if value is ...:
        return flags[option]
    if option == "where":
        pairs = (shlex.quote(f"{column}={label}") for column, label in value.items())
        return " ".join(f"{flags[option]} {pair}" for pair in pairs)
    if isinstance(value, bool):
        value = "none" if option == "time" else "dmy" if value else "mdy"
    return f"{flags[option]} {shlex.quote(str(value))}"


def read(
    args: argparse.Namespace,
    name: str,
    *,
    step: Any = None,
    stages: int | None = None,
    column: str | int | None = None,
    start: Any = None,
    convert: Callable[[Timeline, str | None], Conversion] | None = None,
) -> pd.Series | None:
    """The series, or None if no file is named. Rows without dates last `step`, unless told.

    `convert` is the function of `units` that gives the values the study's unit.
    """
    asked = request(args, name, step=step, stages=stages, start=start, column=column)
    if asked is None:
        return None
    from momentddp.io.series import read_table, read_timeline, to_stages

    table = read_table(asked)
    line = read_timeline(table, table.find(table.request.column), step)
    conversion = convert and convert(line, getattr(args, _dest(name, "unit")))
    series = to_stages(conversion.apply(line) if conversion else line, asked)
    if not line.dated and asked.row_step is None and step is not None:
        series.attrs["notes"].append(f"no dates, so each row is taken to last {step}")
    if conversion:
        series.attrs |= {"unit": conversion.unit, "notes": series.attrs["notes"] + conversion.notes}
    return series


def describe(args: argparse.Namespace, name: str, series: pd.Series) -> str:
    """One sentence, from which the user can see that the file was read as meant."""
    first, last = (
        f"{x:%Y-%m-%d %H:%M %Z}".strip() if hasattr(x, "year") else x for x in series.index[[0, -1]]
    )
    column = f", column '{series.name}'" if series.name else ""
    unit = f" in {series.attrs['unit']}" if "unit" in series.attrs else ""
    shown = ", ".join([*(f"{x:.6g}" for x in series.iloc[:3]), "…"][: len(series)])
    facts = [
        f"{len(series)} values{unit} ({shown}), from {first} to {last}",
        f"least {series.min():.6g}, mean {series.mean():.6g}, greatest {series.max():.6g}",
    ]
    source = f"{Path(getattr(args, name.replace('-', '_'))).name}{column}"
    facts += series.attrs["notes"]
    return announce(args, f"{name.capitalize()} from {source}: {'; '.join(facts)}.")


def announce(args: argparse.Namespace, reading: str) -> str:
    """Show at once what was read, so that no long run is spent on a misreading."""
    if not getattr(args, "quiet", False):
        print(reading, file=sys.stderr, flush=True)
    return reading
