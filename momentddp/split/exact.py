"""Solve a window of the true model, globally or locally."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from momentddp.reductions.program.subproblem import Subproblem
from momentddp.solvers.programs import Limits, solve_program
from momentddp.split.applying import tidy, walk
from momentddp.split.problem import PlanningProblem, PlanSolution, Trajectory

MARGIN = 1e-5  # of a condition's range; above the solvers' tolerance on a binary

Builder = Callable[[tuple[float, float]], Subproblem]
"""From the margins on the conditions of a Piecewise to the window to solve."""


def solve_stages(
    problem: PlanningProblem, build: Builder, method: str, limits: Limits, exact: int | None = None
) -> PlanSolution:
    """The best plan of a window, of which the first `exact` stages are true: all, unless told.

    A program's conditions are closed, so at a jump its optimum may claim the wrong side's value.
    Its bound still holds. The plan is then sought again, a small margin away from the jumps.
    """
    tried: list[tuple[float, PlanSolution]] = []  # each with what it truly costs
    for margins in ((0.0, 0.0), (MARGIN, 0.0), (MARGIN, MARGIN)):
        window = build(margins)
        found = solve_program(window.program, method, limits)
        if found.values is None:
            tried.append((np.inf, PlanSolution(found.status, bound=found.bound)))
            break
        true_stages = len(window.controls) if exact is None else exact
        plan = Trajectory.read(window, found.values, true_stages)
        unpaid = _unpaid(problem, plan) if problem.jumps else 0.0
        tried.append(
            (found.cost + unpaid, PlanSolution(found.status, plan, found.cost, found.bound))
        )
        if not unpaid or found.status == "interrupted":
            break
    closed, (paid, best) = tried[0][1], min(tried, key=lambda attempt: attempt[0])
    if found.status == "interrupted":
        best = replace(best, status=found.status)
    elif method == "global" and best.status == "optimal" and closed.plan is not None:
        size = np.abs(closed.plan.costs).sum() + abs(closed.cost)
        if paid - closed.cost > max(100 * MARGIN, limits.tol) * size:
            best = replace(best, status="unattained")
    return replace(best, bound=closed.bound)


def _unpaid(problem: PlanningProblem, plan: Trajectory) -> float:
    """What the plan's exact stages cost beyond their claim; infinite if they end elsewhere."""
    controls = tidy(problem, plan.first, plan.controls[: plan.exact])
    true = walk(problem, plan.first, plan.states[0], controls)
    slack = 1e-6 * problem.expanded.state_widths
    if true is None or (abs(true.states[-1] - plan.states[plan.exact]) > slack).any():
        return np.inf
    paid = plan.exact + (plan.first + plan.exact == problem.horizon)
    excess = float(np.sum(true.costs[:paid] - plan.costs[:paid]))
    return excess if excess > 1e-7 * np.abs(true.costs).sum() + 1e-12 else 0.0
