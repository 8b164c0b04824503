"""A set given by a box and polynomial constraints, narrowed by interval arithmetic.

Narrowing finds empty branches and pinned variables, whose sets have no interior, and it gives each
branch a box of its own size, which makes its relaxation tighter and better scaled.

Every step keeps all the points that satisfy the exact constraints. The thresholds here only choose
between such steps: a row may always be dropped, and a variable replaced by its whole range.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momentddp.reductions.kinks import possible
from momentddp.reductions.stages.propagation import Propagation
from polynomials import Array, Enclosure, Indices, Interval
from polynomials.curves import Curve

ROUNDS = 12
THIN = 1e-12  # a range this narrow, for its size, is given up for a better-posed SDP
NEGLIGIBLE = 1e-9  # and a row that misses being redundant by this share of its smallest term


class Rule(NamedTuple):
    """A row is >= 0, > 0 or == 0. An `optional` one is left out where its degree is too high.

    A `scalar` one gets a number as its multiplier, and no sum of squares.
    """

    name: str
    kind: str = ">="
    optional: bool = False
    scalar: bool = False


class Link(NamedTuple):
    """The variable `value` is a `curve` of the variable `argument`."""

    curve: Curve
    argument: int
    value: int
    name: str
    argument_name: str
    reach: float  # the width of the value's range, before any halving

    def narrowed(self, box: Interval) -> Interval:
        if box.empty:
            return box
        values = box[self.value] & self.curve.image(box[self.argument])
        box = box.with_entry(self.value, values)
        if values.empty:
            return box
        return box.with_entry(self.argument, self.curve.preimage(values, box[self.argument]))


def thin(box: Interval, resolution: Array) -> Indices:
    """Which ranges are points, but for rounding."""
    return box.width <= resolution + THIN * box.magnitude


@dataclass(frozen=True, eq=False)
class Region:
    """A variable whose range is within its `resolution` counts as pinned."""

    box: Interval
    resolution: Array
    integer: Indices
    rows: Enclosure
    rules: tuple[Rule, ...] = ()
    links: tuple[Link, ...] = ()

    @staticmethod
    def of(box: Interval, resolution: Array, integer: Indices) -> Region:
        return Region(box, resolution, integer, Enclosure.identity(len(integer))[:0])

    @cached_property
    def pinned(self) -> Indices:
        return thin(self.box, self.resolution)

    def where(self, rows: Sequence[Enclosure], rules: Sequence[Rule]) -> Region | None:
        """With more constraints, narrowed; None if that proves it empty."""
        wider = Enclosure.stack([self.rows, *rows])
        return replace(self, rows=wider, rules=(*self.rules, *rules)).narrowed()

    def within(self, column: int, values: Interval) -> Region:
        """With another range for one variable."""
        return replace(self, box=self.box.with_entry(column, values))

    def narrowed(self) -> Region | None:
        if not self.rules:
            return self
        region, kinds, rounds = self, np.array([rule.kind for rule in self.rules]), ROUNDS
        while True:
            region = _with_pinned_put_in(region)
            known = Propagation(region.rows, region.box)
            if not possible(known.ranges, kinds).all():
                return None
            box = region._linked(known.box(kinds, region.integer)) if rounds else region.box
            if box.empty:
                return None
            if not np.any((box.lower > region.box.lower) | (box.upper < region.box.upper)):
                return _merged(region, known, _needed(region.rows, kinds, known))
            rounds = rounds - 1 if np.any(box.width < 0.99 * region.box.width) else 0
            region = replace(region, box=box)

    def _linked(self, box: Interval) -> Interval:
        for link in self.links:
            box = link.narrowed(box)
        return box


def _with_pinned_put_in(region: Region) -> Region:
    pinned = region.pinned
    if not region.rows.uses[:, pinned].any():
        return region
    return replace(region, rows=region.rows.fixed(pinned, region.box[pinned].ball.cancelled()))


def _needed(rows: Enclosure, kinds: Indices, known: Propagation) -> Indices:
    """The rows that say more than the box does."""
    least = known.ranges.lower
    implied = np.where(kinds == ">", least > 0, least >= -NEGLIGIBLE * known.smallest) & (
        kinds != "=="
    )
    return np.flatnonzero((rows.mid.degrees > 0) & ~implied)


class _Limit(NamedTuple):
    """Row `row` says that `side` × (its direction · the terms) is at least `level`."""

    level: float
    strict: bool
    row: int
    lead: float  # the row's largest coefficient, by which it is divided


def _merged(region: Region, known: Propagation, needed: Indices) -> Region | None:
    """Of parallel rows, keep the tightest from each side; two that meet become an equality."""
    rows, rules = region.rows, list(region.rules)
    kept, slack = set(), np.zeros(len(rules))
    for sides in _parallel(rows, rules, needed):
        if len(sides) == 2 and sides[1].row != sides[-1].row:
            below, above = sides[1], sides[-1]
            size = known.smallest[below.row] / abs(below.lead)
            if -above.level - below.level <= NEGLIGIBLE * size:
                # Both parts are >= 0, so the first is at most the sum.
                total = rows[below.row] * abs(above.lead) * np.sign(below.lead)
                total -= rows[above.row] * abs(below.lead) * np.sign(above.lead)
                room = total.range(region.box)
                if not possible(room, np.array(">" if below.strict or above.strict else ">=")):
                    return None
                slack[below.row] = 2 * room.upper / abs(above.lead)
                optional = rules[below.row].optional and rules[above.row].optional
                rules[below.row] = rules[below.row]._replace(kind="==", optional=optional)
                del sides[-1]
        kept |= {limit.row for limit in sides.values()}
    order = sorted(kept)
    rows = rows.widened(slack) if slack.any() else rows
    return replace(region, rows=rows[order], rules=tuple(rules[i] for i in order))


def _parallel(
    rows: Enclosure, rules: Sequence[Rule], needed: Indices
) -> Iterator[dict[int, _Limit]]:
    """For each direction, the tightest limit from below (1) and from above (-1)."""
    varying = rows.mid.coefficients * rows.mid.exponents.any(axis=1)
    offsets = rows.mid.offset
    limits: dict[bytes, dict[int, _Limit]] = {}
    for row in needed.tolist():
        lead, kind = float(varying[row, np.abs(varying[row]).argmax()]), rules[row].kind
        sides = limits.setdefault((varying[row] / lead + 0.0).tobytes(), {})
        for side in (1, -1) if kind == "==" else (1 if lead > 0 else -1,):
            limit = _Limit(-side * offsets[row] / lead, kind == ">", row, lead)
            sides[side] = max(sides.get(side, limit), limit)
    return iter(limits.values())
