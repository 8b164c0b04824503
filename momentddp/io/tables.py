"""Tables as CSV that a spreadsheet opens without running anything."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from momentddp.io.atomic import PathLike, write_text

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)?%?")


def as_text(cell: Any) -> Any:
    """A leading apostrophe is how a spreadsheet is told that `=1+1` is no formula."""
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell)
    return "'" + cell if risky else cell


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Numbers keep all their digits. An index is written if it has a name."""
    safe = table.reset_index(allow_duplicates=True) if any(table.index.names) else table.copy()
    for place, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(place, safe.iloc[:, place].map(as_text))
    text = safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n")
    write_text(path, text, "utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark
