"""A deterministic model made ready for windows, and the records that pass between its solvers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from momentddp.model import Model
from momentddp.policy.rollout import Trajectories
from momentddp.policy.sampling import start_laws
from momentddp.reductions.accepts import Accepts
from momentddp.reductions.footprint import Footprint
from momentddp.reductions.numeric import Numeric
from momentddp.reductions.program.subproblem import Subproblem
from momentddp.reductions.scaled import Expanded
from momentddp.solvers.memory import require
from polynomials import Array


@dataclass(frozen=True, eq=False)
class PlanningProblem:
    model: Model
    expanded: Expanded
    numeric: Numeric
    start: Array

    @property
    def horizon(self) -> int:
        return self.expanded.horizon

    @property
    def jumps(self) -> bool:
        return any(kink.shape == "cases" for kink in self.expanded.kinks)

    def noise(self, stages: Any) -> Array:
        """The only value of each noise."""
        return self.numeric.lower[stages, len(self.model.variables) :]

    def trajectories(self, plan: Trajectory | None) -> Trajectories:
        """A plan from stage 0 as one path, which is NaN beyond the plan's end."""
        model, horizon, count = self.model, self.horizon, 0 if plan is None else len(plan)
        states = np.full((1, horizon + 1, len(model.states)), np.nan)
        controls = np.full((1, horizon, len(model.controls)), np.nan)
        costs, paid = np.full((1, horizon + 1), np.nan), count + (count == horizon)
        states[0, 0] = self.start
        if plan is not None:
            states[0, : count + 1], controls[0, :count] = plan.states, plan.controls
            costs[0, :paid] = model.sense * plan.costs[:paid] + 0.0
        failed_at = np.array([-1 if count == horizon else count])
        return Trajectories(states, controls, self.noise(slice(None))[None], costs, failed_at)


def prepare(model: Any, initial: Any, caller: str, whole: bool = True) -> PlanningProblem:
    """`whole` is whether one program will hold all the stages."""
    accepts = Accepts(caller)
    model = accepts.checked(model)
    footprint = Footprint.of(model)
    require(footprint.program if whole else footprint.tables, footprint)
    start = accepts.single_start(model, start_laws(model, initial))
    return PlanningProblem(model, Expanded.of(model), Numeric(model), start)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Stages from `first` on, in the user's units. Only the first `exact` obey the true model."""

    first: int
    exact: int
    states: Array  # (stages + 1, states)
    controls: Array  # (stages, controls)
    costs: Array  # (stages + 1,) undiscounted, in the minimising sense, the terminal cost last

    @staticmethod
    def read(window: Subproblem, values: Array, exact: int, skip: int = 0) -> Trajectory:
        """A window's solution, without its first `skip` stages."""
        return Trajectory(
            window.first + skip,
            exact,
            window.read(values, window.states[skip:]),
            window.read(values, window.controls[skip:]),
            window.stage_costs(values)[skip:],
        )

    def __len__(self) -> int:
        return len(self.controls)

    def then(self, rest: Trajectory) -> Trajectory:
        return Trajectory(
            self.first,
            self.exact + rest.exact * (self.exact == len(self)),
            np.concatenate([self.states, rest.states[1:]]),
            np.concatenate([self.controls, rest.controls]),
            np.concatenate([self.costs[:-1], rest.costs]),
        )

    def overwrite(self, at: int, piece: Trajectory) -> None:
        end = at + len(piece)
        self.states[at : end + 1], self.costs[at : end + 1] = piece.states, piece.costs
        self.controls[at:end] = piece.controls

    def total(self, discount: float) -> float:
        return float(self.costs @ discount ** np.arange(len(self.costs)))


@dataclass(frozen=True)
class PlanSolution:
    """A `ProgramSolution` in the model's terms, with the same statuses."""

    status: str
    plan: Trajectory | None = None
    cost: float = np.inf
    bound: float = -np.inf
