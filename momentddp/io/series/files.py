"""From the bytes of a file to its rows of cells."""

import datetime as dt
import gzip
import re
import warnings
import zipfile
import zlib
from io import BytesIO
from typing import Any

from momentddp.errors import DataError
from momentddp.io.atomic import as_path
from momentddp.io.series.cells import Exact
from momentddp.io.series.request import Request, quoted
from momentddp.io.series.separators import Rows, split_text

MAX_BYTES = 2**27  # after unpacking
MAX_ROWS = 5_000_000
MAX_CELLS = 30_000_000

_MARKS = {"\ufeff".encode(f"utf-{n}-{end}"): f"utf-{n}" for n in (16, 32) for end in ("le", "be")}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB": "a MATLAB file",
    b"version https://git-lfs": "a Git LFS pointer, and not the data",
}
_RESAVE = "Save the table as CSV or xlsx."
_INVISIBLE = re.compile("[\0\ufeff\u200b\u200e\u200f\x1a]")


def read_rows(request: Request) -> Rows:
    content = _content(request)
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=BytesIO(content)).read(MAX_BYTES + 1)
        elif content.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(BytesIO(content)) as packed:
                _check_size(sum(entry.file_size for entry in packed.infolist()), request)
                names = [name for name in packed.namelist() if not re.search("/$|^__MACOSX", name)]
                if "xl/workbook.xml" in names:
                    return _workbook(content, request)
                if "mimetype" in names:
                    raise request.error(f"this is an OpenDocument file. {_RESAVE}")
                if len(names) != 1:
                    raise request.error(f"this archive holds {quoted(names, 5)}. Unpack one.")
                content = packed.read(names[0])
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError) as error:
        raise request.error(f"the file is damaged or cut short ({error}).") from None
    _check_size(len(content), request)
    text = _INVISIBLE.sub("", _decoded(content, request))
    if re.match(r"""(?i)\s*(<(!doctype|html|\?xml)|\{\s*"|\[\s*[\[{])""", text[:200]):
        raise request.error(f"this is a web page, XML or JSON, and not a table. {_RESAVE}")
    request.limit(max(text.count("\n"), text.count("\r")), MAX_ROWS, "rows")
    request.limit(sum(map(text.count, ",;\t|")), MAX_CELLS, "cells")
    return split_text(text, request)


def _content(request: Request) -> bytes:
    if re.match(r"\w{3,}://", str(request.path)):
        raise request.error("this is an address. Download the file, and give its path.")
    try:
        _check_size(size := as_path(request.path).stat().st_size, request)
        with as_path(request.path).open("rb") as stream:
            return stream.read(size or MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise DataError(f"Cannot read {request.path}: {error.strerror}.") from None


def _check_size(size: int, request: Request) -> None:
    request.limit(size / 2**20, MAX_BYTES >> 20, "MiB, unpacked. Export fewer columns or rows")


def _decoded(content: bytes, request: Request) -> str:
    """A wrong code page can garble a name, but no number: digits are the same in all of them."""
    for start, what in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise request.error(f"this is {what}. {_RESAVE}")
    encoding = request.encoding or _MARKS.get(content[:4]) or _MARKS.get(content[:2])
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None and content.startswith("\ufeff".encode()):
        return content.decode(errors="replace")
    for attempt in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = content.decode(attempt).rstrip("\0")
        except LookupError:
            raise request.error(f"there is no {request.spell('encoding', attempt)}.") from None
        except UnicodeError:
            continue
        if len(re.findall("[\0-\x08]", text[:2000])) < 8:
            return text
    raise request.error(f"this is not {encoding or 'any usual'} text. Is it a table?", encoding=...)


def _workbook(content: bytes, request: Request) -> Rows:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that hold no values
            book = openpyxl.load_workbook(BytesIO(content), read_only=True, data_only=True)
            sheets = {s.title: _sheet_rows(s, request) for s in _wanted(book.worksheets, request)}
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its XML readers raise
        raise request.error(f"the workbook is damaged ({error!s:.100}).") from None
    tables = [name for name, rows in sheets.items() if _is_table(rows)] or list(sheets)[:1]
    if len(tables) != 1:
        raise request.error(f"the sheets {quoted(tables)} hold numbers.", sheet=tables[:1] or ...)
    rows = sheets[tables[0]]
    if all(len(row) <= 1 and not (row and isinstance(row[0], Exact)) for row in rows):
        return split_text("\n".join("".join(row) for row in rows), request)  # CSV in column A
    return Rows(rows, range(1, len(rows) + 1), None)


def _wanted(sheets: list[Any], request: Request) -> list[Any]:
    if request.sheet is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    known = {str(place): sheet for place, sheet in enumerate(sheets)}
    if isinstance(request.sheet, str):
        known |= {sheet.title.strip().casefold(): sheet for sheet in sheets}
    if (wish := str(request.sheet).strip().casefold()) not in known:
        titles = quoted([sheet.title for sheet in sheets])
        raise request.error(f"there is no sheet {request.sheet!r}. The sheets are {titles}.")
    return [known[wish]]


def _is_table(rows: list[list[str]]) -> bool:
    return sum(any(re.fullmatch(r"[-+\d.,e]+", cell) for cell in row) for row in rows[:200]) > 1


def _sheet_rows(sheet: Any, request: Request) -> list[list[str]]:
    sheet.reset_dimensions()  # some programs write wrong ones
    rows, width, cells = [], 0, 0
    for values in sheet.iter_rows(values_only=True):
        rows.append([_cell(value) for value in values])
        while rows[-1] and not rows[-1][-1]:
            rows[-1].pop()
        width, cells = max(width, len(rows[-1])), cells + len(values)
        request.limit(len(rows), MAX_ROWS, "rows")
        request.limit(max(cells, len(rows) * width), MAX_CELLS, "cells")
    return [row + [""] * (width - len(row)) for row in rows]


def _cell(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Exact(repr(value))
    if isinstance(value, dt.datetime):
        # Dates are stored as fractions of a day, and dragging a formula down makes them drift.
        rounded = value + dt.timedelta(milliseconds=50)
        return f"{rounded:%Y-%m-%d %H:%M:%S}.{rounded.microsecond // 100_000}"
    if isinstance(value, dt.timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "" if value is None else _INVISIBLE.sub("", str(value)).strip()
