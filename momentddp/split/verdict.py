"""What a run's steps amount to: a bound that can be trusted, a status and a message."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.errors import SolverError
from momentddp.split.problem import Plan, Problem
from momentddp.split.receding import Step

# From the gravest down: the solvers' status, ours, and what to tell the user.
TROUBLES = {
    "interrupted": ("interrupted", "Interrupted", ""),
    "infeasible": (
        "infeasible",
        "No feasible plan is left",
        " The earlier steps led here, so the model itself may be feasible: "
        "raise `exact_stages` or `lookahead`.",
    ),
    "failed": (
        "stalled",
        "A solver failed",
        " Narrow the widest bounds, or try another method.",
    ),
    "memory_limit": (
        "stalled",
        "The search ran out of memory",
        " Give a wider `tol`, or fewer exact stages.",
    ),
    "time_limit": (
        "time_limit",
        "The time limit was reached",
        " Give a longer `time_limit`, or a wider `tol`.",
    ),
    "iteration_limit": (
        "iteration_limit",
        "The iteration limit was reached",
        " Raise `max_iterations` or `tol`.",
    ),
}
SLACK = 1e-5  # of the summed stage costs: what tolerances can put between a bound and a true cost


@dataclass(frozen=True)
class Verdict:
    bound: float | None  # in the user's sense
    status: str
    message: str


def judge(
    problem: Problem,
    steps: list[Step],
    plan: Plan | None,
    bound: float,
    closes: float | None = None,
) -> Verdict:
    """`closes` is the relative gap that the solver claims to have closed, if it claims one."""
    status, message, reached = "converged", "", 0 if plan is None else len(plan)
    for trouble, (ours, what, advice) in TROUBLES.items():
        if hit := [step.stage for step in steps if step.status == trouble]:
            where = f" at stage {hit[0]}" if len(steps) > 1 else ""
            where += f", and in {len(hit) - 1} later solve(s)" if len(hit) > 1 else ""
            kept = "This is the best plan found so far."
            if reached < problem.horizon:
                kept = f"The plan covers {reached} of {problem.horizon} stages."
            status, message = ours, f"{what}{where}. {kept}{advice}"
            if trouble == "failed" and plan is None:
                raise SolverError(f"No solver found a plan, or proved that none exists.{advice}")
            break
    if plan is not None and reached == problem.horizon and np.isfinite(bound):
        cost = plan.total(problem.model.discount)
        size = float(np.abs(plan.costs).sum()) + 1e-3 * _typical(problem)
        if bound > cost + SLACK * size:
            bound = -np.inf
            message += " The solver's bound lies beyond a feasible plan, so it is withheld."
        elif closes and status == "converged" and cost - bound > 10 * max(closes, SLACK) * size:
            status = "stalled"
            message = (
                "The solver's optimum is not attained on the true model, as happens at a jump of a "
                "Piecewise. The plan is feasible, and the bound holds."
            )
        bound = min(bound, cost)
    proven = problem.model.sense * bound + 0.0 if np.isfinite(bound) else None
    return Verdict(proven, status, message.strip())


def public_status(status: str) -> str:
    return TROUBLES[status][0] if status in TROUBLES else "converged"


def _typical(problem: Problem) -> float:
    """How much the costs vary on the box: the yardstick for a plan that costs nothing."""
    running, final = problem.numeric.scales
    return float(max(running[0], final[0]))
