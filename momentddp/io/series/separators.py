"""From text to rows of cells: which separator, and whether a comma is one at all."""

import csv
import re
from collections.abc import Sequence
from functools import cache, partial
from statistics import mode
from typing import NamedTuple

from momentddp.io.series.cells import Kind, kind
from momentddp.io.series.request import Request

MAX_LINE = 100_000

SPACES = " "
TABS = "\t\t"  # runs of tabs, or of what a spreadsheet has saved in their place
NONE = "\x1f"  # a separator that does not occur: the file is one column

_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, r"\s+": SPACES, "none": NONE}
_UNIT = r"(?: [(\[][^)\]]{0,40}[)\]])?"
_WORDS = re.compile(rf'"[^"]*"|\S+{_UNIT}')
_WORDS_WITH_DATES = re.compile(rf'"[^"]*"|\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+{_UNIT}')
_ALIGNED = re.compile(r"\S+(?: \S+)*")


class Rows(NamedTuple):
    """Trimmed cells, and the row of the file on which each list of them begins."""

    cells: list[list[str]]
    numbers: Sequence[int]
    separator: str | None  # None in a workbook


def split_text(text: str, request: Request) -> Rows:
    lines = re.split(r"\r*\n|\r", text)
    longest = max(lines, key=len)
    request.limit(len(longest), MAX_LINE, "characters in a row", lines.index(longest) + 1)
    separator = _NAMED.get(request.separator or "", request.separator)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise request.error(f"{request.given('separator')} is not one character, tab or space.")
    if separator is None:
        lines = _unwrapped(lines)
        separator = _separator(lines, request)
    if separator == NONE:  # pandas writes a missing value so, to tell it from an empty row
        lines = ["NaN" if line == '""' else line for line in lines]
    if separator == SPACES:
        return Rows(_split_at_spaces(lines), range(1, len(lines) + 1), separator)
    rows = _split(lines, separator)
    if _is_aligned(rows.cells[:200], separator):
        return Rows([list(filter(None, row)) for row in rows.cells], rows.numbers, TABS)
    return rows


def _is_aligned(rows: list[list[str]], separator: str) -> bool:
    """Whether names stand over their values only when a run of separators counts as one."""
    filled = [{place for place, cell in enumerate(row) if cell} for row in rows]
    numeric = [Kind.NUMBER in map(kind, row) for row in rows]
    head = max(range(len(rows[:20])), key=lambda i: 0 if numeric[i] else len(filled[i]))
    data = [i for i in range(head + 1, len(rows)) if numeric[i]]
    named, used = filled[head], set().union(*(filled[i] for i in data))
    if numeric[head] or len(named) < 2 or not used - named:
        return False
    as_many = _mostly([len(filled[i]) == len(named) for i in data])
    if separator == "\t" and any(len(rows[i]) != len(rows[head]) for i in data):
        return as_many or bool(named - used)
    # In an even table, a column may just lack its name. Padding also leaves one with nothing.
    return as_many and bool(set(range(max(named))) - named - used) and bool(used - named - {0})


def _sample(lines: list[str]) -> list[str]:
    """Lines that are likely to be data, from all over the file."""
    data = [line for line in lines[:: len(lines) // 200 + 1 | 1] if re.search(r"\d", line[:2000])]
    numeric = [line for line in data if re.match(r"""[\s"',;|]*[-+−]?[.,]?\d""", line)]
    return numeric if 3 * len(numeric) >= len(data) else data


def _unwrapped(lines: list[str]) -> list[str]:
    """A spreadsheet that took whole lines for cells has saved each of them in quotes."""
    wrapped = re.compile(r'"((?:[^"]|"")*)"')
    inner = [found[1] for line in _sample(lines) if (found := wrapped.fullmatch(line))]
    if len(inner) < len(_sample(lines)) or not _mostly([kind(c) is Kind.TEXT for c in inner]):
        return lines
    return [m[1].replace('""', '"') if (m := wrapped.fullmatch(line)) else line for line in lines]


def _mostly(answers: list[bool]) -> bool:
    return 2 * sum(answers) > len(answers)


def _separator(lines: list[str], request: Request) -> str:
    sample = _sample(lines)
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in sample]
    for mark in ";\t|":
        if _mostly([mark in line for line in bare]):
            return mark
    if _mostly([kind(line.strip().strip('"')) is Kind.NUMBER for line in sample]):
        return _within_numbers(lines, bare, request)

    def recognised(rows: list[list[str]]) -> bool:
        return _mostly([all(kind(c.strip()) is not Kind.TEXT for c in row) for row in rows[:40]])

    words = [_WORDS_WITH_DATES.findall(line) for line in sample]
    if _mostly(["," in line for line in bare]):
        decimal_commas = not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in bare)
        spaced = decimal_commas and recognised(words) and not recognised(list(csv.reader(sample)))
        return SPACES if spaced else ","
    return SPACES if _mostly([len(row) > 1 for row in words]) else NONE


def _within_numbers(lines: list[str], sample: list[str], request: Request) -> str:
    """Whole lines read as numbers, but `57,04` may be two of them, and so may `1 234`."""
    first = next(i for i, text in enumerate(lines) if kind(text.strip().strip('"')) is Kind.NUMBER)
    above = [line for line in lines[:first] if line.strip()]
    header = re.sub(r'"[^"]*"|[(\[][^)\]]{0,40}[)\]]', "name", above[-1]) if above else None
    numbers = [line for line in sample if kind(line) is Kind.NUMBER]
    if header and len(header.split()) > 1 and all(re.search(r"\d \d", n) for n in numbers):
        return SPACES
    commas = [line for line in numbers if "," in line]
    if not commas or (header and "," not in header):
        return NONE
    one_number = len(commas) < len(numbers) or any(re.search(r",0\d", line) for line in commas)
    if request.decimal == "," or (one_number and not header):
        return NONE
    if request.decimal == "." or (header and ", " not in header and not one_number):
        return ","
    row = next((i + 1 for i, line in enumerate(lines) if line.strip() == commas[0]), None)
    doubt = f"'{commas[0]}' may be one number with a decimal comma, or two columns."
    raise request.error(doubt, row, decimal=",", separator=",")


def _split(lines: list[str], separator: str) -> Rows:
    parse = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    reader = parse((line + "\n" for line in lines), strict=True)
    cells, numbers, strip = [], [1], cache(str.strip)  # equal cells share their memory
    try:
        for row in reader:
            if reader.line_num - numbers[-1] > 8:
                raise csv.Error
            cells.append(list(map(strip, row)))
            numbers.append(reader.line_num + 1)
    except csv.Error:  # a stray quote would swallow the rows after it
        cells = [[cell.strip() for cell in next(parse([line]))] for line in lines]
        return Rows(cells, range(1, len(lines) + 1), separator)
    return Rows(cells, numbers[:-1], separator)


def _split_at_spaces(lines: list[str]) -> list[list[str]]:
    """Names and dates may hold spaces: take the reading in which a header fits the data."""
    lines = [re.sub(r"^\s*[#%]\s+", "#", line) for line in lines]
    sample = _sample(lines)
    heads = [line for line in lines[:50] if not re.match(r"\s*[-+]?[.,]?\d", line)]
    for pattern in (_WORDS_WITH_DATES, _WORDS, _ALIGNED, _WORDS_WITH_DATES):
        width = mode([len(pattern.findall(line)) for line in sample] or [0])
        if any(len(pattern.findall(head)) == width > 1 for head in heads):
            break
    return [[cell.strip('"') for cell in pattern.findall(line)] for line in lines]
