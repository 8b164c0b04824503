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
from momentddp.relaxation.assembly import Assembly, DataErrors, Entries
from momentddp.relaxation.convexity import add_convexity
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.epigraph import Epigraph, pay
from momentddp.relaxation.moment_map import MomentMap
from momentddp.relaxation.piece import Frame, Piece
from momentddp.relaxation.placed import Junction, Placed
from momentddp.relaxation.relaxation import Relaxation
from momentddp.solvers import ConicProblem, Solution
from polynomials import Array, Ball, Basis, Indices, Interval
from polynomials.rounding import EPSILON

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
        self._leaving: list[tuple[int, MomentMap, float]] = []  # columns, pushed moments, weight
        self._future, self.future_level = self._levelled(future)
        self._add_stages(start, degree, outcome)
        self.problem, self.errors = self._finish()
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
            moments += weight * pushed(solution.x[column:])
        return moments

    def entering(self, solution: Solution) -> dict[int, Array]:
        """The moments of the state at each of its stages that has a measure to itself."""
        moments: dict[int, Array] = {}
        for junction in self.junctions:
            if junction.clock is None:
                own = (self._marginal(p)(solution.x[p.start :]) for p in junction.outcomes[0])
                moments[junction.stage] = sum(own, np.zeros(len(self.incoming)))
        return {stage: m / m[0] for stage, m in moments.items() if m[0] > 0}

    def _slack(self, junction: Junction, solution: Solution) -> Array:
        return solution.x[junction.slack : junction.slack + 2 * junction.count]

    def _marginal(self, placed: Placed) -> MomentMap:
        if placed.piece is not None:
            return placed.piece.marginal
        assert placed.points is not None
        frame = self.relaxation.frame
        return MomentMap.of_points(frame.terms(placed.points[:, frame.columns]))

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
            assembly.equal.place(pushed.entries(count), junction.row, column, -share)
        self._leaving = []
        outcomes = stage.shape.outcomes + stage.shape.guards * self.costless
        outcomes = outcomes if only is None else (replace(outcomes[only], weight=1.0),)
        # Each outcome has the moments of the one before it, which keeps the solver's band narrow.
        rows = [junction.row, *(assembly.equal.reserve(count) for _ in outcomes[1:])]
        for index, outcome in enumerate(outcomes):
            placed = self._add_outcome(junction, stage, outcome, outcome.weight, None)
            junction.outcomes.append(placed)
            self._link(placed, rows[index : index + 2], count)

    def _link(self, placed: list[Placed], rows: list[int], count: int) -> None:
        """Add an outcome's marginals to the first of `rows`, and take them from the second."""
        equal = self.assembly.equal
        for each in placed:
            entries = self._marginal(each).entries(count)
            for row, sign in zip(rows, (1.0, -1.0), strict=False):
                equal.place(entries, row, each.start, sign)
        maps = [(p.start, p.piece.independence) for p in placed if p.piece and p.piece.independence]
        row = equal.reserve(len(maps[0][1].matrix) if maps else 0)
        for column, independence in maps:
            equal.place(independence.entries(), row, column)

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
                epigraph = Epigraph.over(landing, self._future, self._ceiling)
                if epigraph is None:
                    return None
                epigraphs.append(epigraph)
        rows = assembly.heights
        start = piece.measure.add_to(assembly)
        payments = pay(assembly, relaxation.plan, piece, start, epigraphs)
        stop = assembly.width
        self._running.append((start, junction.weight * share * priced(stage, piece)))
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
        columns, scaling, plan = piece.branch.columns, piece.branch.scaling, self.relaxation.plan
        basis = Basis.full(len(columns), 2 * plan.order, plan.chebyshev)
        given = Frame(columns, np.zeros(len(columns)), scaling.mid, scaling.radius, basis)
        placed = self._add_outcome(junction, stage, fork, share * fork.weight, given)
        row = self.assembly.equal.append(Entries.of(-np.eye(len(basis))), column)
        self._link(placed, [row], len(basis))
        return placed

    def _add_lattice(
        self, junction: Junction, stage: Stage, lattice: Lattice, share: float
    ) -> list[Placed]:
        relaxation, cost, future = self.relaxation, lattice.cost, self._future
        running = cost.mid @ stage.prices.mid - stage.cost_error(np.abs(cost.mid.T), cost.radius.T)
        later, chosen = np.zeros(len(running)), np.arange(len(running))
        moves = lattice.targets.mid.shape[2] == relaxation.plan.states
        terms = relaxation.frame.terms(lattice.targets) if moves else None
        if terms and future is not None and junction.stage == self.stop - 1:
            values = _limits(terms, future.cuts).lower.max(axis=2)
            later = _expected(lattice.weights, Ball.of(values), relaxation.rounding).interval.lower
            later = relaxation.model.discount * later
            allowed = np.flatnonzero(np.all(_limits(terms, future.fences).upper >= 0, axis=(0, 2)))
            states = lattice.points.mid[allowed, : relaxation.plan.states]
            chosen = allowed[_best_moves(states, (running + later)[allowed])]
        if not len(chosen):
            return []
        start = self.assembly.nonnegative(len(chosen))
        self._running.append((start, junction.weight * share * running[chosen]))
        self._later.append((start, junction.weight * share * later[chosen]))
        if terms:
            pushed = _expected(lattice.weights, terms[:, chosen], relaxation.rounding)
            self._leaving.append((start, MomentMap.of_points(pushed), share))
        return [Placed(start, start + len(chosen), points=lattice.points[chosen])]

    def _finish(self) -> tuple[ConicProblem, DataErrors]:
        """Level and scale the costs, price the violations, and make the conic problem."""
        relaxation, assembly = self.relaxation, self.assembly
        c, summands = np.zeros((2, assembly.width))
        if not self.costless:
            for column, cost in (*self._running, *self._later):
                c[column : column + len(cost)] += cost
                summands[column : column + len(cost)] += np.abs(cost)
        for junction in self.junctions:
            for placed in filter(None, junction.outcomes):  # whose masses sum to 1
                masses = (
                    [p.start for p in placed]
                    if placed[0].piece
                    else slice(placed[0].start, placed[0].stop)
                )
                level = c[masses].min()
                c[masses] -= level
                summands[masses] += abs(level)
                junction.level += level
                junction.size += abs(level)
        first, last = self.junctions[0], self.junctions[-1]
        last.level += last.weight * relaxation.model.discount * self.future_level
        last.size += last.weight * abs(self.future_level)

        sizes = np.maximum.reduceat(np.abs(c), [junction.slack for junction in self.junctions])
        reach = relaxation.ceilings[first.stage] - relaxation.floors[first.stage]
        # Costs that differ by rounding alone set no scale.
        varies = sizes.max() > 1e3 * relaxation.rounding * summands.max()
        self.scale = 1.0 if self.costless else float(sizes.mean()) if varies else relaxation.spread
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
        del self.assembly
        return assembly.problem(c, summands / self.scale, relaxation.rounding)


def priced(stage: Stage, piece: Piece) -> Array:
    """The map from a piece's moments to a cost that is at most the stage's true one."""
    cost = stage.prices.mid @ piece.cost.matrix
    cost[0] -= stage.cost_error(piece.cost.sizes, piece.cost.errors)
    return cost


def _limits(terms: Ball, polynomials: Array) -> Interval:
    """On the values of rows of coordinates, at points where the basis is `terms`."""
    errors = (terms.radius + terms.mid.shape[-1] * EPSILON) @ np.abs(polynomials.T)
    return Ball(terms.mid @ polynomials.T, errors).interval


def _expected(weights: Array, values: Ball, rounding: float) -> Ball:
    errors = values.radius + (rounding + len(weights) * EPSILON) * np.abs(values.mid)
    return Ball(np.tensordot(weights, values.mid, 1), np.tensordot(weights, errors, 1))


def _best_moves(states: Array, costs: Array) -> Indices:
    """With the future known, only each state's best moves matter; with ties, for `minimizers`."""
    if not states.shape[1]:
        return np.arange(len(costs))
    own = np.unique(states, axis=0, return_inverse=True)[1].ravel()
    least = np.full(len(costs), np.inf)
    np.minimum.at(least, own, costs)
    return np.flatnonzero(costs <= least[own] + 1e-9 * np.abs(costs).max(initial=0))


@cache
def _both_signs(count: int) -> Entries:
    return Entries.of(np.hstack([np.eye(count), -np.eye(count)]))
