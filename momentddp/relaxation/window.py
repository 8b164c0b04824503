"""The moment SDP of a run of stages: one for Moment DDP, or all for the undecomposed relaxation.

    minimise    Σ_t γ^t L_t(cost) + γ^n L_q(y)
    subject to  L_0(x^a) = incoming moments,  L_t(f^a) = L_{t+1}(x^a),  L_{n-1}(f^a) = L_q(x^a)

L_t is the sum of one pseudo-moment functional for each branch, in each outcome of the observed
noise, and q is a measure on the epigraph of the cuts that follow the window. The multipliers of
the equalities in x^a are the coefficients of the cuts (`putinar.py`).

Those equalities are elastic: a violation costs a steep price. So a state without a feasible move
gets a steep cut and no failure, and both programs have an interior.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np

from momentddp.reductions.stages import Branch, Lattice, Outcome, Stage
from momentddp.relaxation.assembly import Assembly, Entries
from momentddp.relaxation.convexity import add_convexity
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.epigraph import Epigraph, pay
from momentddp.relaxation.piece import Frame, Piece
from momentddp.relaxation.placed import Junction, Placed
from momentddp.relaxation.relaxation import Relaxation
from momentddp.solvers import ConicProblem, Solution
from polynomials import Array, Basis

STEEPEST = 1e3  # the price of a violation, in units of the range of the cost-to-go


class Window:
    """Stages `start` to `stop` - 1, entered with the moments `incoming` and followed by `future`.

    A share `mixing` of the uniform law joins at each stage. It makes the cuts good away from the
    incoming states, where a point would leave them undetermined. `outcome` picks one outcome of
    the first stage's observed noise, and `degree` lowers that stage's cut degree. With `costless`,
    only violations cost, so that a positive value proves infeasibility.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        start: int,
        stop: int,
        incoming: Array,
        future: CostToGo | None,
        *,
        mixing: float = 0.0,
        outcome: int | None = None,
        degree: int | None = None,
        costless: bool = False,
    ) -> None:
        self.relaxation, self.stop, self.costless = relaxation, stop, costless
        self.assembly = Assembly()
        self.junctions: list[Junction] = []
        self._running: list[tuple[int, Array]] = []  # columns, and the stage costs there
        self._later: list[tuple[int, Array]] = []  # the same for the cost-to-go
        self._leaving: list[tuple[int, Array, float]] = []  # columns, their pushed moments, weight
        self._converted: dict[tuple[int, int], tuple[Array, Entries]] = {}
        self._future, self.future_level = self._levelled(future)
        self._add_stages(start, degree, outcome)
        self.problem = self._finish()
        self._enter(incoming, mixing)

    def entered(self, incoming: Array, mixing: float = 0.0) -> Window:
        """The same window from other moments, which change only the equalities' right sides."""
        twin = copy(self)
        twin._enter(incoming, mixing)
        return twin

    def _enter(self, incoming: Array, mixing: float) -> None:
        b, first = np.zeros_like(self.problem.b), self.junctions[0]
        for junction in self.junctions if mixing else ():
            # A discounted stage needs more, or the solver's tolerance hides it.
            share = max(mixing, min(mixing / junction.weight, 0.01))
            uniform = junction.discounts @ junction.sides(self.relaxation.uniform(junction.stage))
            b[junction.row : junction.row + junction.count] = share * uniform
        b[: first.count] += (1 - mixing) * first.sides(incoming)[0]
        self.incoming, self.problem = incoming, replace(self.problem, b=b)

    def objective(self, solution: Solution) -> float:
        """The relaxed cost from the incoming moments, less what the mixing added."""
        first, problem = self.junctions[0], self.problem
        own = first.polynomials(solution.y, len(self.incoming))[0] @ self.incoming
        level = sum(junction.level * junction.discounts.sum() for junction in self.junctions)
        return float(self.scale * (own + problem.c @ solution.x - problem.b @ solution.y) + level)

    def running_cost(self, solution: Solution) -> float:
        """The stages' own cost, with the price of any violation."""
        own = sum(cost @ solution.x[column : column + len(cost)] for column, cost in self._running)
        return float(own + self.scale * sum(self._slack(j, solution).sum() for j in self.junctions))

    def violation(self, solution: Solution) -> float:
        """By how much the moments had to be moved."""
        return max(
            self._slack(j, solution).sum() / (self.steepest * j.weight) for j in self.junctions
        )

    def outgoing(self, solution: Solution) -> Array:
        """The moments of the state after the window."""
        moments = np.zeros(len(self.relaxation.plan.basis))
        for column, pushed, weight in self._leaving:
            moments += weight * pushed @ solution.x[column : column + pushed.shape[1]]
        return moments

    def entering(self, solution: Solution) -> dict[int, Array]:
        """The moments of the state at each of its stages that has a measure to itself."""
        moments: dict[int, Array] = {}
        for junction in self.junctions:
            for placed in junction.outcomes[0] if junction.clock is None else ():
                marginal = self._marginal(placed)
                own = marginal @ solution.x[placed.start : placed.start + marginal.shape[1]]
                moments[junction.stage] = moments.get(junction.stage, 0) + own
        return {stage: m / m[0] for stage, m in moments.items() if m[0] > 0}

    def _slack(self, junction: Junction, solution: Solution) -> Array:
        return solution.x[junction.slack : junction.slack + 2 * junction.count]

    def _marginal(self, placed: Placed) -> Array:
        if placed.piece is not None:
            return placed.piece.marginal
        assert placed.points is not None
        frame = self.relaxation.frame
        return frame.terms(placed.points[:, frame.columns]).T

    def _entries(self, matrix: Array, count: int) -> Entries:
        """Stages of one shape share their matrices, so convert each once."""
        key = (id(matrix), count)
        if key not in self._converted:
            self._converted[key] = (matrix, Entries.of(matrix[:count]))
        return self._converted[key][1]

    def _levelled(self, future: CostToGo | None) -> tuple[CostToGo | None, float]:
        """The future without its common constant, which would swamp the costs that differ."""
        if future is None:
            return None, 0.0
        cuts = np.zeros_like(future.cuts[:1]) if self.costless else future.cuts.copy()
        level = float(future.basis.polynomial(cuts).range()[0].max())
        cuts[:, 0] -= level
        self._ceiling = self.relaxation.ceilings[self.stop] - level
        return replace(future, cuts=cuts), level

    def _add_stages(self, start: int, degree: int | None, outcome: int | None) -> None:
        for t in range(start, self.stop):
            weight = 1.0 if self.costless else self.relaxation.model.discount ** (t - start)
            own_degree = degree if degree and t == start else self.relaxation.degree(t)
            self._add_stage(t, weight, own_degree, outcome if t == start else None)

    def _add_stage(self, t: int, weight: float, degree: int, only: int | None) -> None:
        assembly, stage = self.assembly, self.relaxation.stages[t]
        count = self.relaxation.plan.count(degree)
        junction = Junction(
            t, weight, assembly.equal.reserve(count), count, assembly.nonnegative(2 * count)
        )
        self.junctions.append(junction)
        if (
            self.relaxation.convex
            and degree > 1
            and not self.costless
            and t < self.relaxation.horizon
        ):
            junction.hessian = add_convexity(assembly, self.relaxation.plan, degree, junction.row)
        for column, pushed, share in self._leaving:
            assembly.equal.place(self._entries(pushed, count), junction.row, column, -share)
        self._leaving = []
        outcomes = stage.shape.outcomes + stage.shape.guards * self.costless
        outcomes = outcomes if only is None else (replace(outcomes[only], weight=1.0),)
        # Each outcome has the moments of the one before it, which keeps the solver's band narrow.
        rows = [junction.row, *(assembly.equal.reserve(count) for _ in outcomes[1:])]
        for index, outcome in enumerate(outcomes):
            placed = self._add_outcome(junction, stage, outcome, outcome.weight, None)
            junction.outcomes.append(placed)
            self._link(placed, outcome, rows[index : index + 2], count)

    def _link(self, placed: list[Placed], outcome: Outcome, rows: list[int], count: int) -> None:
        """Add an outcome's marginals to the first of `rows`, and take them from the second."""
        equal = self.assembly.equal
        for each in placed:
            entries = self._entries(self._marginal(each), count)
            for row, sign in zip(rows, (1.0, -1.0), strict=False):
                equal.place(entries, row, each.start, sign)
        pieces = [(each.start, each.piece) for each in placed if each.piece is not None]
        if pieces and outcome.cells:
            row = equal.reserve(pieces[0][1].independence.height)
            for column, piece in pieces:
                equal.place(piece.independence, row, column)

    def _add_outcome(
        self, junction: Junction, stage: Stage, outcome: Outcome, share: float, given: Frame | None
    ) -> list[Placed]:
        """`share` is the outcome's probability; each of its measures has a mass of at most 1."""
        if outcome.lattice:
            return self._add_lattice(junction, stage, outcome.lattice, share)
        candidates = (
            self._add_branch(junction, stage, outcome, b, share, given) for b in outcome.branches
        )
        return [each for each in candidates if each is not None]

    def _add_branch(
        self,
        junction: Junction,
        stage: Stage,
        outcome: Outcome,
        branch: Branch,
        share: float,
        given: Frame | None,
    ) -> Placed | None:
        relaxation, assembly = self.relaxation, self.assembly
        piece = relaxation.piece(stage.shape.layout, outcome, branch, given)
        epigraphs = []
        if self._future is not None and junction.stage == self.stop - 1:
            for landing in piece.landings:
                epigraph = Epigraph.over(landing, self._future, self._ceiling, relaxation.rounding)
                if epigraph is None:
                    return None
                epigraphs.append(epigraph)
        rows = assembly.heights
        start = piece.measure.add_to(assembly)
        payments = pay(assembly, relaxation.plan, piece, start, epigraphs)
        stop = assembly.width
        self._running.append((start, junction.weight * share * (stage.prices @ piece.cost)))
        self._leaving.append((start, piece.pushed, share))
        for payment in payments:
            factor = (
                junction.weight
                * share
                * relaxation.model.discount
                * payment.epigraph.landing.weight
            )
            self._later.append((start, factor * payment.direct))
            if payment.eta is not None:
                self._later.append((payment.eta, np.array([factor * payment.epigraph.reach])))
        forks = [
            self._add_fork(junction, stage, piece, start, fork, share) for fork in branch.forks
        ]
        return Placed(start, stop, piece, rows, payments, forks)

    def _add_fork(
        self,
        junction: Junction,
        stage: Stage,
        piece: Piece,
        column: int,
        fork: Outcome,
        share: float,
    ) -> list[Placed]:
        """The fork's measures share all of the piece's moments, so the noise cannot be foreseen."""
        columns, region, plan = piece.branch.columns, piece.branch.case.region, self.relaxation.plan
        basis = Basis.full(len(columns), 2 * plan.order, plan.chebyshev)
        given = Frame.over(columns, region.lower[columns], region.upper[columns], basis)
        placed = self._add_outcome(junction, stage, fork, share * fork.weight, given)
        row = self.assembly.equal.append(Entries.of(-np.eye(len(basis))), column)
        self._link(placed, fork, [row], len(basis))
        return placed

    def _add_lattice(
        self, junction: Junction, stage: Stage, lattice: Lattice, share: float
    ) -> list[Placed]:
        relaxation, future = self.relaxation, self._future
        running, points = stage.prices @ lattice.cost, lattice.points
        later, chosen = np.zeros(len(points)), np.arange(len(points))
        moves = lattice.targets.shape[2] == relaxation.plan.states
        terms = relaxation.frame.terms(lattice.targets) if moves else np.zeros((1, len(points), 1))
        if future is not None and junction.stage == self.stop - 1:
            blur = relaxation.rounding * np.abs(future.cuts).sum(axis=1)
            later = (
                relaxation.model.discount
                * lattice.weights
                @ (terms @ future.cuts.T - blur).max(axis=2)
            )
            blur = relaxation.rounding * np.abs(future.fences).sum(axis=1)
            chosen = np.flatnonzero((terms @ future.fences.T >= -blur).all(axis=(0, 2)))
            # With the future known, only each state's best moves matter.
            chosen = chosen[np.argsort((running + later)[chosen], kind="stable")]
            if relaxation.plan.states:
                states, cost = points[chosen, : relaxation.plan.states], (running + later)[chosen]
                _, first, own = np.unique(states, axis=0, return_index=True, return_inverse=True)
                chosen = chosen[cost <= cost[first][own.ravel()] + 1e-9 * relaxation.spread]
        if not len(chosen):
            return []
        start = self.assembly.nonnegative(len(chosen))
        self._running.append((start, junction.weight * share * running[chosen]))
        self._later.append((start, junction.weight * share * later[chosen]))
        if moves:
            self._leaving.append(
                (start, np.tensordot(lattice.weights, terms[:, chosen], 1).T, share)
            )
        return [Placed(start, start + len(chosen), points=points[chosen])]

    def _finish(self) -> ConicProblem:
        """Level and scale the costs, price the violations, and make the conic problem."""
        relaxation, assembly = self.relaxation, self.assembly
        c, b = np.zeros(assembly.width), np.zeros(assembly.equal.height)
        for column, cost in () if self.costless else (*self._running, *self._later):
            c[column : column + len(cost)] += cost
        for junction in self.junctions:
            for placed in filter(None, junction.outcomes):  # whose masses sum to 1
                masses = (
                    [p.start for p in placed]
                    if placed[0].piece
                    else slice(placed[0].start, placed[0].stop)
                )
                level = c[masses].min()
                c[masses] -= level
                junction.level += level
                junction.size += abs(level)
        first, last = self.junctions[0], self.junctions[-1]
        last.level += last.weight * relaxation.model.discount * self.future_level
        last.size += 2 * last.weight * abs(self.future_level)

        sizes = np.maximum.reduceat(np.abs(c), [junction.slack for junction in self.junctions])
        reach = relaxation.ceilings[first.stage] - relaxation.floors[first.stage]
        self.scale = 1.0 if self.costless else float(sizes.mean()) or relaxation.spread
        self.steepest = 1.0 if self.costless else STEEPEST * max(reach / self.scale, 1.0)
        c /= self.scale
        for junction in self.junctions:
            c[junction.slack : junction.slack + 2 * junction.count] = 1
            assembly.equal.place(
                _both_signs(junction.count),
                junction.row,
                junction.slack,
                1 / (self.steepest * junction.weight),
            )
        del self.assembly, self._converted
        return assembly.problem(c, b)


@cache
def _both_signs(count: int) -> Entries:
    return Entries.of(np.hstack([np.eye(count), -np.eye(count)]))
