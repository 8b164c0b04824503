"""Split a stage into smooth cases, by the values of its integers and the pieces of its kinks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from momentddp.errors import ModelError
from momentddp.reductions.outcomes import Cell
from momentddp.reductions.stages.region import Region, Rule
from momentddp.reductions.table import Table
from polynomials import Array, Ball, Enclosure, Indices, Interval

FEW_VALUES = 64  # cases that integers may make; the others are relaxed
FEW_PIECES = 32  # cases that kinks may make; the others become variables
MAX_DISJUNCTS = 4096


@dataclass(frozen=True, eq=False)
class Layout:
    """What the rows and columns of a stage's polynomials mean: a table's, with rows added."""

    table: Table
    cost_rows: Indices  # the stage cost is a combination of these, which differs by stage
    states: int
    first_noise: int
    hidden: Indices  # the columns of the unobserved noise
    resolution: Array  # of each variable: see `Region`
    probability_error: float  # relative, of the weight of an outcome or a draw
    averse: bool  # whether a risk measure weighs the draws, which must then be kept apart

    @property
    def first_kink(self) -> int:
        return len(self.table.symbols) - len(self.table.kinks)

    @property
    def kinks(self) -> slice:
        return slice(self.first_kink, len(self.table.symbols))

    def rule(self, row: int) -> Rule:
        """Of one of the table's constraint rows."""
        constraint = self.table.constraints[row - self.table.constraint_rows.start]
        return Rule(self.table.names[row], "==" if constraint.equality else ">=")

    def probability(self, weights: Any) -> Ball:
        mid = np.asarray(weights, dtype=float)
        return Ball(mid, self.probability_error * mid)

    def observed(self, region: Region, cells: Iterable[Cell]) -> Region:
        """With some noise known to lie in its cells."""
        for cell in cells:
            column = self.first_noise + cell.index
            region = region.within(column, cell.offsets(self.table.anchor[column]))
        return region

    def piece_rows(self, kink: int) -> list[int]:
        pieces = self.table.pieces[kink]
        return [row for p in pieces for row in (p.value, *(row for row, _ in p.conditions))]

    def depends(self, system: Enclosure, columns: Indices) -> Indices:
        """Which kinks depend on any of `columns`, also through other kinks."""
        marked = np.zeros(system.variables, bool)
        marked[columns] = True
        for kink in range(len(self.table.kinks)):
            marked[self.first_kink + kink] = system.uses[self.piece_rows(kink)][:, marked].any()
        return marked[self.kinks]


@dataclass(frozen=True, eq=False)
class Draw:
    """The stage under one outcome of the unobserved noise, or before that is drawn.

    With no `weight`, it only tests the constraints. Those that are `pending` still hold a kink or
    unobserved noise. The next state lies in `ahead`.
    """

    weight: float
    system: Enclosure
    pending: tuple[tuple[int, Rule], ...]
    ahead: Interval
    cells: tuple[Cell, ...] = ()

    def needs(self, layout: Layout) -> Indices:
        """Which columns its cost, moves and constraints use, also through kinks."""
        rows = [] if self.cells else [row for row, _ in self.pending]  # the probes have those
        rows += [*layout.cost_rows, *layout.table.next_rows] if self.weight else []
        used = np.asarray(self.system.uses[rows].any(axis=0))
        for kink in reversed(range(len(layout.table.kinks))):
            if used[layout.first_kink + kink]:
                used |= self.system.uses[layout.piece_rows(kink)].any(axis=0)
        return used


@dataclass(frozen=True, eq=False)
class Disjunct:
    region: Region
    draws: tuple[Draw, ...]

    def with_draw(self, index: int, draw: Draw) -> Disjunct:
        return replace(self, draws=(*self.draws[:index], draw, *self.draws[index + 1 :]))


def settled(
    layout: Layout, disjunct: Disjunct, rows: Enclosure | None = None, rules: Sequence[Rule] = ()
) -> list[Disjunct]:
    """Move `rows` and each constraint that is now smooth into the region, if that leaves any."""
    blocked = [*layout.hidden, *range(layout.first_kink, len(layout.table.symbols))]
    parts, added, draws = [] if rows is None else [rows], list(rules), []
    for draw in disjunct.draws:
        waits = np.asarray(draw.system.uses[:, blocked].any(axis=1))
        ready = [(row, rule) for row, rule in draw.pending if not waits[row]]
        parts += [draw.system[[row for row, _ in ready]]] if ready else []
        added += [rule for _, rule in ready]
        draws.append(replace(draw, pending=tuple(item for item in draw.pending if waits[item[0]])))
    region = disjunct.region.where(parts, added)
    return (
        []
        if region is None
        else [Disjunct(region, tuple(d for d in draws if d.weight or d.pending))]
    )


def split_integers(layout: Layout, disjunct: Disjunct) -> list[Disjunct]:
    """A case for each value of the integers, the controls first, while that makes few."""
    region, disjuncts = disjunct.region, [disjunct]
    if not region.integer.any():
        return disjuncts
    used = disjunct.draws[0].needs(layout) | region.rows.uses.any(axis=0)
    columns = np.flatnonzero(region.integer & used & ~region.pinned).tolist()
    for column in sorted(columns, key=lambda i: (i < layout.states, region.box.width[i])):
        ranges = [each.region.box[column] for each in disjuncts]
        if sum(values.width + 1 for values in ranges) <= FEW_VALUES:
            disjuncts = [
                replace(each, region=narrower)
                for each, values in zip(disjuncts, ranges, strict=True)
                for value in values.lower + np.arange(int(values.width) + 1)
                if (narrower := each.region.within(column, Interval.of(value)).narrowed())
            ]
    return disjuncts


def split_kinks(
    layout: Layout, disjuncts: Iterable[Disjunct], weighted: bool = True
) -> list[Disjunct]:
    """Resolve every kink that is used, unless it holds unobserved noise.

    The kinks of all draws are resolved in the same cases, so a case never depends on a draw.
    Without `weighted`, those of the probes alone are resolved.
    """
    done: list[Disjunct] = []
    queue = list(disjuncts)
    while queue:
        disjunct = queue.pop(0)
        found = next(_open_kinks(layout, disjunct, weighted), None)
        if found is None:
            done.append(disjunct)
            continue
        pieces = list(_pieces(layout, disjunct, *found))
        kink, count = layout.table.kinks[found[1]], len(done) + len(queue) + len(pieces)
        if count > FEW_PIECES and len(pieces) > 1 and kink.shape != "cases":
            pieces = _lifted(layout, disjunct, *found)
        elif count > MAX_DISJUNCTS:
            raise ModelError(
                f"With {kink.term!s:.120}, a stage has more than {MAX_DISJUNCTS} smooth cases. "
                "Write some Piecewise terms with Min, Max or Abs, or with a binary control."
            )
        queue += pieces
    return done


def _open_kinks(layout: Layout, disjunct: Disjunct, weighted: bool) -> Iterator[tuple[int, int]]:
    for index, draw in enumerate(disjunct.draws):
        if not layout.table.kinks or (draw.weight and not weighted):
            continue
        needed = draw.needs(layout)[layout.kinks]
        if needed.any():
            for kink in np.flatnonzero(needed & ~layout.depends(draw.system, layout.hidden)):
                yield index, int(kink)


def _pieces(layout: Layout, disjunct: Disjunct, index: int, kink: int) -> Iterator[Disjunct]:
    draw, about = disjunct.draws[index], layout.table.kinks[kink]
    for number, piece in enumerate(layout.table.pieces[kink]):
        # A tie between the pieces of a Max or Min goes to the first, so that cases do not repeat.
        kinds = [
            ">" if about.shape != "cases" and i < number else kind
            for i, (_, kind) in enumerate(piece.conditions)
        ]
        name = f"piece {number + 1} of {layout.table.names[piece.value]}"
        system = draw.system.substituted(layout.first_kink + kink, draw.system[piece.value])
        yield from settled(
            layout,
            disjunct.with_draw(index, replace(draw, system=system)),
            draw.system[[row for row, _ in piece.conditions]],
            [Rule(name, kind) for kind in kinds],
        )


def _lifted(layout: Layout, disjunct: Disjunct, index: int, kink: int) -> list[Disjunct]:
    """A new variable k for max(v): k >= each v, and the product of the k - v is 0."""
    region, pieces = disjunct.region, layout.table.pieces[kink]
    count, greatest = len(region.integer) + 1, layout.table.kinks[kink].shape == "max"

    def wider(p: Enclosure) -> Enclosure:
        return p.embedded(range(count - 1), count)

    values = disjunct.draws[index].system[[piece.value for piece in pieces]]
    ranges = values.range(region.box)
    region = Region(
        Interval.join([region.box, (ranges.max() if greatest else ranges.min())[None]]),
        np.append(region.resolution, layout.resolution[layout.first_kink + kink]),
        np.append(region.integer, False),
        wider(region.rows),
        region.rules,
    )
    variable = Enclosure.identity(count)[count - 1]
    disjunct = Disjunct(
        region, tuple(replace(draw, system=wider(draw.system)) for draw in disjunct.draws)
    )
    system = disjunct.draws[index].system.substituted(layout.first_kink + kink, variable)
    gaps = variable - wider(values) if greatest else wider(values) - variable
    product = reduce(mul, (gaps[i] for i in range(len(gaps))))
    name = layout.table.names[pieces[0].value]
    rules = [Rule(name)] * len(gaps) + [Rule(name, "==", optional=product.mid.degree > 2)]
    disjunct = disjunct.with_draw(index, replace(disjunct.draws[index], system=system))
    return settled(layout, disjunct, Enclosure.stack([gaps, product]), rules)
