"""Outcomes in which every free variable is an integer: a list of points, with nothing to relax."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.reductions.stages.cases import Case, Layout
from momentddp.reductions.stages.region import Rule, slacks
from polynomials import Array, Indices, Polynomial

MAX_POINTS = 50_000


@dataclass(frozen=True, eq=False)
class Lattice:
    """The feasible points, in the table's variables."""

    points: Array  # (points, variables)
    cost: Array  # (cost rows, points)
    weights: Array  # of the unobserved outcomes
    targets: Array  # (outcomes, points, states)


def enumerate_points(layout: Layout, case: Case) -> Lattice | None:
    """None if a variable is continuous, the points are too many, or rounding decides a jump."""
    region = case.region
    varies = (region.upper > region.lower)[: layout.first_kink]
    varies[layout.hidden] = False
    free = np.flatnonzero(varies)
    counts = (region.upper - region.lower + 1)[free]
    continuous = not region.integer[free].all() or any(draw.cells for draw in case.draws)
    if continuous or counts.prod() > MAX_POINTS:
        return None
    points = np.tile(region.lower, (int(counts.prod()), 1))
    points[:, free] += np.indices(counts.astype(int).tolist()).reshape(len(free), len(points)).T
    points = points[_holds(region.rows, region.rules, points)]
    feasible, targets = np.ones(len(points), bool), []
    cost = np.zeros((len(points), len(layout.cost_rows)))
    for draw in case.draws:
        if not _fill_kinks(layout, draw.system, points):
            return None
        pending = draw.system[[row for row, _ in draw.pending]]
        feasible &= _holds(pending, [rule for _, rule in draw.pending], points)
        cost += draw.weight * draw.system[layout.cost_rows](points)
        target = draw.system[list(layout.table.next_rows)](points)
        whole = np.where(layout.table.integer[: layout.table.moves], np.round(target), target)
        feasible &= (np.abs(whole - target) <= 1e-6).all(axis=1)
        targets.append(np.clip(whole, draw.lower, draw.upper))
    feasible &= np.isfinite(cost).all(axis=1)
    weights = np.array([draw.weight for draw in case.draws])
    return Lattice(points[feasible], cost[feasible].T, weights, np.array(targets)[:, feasible])


def _holds(rows: Polynomial, rules: list[Rule] | tuple[Rule, ...], points: Array) -> Indices:
    values, slack = rows(points), slacks(rows, rules, np.abs(points))
    equality = np.array([rule.kind == "==" for rule in rules], bool)
    return np.all((values >= -slack) & (~equality | (values <= slack)), axis=1)


def _fill_kinks(layout: Layout, system: Polynomial, points: Array) -> bool:
    """Write each kink's value into its column of `points`; NaN where no piece applies."""
    for index, pieces in enumerate(layout.table.pieces):
        shape = layout.table.kinks[index].shape
        values = system[[piece.value for piece in pieces]](points)
        if shape == "cases":
            column = np.full(len(points), np.nan)
            for piece, value in zip(pieces, values.T, strict=True):
                tests = system[[row for row, _ in piece.conditions]]
                signs, kinds = tests(points), np.array([kind for _, kind in piece.conditions], str)
                slack = layout.slacks[[row for row, _ in piece.conditions]]
                if np.any((signs != 0) & (np.abs(signs) <= slack)):
                    return False
                applies = np.where(signs == 0, kinds != ">", (signs > 0) & (kinds != "=="))
                column = np.where(applies.all(axis=1), value, column)
        else:
            column = values.max(axis=1) if shape == "max" else values.min(axis=1)
        points[:, layout.first_kink + index] = column
    return True
