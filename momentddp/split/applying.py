"""Planned controls, applied to the true model."""

from __future__ import annotations

from functools import partial

import numpy as np

from momentddp.policy.feasibility import REACH
from momentddp.policy.rollout import advance_planned, rollout
from momentddp.policy.sampling import Scenarios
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


def walk(problem: PlanningProblem, first: int, state: Array, controls: Array) -> Trajectory | None:
    """The true trajectory under these controls, or None if it is infeasible."""
    model, stages = problem.model, len(controls)
    reach = REACH * problem.expanded.widths[len(state) :]
    path = rollout(
        problem.numeric,
        lambda t, *_: controls[None, t - first],
        Scenarios(state[None], problem.noise(slice(first, first + stages))[None]),
        first=first,
        apply=partial(advance_planned, reach=reach),
    )
    if path.failed_at[0] >= 0:
        return None
    return Trajectory(first, stages, path.states[0], path.controls[0], model.sense * path.costs[0])
