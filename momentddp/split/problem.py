"""A deterministic model made ready for windows, and the records that pass between its solvers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from momentddp.model import Model, checks
from momentddp.policy.rollout import Trajectories, start_laws
from momentddp.reductions.accepts import Accepts
from momentddp.reductions.numeric import Numeric
from momentddp.reductions.program.subproblem import Window
from momentddp.reductions.scaled import Expanded
from polynomials import Array

PATIENCE = 60.0  # seconds for each search, without a time limit: a proof can take for ever
GRACE = 60.0  # seconds beyond a time limit that a first plan may take


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    expanded: Expanded
    numeric: Numeric
    start: Array

    @property
    def horizon(self) -> int:
        return self.expanded.horizon

    def noise(self, stages: Any) -> Array:
        """The only value of each noise."""
        return self.numeric.lower[stages, len(self.model.variables) :]

    def trajectories(self, plan: Plan | None) -> Trajectories:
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


def prepare(model: Any, initial: Any, caller: str) -> Problem:
    accepts = Accepts(caller)
    model = accepts.checked(model)
    start = accepts.single_start(model, start_laws(model, initial))
    return Problem(model, Expanded.of(model), Numeric(model), start)


@dataclass(frozen=True)
class Limits:
    """The relative gap at which a solve ends, and the clock time at which it must.

    Each branch-and-bound search also ends after `patience` seconds, or `nodes`.
    """

    tol: float
    deadline: float
    patience: float = np.inf
    nodes: int | None = None

    @staticmethod
    def of(tol: Any, time_limit: Any) -> Limits:
        unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == np.inf)
        seconds = np.inf if unlimited else checks.positive(time_limit, "`time_limit`")
        patience = PATIENCE if time_limit is None else np.inf
        return Limits(checks.positive(tol, "`tol`"), perf_counter() + seconds, patience)

    @property
    def left(self) -> float:
        return max(self.deadline - perf_counter(), 0.0)

    @property
    def search(self) -> float:
        return min(self.left, self.patience)

    def with_grace(self) -> Limits:
        return replace(self, deadline=max(self.deadline, perf_counter() + GRACE))


@dataclass(frozen=True, eq=False)
class Plan:
    """Stages from `first` on, in the user's units. Only the first `exact` obey the true model."""

    first: int
    exact: int
    states: Array  # (stages + 1, states)
    controls: Array  # (stages, controls)
    costs: Array  # (stages + 1,) undiscounted, in the minimising sense, the terminal cost last

    @staticmethod
    def read(window: Window, values: Array, exact: int, skip: int = 0) -> Plan:
        """A window's solution, without its first `skip` stages."""
        return Plan(
            window.first + skip,
            exact,
            window.read(values, window.states[skip:]),
            window.read(values, window.controls[skip:]),
            window.stage_costs(values)[skip:],
        )

    def __len__(self) -> int:
        return len(self.controls)

    def then(self, rest: Plan) -> Plan:
        return Plan(
            self.first,
            self.exact + rest.exact * (self.exact == len(self)),
            np.concatenate([self.states, rest.states[1:]]),
            np.concatenate([self.controls, rest.controls]),
            np.concatenate([self.costs[:-1], rest.costs]),
        )

    def total(self, discount: float) -> float:
        return float(self.costs @ discount ** np.arange(len(self.costs)))


@dataclass(frozen=True)
class Outcome:
    """A `Solution` in the model's terms, with the same statuses."""

    status: str
    plan: Plan | None = None
    cost: float = np.inf
    bound: float = -np.inf
