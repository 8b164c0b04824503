"""What the user asked of a file, and errors that answer in the same terms."""

import datetime as dt
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from momentddp.errors import DataError
from momentddp.io.atomic import PathLike

_REMEDIES = ("error", "keep", "drop", "interpolate", "previous")


def _keyword(option: str, value: Any) -> str:
    return f"{option}={'...' if value is ... else repr(value)}"


@dataclass(frozen=True)
class Request:
    """The arguments of `read_series`. `spell` writes one as the user would: a keyword or a flag."""

    path: PathLike
    column: str | int | None = None
    where: Mapping[Any, Any] | None = None
    step: Any = None
    start: Any = None
    stages: int | None = None
    how: str = "mean"
    missing: str | float = "error"
    row_step: Any = None
    time: str | int | bool | None = None
    stamps: str | None = None
    timezone: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    spell: Callable[[str, Any], str] = _keyword
    may_keep: bool = True  # whether the caller can use NaN
    cautions: list[str] = field(default_factory=list)  # what the user must be told of the reading

    def __post_init__(self) -> None:
        def whole(value: Any, least: int) -> bool:
            return isinstance(value, Integral) and type(value) is not bool and int(value) >= least

        missing, start, zone = self.missing, self.start, None
        fill = isinstance(missing, Real) and type(missing) is not bool and abs(missing) < np.inf
        with suppress(LookupError, ValueError, TypeError, OSError):
            zone = pd.Timestamp(0, tz=self.timezone).tz
        for option, holds, expected in [
            ("missing", fill or missing in _REMEDIES, f"a number or one of {', '.join(_REMEDIES)}"),
            ("how", self.how in ("mean", "sum", "min", "max"), "one of mean, sum, min, max"),
            ("where", isinstance(self.where, Mapping), "a dictionary such as {'Zone': 'WEST'}"),
            ("stages", whole(self.stages, 1), "a positive whole number"),
            ("start", whole(start, 0) or not isinstance(start, Real), "a date or a number from 0"),
            ("stamps", self.stamps in ("start", "end"), "'start' or 'end'"),
            ("header", whole(self.header, 0), "a row's number from 1, or 0 for no header"),
            ("decimal", self.decimal in (".", ","), "'.' or ','"),
            ("dayfirst", isinstance(self.dayfirst, bool), "True or False"),
            *((x, isinstance(getattr(self, x), str), "text") for x in ("separator", "encoding")),
            ("timezone", zone is not None, "a time zone such as 'Europe/Zurich' or 'UTC'"),
        ]:
            if not holds and (getattr(self, option) is not None or option in ("how", "missing")):
                raise self.error(f"{self.given(option)} is not {expected}.")

    def error(self, message: str, row: int | None = None, **remedies: Any) -> DataError:
        """Rows count from 1, as in an editor. A remedy's value may be a list of choices."""
        lists = {option: x if isinstance(x, list) else [x] for option, x in remedies.items()}
        advice = " or ".join(self.spell(option, x) for option in lists for x in lists[option])
        message += f" Give {advice}{'' if advice.endswith('..') else '.'}" if advice else ""
        return DataError(f"{self.path}{f', row {row}' if row else ''}: {message}")

    def given(self, option: str) -> str:
        return self.spell(option, getattr(self, option))

    def limit(self, count: float, most: int, what: str, row: int | None = None) -> None:
        if count > most:
            raise self.error(f"this is above the limit of {most} {what}.", row)

    def microseconds(self, option: str) -> int:
        """A length of time. A bare number is refused: pandas would take it for nanoseconds."""
        length = getattr(self, option)
        with suppress(ValueError, OverflowError):
            if isinstance(length, str) and re.search("[a-zA-Z]", text := length.strip()):
                text = text.lower() if text[-1] in "HS" else text
                text = re.sub(r"(?<![a-z])d$", "D", text if text[0].isdigit() else "1" + text)
                length = pd.Timedelta(text)
            if isinstance(length, dt.timedelta | np.timedelta64) and length >= pd.Timedelta("1us"):
                return int(pd.Timedelta(length) // pd.Timedelta("1us"))
        raise self.error(f"{self.given(option)} is no length of time, such as '15min' or '1D'.")


def quoted(names: list[str], most: int = 30) -> str:
    shown = ", ".join(f"'{name:.60}'" for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
