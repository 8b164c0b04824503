"""From text to rows of cells: which separator, and whether a comma is one at all."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from momentddp.io.series.cells import Kind, kind
from momentddp.io.series.request import Request

MAX_LINE = 100_000

SPACES = " "
NONE = "\x1f"  # a separator that does not occur: the file is one column

_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, r"\s+": SPACES, "none": NONE}
_UNIT = r"(?: [(\[][^)\]]{0,40}[)\]])?"
_WORDS = re.compile(rf'"[^"]*"|\S+{_UNIT}')
_WORDS_WITH_DATES = re.compile(rf'"[^"]*"|\d+[-./]\d+[-./]\d+ \d+:\S+(?: [AP]M)?|\S+{_UNIT}')
_ALIGNED = re.compile(r"\S+(?: \S+)*")


@dataclass(frozen=True)
class Rows:
    """Trimmed cells, and the row of the file on which each list of them begins."""

    cells: list[list[str]]
    numbers: Sequence[int]
    separator: str | None  # None in a workbook


def split_text(text: str, request: Request) -> Rows:
    lines = re.split(r"\r*\n|\r", text)
    if len(longest := max(lines, key=len)) > MAX_LINE:
        raise request.error(
            f"this row is above the limit of {MAX_LINE} characters. A series runs down a column.",
            lines.index(longest) + 1,
        )
    separator = _NAMED.get(request.separator or "", request.separator)
    if declared := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise request.error(
            f"the separator must be one character, 'tab' or 'space': {separator!r}."
        )
    if separator is None:
        lines = _unwrapped(lines)
        separator = _separator(lines, request)
    if separator == NONE:  # pandas writes a missing value so, to tell it from an empty row
        lines = ["NaN" if line == '""' else line for line in lines]
    if separator == SPACES:
        return Rows(_split_at_spaces(lines), range(1, len(lines) + 1), separator)
    try:
        return _split(lines, separator)
    except csv.Error as error:
        raise request.error(f"this does not look like a table ({error}).") from None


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
    raise request.error(
        f"'{commas[0]}' may be one number with a decimal comma, or two columns. "
        f"Give {request.spell('decimal', ',')} or {request.spell('separator', ',')}.",
        next((i + 1 for i, line in enumerate(lines) if line.strip() == commas[0]), None),
    )


def _split(lines: list[str], separator: str) -> Rows:
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, skipinitialspace=True, strict=True
    )
    cells, numbers = [], [1]
    try:
        for row in reader:
            if reader.line_num - numbers[-1] > 8:
                raise csv.Error
            cells.append([cell.strip() for cell in row])
            numbers.append(reader.line_num + 1)
    except csv.Error:  # a stray quote would swallow the rows after it
        rows = (next(csv.reader([x], delimiter=separator, skipinitialspace=True)) for x in lines)
        cells = [[cell.strip() for cell in row] for row in rows]
        return Rows(cells, range(1, len(lines) + 1), separator)
    return Rows(cells, numbers[:-1], separator)


def _split_at_spaces(lines: list[str]) -> list[list[str]]:
    """Names and dates may hold spaces: take the reading in which a header fits the data."""
    lines = [re.sub(r"^\s*[#%]\s+", "#", line) for line in lines]
    sample = _sample(lines)
    heads = [line for line in lines[:50] if not re.match(r"\s*[-+]?[.,]?\d", line)]
    chosen = _WORDS_WITH_DATES
    for pattern in (_WORDS_WITH_DATES, _WORDS, _ALIGNED):
        widths = Counter(len(pattern.findall(line)) for line in sample).most_common(1)
        if any(len(pattern.findall(h)) == width > 1 for h in heads for width, _ in widths):
            chosen = pattern
            break
    return [[cell.strip('"') for cell in chosen.findall(line)] for line in lines]
