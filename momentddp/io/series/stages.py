"""From a timeline to a model's stages: the window, its missing values, and resampling."""

from __future__ import annotations

import datetime as dt
import re
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from momentddp.io.series.files import MAX_ROWS
from momentddp.io.series.request import Request
from momentddp.io.series.timeline import Timeline
from polynomials import Array

HOWS = ("mean", "sum", "min", "max")
REMEDIES = ("error", "keep", "drop", "interpolate", "previous")

_MONTHS = re.compile(r"(\d*) ?(?:months?|MS)")
_DAYS = re.compile(r"(\d*) ?(?:[dD]|days?)")


def microseconds(length: Any, option: str, request: Request) -> int:
    """A bare number is refused: pandas would take it for nanoseconds."""
    with suppress(ValueError, OverflowError):
        if isinstance(length, str) and re.search("[a-zA-Z]", length):
            text = length.strip().lower() if length.strip()[-1] in "HS" else length.strip()
            text = re.sub(r"(?<![a-z])d$", "D", text if text[0].isdigit() else "1" + text)
            length = pd.Timedelta(text)
        if isinstance(length, dt.timedelta | np.timedelta64):
            span = pd.Timedelta(length) // pd.Timedelta(microseconds=1)
            if span > 0:
                return int(span)
    raise request.error(
        f"{request.spell(option, length)} is no length of time. "
        "Write it like '15min', '1h', '730h' or '1D'."
    )


def to_stages(line: Timeline, label: str, request: Request) -> pd.Series:
    """The stages that were asked for. `attrs["notes"]` says what was done to the file's values."""
    edges, leftover = _stage_edges(line, request)
    skipped = int(request.start) if isinstance(request.start, Integral) else 0
    edges = edges[skipped:]
    if len(edges) < 2:
        raise request.error(f"no whole stage lies between the start and the end, {_end(line)}.")
    values = _filled(line, request)

    # Cut time wherever a row or a stage begins: each piece lies in one of each.
    cuts = np.union1d(edges, line.edges[(edges[0] < line.edges) & (line.edges < edges[-1])])
    row = np.searchsorted(line.edges, cuts[:-1], side="right") - 1
    stage = np.searchsorted(edges, cuts[:-1], side="right") - 1
    pieces = pd.DataFrame({"stage": stage, "row": row, "span": np.diff(cuts), "value": values[row]})
    kept = (pieces.dropna() if request.missing == "drop" else pieces)["stage"].unique()
    _check_count(len(kept), leftover, line, request)
    kept = kept[: request.stages]
    used = np.unique(row[stage <= kept[-1]])
    if request.step is None:
        _check_even(line, used, request)
    if request.missing not in ("keep", "drop"):
        _check_complete(line, used[np.isnan(values[used])], label, request)

    pieces = pieces[stage <= kept[-1]]
    result = _combined(pieces.dropna() if request.missing == "drop" else pieces, line, request.how)
    index = line.times(edges[kept]) if line.dated else pd.Index(kept + skipped)
    series = pd.Series(result, index if line.zone_known else index.tz_localize(None))
    series.attrs["notes"] = _notes(line, used, len(kept), request)
    return series


def _end(line: Timeline) -> str:
    return line.moment(line.edges[-1]) if line.dated else f"row {line.rows[-1]}"


def _stage_edges(line: Timeline, request: Request) -> tuple[np.ndarray, bool]:
    """The edges of all whole stages, and whether a part of one is left at the end."""
    origin, end = _origin(line, request), int(line.edges[-1])
    if request.step is None:
        return line.edges[line.edges >= origin], False
    text = request.step.strip() if isinstance(request.step, str) else ""
    months, days = _MONTHS.fullmatch(text), _DAYS.fullmatch(text)
    if months and not line.dated:
        raise request.error(
            f"rows without dates have no months. Give {request.spell('step', '730h')}."
        )
    span = 0 if months else microseconds(request.step, "step", request)
    if calendar := months or (days if line.zone is not None else None):
        first = line.times([origin]).tz_localize(None)[0]
        unit, least = ("months", 28) if months else ("days", 1)
        size = max(int(calendar[1] or 1), 1)
        count = (end - origin) // (86_400_000_000 * least * size) + 2
        wall = pd.DatetimeIndex([first + pd.DateOffset(**{unit: size * k}) for k in range(count)])
        summer = np.ones(count, dtype=bool)
        times = wall.tz_localize(line.zone, ambiguous=summer, nonexistent="shift_forward")
        edges = times.as_unit("us").asi8
        edges = edges[edges <= end]
    else:
        if (end - origin) // span > MAX_ROWS:
            step = request.spell("step", request.step)
            raise request.error(f"{step} gives more than the limit of {MAX_ROWS} stages.")
        edges = np.arange(origin, end + 1, span)
    return edges, edges[-1] < end


def _origin(line: Timeline, request: Request) -> int:
    start = request.start
    if start is None or isinstance(start, Integral):
        return int(line.edges[0])
    given = request.spell("start", start)
    if not line.dated:
        raise request.error(f"{given} needs dates, and the rows have none. Give a number from 0.")
    try:
        iso = isinstance(start, str) and re.match(r"\d{4}-\d\d", start)
        if not iso and not isinstance(start, dt.date | np.datetime64):
            raise ValueError
        time = pd.Timestamp(start)
        if time.tz is None:
            time = time.tz_localize(line.zone, ambiguous=True, nonexistent="shift_forward")
        elif line.zone is None or not line.zone_known:
            raise request.error(
                f"{given} has a time zone, but the file names none. "
                f"Give {request.spell('timezone', ...)}."
            )
        origin = int(pd.DatetimeIndex([time]).as_unit("us").asi8[0])
    except ValueError:
        raise request.error(
            f"{given} is neither a number from 0 nor a date like 2017-01-31 or 2017-01-31T13:00."
        ) from None
    if not line.edges[0] <= origin < line.edges[-1]:
        raise request.error(
            f"{given} is outside the file, which runs from {line.moment(line.edges[0])} "
            f"to {_end(line)}."
        )
    return origin


def _filled(line: Timeline, request: Request) -> Array:
    series = pd.Series(line.values, index=line.edges[:-1] - line.edges[0])
    if request.missing == "interpolate":
        series = series.interpolate(method="index", limit_area="inside")
    elif request.missing == "previous":
        series = series.ffill()
    elif not isinstance(request.missing, str):
        series = series.fillna(request.missing)
    return series.to_numpy()


def _combined(pieces: pd.DataFrame, line: Timeline, how: str) -> Array:
    """Means weigh by time; sums share a row's amount among the stages that it overlaps."""
    stage, values, spans = (pieces[name].to_numpy() for name in ("stage", "value", "span"))
    firsts = np.flatnonzero(np.diff(stage, prepend=-1))
    least, most = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
    if how in ("min", "max"):
        return least if how == "min" else most
    if how == "sum":
        return np.add.reduceat(values * (spans / np.diff(line.edges)[pieces["row"]]), firsts)
    weights = spans / spans.max()
    means = np.add.reduceat(values * weights, firsts) / np.add.reduceat(weights, firsts)
    return np.clip(means, least, most)  # so that a constant stays exactly itself


def _check_count(count: int, leftover: bool, line: Timeline, request: Request) -> None:
    length = "rows" if request.step is None else f"stages of {request.step}"
    after = "" if request.start is None else f" from {request.spell('start', request.start)} on"
    if count < (request.stages or 1):
        raise request.error(
            f"{request.stages or 1} {length} are needed, but the file has only {count}{after}; "
            f"it ends at {_end(line)}."
        )
    if leftover and request.stages is None:
        raise request.error(
            f"after {count} {length}{after}, the file ends within the next, at {_end(line)}. "
            f"Give {request.spell('stages', count)} to leave that part out."
        )


def _check_even(line: Timeline, used: np.ndarray, request: Request) -> None:
    spans = np.diff(line.edges)[used]
    if line.even[used].all() or not np.ptp(spans):
        return
    place = int(np.flatnonzero(spans != spans[0])[0])
    if line.even[used].any():
        place = int(np.flatnonzero(line.even[used] != line.even[used[0]])[0])
    raise request.error(
        f"the rows are unevenly spaced: this one lasts {duration(spans[place])}, and the first "
        f"{duration(spans[0])}. Give the length of a stage, as in {request.spell('step', '1h')}, "
        f"or {request.spell('time', False)} to ignore the dates.",
        line.rows[used[place]],
    )


def _check_complete(line: Timeline, holes: np.ndarray, label: str, request: Request) -> None:
    if not len(holes):
        return
    first, spell = holes[0], request.spell
    when = f" for {line.moment(line.edges[first])}" if line.dated else ""
    problem = (
        f"the row{when} is missing above this one"
        if line.absent[first]
        else f"the value{when} is missing in {label}"
    )
    if len(holes) > 1:
        problem += f" ({len(holes)} values are missing in all)"
    if request.missing == "error":
        choices = ["interpolate", "previous", "drop"] + ["keep"] * request.may_keep
        remedy = f"Give {request.either('missing', *choices)}"
    else:
        remedy = f"{spell('missing', request.missing)} has no value to go by at the file's ends. "
        remedy += f"Give {spell('missing', 'drop')}"
    raise request.error(
        f"{problem}. {remedy}, or a number to fill in, or choose another period.", line.rows[first]
    )


def duration(span: float) -> str:
    seconds = span / 1e6
    units = (("days", 86400 * 2), ("h", 3600), ("min", 60))
    name, size = next(((name, size) for name, size in units if seconds >= size), ("s", 1))
    return f"{seconds / min(size, 86400):.4g} {name}"


def _notes(line: Timeline, used: np.ndarray, stages: int, request: Request) -> list[str]:
    notes = []
    if isinstance(line.zone, str) and request.timezone is None:
        notes.append("the clock follows daylight saving")
    if holes := int(np.isnan(line.values[used]).sum()):
        notes.append(f"{holes} missing, settled by {request.spell('missing', request.missing)}")
    if request.step is not None and len(used) != stages:
        span = duration(float(np.median(np.diff(line.edges)[used])))
        notes.append(f"rows of {span} resampled to {request.step} by their {request.how}")
    return notes
