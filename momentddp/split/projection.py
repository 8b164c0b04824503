"""Turn a plan that is partly relaxed into one that the true model can follow."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from momentddp.reductions.program.form import Draft
from momentddp.reductions.program.subproblem import Window, window
from momentddp.split.exact import STOPPED, solve_window
from momentddp.split.problem import Limits, Outcome, Plan, Problem
from momentddp.split.truth import move, tidy, walk
from polynomials import Array

# The share of its range by which a state may drift from an exact plan, and from a relaxed one.
DRIFT = 1e-5, 1e-2
CONTROL_WEIGHT = 1e-4  # against the states, in the distance to a plan


def project(problem: Problem, plan: Plan, stages: int, limits: Limits) -> Outcome:
    """The true trajectory that follows the plan's first `stages`, in time linear in them.

    Planned controls are applied, with integers rounded, while they are feasible and the state
    keeps near the plan. Otherwise the nearest true move is solved for. If there is none, earlier
    stages are reopened, four times as many at each try, so "infeasible" means that no plan exists
    from this start.
    """
    model, first = problem.model, plan.first
    width = problem.expanded.state_widths
    whole = np.array([control.integer for control in model.controls], bool)
    planned = tidy(problem, first, plan.controls[:stages])
    true = Plan(
        first, stages, plan.states[: stages + 1].copy(), planned.copy(), np.zeros(stages + 1)
    )
    for t, wanted in enumerate(planned):
        fractional = (wanted[whole] % 1).any()
        feasible = near = False
        for rounding in (np.round, np.ceil, np.floor) if fractional else (np.round,):
            control = np.where(whole, rounding(wanted), wanted)
            if (moved := move(problem, first + t, true.states[t], control)) is not None:
                true.controls[t], true.costs[t : t + 2], true.states[t + 1] = moved
                drift = np.abs(true.states[t + 1] - plan.states[t + 1])
                feasible, near = True, bool((drift <= DRIFT[t >= plan.exact] * width).all())
                if near:
                    break
        if not near:
            status = _repair(problem, plan, true, t, limits, reopen=not feasible)
            if status == "interrupted" or (status != "optimal" and not feasible):
                return Outcome(status)
    return Outcome("optimal", true, true.total(model.discount))


def _repair(problem: Problem, plan: Plan, true: Plan, t: int, limits: Limits, reopen: bool) -> str:
    """Overwrite `true` up to its stage t with the feasible moves nearest to the plan."""
    span = 1
    while True:
        back = max(t + 1 - span, 0)
        build = partial(_nearest, problem, plan, true.states[back], back, t + 1)
        found = solve_window(problem, build, "local", replace(limits.with_grace(), tol=1e-4))
        if found.plan is not None:
            piece = walk(problem, plan.first + back, true.states[back], found.plan.controls)
            if piece is not None:
                true.states[back : t + 2], true.costs[back : t + 2] = piece.states, piece.costs
                true.controls[back : t + 1] = piece.controls
                return "optimal"
        if not (back and reopen) or found.status in STOPPED:
            return found.status if found.plan is None else "failed"
        span *= 4


def _nearest(
    problem: Problem, plan: Plan, state: Array, a: int, b: int, margins: tuple[float, float]
) -> Window:
    """The plan's stages a..b-1 from `state`, at the cost of their 1-norm distance to it."""
    first, last = plan.first + a, plan.first + b
    own = window(
        problem.expanded, first, last, state, terminal=last == problem.horizon, margins=margins
    )
    draft = Draft(own.program)
    draft.cost[:], draft.offset = 0, 0.0
    of_states, of_controls = np.split(problem.expanded.widths, [len(state)])
    for columns, targets, widths, weight in (
        (own.states[1:], plan.states[a + 1 : b + 1], of_states, 1 / CONTROL_WEIGHT),
        (own.controls, plan.controls[a:b], of_controls, 1.0),
    ):
        lower, upper = draft.lower[columns], draft.upper[columns]
        targets = np.clip(own.scaled(columns, targets), lower, upper)
        cost = weight * own.radius[columns] / widths
        distance = draft.columns(0, upper - lower, draft.stage[columns], cost=cost)
        for sign in (1, -1):
            draft.rows([(distance, 1), (columns, sign)], sign * targets)
    return replace(own, program=draft.program())
