"""What the user asked of a file, and errors that answer in the same terms."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from momentddp.errors import DataError
from momentddp.io.atomic import PathLike


def keyword(option: str, value: Any) -> str:
    return f"{option}={'...' if value is ... else repr(value)}"


@dataclass(frozen=True)
class Request:
    """The arguments of `read_series`. `spell` writes one as the user would: a keyword or a flag."""

    path: PathLike
    step: Any = None
    start: Any = None
    stages: int | None = None
    how: str = "mean"
    missing: str | float = "error"
    row_step: Any = None
    time: str | int | bool | None = None
    timezone: str | None = None
    dayfirst: bool | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    spell: Callable[[str, Any], str] = keyword
    may_keep: bool = True  # whether the caller can use NaN

    def error(self, message: str, row: int | None = None) -> DataError:
        """Rows count from 1, as in an editor or a spreadsheet."""
        return DataError(f"{self.path}{'' if row is None else f', row {row}'}: {message}")

    def either(self, option: str, *values: Any) -> str:
        return " or ".join(self.spell(option, value) for value in values)


def quoted(names: list[str], most: int = 30) -> str:
    shown = ", ".join(f"'{name:.60}'" for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
