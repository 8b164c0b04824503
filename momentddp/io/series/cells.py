"""What a single cell can be: a number, a date, a time of day, a missing value or text."""

import re
from enum import Enum
from unicodedata import combining, normalize

Kind = Enum("Kind", "NUMBER DATE CLOCK MISSING TEXT")
VALUES = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


class Exact(str):
    """A spreadsheet's number. Its point is a decimal point, whatever the locale."""


is_missing = re.compile(
    r"(?i)|[-–—−?.*]+|-?nan|n[./]?\s?[aev]\.?|k\.\s?a\.|null|none|nil|missing|<na>"
    r"|#(n/?[av]|div/0!|value!|wert!|ref!|num!|name\?|null!)"
).fullmatch
_MONEY = r"[€$£¥]|EUR|USD|CHF|GBP|DKK|NOK|SEK|PLN"
_UNIT = re.compile(rf" ?(?:(?:{_MONEY})(?:/[kM]Wh)? ?|(?<=[\d ])(?:[kMG]?Wh?|°C)$)")
_GRAMMAR = r"[-+]?(?=P?\d)(\d*|[1-9]\d{0,2}([G ']\d{3})+)(P\d*)?([eE][-+]?\d+)?"  # Point, Groups
_FORMS = {p: re.compile(_GRAMMAR.replace("P", f"[{p}]").replace("G", g)) for p, g in (".,", ",.")}
_PLAIN = re.compile(r"[-+\d.,]*")


def number(cell: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it is then no number."""
    if isinstance(cell, Exact):
        return float(cell)
    if not _PLAIN.fullmatch(cell) and len(cell) <= 400:
        cell = normalize("NFKC", cell).translate(str.maketrans("−–’", "--'"))
        cell = _UNIT.sub("", cell, count=1).removeprefix("'")
        cell = re.sub(r"^\((.*)\)$", r"-\1", cell)  # an accountant's negative
        cell = re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", cell)  # Fortran's exponent
    cell = "-" + cell[:-1] if cell.endswith("-") else cell
    if len(cell) > 400 or not _FORMS[decimal].fullmatch(cell):
        return None
    return float(re.sub("[, ']" if decimal == "." else "[. ']", "", cell).replace(",", "."))


def unit(cell: str) -> str:
    return found[0].strip() if (found := _UNIT.search(cell)) else ""


def folded(text: str) -> str:
    """Lower case without accents, for comparing names."""
    return "".join(x for x in normalize("NFKD", text.casefold()) if not combining(x))


_MONTH_NAMES = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "januari februari maart april mei juni juli augustus september oktober november december",
)
MONTHS = {
    name[:length]: month
    for names in (*_MONTH_NAMES, "janner feb maerz", "jan feb mrz", "jan feb mrt")
    for month, name in enumerate(names.split(), start=1)
    for length in (3, 4, 5, None)
    if name[:length] != "jui"
}
_WEEKDAY = re.compile(
    r"^(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so"
    r"|[a-z]+tag|mittwoch|[a-z]+di|dimanche)\b\.?,?\s*"
)
_DAY_FORMS = (
    r"(?P<y>\d{4})([-/.]) ?(?P<m>\d\d?)\2 ?(?P<d>\d\d?)\.?",
    r"(?P<d>\d\d?)(?P<open>[-/.]) ?(?P<m>\d\d?)\2 ?(?P<y>\d{4}|\d\d)\.?",
    r"(?P<y>\d{4})[-/m](?P<m>\d\d)",
    r"(?P<m>\d\d?)[-/](?P<y>\d{4})",
    r"(?P<y>(?:19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)",
)


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900)


def day(text: str) -> tuple[int, int, int, bool] | None:
    """Year, month and day, and whether the last two may be the other way round: 01/02/2024."""
    text = _WEEKDAY.sub("", folded(text))
    for form in _DAY_FORMS:
        if found := re.fullmatch(form, text):
            parts = found.groupdict()
            return _year(parts["y"]), int(parts["m"]), int(parts.get("d", 1)), "open" in parts
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\bde\b|\bof\b", "", text)
    digits, month = re.findall(r"\d+", text), MONTHS.get(" ".join(re.findall("[a-z]+", text)))
    match [len(word) for word in digits]:
        case [4] | [4, 1 | 2] if month:
            return int(digits[0]), month, int([*digits, 1][1]), False
        case [1 | 2, 2 | 4] if month:
            return _year(digits[1]), month, int(digits[0]), False
    return None


_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1}
_ZONES |= {"cest": 2, "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "pst": -8, "pdt": -7}
_ZONES |= {"cst": -6, "cdt": -5, "mst": -7, "mdt": -6}
_TIME = re.compile(
    r"(?P<hour>\d\d?)[ab]?(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?|uhr|h|dst|[*x])?"
    rf"\s*\(?(?P<zone>{'|'.join(_ZONES)})?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?\)?"
)


def time(text: str) -> tuple[float, float] | None:
    """Seconds after midnight, and seconds ahead of UTC, or NaN if the cell does not say."""
    text = re.sub(r"^(\d\d)(\d\d)(\d\d)?(?!\d)", r"\1:\2:\3", folded(text))
    if not (found := _TIME.fullmatch(re.sub(r":(?!\d)", "", text))):
        return None
    parts = found.group("hour", "minute", "second")
    hour, minute, second = (float((part or "0").replace(",", ".")) for part in parts)
    if hour > (12 if found["half"] else 24) or minute > 59 or second >= 60:
        return None
    hour = hour % 12 + 12 * (found["half"] == "p") if found["half"] else hour
    offset = 3600 * _ZONES.get(found["zone"], float("nan"))
    if sign := found["sign"]:
        offset = 3600 * int(sign + found["hours"]) + 60 * int(sign + (found["minutes"] or "0"))
    return 3600 * hour + 60 * minute + second, offset


# The names of columns that number the hours, or other periods, of a day.
_OF_MARKET = "(?:settlement|delivery|trading|trade|market|opr|operating|dispatch|local)? ?"
HOUR = rf"{_OF_MARKET}(?:hour|hr|h|he|stunde|heure|ora|hora|uur)(?: ?end(?:ing)?| ?beginning)?"
HOUR += "|hours|hour of day"
PERIOD = rf"{_OF_MARKET}(?:period[eo]?|interval|sp|tp|[ip]sp|ptu|half ?hour)(?: ?(?:id|no|number))?"
_ORDINAL = re.compile(rf"(?:{HOUR}|{PERIOD}|hh|qh?|p|t|value|int|)[ _]*(\d{{1,3}}) ?([abhx*]|dst)?")
# The seconds in a period, by the number of them in a day of 23, 24 or 25 hours.
PERIODS = {hours * n: 3600 / n for hours in (23, 24, 25) for n in (1, 2, 4, 6, 12)}
HOUR_RANGE = re.compile(r"(?i)\d\d?\s?h?\s?[-–]\s?\d\d?\s?(h|uhr)?")


def ordinal(cell: str) -> float | None:
    """The number of an hour or period: 7, HE07, Hour 3B, or H2Q1 for the fifth quarter."""
    if found := re.fullmatch(r"H(\d\d?)Q([1-4])", cell):
        return 4 * int(found[1]) + int(found[2]) - 4
    found = _ORDINAL.fullmatch(folded(cell))
    return float(found[1]) if found else number(cell.replace(",", "."), ".")


_INTERVAL = re.compile(r"\s(?:-|to|bis)\s|\s?[–—]\s?|(?<=[\dZ])/(?=\d{4}-)")
_DATE_THEN_TIME = re.compile(
    r"(\d{8})[T:_ ]?(\d{2}(?:\d\d){0,2}(?:Z|[-+][\d:]+)?)"
    r"|(.*?\d\.?)(?:T|_|,?\s+(?:at\s|um\s)?)(\d\d?(?:[AB]?:\d\d|[.h]\d\d|\s?[aApP][mM]|h|Z).*)"
    r"|(.*[-./]\d{2,4})[T ](\d\d(?:-\d\d|\*)?)"
)


def date_and_time(cell: str) -> tuple[str, str]:
    """The two parts of a cell, or of the start of an interval. The time may be empty."""
    start = interval_start(cell)
    found = _DATE_THEN_TIME.fullmatch(start) if len(start) < 80 else None
    date, clock = filter(None, found.groups()) if found else (start[:80], "")
    return date, clock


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
    timed = re.match(r"(?i)\d\d?([AB]?:\d\d|h\d\d|\s?[ap]m)", cell) and time(interval_start(cell))
    return Kind.CLOCK if timed else Kind.TEXT
