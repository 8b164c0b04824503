"""From a model's tables to its stages. Stages that differ only in their costs are built once."""

from __future__ import annotations

from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentddp.errors import ModelError
from momentddp.model.model import Model
from momentddp.model.outcomes import Cell, events, probes, stage_laws
from momentddp.model.stages.branch import Branch, Outcome, scaled
from momentddp.model.stages.cases import Case, Draw, Layout, settled, split_integers, split_kinks
from momentddp.model.stages.lattice import enumerate_points
from momentddp.model.stages.region import Region, Rule
from momentddp.model.table import Table, tabulate
from polynomials import Array, Polynomial

Box = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Shape:
    """All of a stage but the weights of its cost rows."""

    layout: Layout
    outcomes: tuple[Outcome, ...]

    @property
    def empty(self) -> bool:
        """Whether some outcome is proven to leave no feasible move from any state."""
        return any(not (o.branches or (o.lattice and len(o.lattice.points))) for o in self.outcomes)

    def branches(self) -> Iterator[Branch]:
        for outcome in self.outcomes:
            for branch in outcome.branches:
                yield from branch.family()

    @cached_property
    def boxes(self) -> Box:
        """For each outcome, the hull of its branches in the table's variables."""
        count = len(self.layout.table.symbols)
        hulls = [
            o.lattice.points
            if o.lattice
            else np.array(
                [
                    end[:count]
                    for b in o.branches
                    for end in (b.case.region.lower, b.case.region.upper)
                ]
            )
            for o in self.outcomes
        ]
        return np.array([h.min(axis=0) for h in hulls]), np.array([h.max(axis=0) for h in hulls])

    @cached_property
    def viable(self) -> Box:
        """A box outside which some outcome leaves no feasible move."""
        states = self.layout.states
        return self.boxes[0][:, :states].max(axis=0), self.boxes[1][:, :states].min(axis=0)

    @cached_property
    def cost_range(self) -> Box:
        """Limits on the expectation of each cost row."""
        low, high = np.sum([o.weight * _cost_range(o) for o in self.outcomes], axis=0)
        return low, high


def _cost_range(outcome: Outcome) -> Array:
    ends = [outcome.lattice.cost.T] if outcome.lattice else []
    for branch in outcome.branches:
        later = sum(fork.weight * _cost_range(fork) for fork in branch.forks if fork.branches)
        ends.append(np.array(branch.cost.range()) + later)
    both = np.concatenate(ends)
    return np.array([both.min(axis=0), both.max(axis=0)])


@dataclass(frozen=True, eq=False)
class Stage:
    shape: Shape
    prices: Array  # the weight of each cost row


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
        self.running, self.final = _Source(model, False), _Source(model, True)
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
            self._shapes[key] = Shape(source.layout, tuple(outcomes))
        return Stage(self._shapes[key], source.prices[row])

    def _first_case(
        self, source: _Source, t: int, here: Box, ahead: Box, last: bool, without: Set[str]
    ) -> Case:
        table, layout = source.table, source.layout
        row = min(t, len(table.entries) - 1)
        system = source.system(row)
        pending = [
            (i, Rule(table.names[i], "==" if constraint.equality else ">="))
            for i, constraint in zip(table.constraint_rows, table.constraints, strict=True)
            if constraint.holds_at(t)
        ]
        ahead = ahead[0][: table.moves], ahead[1][: table.moves]
        target = system[list(table.next_rows)]
        added = [target - ahead[0], ahead[1] - target]
        rules = [Rule(f"the bounds of '{s.name}'") for s in self.model.states[: table.moves]] * 2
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
        cases = split_kinks(layout, split_integers(layout, cases[0]), layout.hidden)
        if len(layout.hidden):
            cases = [
                c for each in cases for c in settled(layout, self._drawn(layout, t, each, cells))
            ]
            cases = split_kinks(layout, cases, layout.hidden)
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
            pending = () if spread else before.pending
            draws.append(
                replace(before, weight=weight, system=system, pending=pending, cells=spread)
            )
        for point in probes(self.model, t) if draws[0].cells else ():
            system = at({int(i): point[i] for i in layout.hidden - layout.first_noise})
            draws.append(replace(before, weight=0.0, system=system))
        for column in layout.hidden:  # it has left the region's rows, and each draw has its own
            region = region.within(column, 0, 0)
        return Case(region, tuple(draws))


class _Source:
    """A table, with the cost's terms that change from stage to stage moved to rows of their own."""

    def __init__(self, model: Model, terminal: bool) -> None:
        self.table: Table = tabulate(model, terminal=terminal)
        table = self.table
        self.varying = (table.places[0] == 0) & (table.entries != table.entries[0]).any(axis=0)
        self.shared = ~self.varying
        self.prices = np.c_[np.ones(len(table.entries)), table.entries[:, self.varying]]
        rows = np.r_[0, len(table.names) + np.arange(self.varying.sum())]
        first_noise = len(model.variables)
        hidden = [not noise.observed for noise in model.noises for _ in noise.symbols]
        columns = first_noise + np.flatnonzero([] if terminal else hidden)
        self.layout = Layout(table, rows, len(model.states), first_noise, columns)

    def system(self, stage: int) -> Polynomial:
        whole, terms = self.table.at(stage), self.table.places[1][self.varying]
        own = np.zeros((len(terms), len(whole.exponents)))
        own[np.arange(len(terms)), terms] = 1
        whole.coefficients[0, terms] = 0
        return whole.with_coefficients(np.vstack([whole.coefficients, own]))

    def smooth_constraints(self) -> tuple[Polynomial, list[Rule]]:
        """A terminal table's constraints that have no kink, in the states alone."""
        table, whole = self.table, self.table.at(0)
        rows = [
            i for i in table.constraint_rows if not whole.uses[i, self.layout.first_kink :].any()
        ]
        kinds = ["==" if table.constraints[i - 1].equality else ">=" for i in rows]
        rules = [
            Rule(table.names[i], kind, optional=True) for i, kind in zip(rows, kinds, strict=True)
        ]
        return whole[rows].restricted(range(self.layout.states)), rules
