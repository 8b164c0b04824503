"""Where the table is among a file's titles, units, comments and footnotes; and its columns."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import zip_longest
from numbers import Integral
from typing import Any

from momentddp.io.series.cells import Kind, folded, is_missing, kind
from momentddp.io.series.request import Request, quoted
from momentddp.io.series.separators import SPACES, Rows

MAX_COLUMNS = 2_000
MAX_PREAMBLE = 500

_VALUES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)
_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?\S{1,5} ?/ ?\S{1,5}|[kMGT]?(Wh?|VA|J)(_?(th|el))?|°.?|deg ?C?|[%€$£Kmsh-]"
    r"|EUR|USD|CHF|GBP|UTC|CES?T|rad|N\.?m|m[3³]|bar|[kh]?Pa|(?i:units?|einheit|hh:mm|.*yyyy.*)"
)
_NEARLY_NUMBER = re.compile(r"(?i)[-+]?(inf(inity)?|∞)|[-+<>~]?[\d.,]*\d\S{0,3}|#+")
_SUMMARY = re.compile(
    r"(grand )?(total|sum|summe|somme|gesamt|mean|average|avg|mittelwert|min(imum)?|max(imum)?)\b"
)
_COUNTER = re.compile(
    r"|unnamed 0|t|h|i|n|id|no|nr|idx|index|row|step|stage|period|hours?|stunde|heure|minute"
    r"|day|tag|week|month|monat|year|jahr|zeit|datum|date|time ?stamp|(date ?|unix )?time|epoch"
    r"|(time|hour|date|timestamp) (of \w+|s|h|utc|step|ending)"
)


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", folded(name)))


def stem(name: str) -> str:
    """A name's words without its unit."""
    return words(re.sub(r"[(\[].*", "", name))


@dataclass(frozen=True, eq=False)
class Table:
    """`headers` are the rows that name the columns, the main one first; there may be none."""

    request: Request
    headers: list[list[str]]
    columns: list[tuple[str, ...]]
    kinds: list[Kind]
    rows: list[int]
    separator: str | None

    def name(self, column: int) -> str:
        return self.headers[0][column] if self.headers else ""

    def label(self, column: int) -> str:
        return f"column '{self.name(column):.60}'" if self.name(column) else f"column {column}"

    def of_kind(self, wanted: Kind) -> list[int]:
        return [column for column, found in enumerate(self.kinds) if found is wanted]

    def is_counter(self, column: int) -> bool:
        """Whether a column numbers the rows, as its name says or as pandas' index does."""
        if not self.headers or not _COUNTER.fullmatch(stem(self.name(column))):
            return False
        return bool(stem(self.name(column))) or self.columns[column][:2] in (("0", "1"), ("1", "2"))

    def value_columns(self) -> list[int]:
        numeric = self.of_kind(Kind.NUMBER)
        values = [column for column in numeric if not self.is_counter(column)]
        return values or self.of_kind(Kind.MISSING)[:1] or numeric

    def find(self, wish: Any, option: str = "column") -> int:
        """The column of that name or position; for None, the only one with values."""
        if wish is None:
            return self._only(self.value_columns(), "several columns hold numbers", option)
        if isinstance(wish, bool) or not isinstance(wish, str | Integral):
            raise self.request.error(f"a column is given by name or position, not as {wish!r:.60}.")
        if isinstance(wish, str) and (matches := self._matches(wish)):
            return self._only(matches, f"several columns match '{wish}'", option)
        if re.fullmatch(r"-?\d+", str(wish)) and -len(self.kinds) <= int(wish) < len(self.kinds):
            return int(wish) % len(self.kinds)
        raise self.request.error(f"there is no column {wish!r}. {self._offer(str(wish), option)}")

    def _matches(self, wish: str) -> list[int]:
        part = re.compile(rf"(?<!non )(?<!not )\b{words(wish) or '$^'}\b")
        tests = (
            lambda name: name == wish.strip(),
            lambda name: name.casefold() == wish.strip().casefold(),
            lambda name: words(wish) in (words(name), stem(name)) and words(wish),
            lambda name: part.search(words(name)),
        )
        found = (
            [column for column, name in enumerate(header) if name and test(name)]
            for test in tests
            for header in self.headers
        )
        return next(filter(None, found), [])

    def _only(self, columns: list[int], problem: str, option: str) -> int:
        if len(columns) == 1:
            return columns[0]
        if not columns:
            raise self.request.error("no column holds numbers.", self.rows[0])
        names = [self.name(column) for column in columns]
        if all(names) and len(set(names)) == len(names):
            choice = f"{quoted(names)}. Choose one, as in {self.request.spell(option, names[0])}"
        else:
            places = ", ".join(map(str, columns[:30]))
            choice = f"those at positions {places}, counted from 0. Choose one, as in "
            choice += self.request.spell(option, columns[-1])
        raise self.request.error(f"{problem}: {choice}.")

    def _offer(self, wish: str, option: str) -> str:
        spell = self.request.spell
        if not self.headers:
            return (
                f"No header was found. Give a position from {spell(option, 0)} to "
                f"{len(self.kinds) - 1}, or the header's row with {spell('header', ...)}."
            )
        names = [name for name in self.headers[0] if name]
        stems = {stem(name): name for name in names}
        close = get_close_matches(stem(wish), stems, n=1)
        garbled = not wish.isascii() and not "".join(names).isascii()
        return (
            f"The columns are {quoted(names)}."
            + (f" Did you mean '{stems[close[0]]}'?" if close else "")
            + (f" If they look garbled, give {spell('encoding', ...)}." if garbled else "")
        )


def find_table(source: Rows, request: Request) -> Table:
    filled = [(n, row) for n, row in zip(source.numbers, source.cells, strict=True) if any(row)]
    if not filled:
        raise request.error("the file is empty.")
    numbers, rows = [n for n, _ in filled], [row for _, row in filled]
    if max(map(len, rows)) > MAX_COLUMNS:
        raise request.error(
            f"the table is above the limit of {MAX_COLUMNS} columns. A series runs down a column."
        )
    kinds = _column_kinds([row for n, row in filled if n > (request.header or 0)])
    if not any(found in _VALUES for found in kinds):
        raise request.error(
            f"no numbers were found; the last row reads {quoted(rows[-1], 4)}. "
            f"If they are there but run together, give {request.spell('separator', ...)}.",
            numbers[-1],
        )
    first, headers = _beginning(rows, numbers, kinds, request)
    width = len(headers[0]) if headers else len(kinds)
    preamble = {tuple(row) for row in rows[:first]}  # comes again where downloads were joined
    body = [
        (number, row)
        for number, row in filled[first:]
        if tuple(row) not in preamble and not _is_comment(row)
    ]
    while body and _is_footnote(body[-1][1], kinds):
        body.pop()
    if not body:
        raise request.error("there are no rows of numbers below the header.")
    _check_widths(body, width, bool(headers), source.separator, request)
    if width == 1:
        body = _with_blanks(body, source)
    columns = list(zip_longest(*(row[:width] for _, row in body), fillvalue=""))
    columns += [("",) * len(body)] * (width - len(columns))
    headers = [[" ".join(c.split()) for c in (row + [""] * width)[:width]] for row in headers]
    for header in headers:
        header[0] = header[0].lstrip("# ")
    kinds = [_kind_of(column) for column in columns]
    return Table(request, headers, columns, kinds, [n for n, _ in body], source.separator)


def _kind_of(cells: Any) -> Kind:
    """What most cells are, of a sample of those that are not missing."""
    for stride in (len(cells) // 40 + 1, 1):
        present = [cell for cell in dict.fromkeys(cells[::stride]) if not is_missing(cell)]
        if len(present) > 5:
            break
    counts = Counter(map(kind, present[:: len(present) // 40 + 1]))
    counts[Kind.TEXT] //= 3  # a few words among numbers are mistakes, to be reported by row
    return max((*_VALUES, Kind.TEXT), key=counts.__getitem__) if +counts else _rest(present)


def _rest(present: list[str]) -> Kind:
    return Kind.TEXT if present else Kind.MISSING


def _column_kinds(rows: list[list[str]]) -> list[Kind]:
    """The kinds of the columns, judged by the rows that hold any value."""
    sample = rows[:: len(rows) // 60 + 1] + rows[-3:]
    judged = [[kind(cell) for cell in row] for row in sample]
    data = [row for row in judged if any(found in _VALUES for found in row)]
    if not data and len(sample) < len(rows):  # nearly all values are missing
        some = [row for row in rows if not all(map(is_missing, row))]
        return _column_kinds(some) if len(some) < len(rows) else []
    kinds = []
    for column in zip_longest(*data, fillvalue=Kind.MISSING):
        counts = Counter(column)
        best = max((*_VALUES, Kind.TEXT), key=counts.__getitem__)
        kinds.append(best if counts[best] else Kind.MISSING)
    widths = Counter(map(len, data))
    return kinds[: max(widths, key=lambda width: (widths[width], width), default=0)]


def _fit(row: list[str], kinds: list[Kind]) -> tuple[int, int]:
    """How many cells are values of their column's kind, and how many are something else."""
    pairs = [(kind(cell), k) for cell, k in zip(row, kinds, strict=False) if k in _VALUES]
    fitting = sum(found is wanted for found, wanted in pairs)
    return fitting, sum(found is not Kind.MISSING for found, _ in pairs) - fitting


def _beginning(
    rows: list[list[str]], numbers: list[int], kinds: list[Kind], request: Request
) -> tuple[int, list[list[str]]]:
    """The place of the first row of data, and the rows above it that name the columns."""
    if request.header == 0:
        return next((i for i, row in enumerate(rows) if _fit(row, kinds)[0]), 0), []
    if request.header is not None:
        if request.header not in numbers:
            raise request.error("this row is empty, and cannot be the header.", request.header)
        place = numbers.index(request.header)
        units = place + 1 < len(rows) and _is_units(rows[place + 1], kinds)
        return place + 1 + units, [rows[place]]

    first = _first_data(rows[:MAX_PREAMBLE], kinds)
    if first is None:
        raise request.error(
            f"no table begins in the first {MAX_PREAMBLE} rows. "
            f"Give the header's row with {request.spell('header', ...)}."
        )
    # Rows of data that are damaged or empty must not pass for titles.
    while first and _is_damaged_data(rows[first - 1], kinds, rows[: first - 1]):
        first -= 1
    candidates = [row for row in rows[:first] if _is_header(row, kinds, [])][::-1]
    if len(kinds) == 1:
        return first, ([row for row in candidates if not _is_units(row, kinds)] or candidates)[:1]

    def merit(row: list[str]) -> tuple[bool, int]:
        named = sum(bool(cell) for cell in row[: len(kinds)])
        return not _is_units(row, kinds), named - abs(len(row) - len(kinds))

    return first, sorted(candidates[:4], key=merit, reverse=True)


def _first_data(rows: list[list[str]], kinds: list[Kind]) -> int | None:
    for place, row in enumerate(rows):
        fitting, other = _fit(row, kinds)
        if fitting and not other and not _is_comment(row) and not _is_pandas_header(row):
            lone = sum(map(bool, row)) < sum(found in _VALUES for found in kinds)
            titles = (_fit(below, kinds) for below in rows[place + 1 : place + 5])
            if not (lone and any(not values and names > 1 for values, names in titles)):
                return place
    return next((place for place, row in enumerate(rows) if _fit(row, kinds)[0]), None)


def _is_damaged_data(row: list[str], kinds: list[Kind], above: list[list[str]]) -> bool:
    if _is_comment(row) or _is_units(row, kinds):
        return False
    if _fit(row, kinds)[0]:
        return not _is_header(row, kinds, above)
    if set(kinds) - {Kind.NUMBER, Kind.MISSING}:
        return False  # it would have a date or a label of its own
    if all(is_missing(cell) or _NEARLY_NUMBER.fullmatch(cell) for cell in row):
        return True
    # Right under a name, more text is a value gone wrong; under a title, it is the name.
    if not above or len(above[-1]) != len(row) or _is_comment(above[-1]):
        return False
    if not _is_header(above[-1], kinds, []):
        return False
    if len(kinds) > 1:
        return len(set(row)) == 1
    return " " not in above[-1][0] or bool(re.search(r"\d[.,]\d", row[0]))


def _is_pandas_header(row: list[str]) -> bool:
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _is_header(row: list[str], kinds: list[Kind], above: list[list[str]]) -> bool:
    fitting, other = _fit(row, kinds)
    if not fitting:
        return bool(other) and (len(kinds) == 1 or any(row[1:]))
    # Names may be numbers, as in `hour,2016,2017`, unless a better header stands above.
    named = kind(row[0]) is Kind.TEXT and not re.search(r"\d", row[0]) and kinds[0] in _VALUES
    whole = all(kind(cell) is not Kind.NUMBER or cell.isdigit() for cell in row)
    if not (named and whole or _is_pandas_header(row)):
        return False
    return not any(_is_header(earlier, kinds, []) for earlier in above[-2:])


def _is_units(row: list[str], kinds: list[Kind]) -> bool:
    cells = [cell for cell, k in zip(row, kinds, strict=False) if cell and k is Kind.NUMBER]
    fitting, other = _fit(row, kinds)
    return bool(other and cells) and not fitting and all(map(_UNIT.fullmatch, cells))


def _is_comment(row: list[str]) -> bool:
    if row[0].startswith(("```", "====", "-----")):
        return True
    # A run of # alone is what a spreadsheet shows for a value that does not fit.
    return row[0][:1] == "#" and not is_missing(row[0]) and not re.fullmatch("##+", row[0])


def _is_footnote(row: list[str], kinds: list[Kind]) -> bool:
    label = next(cell for cell in row if cell)
    place = row.index(label)
    if kind(label) is not Kind.TEXT or not re.search(r"[^\W\d]{3}", label) or label[0].isdigit():
        return False
    if _SUMMARY.match(folded(label)):
        return True
    in_values = place < len(kinds) and kinds[place] is Kind.NUMBER
    if in_values and len(kinds) == 1:
        return " " in label
    return not _fit(row, kinds)[0]


def _check_widths(
    body: list[tuple[int, list[str]]],
    width: int,
    named: bool,
    separator: str | None,
    request: Request,
) -> None:
    """A cell too many shifts those after it. Between spaces, so does a cell too few."""
    for number, row in body:
        if any(row[width:]) or (separator == SPACES and len(row) < width):
            cause = (
                "A number with a comma in it needs quotes, or another separator. "
                if separator == ","
                else ""
            )
            raise request.error(
                f"this row has {len(row)} cells, but {'the header' if named else 'the table'} has "
                f"{width}. {cause}Mend the row, or give {request.spell('separator', ...)} "
                f"or {request.spell('header', ...)}.",
                number,
            )


def _with_blanks(body: list[tuple[int, list[str]]], source: Rows) -> list[tuple[int, list[str]]]:
    """In a single column an empty row may be a missing value, unless one follows every row."""
    numbers = [number for number, _ in body]
    double_spaced = len(body) > 3 and numbers == list(range(numbers[0], numbers[-1] + 1, 2))
    blanks = [
        (number, [""])
        for number, row in zip(source.numbers, source.cells, strict=True)
        if numbers[0] < number < numbers[-1] and not any(row)
    ]
    return body if double_spaced else sorted(body + blanks)
