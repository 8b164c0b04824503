"""The date and time of each row, as the file writes them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from momentddp.io.series import cells
from momentddp.io.series.cells import Day, Kind, Time
from momentddp.io.series.layout import Table, stem
from momentddp.io.series.values import read_values
from polynomials import Array

_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal()
_DATE_NAME = re.compile(r"\b(date|datum|datetime|timestamp|time|zeit|zeitstempel|epoch|unix)\b")
_HOUR_NAME = re.compile(r"(hours?|hr|h|he|stunde|heure|ora|hora)( of day| ending)?")


@dataclass(frozen=True, eq=False)
class Stamps:
    """What the clock showed, and how many seconds it was ahead of UTC where the file says so."""

    wall: pd.DatetimeIndex
    offsets: Array | None


def read_stamps(table: Table, values: int) -> Stamps | None:
    """From a column of dates, with a column of times or hours if the dates have no time."""
    column = _date_column(table, values)
    if column is not None and table.kinds[column] is Kind.NUMBER:
        seconds, offsets = _numeric_dates(table, column)
    elif column is not None:
        seconds, offsets = _written_dates(table, column)
    elif table.request.time is None and (days := _date_in_parts(table)) is not None:
        seconds, offsets = days, None
    else:
        return None
    if not (seconds % 86400).any():
        times, zone = _time_of_day(table, values)
        seconds, offsets = seconds + times, offsets if zone is None else zone
    if offsets is None and column is not None and _says_utc(table, column):
        offsets = np.zeros(len(seconds))
    microseconds = np.rint(seconds * 1e6).astype("int64")
    return Stamps(pd.DatetimeIndex(microseconds.view("datetime64[us]")), offsets)


def _date_column(table: Table, values: int) -> int | None:
    request = table.request
    if request.time is False:
        return None
    if request.time is not None:
        return table.find(request.time, "time")
    if dated := table.of_kind(Kind.DATE):
        varying = [column for column in dated if len(set(table.columns[column])) > 1]
        return (varying or dated)[0]
    for column in range(len(table.kinds)):
        if column == values or not _DATE_NAME.search(stem(table.name(column))):
            continue
        first = table.columns[column][0]
        if (
            table.kinds[column] is Kind.NUMBER
            and table.is_counter(column)
            and _numeric_form(table, column)
        ):
            return column
        if table.kinds[column] is Kind.TEXT and re.search(r"\d{4}", first):
            return column  # to be refused by row: without its dates, gaps would go unseen
    return None


def _says_utc(table: Table, column: int) -> bool:
    names = " ".join(header[column] for header in table.headers)
    return bool(re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]|\s*[-+])", names))


def _numeric_form(table: Table, column: int) -> str | None:
    first = table.columns[column][0]
    if re.fullmatch(r"(19|20)\d\d(0\d|1[012])[0-3]\d([0-2]\d([0-5]\d){0,2})?", first):
        return "digits"
    if re.fullmatch(r"(\d{9}|[12]\d{9}(\d{3})?)(\.\d+)?", first):
        return "unix"
    return "serial" if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", first) else None


def _numeric_dates(table: Table, column: int) -> tuple[Array, Array | None]:
    """20170101, seconds or milliseconds since 1970, or a spreadsheet's count of days."""
    form = _numeric_form(table, column)
    if form in ("digits", None):
        return _written_dates(table, column)
    numbers = _complete(table, column)
    if form == "serial":
        # The decimals that were kept may be too few to give the second.
        seconds = np.rint((numbers + _SPREADSHEET_EPOCH - _EPOCH) * 86400)
        minutes = 60 * np.rint(seconds / 60)
        seconds = minutes if np.abs(minutes - seconds).max() <= 5 else seconds
    else:
        seconds = numbers / (1000 if numbers[0] > 1e11 else 1)
    for place in np.flatnonzero(np.abs(seconds) > 8e9)[:1]:
        raise _no_date(table, column, place)
    return seconds, None if form == "serial" else np.zeros(len(seconds))


def _complete(table: Table, column: int) -> Array:
    numbers = read_values(table, column)
    for place in np.flatnonzero(np.isnan(numbers))[:1]:
        raise _no_date(table, column, place)
    return numbers


def _no_date(table: Table, column: int, place: int) -> Exception:
    cell, spell = table.columns[column][place], table.request.spell
    problem = f"'{cell:.60}' is not a valid date or time" if cell else "the date or time is missing"
    return table.request.error(
        f"{problem} in {table.label(column)}. Write it like 2017-01-31 13:00, or give "
        f"{spell('time', False)} to take the rows in order and ignore their dates.",
        table.rows[place],
    )


def _written_dates(table: Table, column: int) -> tuple[Array, Array | None]:
    parts = [cells.date_and_time(cell) for cell in table.columns[column]]
    dates = [written for written, _ in parts]
    if table.of_kind(Kind.CLOCK):  # spreadsheets merge the cells of one day
        dates = pd.Series(dates, dtype=object).replace("", None).ffill().fillna("").tolist()
    days = {written: cells.day(written) for written in dict.fromkeys(dates)}
    swap = _month_first(table, days, dates)
    midnights = {}
    for written, day in days.items():
        midnight = day and _midnight(day, swap and day.open)
        if midnight is None:
            raise _no_date(table, column, dates.index(written))
        midnights[written] = midnight
    times, offsets = _times(table, column, [clock for _, clock in parts])
    return np.array([midnights[written] for written in dates]) + times, offsets


def _midnight(day: Day, swap: bool = False) -> float | None:
    month, number = (day.day, day.month) if swap else (day.month, day.day)
    try:
        seconds = (date(day.year, month, number).toordinal() - _EPOCH) * 86400.0
    except (ValueError, OverflowError):
        return None
    return seconds if 1700 <= day.year <= 2250 else None


def _month_first(table: Table, days: dict[str, Day | None], dates: list[str]) -> bool:
    request = table.request
    if request.dayfirst is not None:
        return not request.dayfirst
    unclear = {written: day for written, day in days.items() if day and day.open}
    for_days = sum(day.day > 12 for day in unclear.values())
    for_months = sum(day.month > 12 for day in unclear.values())
    if for_days or for_months:
        return for_months > for_days
    for written, day in unclear.items():
        if day.day != day.month and "." not in written:  # with points, the day comes first
            raise request.error(
                f"in '{written}' the day or the month may come first, and no other row settles "
                f"it. Give {request.either('dayfirst', True, False)}.",
                table.rows[dates.index(written)],
            )
    return False


def _times(table: Table, column: int, written: list[str]) -> tuple[Array, Array | None]:
    known = {text: cells.time(text) if text else Time(0) for text in dict.fromkeys(written)}
    for text, found in known.items():
        if found is None:
            raise _no_date(table, column, written.index(text))
    seconds, offsets = np.array([known[text] for text in written], dtype=float).T
    ends = ((seconds[1:] + offsets[:-1]) % 86400 == 0) & (offsets[:-1] <= 0)
    if np.isnan(offsets).all() or (len(ends) > 1 and ends.mean() > 0.5):
        return seconds, None  # 00:00-01:00 was an interval, and not an offset
    marked = [text for text, found in known.items() if found and found.offset is not None]
    if np.isnan(offsets).any() and all(text.endswith("T)") for text in marked):
        return seconds, None  # (CEST) and (CET) around the doubled hour alone: its order tells
    for place in np.flatnonzero(np.isnan(offsets) != np.isnan(offsets[0]))[:1]:
        raise table.request.error(
            f"only some times in {table.label(column)} state their offset from UTC. "
            "Write it in all rows, or in none.",
            table.rows[place],
        )
    return seconds, offsets


def _named(table: Table, pattern: str | re.Pattern[str]) -> int | None:
    numeric = table.of_kind(Kind.NUMBER)
    return next((c for c in numeric if re.fullmatch(pattern, stem(table.name(c)))), None)


def _date_in_parts(table: Table) -> Array | None:
    year, month, day = (_named(table, p) for p in ("year|jahr", "month|monat|mo", "day|tag|dy"))
    if year is None or month is None or day is None:
        return None
    parts = zip(*(_complete(table, column) for column in (year, month, day)), strict=True)
    midnights = np.array([_midnight(Day(int(y), int(m), int(d))) for y, m, d in parts], dtype=float)
    for place in np.flatnonzero(np.isnan(midnights))[:1]:
        raise _no_date(table, day, place)
    return midnights


def _time_of_day(table: Table, values: int) -> tuple[Array | float, Array | None]:
    for clock in table.of_kind(Kind.CLOCK)[:1]:
        written = [cells.interval_start(cell) or "?" for cell in table.columns[clock]]
        return _times(table, clock, written)
    column, minute = _named(table, _HOUR_NAME), _named(table, "minutes?")
    if column is None or column == values:
        return 0.0, None
    hours = _complete(table, column)
    for place in np.flatnonzero((hours < 0) | (hours > 25))[:1]:
        raise _no_date(table, column, place)
    minutes = 0 if minute is None else _complete(table, minute)
    return 3600 * (hours - (hours.min() >= 1 and hours.max() >= 24)) + 60 * minutes, None
