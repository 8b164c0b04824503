"""From a timeline to a model's stages: the window, its missing values, and resampling."""

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from momentddp.io.series.files import MAX_ROWS
from momentddp.io.series.request import Request
from momentddp.io.series.timeline import SLACK, Timeline, usual_span
from polynomials import Array

_MONTHS = re.compile(r"(\d*) ?(?:months?|MS)")
_DAYS = re.compile(r"(\d*) ?(?:[dD]|days?)")


def to_stages(line: Timeline, request: Request) -> pd.Series:
    """The stages that were asked for. `attrs["notes"]` says what was done to the file's values."""
    edges, leftover = _stage_edges(line, request)
    skipped = int(request.start) if isinstance(request.start, Integral) else 0
    edges = edges[skipped:]
    if len(edges) < 2:
        _check_count(0, leftover, line, request)
    values = _filled(line, request)

    # Cut time wherever a row or a stage begins: each piece lies in one of each.
    cuts = np.union1d(edges, line.edges[(edges[0] < line.edges) & (line.edges < edges[-1])])
    row = np.searchsorted(line.edges, cuts[:-1], side="right") - 1
    stage = np.searchsorted(edges, cuts[:-1], side="right") - 1
    pieces = pd.DataFrame({"stage": stage, "row": row, "span": np.diff(cuts), "value": values[row]})
    pieces = pieces.dropna() if request.missing == "drop" else pieces
    kept = pieces["stage"].unique()[: request.stages]
    _check_count(len(kept), leftover, line, request)
    used = np.unique(row[stage <= kept[-1]])
    if request.step is None:
        _check_even(line, used, request)
    if request.missing not in ("keep", "drop"):
        _check_complete(line, used[np.isnan(values[used])], request)

    result = _combined(pieces[pieces["stage"] <= kept[-1]], line, request.how)
    index = line.times(edges[kept]) if line.dated else pd.Index(kept + skipped)
    index = index if line.zone_known else index.tz_localize(None)
    series = pd.Series(result, index, name=line.table.name(line.column) or None)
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
        raise request.error("rows without dates have no months.", step="730h")
    span = 0 if months else request.microseconds("step")
    if calendar := months or (days if line.zone is not None else None):
        first = line.times([origin]).tz_localize(None)[0]
        unit, least = ("months", 28) if months else ("days", 1)
        size = max(int(calendar[1] or 1), 1)
        count = (end - origin) // (86_400_000_000 * least * size) + 2
        wall = pd.DatetimeIndex([first + pd.DateOffset(**{unit: size * k}) for k in range(count)])
        times = wall.tz_localize(line.zone, ambiguous=[True] * count, nonexistent="shift_forward")
        edges = times.as_unit("us").asi8
    else:
        request.limit((end - origin) // span, MAX_ROWS, f"stages, with {request.given('step')}")
        edges = np.arange(origin, end + 1, span)
    return edges[edges <= end], end not in edges


def _origin(line: Timeline, request: Request) -> int:
    start = request.start
    if start is None or isinstance(start, Integral):
        return int(line.edges[0])
    given = request.given("start")
    if not line.dated:
        raise request.error(f"{given} needs dates, and the rows have none. Give a number from 0.")
    iso = re.match(r"\d{4}-\d\d", str(start))  # also how dates and times of any type are printed
    if not iso or pd.isna(time := pd.to_datetime(str(start), errors="coerce")):
        raise request.error(f"{given} is no number, nor a date like 2017-01-31T13:00.")
    if time.tz is None:
        time = time.tz_localize(line.zone, ambiguous=True, nonexistent="shift_forward")
    elif line.zone is None or not line.zone_known:
        raise request.error(f"{given} has a time zone, but the file names none.", timezone=...)
    origin = int(time.as_unit("us").asm8.astype("int64"))
    if not line.edges[0] <= origin < line.edges[-1]:
        extent = f"from {line.moment(line.edges[0])} to {_end(line)}"
        raise request.error(f"{given} is outside the file, which runs {extent}.")
    return origin


def _filled(line: Timeline, request: Request) -> Array:
    series = pd.Series(line.values, index=line.edges[:-1] - line.edges[0])
    if request.missing == "interpolate":
        return series.interpolate(method="index", limit_area="inside").to_numpy()
    if request.missing == "previous":
        return series.ffill().to_numpy()
    return series.fillna(np.nan if isinstance(request.missing, str) else request.missing).to_numpy()


def _combined(pieces: pd.DataFrame, line: Timeline, how: str) -> Array:
    """Means weigh by time; sums share a row's amount among the stages that it overlaps."""
    stage, values, spans = (pieces[name].to_numpy() for name in ("stage", "value", "span"))
    firsts = np.flatnonzero(np.diff(stage, prepend=-1))
    least, most = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
    sums = np.add.reduceat(values * (spans / np.diff(line.edges)[pieces["row"]]), firsts)
    weights = spans / spans.max()
    means = np.add.reduceat(values * weights, firsts) / np.add.reduceat(weights, firsts)
    means = np.clip(means, least, most)  # so that a constant stays exactly itself
    return {"mean": means, "sum": sums, "min": least, "max": most}[how]


def _check_count(count: int, leftover: bool, line: Timeline, request: Request) -> None:
    length = "rows" if request.step is None else f"stages of {request.step}"
    after = "" if request.start is None else f" from {request.given('start')} on"
    if count < (needed := request.stages or 1):
        problem = f"{needed} {length} are needed, but the file has only {count}{after}"
        raise request.error(f"{problem}; it ends at {_end(line)}.")
    if leftover and request.stages is None:
        problem = f"after {count} {length}{after}, the file ends within the next, at {_end(line)}"
        raise request.error(f"{problem}. Can that part be left out?", stages=count)


def _check_even(line: Timeline, used: np.ndarray, request: Request) -> None:
    usual, spans = usual_span(np.diff(line.edges)), np.diff(line.edges)[used]
    even = np.abs(spans - usual) <= SLACK * usual
    if even.all() or not np.ptp(spans):
        return
    place = int(np.argmax(even != even[0] if even.any() else spans != spans[0]))
    remedies: dict[str, Any] = {"step": _length(np.quantile(spans, 0.9, method="lower"))}
    if (~even).sum() <= 2 and (np.diff(line.rows) > 0).all():  # perhaps only one time is wrong
        remedies["time"] = False
    problem = f"the rows are unevenly spaced, from {_length(spans[0])} to {_length(spans[place])}."
    raise request.error(problem, line.rows[used[place]], **remedies)


def _check_complete(line: Timeline, holes: np.ndarray, request: Request) -> None:
    for first in holes[:1]:
        when = f" for {line.moment(line.edges[first])}" if line.dated else ""
        what = f"the row{when}" if line.absent[first] else f"the value{when}"
        count = f" ({len(holes)} values in all)" if len(holes) > 1 else ""
        problem = f"{what} is missing in {line.table.label(line.column)}{count}."
        choices = ["interpolate", "previous", "drop"] + ["keep"] * request.may_keep
        if request.missing != "error":
            problem += f" {request.given('missing')} has no value to go by at the file's ends."
            choices = ["drop"]
        advice = "Another period may be whole, or a number can fill in."
        raise request.error(f"{problem} {advice}", line.rows[first], missing=choices)


def _length(span: float) -> str:
    offset = to_offset(pd.Timedelta(microseconds=int(span)))
    return f"{offset.n}{offset.rule_code}"


def _notes(line: Timeline, used: np.ndarray, stages: int, request: Request) -> list[str]:
    notes = list(request.cautions)
    if isinstance(line.zone, str) and request.timezone is None:
        notes.append("the clock follows daylight saving")
    if holes := int(np.isnan(line.values[used]).sum()):
        notes.append(f"{holes} missing, settled by {request.given('missing')}")
    if request.step is not None and len(used) != stages:
        span = _length(usual_span(np.diff(line.edges)[used]))
        notes.append(f"rows of {span} resampled to {request.step} by their {request.how}")
    return notes
