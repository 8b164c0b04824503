"""A model's stages under one plan, with all that its SDPs share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from momentddp.model import Continuous, Discrete, Law
from momentddp.reductions.stages import Branch, Compiler, Outcome, Stage
from momentddp.reductions.stages.cases import Layout
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.piece import Frame, Piece, build_piece
from momentddp.relaxation.plan import Plan
from polynomials import Array, Polynomial, quadrature, terms
from polynomials.symbolic import EPSILON


class Relaxation:
    """Stage `horizon` pays the terminal cost. Costs are minimised, each in its stage's money."""

    def __init__(
        self, compiler: Compiler, stages: Sequence[Stage], plan: Plan, convex: bool = False
    ) -> None:
        self.compiler, self.stages, self.plan, self.convex = compiler, list(stages), plan, convex
        self.model, self.horizon = compiler.model, len(stages) - 1
        self.frame = Frame.over(np.arange(plan.states), *compiler.bounds, plan.basis)
        self._pieces: dict[Branch, Piece] = {}
        self._uniform: dict[object, Array] = {}
        self.errors, self.rounding = self._rounding()
        self.floors, self.ceilings, self.spread = self._limits()

    def piece(
        self, layout: Layout, outcome: Outcome, branch: Branch, given: Frame | None = None
    ) -> Piece:
        if branch not in self._pieces:
            arguments = (layout, branch, given or self.frame, outcome.cells, self.frame)
            self._pieces[branch] = build_piece(self.plan, *arguments)
        return self._pieces[branch]

    def degree(self, stage: int) -> int:
        return self.plan.final_degree if stage == self.horizon else self.plan.cut_degree

    def moments_at(self, states: Array) -> Array:
        """The moments of points, which are in the user's units."""
        return self.frame.terms(states - self.compiler.anchor)

    def moments_of(self, laws: Sequence[Law]) -> Array:
        """The moments of independent laws, one for each state."""
        table = np.ones((len(laws), self.plan.basis.degree + 1))
        for i, law in enumerate(laws):
            if isinstance(law, Continuous):
                lower, upper = map(np.array, law.support)
                nodes, weights = law.rule(lower, upper, self.plan.basis.degree)
            else:
                assert isinstance(law, Discrete)
                nodes, weights = law.outcomes
            table[i] = self._powers(i, nodes - self.compiler.anchor[i], weights)
        return terms.combine(self.plan.basis.exponents, table)

    def uniform(self, stage: int, part: int = 0, parts: int = 1) -> Array:
        """The moments of the uniform law on the viable box, or on one of its `parts` along it."""
        shape = self.stages[stage].shape
        key = (np.concatenate(shape.viable).tobytes(), part, parts)
        if key in self._uniform:
            return self._uniform[key]
        lower, upper = np.linspace(*shape.viable, parts + 1)[part : part + 2]
        degree, frame = self.plan.basis.degree, self.frame
        nodes, weights = quadrature.uniform_rule(np.array(0.0), np.array(1.0), degree)
        scaled = (lower - frame.center + np.outer(nodes, upper - lower)) / frame.radius
        table = quadrature.moments((scaled.T, weights), degree, self.plan.chebyshev)
        for i, state in enumerate(self.model.states):
            if state.integer:
                nodes = np.unique(np.linspace(lower[i], upper[i], 256).round())
                table[i] = self._powers(i, nodes, np.ones(len(nodes)))
        return self._uniform.setdefault(key, terms.combine(self.plan.basis.exponents, table))

    def first_cuts(self) -> list[CostToGo]:
        """What interval arithmetic knows; and the terminal cost itself, where it is a cut."""
        basis, center = self.plan.basis, self.frame.center + self.compiler.anchor
        cuts = np.zeros((self.horizon + 1, 1, len(basis)))
        cuts[:, 0, 0] = self.floors[:-1]
        if self.final_cut is not None:
            cuts[-1] = self.final_cut
        return [CostToGo(basis, center, self.frame.radius, own, own[:0]) for own in cuts]

    @cached_property
    def final_cut(self) -> Array | None:
        """The terminal cost, if it is one polynomial that the cuts' basis holds."""
        final, states = self.compiler.final, self.plan.states
        cost = final.table.at(0)[0]
        if cost.uses[states:].any():
            return None
        lower, upper = self.compiler.bounds
        scaled = cost.restricted(range(states)).shifted(self.frame.center, (upper - lower) / 2)
        scaled = scaled.in_basis(self.plan.chebyshev)
        if (self.plan.basis.find(scaled.exponents) < 0).any():
            return None
        cut, reach = self.plan.basis.coefficients(scaled), np.zeros(cost.variables)
        reach[:states] = np.maximum(-lower, upper)
        cut[0] -= final.table.errors(reach)[0, 0] + self.rounding * abs(cost - cost.offset)(reach)
        cut[0] -= 4 * EPSILON * abs(cut[0])
        return cut

    @cached_property
    def last(self) -> int:
        """The last stage that needs solving: the final one only if it cannot be folded in."""
        table, plan = self.compiler.final.table, self.plan
        rows, _ = self.compiler.final.smooth_constraints()
        fits = rows.degree <= plan.final_degree and (plan.basis.find(rows.exponents) >= 0).all()
        folded = self.final_cut is not None and len(rows) == len(table.constraints) and fits
        return self.horizon - bool(folded)

    @cached_property
    def linear(self) -> bool:
        """Whether every stage is a linear program, so that the values are piecewise linear."""
        outcomes = [
            outcome for shape in {s.shape for s in self.stages} for outcome in shape.outcomes
        ]
        parts = (
            p
            for o in outcomes
            for b in o.branches
            for p in (b.cost, b.rows, *(m.target for m in b.moves))
        )
        single = all(
            len(o.branches) == 1 and not (o.cells or o.branches[0].forks) for o in outcomes
        )
        return single and all(p.degree <= 1 for p in parts)

    def replace_branch(self, stage: int, outcome: int, old: Branch, new: Sequence[Branch]) -> None:
        """Refine one stage, and none that shares its shape."""
        shape = self.stages[stage].shape
        outcomes = list(shape.outcomes)
        branches = [
            b for branch in outcomes[outcome].branches for b in (new if branch is old else [branch])
        ]
        if branches:
            outcomes[outcome] = replace(outcomes[outcome], branches=tuple(branches))
            self.stages[stage] = replace(
                self.stages[stage], shape=replace(shape, outcomes=tuple(outcomes))
            )

    def _powers(self, state: int, nodes: Array, weights: Array) -> Array:
        scaled = (nodes - self.frame.center[state]) / self.frame.radius[state]
        return quadrature.moments((scaled, weights), self.plan.basis.degree, self.plan.chebyshev)

    def _rounding(self) -> tuple[Array, float]:
        """How far rounding can have moved each stage's cost; and any other number, relatively."""
        errors, relative = [], 64 * EPSILON * self.plan.order
        for source, stages in (
            (self.compiler.running, self.stages[:-1]),
            (self.compiler.final, self.stages[-1:]),
        ):
            table, kinks = source.table, slice(source.layout.first_kink, None)
            whole = np.maximum(-table.lower, table.upper).max(axis=0)
            reach = np.max(
                [np.abs(shape.boxes).max(axis=(0, 1)) for shape in {s.shape for s in stages}],
                axis=0,
            )
            reach[kinks], reach[source.layout.hidden] = whole[kinks], whole[source.layout.hidden]
            error = table.errors(reach)
            # Scaling a branch adds and multiplies the terms once more.
            own = table.places[0] == 0
            cost = Polynomial(table.exponents[table.places[1][own]], table.entries[:, own])
            errors.append(error[:, 0] + (8 + 2 * cost.degree) * EPSILON * abs(cost)(reach))
            moved = error[:, table.next_rows].max(axis=0) / self.frame.radius[: table.moves]
            relative = max(relative, self.plan.link_degree**2 * moved.max(initial=0))
        return np.concatenate(errors), float(relative)

    def _limits(self) -> tuple[Array, Array, float]:
        """The least and greatest cost from each stage on, and how much a stage's cost varies."""
        floors, ceilings = np.zeros((2, self.horizon + 2))
        spread = 0.0
        for t in range(self.horizon, -1, -1):
            ends = self.stages[t].prices * np.array(self.stages[t].shape.cost_range)
            low, high = ends.min(axis=0).sum(), ends.max(axis=0).sum()
            slack = self.errors[t] + 8 * EPSILON * (
                np.abs(ends).sum() + abs(floors[t + 1]) + abs(ceilings[t + 1])
            )
            floors[t] = low + self.model.discount * floors[t + 1] - slack
            ceilings[t] = high + self.model.discount * ceilings[t + 1] + slack
            spread = max(spread, high - low)
        return floors, ceilings, spread or max(abs(floors[0]), 1.0)
