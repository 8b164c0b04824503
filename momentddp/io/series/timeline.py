"""Rows as consecutive spans of time: in order, through daylight saving, with gaps made visible."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from momentddp.io.series.dates import Stamps
from momentddp.io.series.files import MAX_ROWS
from momentddp.io.series.request import Request
from polynomials import Array

# Europe changes its clocks at one instant, so the hour that is skipped tells the zone. Elsewhere
# it tells only the rule: such a zone orders the rows, and is left out of the result.
_TOLD_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Helsinki")
_RULE_ZONES = ("America/New_York", "Australia/Sydney", "Pacific/Auckland")
_SLACK = 0.12  # months of 28 to 31 days, and days of 23 to 25 hours, count as even
_RUN = 24  # so many equal spans are a change of resolution, and not gaps
_DAY = 86_400_000_000


@dataclass(frozen=True, eq=False)
class Timeline:
    """Value i holds from `edges[i]` to `edges[i + 1]`, in microseconds; it may be NaN.

    It comes from the file's row `rows[i]`, or, where `absent[i]`, should have come before it.
    `even[i]` says that its span has the usual length.
    """

    values: Array
    edges: np.ndarray
    rows: np.ndarray
    absent: np.ndarray
    even: np.ndarray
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


def undated(values: Array, rows: list[int], span: int) -> Timeline:
    yes = np.ones(len(values), dtype=bool)
    return Timeline(values, span * np.arange(len(values) + 1), np.array(rows), ~yes, yes)


def dated(
    values: Array, rows: list[int], stamps: Stamps, blank: np.ndarray, span: int, request: Request
) -> Timeline:
    """`blank` marks the rows without any value, and `span` is the length of a lone row."""
    order = np.arange(len(values))
    if np.median(np.diff(stamps.wall.asi8, append=stamps.wall.asi8[-1:])) < 0:
        order = order[::-1]  # newest first: the doubled hour is then in reverse too
    wall, blank = stamps.wall[order], blank[order]
    zone: Any = request.timezone
    if stamps.offsets is not None:
        times = wall - pd.to_timedelta(stamps.offsets[order], unit="s")
        fixed = not np.ptp(stamps.offsets) and abs(stamps.offsets[0]) < 86400
        zone = zone or dt.timezone(dt.timedelta(seconds=stamps.offsets[0] if fixed else 0))
    else:
        zone = zone or _evident_zone(wall, blank)
        times = _localised(wall, zone)
    for place in order[times.isna() & ~blank][:1]:
        raise request.error(
            f"{stamps.wall[place]} does not exist in {zone}, where daylight saving skips it. "
            f"If the file keeps one offset all year, give {request.spell('timezone', 'UTC')}.",
            rows[place],
        )
    order, starts = order[times.notna()], times.dropna().as_unit("us").asi8
    if not len(order):
        raise request.error("no row holds a value.")
    order, starts = order[np.argsort(starts, kind="stable")], np.sort(starts)
    line = replace(
        undated(values[order], [rows[place] for place in order], 1),
        dated=True,
        zone=zone,
        zone_known=request.timezone is not None or zone not in _RULE_ZONES,
    )
    for place in np.flatnonzero(np.diff(starts) == 0)[:1]:
        spell = request.spell
        local = stamps.offsets is None and request.timezone is None
        raise request.error(
            f"the time {line.moment(starts[place])} already stands in row {line.rows[place]}. "
            + (f"If daylight saving repeats it, give {spell('timezone', ...)}. " if local else "")
            + f"Remove one of the rows, or give {spell('time', False)} to ignore the dates.",
            line.rows[place + 1],
        )
    return _with_gaps(line, starts, span, request)


def _localised(wall: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Of a time that comes twice, the first is summer time. One that is skipped becomes NaT."""
    if zone is None:
        return wall
    return wall.tz_localize(zone, ambiguous=~wall.duplicated(), nonexistent="NaT")


def _evident_zone(wall: pd.DatetimeIndex, blank: np.ndarray) -> str | None:
    """A zone whose daylight saving explains holes and repeats that a plain clock does not."""
    usual = _usual(np.diff(np.unique(wall.asi8)))

    def flaws(zone: str | None) -> float:
        times = _localised(wall, zone)
        if (times.isna() & ~blank).any():
            return np.inf
        spans = np.diff(np.sort(times.dropna().as_unit("us").asi8))
        # Blank rows are evidence only at 02:00, which most zones skip, and not in a longer hole.
        holes = np.diff(blank[times.notna() | (wall.hour != 2)].astype(int), prepend=0) > 0
        return (np.abs(spans - usual) > _SLACK * usual).sum() + holes.sum()

    if usual > _DAY / 24 or not flaws(None):
        return None
    return min((None, *_TOLD_ZONES, *_RULE_ZONES), key=flaws)


def _usual(spans: np.ndarray) -> int:
    """The lower median: a span that occurs, and never one between a row's and a gap's."""
    return int(np.sort(spans)[(len(spans) - 1) // 2]) if len(spans) else 0


def _with_gaps(line: Timeline, starts: np.ndarray, lone: int, request: Request) -> Timeline:
    spans = np.diff(starts)
    usual = _usual(spans) or lone
    run = np.cumsum(np.diff(spans, prepend=0) != 0)
    settled = np.bincount(run)[run] >= _RUN
    own = pd.Series(np.append(np.where(settled, spans, np.nan), np.nan))
    expected = own.ffill().bfill().fillna(usual).to_numpy().astype("int64")
    monthly = 28 * _DAY <= usual <= 31.1 * _DAY
    last = (line.times(starts[-1:]) + pd.DateOffset(months=1)) if monthly else None
    end = starts[-1] + expected[-1] if last is None else last.as_unit("us").asi8[0]
    spans = np.append(spans, end - starts[-1])
    counts = np.maximum(np.rint(spans / expected), 1).astype("int64")
    if counts.sum() > MAX_ROWS:
        place = int(np.argmax(counts))
        raise request.error(
            f"the time leaps from {line.moment(starts[place])} to "
            f"{line.moment(starts[place + 1])}. Mend the date.",
            line.rows[place + 1],
        )
    source = np.repeat(np.arange(len(starts)), counts)
    within = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
    absent = within > 0
    edges = np.append(starts[source] + within * (spans // counts)[source], end)
    for hole in np.flatnonzero(absent) if monthly else ():
        month = line.times([starts[source[hole]]]) + pd.DateOffset(months=int(within[hole]))
        edges[hole] = month.as_unit("us").asi8[0]
    return replace(
        line,
        values=np.where(absent, np.nan, line.values[source]),
        edges=edges,
        rows=line.rows[source + absent],
        absent=absent,
        even=np.abs(np.diff(edges) - usual) <= _SLACK * usual,
    )
