"""Where the table is among a file's titles, units, comments and footnotes."""

import re
from collections import Counter
from itertools import pairwise, takewhile, zip_longest
from statistics import multimode

from momentddp.io.series.cells import VALUES, Kind, folded, is_missing, kind
from momentddp.io.series.request import Request, quoted
from momentddp.io.series.separators import SPACES, TABS, Rows
from momentddp.io.series.table import COUNTER, Table, stem

MAX_PREAMBLE = 500

Body = list[tuple[int, list[str]]]  # each row's number and cells

_UNIT_OR_TYPE = re.compile(
    r"[(\[<].*[)\]>]|(in )?\S{1,6} ?(/| per ) ?\S{1,6}|°.?|deg ?[CF]?|[%€$£CKmsh-]|N\.?m|m[3³]|bar"
    r"|(in )?([kMGT]?(Wh?|VA|J)(_?(th|el))?|EUR|USD|CHF|GBP|[DN]KK|[NS][OE]K|UTC|CES?T|rad|[kh]?Pa)"
    r"|(?i:units?|einheit|hh:mm|.*yyyy.*|[km]*btu|therms?|tons?|kg|avg|smp|number|numeric|dbl"
    r"|(u?int(eger)?|float|double|decimal|real|long)[\d(), ]*)"
)
_NEARLY_NUMBER = re.compile(r"(?i)[-+]?(inf(inity)?|∞)|[-+<>~]?[\d.,]*\d\S{0,3}|#+")
_SUMMARY = r"(grand )?(total|sum|summe|somme|gesamt|mean|average|avg|mittelwert|(min|max)(imum)?)\b"


def find_table(source: Rows, request: Request) -> Table:
    filled = [(n, row) for n, row in zip(source.numbers, source.cells, strict=True) if any(row)]
    if not filled:
        raise request.error("the file is empty.")
    kinds = _column_kinds([row for n, row in filled if n > (request.header or 0)])
    if not any(found in VALUES for found in kinds):
        problem = f"no numbers were found; the last row reads {quoted(filled[-1][1], 4)}."
        remedy = {"separator": ...} if len(filled) > 1 and len(filled[-1][1]) == 1 else {}
        raise request.error(problem, filled[-1][0], **remedy)
    first, headers = _beginning(filled, kinds, request)
    width = len(headers[0]) if headers else len(kinds)
    preamble = {tuple(row) for _, row in filled[:first]}  # comes again where downloads were joined
    body = [(n, r) for n, r in filled[first:] if tuple(r) not in preamble and not _is_comment(r)]
    body = _first_table(body, headers, kinds, request)
    while body and _is_footnote(body[-1][1], kinds):
        body.pop()
    if not body:
        raise request.error("there are no rows of numbers below the header.")
    _check_widths(body, width, source.separator, request)
    body = _with_blanks(body, source) if width == 1 else body
    columns = [[row[c] if c < len(row) else "" for _, row in body] for c in range(width)]
    headers = [[row[0].lstrip("# "), *row[1:], *[""] * width][:width] for row in headers]
    headers = [[" ".join(cell.split()) for cell in row] for row in headers]
    titles = [cell for _, row in filled[:first] for cell in row if cell]
    return Table(request, titles, headers, columns, [n for n, _ in body], source.separator)


def _first_table(body: Body, headers: list[list[str]], kinds: list[Kind], request: Request) -> Body:
    """Another table begins where, after an empty row, a header has mostly other names."""
    for place in (i for i in range(1, len(body) - 2) if body[i][0] > body[i - 1][0] + 1):
        for (number, row), (below, data) in pairwise(body[place : place + 3] if headers else ()):
            other = 2 * len(set(row) - set(headers[0])) > len(row) and below == number + 1
            if other and not _fit(row, kinds)[0] and any(row[1:]) and _fit(data, kinds)[0]:
                request.cautions.append(f"{request.spell('header', number)} reads a second table")
                return body[:place]
    return body


def _column_kinds(rows: list[list[str]]) -> list[Kind]:
    """The kinds of the columns, judged by the rows that hold any value."""
    sample = rows[:: len(rows) // 60 + 1] + rows[-3:]
    judged = [[None if is_missing(cell) else kind(cell) for cell in row] for row in sample]
    data = [row for row in judged if any(found in VALUES for found in row)]
    if not data and len(sample) < len(rows):  # nearly all values are missing
        some = [row for row in rows if not all(map(is_missing, row))]
        return _column_kinds(some) if len(some) < len(rows) else []
    counts = [Counter(column) for column in zip_longest(*data)]
    kinds = [max((Kind.MISSING, *VALUES, Kind.TEXT), key=count.__getitem__) for count in counts]
    return kinds[: max(multimode(map(len, data)), default=0)]


def _fit(row: list[str], kinds: list[Kind]) -> tuple[int, int]:
    """How many cells are values of their column's kind, and how many are something else."""
    pairs = [(kind(cell), k) for cell, k in zip(row, kinds, strict=False) if k in VALUES]
    fitting = sum(found is wanted for found, wanted in pairs)
    return fitting, sum(found is not Kind.MISSING for found, _ in pairs) - fitting


def _beginning(filled: Body, kinds: list[Kind], request: Request) -> tuple[int, list[list[str]]]:
    """The place of the first row of data, and the rows above it that name the columns."""
    numbers, rows = [n for n, _ in filled], [row for _, row in filled]
    if request.header == 0:
        return next((i for i, row in enumerate(rows) if _fit(row, kinds)[0]), 0), []
    if request.header is not None:
        if request.header not in numbers:
            raise request.error("this row is empty, and cannot be the header.", request.header)
        place = numbers.index(request.header)
        below = takewhile(lambda row: _is_header(row, kinds, [rows[place]]), rows[place + 1 :])
        timed = Kind.DATE in kinds or len(kinds) > 12  # then a row of data has some value
        units = list(takewhile(lambda row: timed or _is_units(row, kinds), below))
        return place + 1 + len(units), [rows[place], *units]

    first = _first_data(rows[:MAX_PREAMBLE], kinds)
    if first is None:
        raise request.error(f"no table begins in the first {MAX_PREAMBLE} rows.", header=...)
    # Rows of data that are damaged or empty must not pass for titles.
    while first and _is_damaged_data(rows[first - 1], kinds, rows[: first - 1]):
        first -= 1
    candidates = [row for row in rows[:first] if _is_header(row, kinds, [])][::-1]

    def merit(row: list[str]) -> tuple[bool, int, bool]:
        """Names differ, where units and types repeat; and one may name the time."""
        named = len(set(filter(None, row[: len(kinds)]))) - abs(len(row) - len(kinds))
        timed = any(name and COUNTER.fullmatch(name) for name in map(stem, row))
        return not _is_units(row, kinds), named if len(kinds) > 1 else 0, timed

    return first, sorted(candidates[:4], key=merit, reverse=True)


def _first_data(rows: list[list[str]], kinds: list[Kind]) -> int | None:
    for place, row in enumerate(rows):
        fitting, other = _fit(row, kinds)
        if fitting and not other and not _is_comment(row) and not _is_pandas_header(row):
            lone = sum(map(bool, row)) < sum(found in VALUES for found in kinds)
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
    name = above[-1] if above else []
    if len(name) != len(row) or _is_comment(name) or not _is_header(name, kinds, []):
        return False
    lone = " " not in name[0] or bool(re.search(r"\d[.,]\d", row[0]))
    return len(set(row)) == 1 if len(kinds) > 1 else lone


def _is_pandas_header(row: list[str]) -> bool:
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _is_header(row: list[str], kinds: list[Kind], above: list[list[str]]) -> bool:
    fitting, other = _fit(row, kinds)
    if not fitting:
        return bool(other) and (len(kinds) == 1 or any(row[1:]))
    # Names may be numbers, as in `hour,2016,2017`, unless a better header stands above.
    named = kind(row[0]) is Kind.TEXT and not re.search(r"\d", row[0]) and kinds[0] in VALUES
    whole = all(kind(cell) is not Kind.NUMBER or cell.isdigit() for cell in row)
    possible = (named and whole) or _is_pandas_header(row)
    return possible and not any(_is_header(earlier, kinds, []) for earlier in above[-2:])


def _is_units(row: list[str], kinds: list[Kind]) -> bool:
    cells = [cell for cell, k in zip(row, kinds, strict=False) if cell and k is Kind.NUMBER]
    fitting, other = _fit(row, kinds)
    return bool(other and cells) and not fitting and all(map(_UNIT_OR_TYPE.fullmatch, cells))


def _is_comment(row: list[str]) -> bool:
    """A run of # alone is not one, but what a spreadsheet shows for a value that does not fit."""
    hashed = row[0][:1] == "#" and not is_missing(row[0]) and not re.fullmatch("##+", row[0])
    return hashed or row[0].startswith(("```", "====", "-----"))


def _is_footnote(row: list[str], kinds: list[Kind]) -> bool:
    label = next(cell for cell in row if cell)
    if kind(label) is not Kind.TEXT or not re.search(r"[^\W\d]{3}", label) or label[0].isdigit():
        return False
    among_values = kinds == [Kind.NUMBER] and label == row[0]
    wordy = " " in label if among_values else not _fit(row, kinds)[0]
    return wordy or bool(re.match(_SUMMARY, folded(label)))


def _check_widths(body: Body, width: int, separator: str | None, request: Request) -> None:
    """A cell too many shifts those after it. Between runs of blanks, so does a cell too few."""
    for number, row in body:
        if any(row[width:]) or (separator in (SPACES, TABS) and len(row) < width):
            problem = f"this row has {len(row)} cells, but the table has {width} columns."
            cause = "Write NaN" if len(row) < width else "Quote cells that hold the separator"
            raise request.error(f"{problem} {cause}, so that each column has one.", number)


def _with_blanks(body: Body, source: Rows) -> Body:
    """In a single column an empty row may be a missing value, unless one follows every row."""
    first, last = body[0][0], body[-1][0]
    double_spaced = len(body) > 3 and [n for n, _ in body] == list(range(first, last + 1, 2))
    rows = zip(source.numbers, source.cells, strict=True)
    blanks = [(number, [""]) for number, row in rows if first < number < last and not any(row)]
    return body if double_spaced else sorted(body + blanks)
