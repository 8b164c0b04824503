"""From a model's tables to its stages. Stages that differ only in their costs are built once."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import replace

import numpy as np

from momentddp.errors import ModelError
from momentddp.model.model import Model
from momentddp.reductions.outcomes import Cell, corners, events, probes, stage_laws
from momentddp.reductions.stages.branch import Outcome, scaled
from momentddp.reductions.stages.cases import (
    Case,
    Draw,
    Layout,
    settled,
    split_integers,
    split_kinks,
)
from momentddp.reductions.stages.lattice import enumerate_points
from momentddp.reductions.stages.region import Region, Rule
from momentddp.reductions.stages.source import Source
from momentddp.reductions.stages.stage import Box, Shape, Stage
from polynomials import Polynomial

MANY_DRAWS = 8  # beyond this, each draw's kinks are resolved on their own, after the decision


class Compiler:
    """Builds the stages 0..horizon of a checked model; the last pays the terminal cost.

    States are offsets from `anchor`. Continuous noise is cut into `cells` cells.
    """

    def __init__(self, model: Model) -> None:
        if model.horizon is None:
            raise ModelError(
                "Moment DDP needs a finite horizon. For an infinite one, use solve_grid."
            )
        for state in model.states:
            if state.outside != "forbid":
                raise ModelError(
                    f"State '{state.name}' has outside='{state.outside}', which only solve_grid "
                    "takes: a certified bound needs bounds that hold. Widen them, or clamp the "
                    "dynamics with Min and Max."
                )
        self.model, self.horizon = model, model.horizon
        self.running, self.final = Source(model, False), Source(model, True)
        table, states = self.running.table, len(model.states)
        self.anchor = table.anchor[:states]
        self.bounds: Box = (table.lower[0, :states], table.upper[0, :states])
        self._shapes: dict[tuple[object, ...], Shape] = {}

    def stages(self, cells: int = 1) -> list[Stage] | None:
        """From the end, each stage leading into the next one's viable box; None if one is empty."""
        stages, ahead = [], self.bounds
        for t in range(self.horizon, -1, -1):
            stages.append(self.stage(t, self.bounds, ahead, cells))
            if stages[-1].shape.empty:
                return None
            lower, upper = stages[-1].shape.viable
            if np.any(lower - upper > 1e-9 * (self.bounds[1] - self.bounds[0])):
                return None
            ahead = np.minimum(lower, upper), np.maximum(lower, upper)
        return stages[::-1]

    def stage(
        self, t: int, here: Box, ahead: Box, cells: int = 1, without: Set[str] | None = None
    ) -> Stage:
        """Stage t from states in `here` to states in `ahead`.

        Given `without`, it lacks the constraints of those names, and knows none of the end's.
        """
        source, row = (self.final, 0) if t == self.horizon else (self.running, t)
        table, last = source.table, t == self.horizon - 1 and without is None
        held = tuple(constraint.holds_at(t) for constraint in table.constraints)
        laws = () if t == self.horizon else stage_laws(self.model, t)
        numbers = (
            table.entries[row, source.shared],
            table.lower[row],
            table.upper[row],
            *here,
            *ahead,
        )
        last = last and bool(self.final.table.constraints)
        key = (
            source,
            np.concatenate(numbers).tobytes(),
            held,
            laws,
            last,
            cells,
            frozenset(without or ()),
        )
        if key not in self._shapes:
            case = self._first_case(source, t, here, ahead, last, without or set())
            seen = events(self.model, t, True, cells) if laws else [(1.0, ())]
            outcomes = [self._outcome(source.layout, t, case, *event, cells) for event in seen]
            # Past a jump, what fails at an end of the support may hold everywhere else.
            jumps = any(
                kink.shape == "cases" for s in (source, self.final) for kink in s.table.kinks
            )
            ends = corners(self.model, t, True) if laws and not jumps else []
            guards = [self._outcome(source.layout, t, case, 0.0, end, cells) for end in ends]
            self._shapes[key] = Shape(source.layout, tuple(outcomes), tuple(guards))
        return Stage(self._shapes[key], source.prices[row])

    def _first_case(
        self, source: Source, t: int, here: Box, ahead: Box, last: bool, without: Set[str]
    ) -> Case:
        table, layout = source.table, source.layout
        row = min(t, len(table.entries) - 1)
        system = source.system(row)
        pending = [
            (i, Rule(table.names[i], "==" if constraint.equality else ">=", layout.slacks[i]))
            for i, constraint in zip(table.constraint_rows, table.constraints, strict=True)
            if constraint.holds_at(t)
        ]
        ahead = ahead[0][: table.moves], ahead[1][: table.moves]
        target = system[list(table.next_rows)]
        added = [target - ahead[0], ahead[1] - target]
        moved = zip(self.model.states, table.next_rows, strict=False)
        rules = [Rule(f"the bounds of '{s.name}'", ">=", layout.slacks[i]) for s, i in moved] * 2
        if last:  # a terminal constraint is far stronger as one on the last decision
            rows, ends = self.final.smooth_constraints()
            added.append(rows.composed(target))
            rules += ends
        pending += enumerate(rules, start=len(system))
        kept = tuple(item for item in pending if item[1].name not in without)
        lower, upper = table.lower[row].copy(), table.upper[row].copy()
        lower[: layout.states], upper[: layout.states] = here
        unused = slice(layout.states if t == self.horizon else layout.first_kink, None)
        upper[unused] = lower[unused] = 0
        loose = np.where([rule.name in without for rule in rules[: table.moves]], np.inf, 0)
        draw = Draw(
            1.0, Polynomial.stack([system, *added]), kept, ahead[0] - loose, ahead[1] + loose
        )
        return Case(Region.box(lower, upper, table.integer), (draw,))

    def _outcome(
        self, layout: Layout, t: int, case: Case, weight: float, seen: tuple[Cell, ...], cells: int
    ) -> Outcome:
        region = case.region
        for cell in seen:
            column = layout.first_noise + cell.index
            region = region.within(
                column, *(np.array([cell.lower, cell.upper]) - layout.table.anchor[column])
            )
        spread = tuple(cell for cell in seen if cell.law)
        cases = settled(layout, replace(case, region=region))
        if not cases:
            return Outcome(weight, spread)
        if lattice := enumerate_points(layout, self._drawn(layout, t, cases[0], cells)):
            return Outcome(weight, spread, lattice=lattice)
        cases = split_kinks(layout, split_integers(layout, cases[0]))
        if len(layout.hidden):
            cases = [
                c for each in cases for c in settled(layout, self._drawn(layout, t, each, cells))
            ]
            draws = [draw for each in cases[:1] for draw in each.draws if draw.weight]
            cases = split_kinks(layout, cases, len(draws) <= MANY_DRAWS)
        return Outcome(weight, spread, tuple(b for each in cases for b in scaled(layout, each)))

    def _drawn(self, layout: Layout, t: int, case: Case, cells: int) -> Case:
        """With a draw for each outcome of the unobserved noise, and one for each probe."""
        if not len(layout.hidden):
            return case
        (before,), region = case.draws, case.region

        def at(values: dict[int, float]) -> Polynomial:
            center, radius = np.zeros(len(region.lower)), np.ones(len(region.lower))
            for index, value in values.items():
                column = layout.first_noise + index
                center[column], radius[column] = value - layout.table.anchor[column], 0
            return before.system.shifted(center, radius)

        draws = []
        for weight, parts in events(self.model, t, False, cells):
            spread = tuple(cell for cell in parts if cell.law)
            system = at({cell.index: cell.lower for cell in parts if not cell.law})
            draws.append(replace(before, weight=weight, system=system, cells=spread))
        # Probes only tighten the relaxation, and with kinks each one multiplies the cases.
        count, most = (2, MANY_DRAWS) if layout.table.kinks else (9, None)
        for point in probes(self.model, t, count)[:most] if draws[0].cells else ():
            system = at({int(i): point[i] for i in layout.hidden - layout.first_noise})
            draws.append(replace(before, weight=0.0, system=system))
        for column in layout.hidden:  # it has left the region's rows, and each draw has its own
            region = region.within(column, 0, 0)
        return Case(region, tuple(draws))
