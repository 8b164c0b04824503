"""Rows as consecutive spans of time: in order, through daylight saving, with gaps made visible."""

import datetime as dt
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from momentddp.io.series.cells import HOUR, PERIOD, Kind, is_missing
from momentddp.io.series.dates import DAY, Stamps, read_stamps
from momentddp.io.series.files import MAX_ROWS
from momentddp.io.series.request import Request, quoted
from momentddp.io.series.table import Table, stem
from momentddp.io.series.values import read_values
from polynomials import Array

# Europe changes its clocks at one instant, so the hour that is skipped tells the zone. Elsewhere
# it tells only the rule: such a zone orders the rows, and is left out of the result.
_TOLD_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Helsinki")
_RULE_ZONES = ("America/New_York", "Australia/Sydney", "Pacific/Auckland")
SLACK = 0.12  # months of 28 to 31 days, and days of 23 to 25 hours, count as even
_RUN = 24  # so many equal spans are a change of resolution, and not gaps


@dataclass(frozen=True, eq=False)
class Timeline:
    """Value i holds from `edges[i]` to `edges[i + 1]`, in microseconds; it may be NaN.

    It comes from the file's row `rows[i]`, or, where `absent[i]`, should have come before it.
    """

    table: Table
    column: int
    values: Array
    edges: np.ndarray
    rows: np.ndarray
    absent: np.ndarray
    dated: bool = False
    zone: Any = None
    zone_known: bool = True

    def times(self, microseconds: Any) -> pd.DatetimeIndex:
        index = pd.DatetimeIndex(np.asarray(microseconds, dtype="int64").view("datetime64[us]"))
        return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)

    def moment(self, microseconds: int) -> str:
        zone = " %Z" if self.zone is not None and self.zone_known else ""
        time = self.times([microseconds])[0]
        return time.strftime(f"%Y-%m-%d %H:%M{':%S' if time.second else ''}{zone}")


def read_timeline(table: Table, column: int, assumed_step: Any = None) -> Timeline:
    """`assumed_step` is the length of rows without dates, unless the request gives one."""
    request, values = table.request, read_values(table, column)
    row_step = assumed_step if request.row_step is None else request.row_step
    span = replace(request, row_step=row_step or "1h").microseconds("row_step")
    edges, rows = span * np.arange(len(values) + 1), np.array(table.rows)
    line = Timeline(table, column, values, edges, rows, np.zeros(len(rows), dtype=bool))
    if stamps := read_stamps(table, column):
        return _dated(line, stamps)
    if request.time is None:
        _check_numbering(table, column)
    if request.step is not None and row_step is None:
        raise request.error("the rows have no dates. Is each an hour, say?", row_step="1h")
    return line


def _check_numbering(table: Table, values: int) -> None:
    """Without dates, a column that counts the rows is all that can show a lost one."""
    counters = [c for c in table.of_kind(Kind.NUMBER) if c != values and table.is_counter(c)]
    if len(counters) != 1 or not all(map(str.isdecimal, cells := table.columns[counters[0]])):
        return
    steps = np.diff(numbers := np.array(cells, dtype=float))
    timed = re.fullmatch(f"t|{HOUR}|{PERIOD}", stem(table.name(counters[0])))
    if timed and steps.any() and not steps[0]:
        _refuse_stacked(table, values, np.flatnonzero(numbers == numbers[0]))
    if timed and (steps < 0).any() and table.of_kind(Kind.TEXT) and not table.request.where:
        table.request.cautions.append("the count of rows starts again, and its blocks were joined")
    if table.name(counters[0]) and len(steps) > 1 and np.median(steps) == 1:
        for place in np.flatnonzero((steps > 1) | (steps == 0))[:1]:
            leap = f"{table.label(counters[0])} goes from {cells[place]} to {cells[place + 1]}"
            problem = f"{leap}, so a row is missing or repeated. Mend that, unless it is meant."
            raise table.request.error(problem, table.rows[place + 1], time=False)


def _refuse_stacked(table: Table, values: int, same: np.ndarray) -> None:
    """Name the columns, if there are any, that tell the `same` rows of one time apart."""
    request, where, found = table.request, dict(table.request.where or {}), []
    for column in sorted(range(len(table.kinds)), key=lambda c: table.kinds[c] is not Kind.TEXT):
        cells, name = table.columns[column], table.name(column) or column
        here, labels = {cells[row] for row in same}, list(dict.fromkeys(cells))
        if column == values or len(here) == 1 or table.kinds[column] is Kind.CLOCK:
            continue
        if table.kinds[column] is Kind.DATE and len(labels) == len(cells):
            raise request.error("several rows share a date.", table.rows[same[1]], time=name)
        if table.kinds[column] is Kind.TEXT or (len(labels) <= 2 * len(here) < len(cells) + 1):
            where[name] = cells[same[0]]
            found.append(f"{table.label(column)} holds {quoted(labels, 12)}")
            same = np.array([row for row in same if cells[row] == where[name]])
    if found and len(same) == 1:
        problem = f"several series are stacked: {'; '.join(found)}. Choose one, such as the first."
        raise request.error(problem, where=where)


def _dated(line: Timeline, stamps: Stamps) -> Timeline:
    table, request, blank = line.table, line.table.request, np.isnan(line.values)
    for other in table.value_columns():
        blank[blank] = [bool(is_missing(table.columns[other][i])) for i in np.flatnonzero(blank)]
    lone = int(line.edges[1])  # the length of a row that is alone
    flaws, zone, told, times = _starts(stamps, blank, lone, request.timezone)
    for repeated in times[times.duplicated() & times.notna()][:1]:
        _refuse_stacked(table, line.column, np.flatnonzero(times == repeated))
    if stamps.ending is None and not request.stamps:
        _check_for_ends(stamps, flaws, lone, request)
    for place in np.flatnonzero(times.isna() & ~blank)[:1]:
        problem = f"{_clock(stamps.days + stamps.times)[place]} does not exist in {zone}."
        question = "Does the file keep one offset all year, without daylight saving?"
        raise request.error(f"{problem} {question}", line.rows[place], timezone="UTC")
    order = np.argsort(times.as_unit("us").asi8, kind="stable")[times.isna().sum() :]
    if not len(order):
        raise request.error("no row holds a value.")
    starts, back = times.as_unit("us").asi8[order], np.diff(order) < 0
    values, rows = line.values[order], line.rows[order]
    line = replace(line, values=values, rows=rows, dated=True, zone=zone, zone_known=told)
    for place in np.flatnonzero(np.diff(starts) == 0)[:1]:
        problem = f"the time {line.moment(starts[place])} already stands in row {line.rows[place]}."
        if line.values[place] == line.values[place + 1] or back.any():
            raise request.error(f"{problem} Delete the rows that repeat.", line.rows[place + 1])
        causes = "Delete one, unless daylight saving repeats it or only the times are wrong."
        raise request.error(f"{problem} {causes}", line.rows[place + 1], timezone=..., time=False)
    whole, row = _with_gaps(line, starts, lone, request), line.rows[np.append(back, 1).argmax()]
    if back.any() and not back.all() and whole.absent.mean() > 0.5:
        problem = "the dates go back here, and sorted they would leave mostly gaps. Mend the date,"
        raise request.error(f"{problem} unless the file's order is right.", row, time=False)
    if back.any():
        found = "newest first" if back.all() else f"out of order near row {row}"
        request.cautions.append(f"the rows are {found}, and were sorted by time")
    return whole


def _check_for_ends(stamps: Stamps, flaws: float, lone: int, request: Request) -> None:
    """Signs that times end their rows, where the header does not say so."""
    no_blanks = np.zeros(len(stamps.days), dtype=bool)
    if flaws and _starts(stamps, no_blanks, lone, request.timezone)[0]:
        flaws, zone, *_ = _starts(replace(stamps, ending=True), no_blanks, lone, request.timezone)
        if zone and not flaws:
            raise request.error("the clock changes as if times ended their rows.", stamps="end")
    first, second, last = np.sort(stamps.days + stamps.times).take([0, 1, -1], mode="wrap")
    if 0 < first % DAY == second - first and not last % (3600 if first % DAY < 3600 else DAY):
        advice = request.spell("stamps", "end")
        request.cautions.append(f"times are taken as starts; if they end their rows, give {advice}")


def _clock(seconds: Array) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.rint(seconds * 1e6).astype("int64").view("datetime64[us]"))


def _starts(stamps: Stamps, blank: np.ndarray, lone: int, zone: Any) -> tuple[Any, ...]:
    """When each row begins, under the zone and the habit that leave the fewest holes and repeats.

    Returns the number of those, the zone, whether the zone is certain, and the times.
    """
    wall = _clock(stamps.days + stamps.times)
    counted = stamps.lengths is not None
    lengths = pd.to_timedelta(stamps.lengths if counted else 0, unit="s")
    if stamps.ending:
        wall += pd.Timedelta(days=int(wall.is_month_end.all() and not stamps.times.any()))
        lengths = _lengths_before(wall, lone)
        wall -= lengths
    if (offsets := stamps.offsets) is not None:
        fixed = not np.ptp(offsets) and abs(offsets[0]) < DAY
        zone = zone or dt.timezone(dt.timedelta(seconds=offsets[0] if fixed else 0))
        return 0, zone, True, wall - pd.to_timedelta(offsets, unit="s")
    usual = usual_span(np.diff(np.unique(wall.asi8))) or lone
    backwards = np.median(np.diff(wall.asi8, append=wall.asi8[-1:])) < 0

    def local(clock: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
        """Of a time that comes twice, the earlier is summer time. One that is skipped is NaT."""
        summer = ~clock.duplicated(keep="last" if backwards else "first")
        return clock.tz_localize(zone, ambiguous=summer, nonexistent="NaT")

    def judged(habit: str, tried: Any) -> tuple[Any, ...]:
        times = local(wall, tried)
        if habit == "count":  # periods count on from midnight, whatever the clock does
            times = local(_clock(stamps.days), tried) + (wall - _clock(stamps.days))
        elif habit != "start":  # the clock is read at the end: always, or where it has just leapt
            from_end = local(wall + lengths, tried) - lengths
            times = from_end if habit == "end" else times.where(times.notna(), from_end)
        times = times.where(~(blank & times.duplicated(keep=False)))
        spans = np.diff(np.sort(times.dropna().as_unit("us").asi8))
        # A blank row is evidence only where a short day lacks an hour, and not in a longer hole.
        holes = np.diff(blank[times.notna() | ~wall.hour.isin([2, 23])].astype(int), prepend=0) > 0
        flaws = (np.abs(spans - usual) > SLACK * usual).sum() + holes.sum()
        if (times.isna() & ~blank).any() or (habit != "start" and not spans.all()):
            flaws = np.inf
        return flaws, tried, bool(zone) or (tried not in _RULE_ZONES and habit == "start"), times

    plain = judged("start", zone)
    if usual > 3600e6 or not plain[0]:
        return plain
    habits = ["start", "leap", "end", "count"][: 4 if counted else 3 if stamps.ending else 1]
    zones = [zone] if zone else [None, *_TOLD_ZONES, *_RULE_ZONES]
    return min((judged(habit, tried) for habit in habits for tried in zones), key=lambda x: x[0])


def usual_span(spans: np.ndarray) -> int:
    """The lower median: a span that occurs, and never one between a row's and a gap's."""
    return int(np.sort(spans)[(len(spans) - 1) // 2]) if len(spans) else 0


def _spacing(times: np.ndarray, lone: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """From each time: the span to the next, and how many rows it holds. Whether rows are months."""
    spans = np.diff(times)
    usual = usual_span(spans) or lone
    run = np.cumsum(np.diff(spans, prepend=0) != 0)
    own = pd.Series(np.append(np.where(np.bincount(run)[run] >= _RUN, spans, np.nan), np.nan))
    expected = own.ffill().bfill().fillna(usual).to_numpy().astype("int64")
    spans = np.append(spans, expected[-1])
    counts = np.maximum(np.rint(spans / expected), 1).astype("int64")
    return spans, counts, 28 <= usual / 1e6 / DAY <= 31.1


def _lengths_before(wall: pd.DatetimeIndex, lone: int) -> pd.TimedeltaIndex:
    ends, places = np.unique(wall.asi8, return_inverse=True)
    spans, counts, monthly = _spacing(ends, lone)
    lengths = pd.to_timedelta((spans // counts)[np.maximum(places - 1, 0)], unit="us")
    return wall - (wall - pd.DateOffset(months=1)) if monthly else lengths


def _with_gaps(line: Timeline, starts: np.ndarray, lone: int, request: Request) -> Timeline:
    spans, counts, monthly = _spacing(starts, lone)
    if counts.sum() > MAX_ROWS:
        problem = f"the time leaps from {line.moment(starts[counts.argmax()])}. Mend the date."
        raise request.error(problem, line.rows[counts.argmax() + 1])
    source = np.append(np.repeat(np.arange(len(starts)), counts), len(starts) - 1)  # and the end
    within = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    edges = starts[source] + within * (spans // counts)[source]
    for hole in np.flatnonzero(monthly * within):
        month = line.times([starts[source[hole]]]) + pd.DateOffset(months=int(within[hole]))
        edges[hole] = month.as_unit("us").asi8[0]
    source, absent = source[:-1], within[:-1] > 0
    values, rows = np.where(absent, np.nan, line.values[source]), line.rows[source + absent]
    return replace(line, values=values, edges=edges, rows=rows, absent=absent)
