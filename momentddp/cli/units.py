"""The unit that a file states for a series: converted to the study's, or refused by name."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from momentddp.io.series.timeline import Timeline
    from polynomials import Array

_BTU = 1055.05585262 / 3.6e6
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6, "t": 1e9}
_KILOWATTS = {f"{prefix}w": size for prefix, size in _PREFIXES.items()}
_KILOWATTS |= {"btuh": _BTU, "kbtuh": 1e3 * _BTU, "mbh": 1e3 * _BTU, "mmbtuh": 1e6 * _BTU}
_KILOWATT_HOURS = {f"{prefix}wh": size for prefix, size in _PREFIXES.items()}
_KILOWATT_HOURS |= {f"{prefix}j": size / 3600 for prefix, size in _PREFIXES.items()}
_KILOWATT_HOURS |= {"btu": _BTU, "kbtu": 1e3 * _BTU, "mmbtu": 1e6 * _BTU, "therm": 1e5 * _BTU}
_KILOWATT_HOURS |= {"kcal": 1.163e-3, "mcal": 1.163, "gcal": 1163.0}
_HOURS = {"s": 1 / 3600, "min": 1 / 60, "h": 1, "hr": 1, "hour": 1, "d": 24, "day": 24, "tag": 24}
_HOURS |= {"week": 168, "month": 730, "mo": 730, "monat": 730}
_SPELLED = {"kilo": "k", "mega": "M", "giga": "G", "watts?": "W", "joules?": "J", "therms": "therm"}
_SPELLED |= {"btus": "Btu", r"(?<=W)[ ·*-]?h(ours?|rs?)?(?![^\W_])": "h"}

_START, _END = r"(?:(?<![^\W_])|(?<=[a-z])(?=(?-i:k[WJ]|[A-Z]{2})))", r"(?![^\W_])"
_NAMES = "|".join(sorted(_KILOWATTS | _KILOWATT_HOURS, key=len, reverse=True))
_ENERGY = re.compile(
    rf"(?i){_START}(?P<name>{_NAMES})(?:[_ ]?(?:th|el|e|t))?{_END}"
    rf"(?P<per>(?:[ _]?(?:/|per|pro)[ _]?\(?[^\s_()\[\]/]+|[ _](?:m[2²]|ft2|d|day|h|hr){_END})*)"
)
# Units that no study converts, and those that mean two things, such as MBtu and tons.
_FOREIGN = re.compile(
    rf"(?i)%|°|{_START}(mbtu|tons?|tonnes?|[kM]?VAr?|hp|m[3³]|ft3|[cm]cf|dth|toe|kg|lit(re|er)s?"
    rf"|gal(lons?)?|percent|p\.u\.|deg ?[CF]|(?-i:RT|TR|PJ|PS)){_END}"
)
# What brackets may hold besides a unit: a word, a phrase or a number. In round ones, a code too.
_REMARK = r"(?i)-|[^\W\d]{4,}\d*|sum|avg|net|new|old|sim|int\d*|dbl|smp|\d+|.*\w \w.*"
_CODE = r"[A-Z]{2}[-A-Z\d_+|]*(/[A-Z]{2,3})?"
# What may stand before a lone W or J that is a unit.
_QUANTITY = "heat|cool|load|demand|power|energy|last|leistung|\\bin"
_BEFORE_LETTER = re.compile(rf"(?i)(^|[(\[/,]\s*|({_QUANTITY})[a-z]*[ _]+)$")

_CODES = "EUR|USD|GBP|CHF|DKK|NOK|SEK|ISK|PLN|CZK|HUF|RON|BGN|UAH|RUB|AUD|NZD|CAD|BRL|MXN|CLP|JPY"
_CODES += "|CNY|KRW|INR|SGD|ZAR|PHP|Euros?|Eur"
_CURRENCY = re.compile(rf"((?i:(?<![a-z])({_CODES}))|{_CODES})(?![A-Za-z])|[€£¥₹]|[A-Z]{{0,2}}\$")
_NUMERATOR = re.compile(r"([^\s_(\[/,]+?)\.?[ _]?(/|(?<=[ _])(?:per|pro))?[ _]?$")
_SYMBOLS = {"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "₹": "INR", "US$": "USD"}
_CENTS = {"p": "GBP", "pence": "GBP", "rp": "CHF", "rappen": "CHF"}
_CENTS |= dict.fromkeys(("ct", "eurocent", "c€", "€c", "€ct"), "EUR")
_CENTS |= dict.fromkeys(("c", "¢", "cent", "cents", "øre", "öre", "ore", "snt"), "")
_SPEEDS = {"rad/s": 1.0, "rad/sec": 1.0, "rad s-1": 1.0, "1/s": 1.0, "rpm": math.pi / 30}
_SPEEDS |= dict.fromkeys(("deg/s", "°/s"), math.pi / 180)


@dataclass(frozen=True)
class Conversion:
    """Values in the unit `stated`, times `factor`, are in `unit`. None is stated by a bare name."""

    unit: str
    stated: str | None = None
    factor: Array | float = 1.0

    def apply(self, line: Timeline) -> Timeline:
        return replace(line, values=line.values * self.factor)

    @property
    def notes(self) -> list[str]:
        if self.stated is None:
            return [f"no unit is stated, so {self.unit} is assumed"]
        return [] if self.stated == self.unit else [f"converted from {self.stated}"]


def power(line: Timeline, given: str | None, unit: str = "kW") -> Conversion:
    """To kW or MW. An energy is spread over the time that it names, or else over its row."""
    import numpy as np

    texts = _statements(line, given, _energies, unit)
    if not texts:
        return Conversion(unit)
    found = _energies(texts[0])
    stated, name = found[0][0], found[0]["name"].lower()
    if len({x[0].lower() for x in found}) > 1 or _is_doubtful(found[0]):
        raise _refusal(line, " and ".join(x[0] for x in found), unit)
    per = re.sub(r"^[ _]?(/|per|pro)?[ _]?", "", found[0]["per"].lower())
    hours = np.diff(line.edges) / 3.6e9
    if name in _KILOWATTS and not per:
        kilowatts: Array | float = _KILOWATTS[name]
    elif name in _KILOWATT_HOURS and (not per or per in _HOURS):
        per_row = not per or (_HOURS[per] == 730 and hours.min() > 600)  # months differ in length
        kilowatts = _KILOWATT_HOURS[name] / (hours if per_row else _HOURS[per])
    else:
        raise _refusal(line, stated, unit)
    return Conversion(unit, stated, kilowatts / _KILOWATTS[unit.lower()])


def price(line: Timeline, given: str | None) -> Conversion:
    """To the file's own currency for each MWh. No currency is exchanged for another."""
    target = "a price per MWh"
    texts = _statements(line, given, lambda x: _currencies(x) or _amounts(x), target)
    named = next(filter(None, map(_currencies, texts)), [])
    energy = next(filter(None, map(_amounts, texts)), [None])[0]
    if len(named) > 1:
        raise _refusal(line, " and ".join(named), target)
    money = named[0] if named else None
    if energy is None:
        for other in filter(None, (re.search(r"[^\s(\[]+ ?/ ?[^\W\d]+", text) for text in texts)):
            if _currencies(other[0]):
                raise _refusal(line, other[0], target)
        return Conversion(f"{money or 'EUR'}/MWh", money and f"{money}/MWh")

    above = _NUMERATOR.search(energy.string[: energy.start()])
    coin, share = above[1] if above else "", 1.0
    if coin.lower() in _CENTS:
        whole = money or _CENTS[coin.lower()]
        money, share = (whole, 0.01) if whole else (coin, 1.0)
    elif above and above[2] and len(coin) < 5 and not _CURRENCY.fullmatch(coin):
        money = coin  # such as zł or kEUR, which is carried as it is written
    stated = f"{coin if share < 1 else money or 'EUR'}/{energy[0]}"
    if energy["name"].lower() not in _KILOWATT_HOURS or energy["per"] or not (money or above):
        raise _refusal(line, stated if money else energy[0], target)
    unit, factor = f"{money or 'EUR'}/MWh", share * 1000 / _KILOWATT_HOURS[energy["name"].lower()]
    return Conversion(unit, stated if factor != 1 else money and unit, factor)


def angular_speed(line: Timeline, given: str | None) -> Conversion:
    def speeds(text: str) -> list[str]:
        return re.findall(rf"(?<![a-z])({'|'.join(_SPEEDS)})(?![a-z²^2])", text.lower())

    for text in _statements(line, given, speeds, "rad/s"):
        return Conversion("rad/s", speeds(text)[0], _SPEEDS[speeds(text)[0]])
    return Conversion("rad/s")


def _statements(
    line: Timeline, given: str | None, units_in: Callable[[str], Any], target: str
) -> list[str]:
    """The texts that state a unit of the right kind, the nearest to the values first."""
    if given is not None and not units_in(given):
        raise _refusal(line, given, target)
    if given is not None:
        return [given]
    texts = _about_the_column(line, target)
    if not any(map(units_in, texts)):
        for unknown in filter(None, map(_unknown_unit, texts)):
            raise _refusal(line, unknown, target)
    full = (row for row in line.table.headers if row[line.column] or 2 * row.count("") < len(row))
    names = {name for row in [*line.table.headers[:1], *full] for name in row}
    for title in (" ".join(title.split()) for title in line.table.titles):
        if title not in names:
            texts += map("".join, re.findall(r"[(\[](.*?)[)\]]|(?:\bin|[uU]nits?:) (\S+)", title))
    return list(filter(units_in, texts))


def _about_the_column(line: Timeline, target: str) -> list[str]:
    """Its cells' unit, its name, the rows below that, and any column of units or currencies."""
    from momentddp.io.series.cells import unit
    from momentddp.io.series.table import stem

    table = line.table
    names = [header[line.column] for header in table.headers]
    texts = [next(filter(None, map(unit, table.columns[line.column][:50])), ""), *names[:1]]
    texts += [re.sub(r"^[^(\[<].{0,6}$", r"[\g<0>]", name) for name in names[1:]]
    texts += [str(label) for label in (table.request.where or {}).values() if "(" in str(label)]
    for column, cells in enumerate(table.columns):
        if re.fullmatch(r"units?( of measure)?|uom|einheit|currency", stem(table.name(column))):
            if len(stated := sorted(set(cells) - {""})) > 1:
                raise _refusal(line, " and ".join(stated[:3]), target)
            texts += [f"[{text}]" for text in stated]
    return texts


def _currencies(text: str) -> list[str]:
    found = (x[0].upper() for x in _CURRENCY.finditer(text))
    names = {_SYMBOLS.get(name, name) for name in found}
    return sorted(names - {"$"} or names)


def _amounts(text: str) -> list[re.Match[str]]:
    return [found for found in _energies(text) if len(found["name"]) > 1]


def _energies(text: str) -> list[re.Match[str]]:
    """The units of power or energy in a text. A letter within a name, as in `w/ DHW`, is none."""
    text = re.sub(r"(?i)\bw/(o\b|\s|(?=[A-Z]{3}))", " ", text)
    for spelled, symbol in _SPELLED.items():
        text = re.sub(spelled, symbol, text, flags=re.IGNORECASE)
    found = list(_ENERGY.finditer(text))
    clear = [x for x in found if len(x[0]) > 1 or re.match(r"\s*[)\]]", text[x.end() :])]
    return clear or [x for x in found if not text[x.end() :].strip()]


def _is_doubtful(found: re.Match[str]) -> bool:
    """`mW` may be a slip for MW, `1000 kW` scales the unit, and `Block W` may have no watts."""
    before = found.string[: found.start()]
    lone = len(found[0]) == 1 and not _BEFORE_LETTER.search(before)
    scaled = re.search(r"(?i)(000|\b10\^?\d|\de\d|thousands?|millions?|mio\.?)[ _*x]*$", before)
    return lone or bool(scaled) or bool(re.match("m[WJ]", found[0]))


def _unknown_unit(text: str) -> str | None:
    for bracket, inside in re.findall(r"([(\[])([^)\]]+)", text):
        remark = re.fullmatch(_REMARK, inside) or (bracket == "(" and re.fullmatch(_CODE, inside))
        if _FOREIGN.search(inside) or not remark:
            return inside
    return found[0] if (found := _FOREIGN.search(text)) else None


def _refusal(line: Timeline, stated: str, target: str) -> Exception:
    request, column = line.table.request, line.table.label(line.column)
    return request.error(
        f"the unit of {column} seems to be '{stated}', which cannot be converted to {target} with "
        f"certainty. Convert the values if need be, and state their unit with "
        f"{request.spell('unit', ...)}."
    )
