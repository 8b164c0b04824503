"""The closed loop: Algorithm 1 of Sokoler, Dinesen and Jørgensen, "A Hierarchical Algorithm for
Integrated Scheduling and Control with Applications to Power Systems"."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from momentddp.hierarchy.information import Information, nominal
from momentddp.hierarchy.kalman import Observer
from momentddp.hierarchy.levels import Design, LowerLevel, SolveRecord, schedule
from momentddp.hierarchy.stages import Stages
from momentddp.model import Model
from momentddp.policy.rollout import advance_planned, rollout
from momentddp.policy.sampling import Scenarios
from momentddp.reductions.numeric import Numeric
from momentddp.results.progress import Report
from polynomials import Array


@dataclass(frozen=True, eq=False)
class Rules:
    """When to reschedule, and how many seconds each level may take.

    `thresholds` says how far the forecast of each column of the data may move unheeded.
    """

    times: Set[int] = frozenset()
    thresholds: Array | float = np.inf
    upper_deadline: float = np.inf
    lower_deadline: float = np.inf


@dataclass(frozen=True, eq=False)
class Record:
    """One path, in the user's units and sense.

    A row of `breaches` is a stage, a place in `requirements`, and by how much that was missed.
    """

    states: Array  # (stages + 1, states)
    controls: Array  # (stages, controls)
    data: Array  # (stages, noises + parameters)
    costs: Array  # (stages + 1,), undiscounted, with the terminal cost last
    breaches: Array


def requirements(model: Model) -> list[str]:
    return [
        *(f"bounds of {state.name}" for state in model.states),
        *(constraint.name for constraint in (*model.constraints, *model.terminal_constraints)),
    ]


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    record: Record
    estimates: Array  # (stages, states)
    solves: tuple[SolveRecord, ...]

    @property
    def status(self) -> str:
        """The gravest thing that happened, as the status of a result."""
        endings = {solve.status for solve in self.solves}
        if "interrupted" in endings:
            return "interrupted"
        if len(self.record.breaches):
            return "infeasible"
        if "late" in endings:
            return "time_limit"
        return "converged" if endings <= {"optimal", "refined"} else "stalled"


class Controller:
    """The observer and both levels. `plan` is the upper level's, for the nominal case."""

    def __init__(
        self, stages: Stages, design: Design, plan: Array, observer: Observer, rules: Rules
    ) -> None:
        self.stages, self.design, self.observer, self.rules = stages, design, observer, rules
        self.plan, self.lower = plan.copy(), LowerLevel(stages, design)
        self.estimates, self.solves = np.empty((stages.horizon, stages.states)), list[SolveRecord]()
        self.stopped = False  # it then follows the plan that it has
        self._scheduled_for = self._steered_for = nominal(stages.model).expected

    def control(self, k: int, state: Array, data: Array) -> Array:
        """The controls at stage k, from what it sees of the true `state` and takes for `data`."""
        began = perf_counter()
        self.estimates[k] = self.observer.measure(k, state, data[k])
        if not self.stopped:
            self._improve_plan(k, self.estimates[k], data, began)
        return self.plan[k, self.stages.states :]

    def _improve_plan(self, k: int, state: Array, data: Array, began: float) -> None:
        stages, rules, plan, lower = self.stages, self.rules, self.plan, self.lower
        as_planned = np.all(np.abs(state - plan[k, : stages.states]) <= 1e-8 * stages.state_units)
        if k % self.design.block == 0:
            moved = np.abs(data - self._scheduled_for)[k:]
            outdated = k == 0 and (moved.any() or not as_planned)
            if outdated or (k and k in rules.times) or (moved > rules.thresholds).any():
                solve = schedule(stages, self.design, k, state, data, plan, rules.upper_deadline)
                self.solves.append(solve)
                began += solve.seconds
                if solve.status == "optimal":
                    self._scheduled_for, lower.reached = data, -1

        # What is left of an optimal plan for the whole horizon is still optimal.
        same_data = np.array_equal(data[k:], self._steered_for[k:])
        if not (lower.reached == stages.horizon and same_data and as_planned):
            solve = lower.control(k, state, data, plan, rules.lower_deadline)
            self.solves.append(replace(solve, seconds=perf_counter() - began))
            self._steered_for = data


def run_loop(controller: Controller, information: Information, report: Report) -> ClosedLoop:
    """Control the true system over the horizon. It goes on past a broken constraint."""
    model, data, beliefs = controller.stages.model, information.actual, information.beliefs()
    numeric, noises = Numeric(model), len(model.noise_symbols)
    numeric.parameters = data[:, noises:]

    def policy(k: int, states: Array, _: Array) -> Array:
        report(f"controlling stage {k} of {len(data)}")
        wanted = controller.control(k, states[0], next(beliefs))
        control = np.clip(wanted, *numeric.control_bounds(k))
        controller.observer.advance(k, control)
        return control[None]

    scenario, misses = Scenarios(information.start[None], data[None, :, :noises]), list[Array]()
    path = rollout(numeric, policy, scenario, apply=advance_planned, misses=misses)
    breaches = _breaches(model, np.vstack(misses[:-1]), misses[-1])
    record = Record(path.states[0], path.controls[0], data, path.costs[0], breaches)
    return ClosedLoop(record, controller.estimates, tuple(controller.solves))


def _breaches(model: Model, running: Array, final: Array) -> Array:
    """A state misses its bounds at the stage after the move that took it there."""
    misses = np.hstack(
        [
            np.pad(running[:, : len(model.states)], ((1, 0), (0, 0))),
            np.pad(running[:, len(model.variables) :], ((0, 1), (0, 0))),
            np.pad(final, ((len(running), 0), (0, 0))),
        ]
    )
    return np.column_stack([*np.nonzero(misses), misses[misses != 0]])
