"""A model's stages under one plan, with all that its SDPs share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from momentddp.model import Law
from momentddp.reductions.stages import Branch, Compiler, Outcome, Stage
from momentddp.reductions.stages.cases import Layout
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.piece import Frame, Piece, build_piece
from momentddp.relaxation.plan import Plan
from polynomials import Array, Ball, quadrature, terms
from polynomials.interval import COMPUTED_ULPS
from polynomials.rounding import EPSILON, down


class Relaxation:
    """Stage `horizon` pays the terminal cost. Costs are minimised, each in its stage's money."""

    def __init__(
        self, compiler: Compiler, stages: Sequence[Stage], plan: Plan, convex: bool = False
    ) -> None:
        self.compiler, self.stages, self.plan, self.convex = compiler, list(stages), plan, convex
        self.model, self.horizon = compiler.model, len(stages) - 1
        self.frame = Frame.over(compiler.bounds, compiler.anchor, compiler.fixed, plan.basis)
        self._pieces: dict[Branch, Piece] = {}
        self._uniform: dict[object, Array] = {}
        # The relative error of a number that has been multiplied by a probability, a discount
        # and a few scale factors.
        self.rounding = 4 * COMPUTED_ULPS * EPSILON + compiler.running.layout.probability_error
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
        return self.plan.basis((states - self.frame.center) / self.frame.radius)

    def moments_of(self, laws: Sequence[Law]) -> Array:
        """The moments of independent laws, one for each state."""
        table = np.ones((len(laws), self.plan.basis.degree + 1))
        for i, law in enumerate(laws):
            nodes, weights = law.quadrature(self.plan.basis.degree // 2 + 1)
            table[i] = self._powers(i, nodes - self.compiler.anchor[i], weights)
        return terms.combine(self.plan.basis.exponents, table)

    def uniform(self, stage: int, part: int = 0, parts: int = 1) -> Array:
        """The moments of the uniform law on the viable box, or on one of its `parts` along it."""
        viable = self.stages[stage].shape.viable
        key = (viable.lower.tobytes(), viable.upper.tobytes(), part, parts)
        if key in self._uniform:
            return self._uniform[key]
        lower, upper = np.linspace(viable.lower, viable.upper, parts + 1)[part : part + 2]
        degree, frame = self.plan.basis.degree, self.frame
        nodes, weights = quadrature.uniform_rule(np.array(0.0), np.array(1.0), degree)
        scaled = (lower - frame.middle.mid + np.outer(nodes, upper - lower)) / frame.radius
        table = quadrature.moments((scaled.T, weights), degree, self.plan.chebyshev)
        for i, state in enumerate(self.model.states):
            if state.integer:
                nodes = np.unique(np.linspace(lower[i], upper[i], 256).round())
                table[i] = self._powers(i, nodes, np.ones(len(nodes)))
        return self._uniform.setdefault(key, terms.combine(self.plan.basis.exponents, table))

    def first_cuts(self) -> list[CostToGo]:
        """What interval arithmetic knows; and the terminal cost itself, where it is a cut."""
        cuts = np.zeros((self.horizon + 1, 1, len(self.plan.basis)))
        cuts[:, 0, 0] = self.floors[:-1]
        if self.final_cut is not None:
            cuts[-1] = self.final_cut
        return [self.cost_to_go(own) for own in cuts]

    def cost_to_go(self, cuts: Array) -> CostToGo:
        return CostToGo(self.plan.basis, self.frame.center, self.frame.radius, cuts, cuts[:0])

    @cached_property
    def final_cut(self) -> Array | None:
        """The terminal cost, if it is one polynomial that the cuts' basis holds."""
        cost, frame, fixed = (
            self.compiler.final.table.enclosure(0)[0],
            self.frame,
            self.compiler.fixed,
        )
        if cost.uses[self.plan.states :].any():
            return None
        center = self.compiler.bounds.ball.where(fixed, frame.middle)
        cost = cost.restricted(frame.columns).shifted(center, Ball.of(frame.radius * ~fixed))
        scaled, error = cost.in_basis(self.plan.chebyshev)
        if (self.plan.basis.find(scaled.exponents) < 0).any():
            return None
        cut = self.plan.basis.coefficients(scaled)
        cut[0] = down(cut[0], error + self.rounding * np.abs(cut).sum())
        return cut

    @cached_property
    def last(self) -> int:
        """The last stage that needs solving: the final one only if it cannot be folded in."""
        table, plan = self.compiler.final.table, self.plan
        rows = self.compiler.final.smooth_constraints()[0].mid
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
        return single and all(p.mid.degree <= 1 for p in parts)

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
        scaled = (nodes - self.frame.middle.mid[state]) / self.frame.radius[state]
        return quadrature.moments((scaled, weights), self.plan.basis.degree, self.plan.chebyshev)

    def _limits(self) -> tuple[Array, Array, float]:
        """The least and greatest cost from each stage on, and how much a stage's cost varies."""
        floors, ceilings = np.zeros((2, self.horizon + 2))
        spread = 0.0
        for t in range(self.horizon, -1, -1):
            stage, rows = self.stages[t], self.stages[t].shape.cost_range
            ends = stage.prices.mid * np.array([rows.lower, rows.upper])
            low, high = ends.min(axis=0).sum(), ends.max(axis=0).sum()
            # Each limit errs by a share of its own terms, so a wide box leaves a floor of 0 alone.
            sizes = np.abs(np.where(ends[0] <= ends[1], rows.lower, rows.upper))
            low -= stage.cost_error(sizes, 0 * sizes) + self.rounding * abs(floors[t + 1])
            high += stage.cost_error(rows.magnitude, 0 * sizes) + self.rounding * abs(
                ceilings[t + 1]
            )
            floors[t] = low + self.model.discount * floors[t + 1]
            ceilings[t] = high + self.model.discount * ceilings[t + 1]
            spread = max(spread, np.ptp(ends, axis=0).sum())
        return (
            floors,
            ceilings,
            spread if spread > 1e-12 * abs(floors[0]) else max(abs(floors[0]), 1.0),
        )
