"""What a single cell can be: a number, a date, a time of day, a missing value or text."""

from __future__ import annotations

import re
import unicodedata
from enum import Enum
from typing import NamedTuple


class Kind(Enum):
    NUMBER = "number"
    DATE = "date"
    CLOCK = "time of day"
    MISSING = "missing"
    TEXT = "text"


class Exact(str):
    """A spreadsheet's number. Its point is a decimal point, whatever the locale."""


_MISSING = re.compile(
    r"|[-–—−?.*]+|-?nan|n[./]?\s?[aev]\.?|k\.\s?a\.|null|none|nil|missing|<na>"
    r"|#(n/?[av]|div/0!|value!|wert!|ref!|num!|name\?|null!)",
    re.IGNORECASE,
)
_MONEY = r"[€$£¥]|EUR|USD|CHF|GBP|DKK|NOK|SEK|PLN"
_UNIT = re.compile(rf" ?(?:(?:{_MONEY})(?:/[kM]Wh)? ?|(?<=[\d ])(?:[kMG]?Wh?|°C)$)")


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    return re.compile(rf"[-+]?(?=[{decimal}]?\d)(?:{whole})(?:[{decimal}]\d*)?(?:[eE][-+]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = re.compile(r"[-+\d.,]*")


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it is then no number."""
    if isinstance(cell, Exact):
        return float(cell)
    if len(cell) > 400:
        return None
    if not _PLAIN.fullmatch(cell):
        cell = unicodedata.normalize("NFKC", cell).translate(str.maketrans("−–’", "--'"))
        cell = _UNIT.sub("", cell, count=1).removeprefix("'")
        cell = re.sub(r"^\((.*)\)$", r"-\1", cell)  # an accountant's negative
        cell = re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", cell)  # Fortran's exponent
    if cell.endswith("-"):
        cell = "-" + cell[:-1]
    if not _GRAMMARS[decimal].fullmatch(cell):
        return None
    group = "," if decimal == "." else "."
    return float(cell.replace(group, "").replace(" ", "").replace("'", "").replace(",", "."))


def unit(cell: str) -> str:
    found = _UNIT.search(cell)
    return found[0].strip() if found else ""


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def folded(text: str) -> str:
    """Lower case without accents, for comparing names."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


# English, German, French, Italian, Spanish and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier gennaio enero januari",
    "february februar fevrier febbraio febrero februari",
    "march marz maerz mrz mars marzo maart mrt",
    "april avril aprile abril",
    "may mai maggio mayo mei",
    "june juni juin giugno junio",
    "july juli juillet luglio julio",
    "august aout agosto augustus",
    "september septembre settembre septiembre",
    "october oktober octobre ottobre octubre",
    "november novembre noviembre",
    "december dezember decembre dicembre diciembre",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for length in (3, 4, 5, None)
    if name[:length] != "jui"
}
_WEEKDAY = re.compile(
    r"^(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so"
    r"|[a-z]+tag|mittwoch|[a-z]+di|dimanche)\b\.?,?\s*"
)


class Day(NamedTuple):
    """With `open`, the day and the month may be the other way round: 01/02/2024."""

    year: int
    month: int
    day: int
    open: bool = False


def day(text: str) -> Day | None:
    text = _WEEKDAY.sub("", folded(text))
    if found := re.fullmatch(r"(\d{4})([-/.]) ?(\d\d?)\2 ?(\d\d?)\.?", text):
        return Day(int(found[1]), int(found[3]), int(found[4]))
    if found := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?", text):
        return Day(_year(found[4]), int(found[3]), int(found[1]), open=True)
    if found := re.fullmatch(r"(\d{4})[-/m](\d\d)", text):
        return Day(int(found[1]), int(found[2]), 1)
    if found := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return Day(int(found[2]), int(found[1]), 1)
    if found := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)", text):
        return Day(int(found[1]), int(found[2]), int(found[3]))
    words = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\bde\b|\bof\b", "", text))
    digits = [word for word in words if word.isdigit()]
    names = [word for word in words if not word.isdigit()]
    if len(names) != 1 or names[0] not in MONTHS:
        return None
    match [len(word) for word in digits]:
        case [4]:
            return Day(int(digits[0]), MONTHS[names[0]], 1)
        case [4, 1 | 2]:
            return Day(int(digits[0]), MONTHS[names[0]], int(digits[1]))
        case [1 | 2, 2 | 4]:
            return Day(_year(digits[1]), MONTHS[names[0]], int(digits[0]))
    return None


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900)


_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_ZONES |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "pst": -8, "pdt": -7}
_ZONES |= {"cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
_TIME = re.compile(
    r"(?P<hour>\d\d?)[ab]?(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr|h)?"
    rf"\s*\(?(?P<zone>{'|'.join(_ZONES)})?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
)


class Time(NamedTuple):
    """Seconds after midnight, and seconds ahead of UTC if the cell says so."""

    seconds: float
    offset: int | None = None


def time(text: str) -> Time | None:
    text = re.sub(r"^(\d\d)(\d\d)(\d\d)?(?!\d)", r"\1:\2:\3", folded(text))
    found = _TIME.fullmatch(re.sub(r":(?!\d)", "", text))
    if not found:
        return None
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if hour > (12 if found["half"] else 24) or minute > 59 or second >= 60:
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    offset = 3600 * _ZONES[found["zone"]] if found["zone"] else None
    if found["sign"]:
        size = 3600 * int(found["hours"]) + 60 * int(found["minutes"] or 0)
        offset = -size if found["sign"] == "-" else size
    return Time(3600 * hour + 60 * minute + second, offset)


_INTERVAL = re.compile(r"\s(?:-|to|bis)\s|\s?[–—]\s?|(?<=[\dZ])/(?=\d{4}-)")
_DATE_THEN_TIME = re.compile(
    r"(\d{8})[T:_ ]?(\d{2}(?:\d\d){0,2}(?:Z|[-+][\d:]+)?)"
    r"|(.*?\d\.?)(?:T|_|,?\s+(?:at\s|um\s)?)(\d\d?(?:[AB]?:\d\d|[.h]\d\d|\s?[aApP][mM]|h|Z).*)"
    r"|(.*[-./]\d{2,4})[T ](\d\d)"
)


def date_and_time(cell: str) -> tuple[str, str]:
    """The two parts of a cell, or of the start of an interval. The time may be empty."""
    start = interval_start(cell)
    found = _DATE_THEN_TIME.fullmatch(start) if len(start) < 80 else None
    if not found:
        return start[:80], ""
    assert found.lastindex
    return found[found.lastindex - 1], found[found.lastindex]


def interval_start(cell: str) -> str:
    return _INTERVAL.split(cell, maxsplit=1)[0].strip()


def kind(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.MISSING
    if number(cell, ".") is not None or number(cell, ",") is not None:
        return Kind.NUMBER
    date, clock = date_and_time(cell)
    if day(date) and (not clock or time(clock)):
        return Kind.DATE
    if re.match(r"(?i)\d\d?([AB]?:\d\d|h\d\d|\s?[ap]m)", cell) and time(interval_start(cell)):
        return Kind.CLOCK
    return Kind.TEXT
