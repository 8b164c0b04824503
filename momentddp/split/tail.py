"""The linear tail: one LP that stays warm, and whose duals give cuts on its first state."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentddp.reductions.program.envelopes import Envelopes, relax
from momentddp.reductions.program.subproblem import subproblem
from momentddp.solvers.highs import LinearSolver, lagrangian
from momentddp.solvers.programs import Limits
from momentddp.split.problem import PlanningProblem, PlanSolution, Trajectory
from polynomials import Array, Interval

LONG = 2000  # rows, from which an interior-point start pays
WIGGLE = (
    1e-5  # of a state's range: how far a head's tolerances can leave it outside a feasibility cut
)


@dataclass(frozen=True)
class TailSolution:
    """`row` is (constant, slope) in the scaled state: a cut, or else a feasibility cut."""

    outcome: PlanSolution
    row: Array | None = None


class Tail:
    """The relaxation of stages first..last-1, as a function of the state at `first`."""

    def __init__(
        self,
        problem: PlanningProblem,
        first: int,
        last: int,
        envelopes: Envelopes,
        boxes: Interval | None = None,
    ) -> None:
        self.problem, self.window = problem, subproblem(problem.expanded, first, last, boxes=boxes)
        # Undiscounted, since a weight that underflows here counts again as `first` moves on.
        self._whole = relax(replace(self.window.program, cost=self.window.prices), envelopes)
        entries = self._whole.matrix.tocoo()
        self._row_stage = np.full(entries.shape[0], last)
        np.minimum.at(self._row_stage, entries.row, self._whole.stage[entries.col])
        self._row_stage[self.window.dynamics] = np.arange(first, last)[:, None]
        self.begin_at(first)
        self._solver = LinearSolver(self.program)
        self._interior = problem.expanded.curved_states and entries.shape[0] > LONG

    def begin_at(self, first: int) -> None:
        """Give up the stages before `first`: their rows and costs go, and the basis stays."""
        whole, self.skip = self._whole, first - self.window.first
        weights = self.problem.model.discount ** np.arange(len(self.window.constants) - self.skip)
        weights, past = np.pad(weights, (self.skip, 0)), self._row_stage < first
        self.program = replace(
            whole.without(past),
            cost=whole.cost * weights[whole.stage - self.window.first],
            offset=float(self.window.constants @ weights),
        )

    def solve(self, state: Array, limits: Limits) -> TailSolution:
        """The tail's optimum from a state, with a cut that touches it; or a feasibility cut."""
        columns = self.window.states[self.skip]
        lower, upper = self.program.lower[columns], self.program.upper[columns]
        point = np.clip(self.window.scaled(columns, state), lower, upper)
        wiggle = WIGGLE * self.problem.expanded.state_widths / self.window.radius[columns]
        answer = self._solve(point, point, limits)
        if answer.outcome.status != "infeasible":
            return answer
        cut = answer.row
        if cut is not None and cut[0] + cut[1:] @ point + np.abs(cut[1:]) @ wiggle < 0:
            return answer
        near = np.maximum(point - wiggle, lower), np.minimum(point + wiggle, upper)
        return self._solve(*near, limits)

    def _solve(self, lower: Array, upper: Array, limits: Limits) -> TailSolution:
        columns, solver = self.window.states[self.skip], self._solver
        solver.update(self.program.bounded(columns, lower, upper))
        if self._interior:
            solver.cross_over(limits.left)
        found = solver.solve(time_limit=limits.left)
        if found.status == "interrupted":  # half an LP is worth nothing
            raise KeyboardInterrupt
        if found.status == "optimal" and found.values is not None:
            self._interior = False
            plan = Trajectory.read(self.window, found.values, 0, self.skip)
            row = np.hstack(lagrangian(self.program, solver.duals, columns))
            return TailSolution(PlanSolution("optimal", plan, found.cost, found.bound), row)
        if found.status == "infeasible" and (ray := solver.ray()) is not None:
            row = -np.hstack(lagrangian(self.program.costless(), ray, columns))
            return TailSolution(
                PlanSolution("infeasible"), row / (np.abs(row[1:]).max(initial=0) or -row[0])
            )
        return TailSolution(PlanSolution(found.status))
