"""Outcomes in which every free variable is an integer: a list of points, with nothing to relax."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from momentddp.reductions.kinks import possible
from momentddp.reductions.stages.disjunctions import Disjunct, Layout
from momentddp.reductions.stages.region import Region
from momentddp.reductions.table import PieceRows
from polynomials import Array, Ball, Enclosure, Indices, Interval

MAX_POINTS = 50_000


@dataclass(frozen=True, eq=False)
class Lattice:
    """The points that may be feasible, in the table's variables."""

    points: Ball  # (points, variables)
    weights: Array  # of the unobserved outcomes
    costs: Ball  # (outcomes, points, cost rows)
    targets: Ball  # (outcomes, points, states)


def listable(region: Region) -> bool:
    """Whether a region has few points, and no continuum."""
    free = ~region.pinned
    return bool(region.integer[free].all() and np.prod(region.box.width[free] + 1) <= MAX_POINTS)


def enumerate_points(layout: Layout, disjunct: Disjunct) -> Lattice | None:
    """Of a listable region. None if the noise is continuous."""
    if any(draw.cells for draw in disjunct.draws):
        return None
    region, table = disjunct.region, layout.table
    free = np.flatnonzero(~region.pinned)
    counts = region.box.width[free] + 1
    corner = region.box.ball.where(region.pinned, region.box.lower)
    points = corner.arranged(lambda row: np.tile(row, (int(counts.prod()), 1)))
    points.mid[:, free] += np.indices(counts.astype(int).tolist()).reshape(-1, len(points.mid)).T
    points = points[_may_hold(region.rows, [rule.kind for rule in region.rules], points)]

    pinned = np.flatnonzero(region.pinned[: layout.first_kink])
    feasible, costs, targets = np.ones(len(points.mid), bool), [], []
    for draw in disjunct.draws:
        system = draw.system.fixed(pinned, corner[pinned]) if len(pinned) else draw.system
        _fill_kinks(layout, system, points)
        pending = system[[row for row, _ in draw.pending]]
        feasible &= _may_hold(pending, [rule.kind for _, rule in draw.pending], points)
        costs.append(system[layout.cost_rows].at(points))
        feasible &= ~np.isnan(costs[-1].mid).any(axis=1)
        target = system[list(table.next_rows)].at(points)
        landed = (target.interval & draw.ahead).integers(table.integer[: table.moves])
        feasible &= np.all((landed.lower <= landed.upper) & ~np.isnan(target.mid), axis=1)
        targets.append(landed.ball)
    weights = np.array([draw.weight for draw in disjunct.draws])
    drawn = (Ball.join(parts, np.array)[:, feasible] for parts in (costs, targets))
    return Lattice(points[feasible], weights, *drawn)


def _may_hold(rows: Enclosure, kinds: Sequence[str], points: Ball) -> Indices:
    """Where no row fails for certain, or is undefined."""
    values = rows.at(points)
    return np.all(possible(values.interval, np.array(kinds, str)) & ~np.isnan(values.mid), axis=1)


def _fill_kinks(layout: Layout, system: Enclosure, points: Ball) -> None:
    """Write each kink's value into its column of `points`; NaN where no piece applies."""
    for index, (kink, pieces) in enumerate(
        zip(layout.table.kinks, layout.table.pieces, strict=True)
    ):
        values = system[[piece.value for piece in pieces]].at(points)
        if kink.shape == "cases":
            value = _selected(system, pieces, values, points)
        else:
            value = (values.interval.max(1) if kink.shape == "max" else values.interval.min(1)).ball
        column = layout.first_kink + index
        points.mid[:, column], points.radius[:, column] = value.mid, value.radius


def _selected(system: Enclosure, pieces: Sequence[PieceRows], values: Ball, points: Ball) -> Ball:
    """The value of the piece that applies at each point; of any that may, if that is in doubt."""
    lower, upper = np.full((2, len(points.mid)), np.nan)
    for index, piece in enumerate(pieces):
        tests, value = system[[row for row, _ in piece.conditions]], values[:, index].interval
        applies = _may_hold(tests, [kind for _, kind in piece.conditions], points)
        lower = np.where(applies, np.fmin(lower, value.lower), lower)
        upper = np.where(applies, np.fmax(upper, value.upper), upper)
    return Interval(lower, upper).ball
