"""Planned controls, applied to the true model."""

from __future__ import annotations

import numpy as np

from momentddp.policy.feasibility import REACH, advance, finish, repair
from momentddp.split.problem import PlanningProblem, Trajectory
from polynomials import Array


def tidy(problem: PlanningProblem, first: int, controls: Array) -> Array:
    """Controls without the solver's last digits, which would decide the side of a jump."""
    model = problem.model
    own = slice(first, first + len(controls)), slice(len(model.states), len(model.variables))
    lower, upper = problem.numeric.lower[own], problem.numeric.upper[own]
    width = problem.expanded.widths[own[1]]
    scale = 10.0 ** np.clip(10 - np.floor(np.log10(width)), 0, None)
    controls = np.round(controls * scale) / scale
    for end in (lower, upper):
        controls = np.where(np.abs(controls - end) <= 1e-9 * width, end, controls)
    return np.clip(controls, lower, upper) + 0.0


def move(
    problem: PlanningProblem, stage: int, state: Array, control: Array
) -> tuple[Array, Array, Array] | None:
    """The control as applied, the stage and terminal costs (minimising), and the next state.

    A miss that a solver's tolerance explains is repaired. None if the move is infeasible.
    """
    numeric, noise = problem.numeric, problem.noise(stage)
    last = stage + 1 == problem.horizon
    moved = None if last or numeric.jumps else advance(numeric, stage, state, control, noise)
    if moved is None or not moved.feasible:
        reach = REACH * problem.expanded.widths[len(state) : len(problem.model.variables)]
        if (repaired := repair(numeric, stage, state, control, noise[None], reach)) is None:
            return None
        moved = advance(numeric, stage, state, repaired, noise)
    costs = np.array([moved.cost, finish(numeric, moved.state).cost if last else 0.0])
    return moved.control, problem.model.sense * costs, moved.state


def walk(problem: PlanningProblem, first: int, state: Array, controls: Array) -> Trajectory | None:
    """The true trajectory under these controls, or None if it is infeasible."""
    controls = tidy(problem, first, controls)
    states, costs = np.tile(state, (len(controls) + 1, 1)), np.zeros(len(controls) + 1)
    for i, control in enumerate(controls):
        if (moved := move(problem, first + i, states[i], control)) is None:
            return None
        controls[i], costs[i : i + 2], states[i + 1] = moved
    return Trajectory(first, len(controls), states, controls, costs)
