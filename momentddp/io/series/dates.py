"""The date and time of each row, as the file writes them."""

import calendar
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from momentddp.io.series import cells
from momentddp.io.series.cells import Kind
from momentddp.io.series.table import Table, filled_down, stem
from polynomials import Array

DAY = 86400
_SPREADSHEET_DAYS = 25569  # before 1970
_DATE_NAME = re.compile(r"\b(date|datum|datetime|timestamp|time|zeit|zeitstempel|epoch|unix)\b")
_END_NAME = re.compile(r"\b(he|bis|to|fin|(hour|interval|period|time)?end(e|ing|time|date)?)\b")
_DIGITS = re.compile(r"(19|20)\d\d(0\d|1[012])[0-3]\d([0-2]\d([0-5]\d){0,2})?")
_COUNT = re.compile(r"(\d{9}|[12]\d{9}(\d{3})?|[3-6]\d{4})([.,]\d+)?")  # of seconds, or of days


@dataclass(frozen=True, eq=False)
class Stamps:
    """In seconds: each row's midnight since 1970, its time of day, and its offset from UTC.

    `ending` says that times end their rows, and is None if the file does not tell. Numbered periods
    have `lengths`, and their `times` are starts.
    """

    days: Array
    times: Array
    offsets: Array | None = None
    ending: bool | None = None
    lengths: Array | None = None


def read_stamps(table: Table, values: int) -> Stamps | None:
    """From a column of dates, with a column of times or periods if the dates have no time."""
    column, given = _date_column(table, values), table.request.stamps
    parts = [_named(table, name, -1) for name in ("year|jahr", "month|monat|mo", "day|tag|dy")]
    if column is not None:
        first = table.columns[column][0]
        counted = _COUNT.fullmatch(first) and not _DIGITS.fullmatch(first)
        stamps = (_numeric_dates if counted else _written_dates)(table, column)
    elif table.request.time is None and all(parts):
        year, month, day = (_each(table, c[0], cells.ordinal) for c in parts)
        stamps = Stamps(_midnights(table, parts[2][0], year, month, day), np.zeros(len(day)))
    else:
        return None
    if not stamps.times.any() and (finer := _time_of_day(table, values, stamps.days)):
        stamps = finer if finer.offsets is not None else replace(finer, offsets=stamps.offsets)
    names = "" if column is None else " ".join(header[column] for header in table.headers)
    if stamps.offsets is None and re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]|\s*[-+])", names):
        stamps = replace(stamps, offsets=np.zeros(len(stamps.days)))
    open_to_choice = given and stamps.ending is not False
    return replace(stamps, ending=given == "end") if open_to_choice else stamps


def _date_column(table: Table, values: int) -> int | None:
    if (wish := table.request.time) is not None:
        return None if wish is False else table.find(wish, "time")
    if dated := table.of_kind(Kind.DATE):
        return next((c for c in dated if len(set(table.columns[c])) > 1), dated[0])
    for column, kind in enumerate(table.kinds):
        name, first = stem(table.name(column)), table.columns[column][0]
        named, digits = _DATE_NAME.search(name), _DIGITS.fullmatch(first)
        numeric = named and table.is_counter(column) and (digits or _COUNT.fullmatch(first))
        if column != values and (numeric or (digits and re.search("(dat[ae]|fecha|day)$", name))):
            return column
        if column != values and named and kind is Kind.TEXT and re.search(r"\d{4}", first):
            return column  # to be refused by row: without its dates, gaps would go unseen
    return None


def _named(table: Table, pattern: str, values: int) -> list[int]:
    marked = [c for c in table.of_kind(Kind.TEXT) if cells.ordinal(table.columns[c][-1])]  # HE24
    columns = table.of_kind(Kind.NUMBER) + marked
    return [c for c in columns if c != values and re.fullmatch(pattern, stem(table.name(c)))]


def _each(table: Table, column: int, parse: Callable[[str], Any], texts: Any = None) -> Array:
    """The numbers that `parse` finds in each cell, or in the parts of them that are `texts`."""
    codes, distinct = pd.factorize(np.array(texts or table.columns[column], dtype=object))
    found = [parse(text) for text in distinct]
    _require(table, column, np.array([x is not None for x in found])[codes])
    return np.array(found, dtype=float)[codes].T


def _require(table: Table, column: int, valid: np.ndarray) -> None:
    for place in np.flatnonzero(~valid)[:1]:
        problem = f"'{table.columns[column][place]:.60}' in {table.label(column)} is no valid time."
        advice = "Mend it, as in 2017-01-31 13:00. Or are the rows one whole series, oldest first?"
        raise table.request.error(f"{problem} {advice}", table.rows[place], time=False)


def _numeric_dates(table: Table, column: int) -> Stamps:
    """Seconds or milliseconds since 1970, or a spreadsheet's count of days."""
    numbers, offsets = _each(table, column, cells.ordinal), None
    if numbers[0] < 1e5:
        # The decimals that were kept may be too few to give the second.
        seconds = np.rint((numbers - _SPREADSHEET_DAYS) * DAY)
        minutes = 60 * np.rint(seconds / 60)
        seconds = minutes if np.abs(minutes - seconds).max() <= 5 else seconds
    else:
        seconds, offsets = numbers / (1000 if numbers[0] > 1e11 else 1), np.zeros(len(numbers))
    _require(table, column, np.abs(seconds) <= 8e9)
    return Stamps(seconds - seconds % DAY, seconds % DAY, offsets)


def _written_dates(table: Table, column: int) -> Stamps:
    parts = {cell: cells.date_and_time(cell) for cell in set(table.columns[column])}
    dates, times = ([parts[cell][i] for cell in table.columns[column]] for i in (0, 1))
    if not any(times) and (table.of_kind(Kind.CLOCK) or 2 * dates.count("") > len(dates)):
        dates = filled_down(dates)
    year, month, day, unclear = _each(table, column, cells.day, dates)
    request, for_days, for_months = table.request, unclear @ (day > 12), unclear @ (month > 12)
    if request.dayfirst is None and not for_days and not for_months:
        for place in np.flatnonzero(unclear * (day != month)):
            if "." not in dates[place]:  # with points, the day comes first
                doubt = f"in '{dates[place]}' the day or the month may come first; no row tells."
                raise request.error(doubt, table.rows[place], dayfirst=[True, False])
    if for_months > for_days if request.dayfirst is None else not request.dayfirst:
        month, day = np.where(unclear, [day, month], [month, day])
    return _with_times(table, column, _midnights(table, column, year, month, day), times)


def _midnights(table: Table, column: int, year: Array, month: Array, day: Array) -> Array:
    _require(table, column, (year >= 1700) & (year <= 2250) & (month <= 12) & (day <= 31))
    parts = {"year": _one_year(table, year, month, day), "month": month, "day": day}
    dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    _require(table, column, dates.notna().to_numpy())
    return (dates - pd.Timestamp(0).as_unit("s")).dt.total_seconds().to_numpy()


def _one_year(table: Table, year: Array, month: Array, day: Array) -> Array:
    """A typical year takes each month from another year. Its rows keep their order, in one year."""
    turns, steps = np.append(0, np.cumsum(np.diff(month) < 0)), np.diff(month) % 12
    leaps = np.diff(year - turns)
    in_order = steps.max(initial=0) == 1 and steps.sum() <= 12 and np.ptp(year) > 0
    spliced = (leaps < 0).any() or np.count_nonzero(leaps) > 1  # a single leap forward is a gap
    if not (in_order and spliced and ((steps == 1) | (day[1:] == 1))[leaps != 0].all()):
        return year
    first = int(year[0])
    while calendar.isleap(first + (month[0] > 2)) != ((month == 2) & (day == 29)).any():
        first -= 1
    table.request.cautions.append(f"a typical year, kept in the file's order and dated {first}")
    return first + turns


def _with_times(table: Table, column: int, days: Array, written: list[str]) -> Stamps:
    times, offsets = _each(table, column, lambda text: cells.time(text or "0"), written)
    marked, first = ~np.isnan(offsets), table.columns[column][0]
    ranged = cells.interval_start(first) != first
    lengths = (-offsets - times)[np.unique(times, return_index=True)[1]] % DAY
    if len(lengths) > 1 and (lengths == np.median(lengths)).mean() > 0.5:
        marked[:], ranged = False, True  # 00:00-01:00 was an interval, and not an offset
    if not marked.all() and all(written[i].endswith("T)") for i in np.flatnonzero(marked)):
        marked[:] = False  # (CEST) and (CET) around the doubled hour alone: its order tells
    for place in np.flatnonzero(marked != marked[0])[:1]:
        problem = f"only some times in {table.label(column)} state their offset from UTC"
        raise table.request.error(f"{problem}. Write it in all rows, or none.", table.rows[place])
    closing = np.append(False, (np.diff(days) == 0) & (times[:-1] >= DAY - 3600))
    if closing[times == 0].all():  # 00:00 after 23:00 of the same date is 24:00
        times = np.where(times == 0, DAY, times)
    ending = times.any() and ((times.max() == DAY and times.min() > 0) or _says_end(table, column))
    return Stamps(days, times, offsets if marked[0] else None, False if ranged else ending or None)


def _says_end(table: Table, column: int) -> bool:
    name = re.sub(r"[\W_]+", " ", cells.folded(table.name(column)))
    return bool(_END_NAME.search(name)) and not re.search("start|begin|from|von", name)


def _time_of_day(table: Table, values: int, days: Array) -> Stamps | None:
    repeated = len(np.unique(days)) < len(days)
    hours, minutes = _named(table, cells.HOUR, values), _named(table, "minutes?", values)
    digits = _named(table, f"time|{cells.HOUR}", values) if repeated else []
    for column, written in enumerate(table.columns):
        if table.kinds[column] is Kind.CLOCK or repeated and cells.HOUR_RANGE.fullmatch(written[0]):
            starts = [cells.interval_start(cell) or "?" for cell in written]
            return _with_times(table, column, days, starts)
        if column in digits and max(map(len, written)) == 4 and all(map(str.isdigit, written)):
            return _with_times(table, column, days, [cell.zfill(4) for cell in written])
    if not hours:
        return _periods(table, values, Stamps(days, 0 * days)) if repeated else None
    numbers = _each(table, hours[0], cells.ordinal)
    _require(table, hours[0], (numbers >= 0) & (numbers <= 25))
    from_one = numbers.min() >= 1 and numbers.max() >= 24
    if minutes or (numbers % 1).any():
        past = 60 * _each(table, minutes[0], cells.ordinal) if minutes else 0 * days
        return Stamps(days, 3600 * (numbers - from_one) + past, None, past.max() == 3600 or None)
    ending = from_one or _says_end(table, hours[0])
    ending = table.request.stamps == "end" if table.request.stamps else ending
    hourly = Stamps(days, 3600 * (numbers - ending), None, False, np.full(len(days), 3600))
    shared = pd.Index(days + hourly.times).duplicated().mean() > 0.4
    clock = replace(hourly, lengths=None) if numbers.max() < 24 and not ending else hourly
    return (shared and _periods(table, values, hourly)) or clock


def _periods(table: Table, values: int, within: Stamps) -> Stamps | None:
    """Periods that are numbered within each day or hour, as the name or a full day's count says."""
    distinct = {c: set(table.columns[c]) for c in table.of_kind(Kind.NUMBER) if c != values}
    full = [c for c, x in distinct.items() if x == {str(i + 1) for i in range(len(x))}]
    full = [c for c in full if len(distinct[c]) in cells.PERIODS and within.lengths is None]
    for column in (_named(table, cells.PERIOD, values) + full)[:1]:
        numbers, request = _each(table, column, cells.ordinal), table.request
        numbers += numbers.min() == 0
        if within.lengths is not None and numbers.max() <= 12:
            lengths = within.lengths / numbers.max()
            return replace(within, times=within.times + (numbers - 1) * lengths, lengths=lengths)
        daily = pd.Series(numbers).groupby(within.days).max().map(cells.PERIODS)
        if request.row_step is not None:
            daily[:] = request.microseconds("row_step") / 1e6
        lengths = daily.bfill().ffill().cummin()[within.days].to_numpy()  # markets only get finer
        if np.isnan(lengths).any():
            raise request.error("no whole day tells the length of a period.", row_step=...)
        _require(table, column, (numbers >= 1) & (numbers * lengths <= DAY + 3600))
        return Stamps(within.days, (numbers - 1) * lengths, None, False, lengths)
    return None
