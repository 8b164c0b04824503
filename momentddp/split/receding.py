"""Plan, apply the first stages to the true model, and plan again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from time import perf_counter

from momentddp.results.diagnosis import diagnose
from momentddp.results.progress import Report
from momentddp.solvers.programs import Limits
from momentddp.split.benders import SplitSolution
from momentddp.split.planner import Planner
from momentddp.split.problem import PlanSolution, Trajectory
from momentddp.split.projection import project


@dataclass(frozen=True)
class Replanning:
    stage: int
    status: str
    iterations: int
    seconds: float


@dataclass
class Applied:
    """`opening` is the solve at stage 0, and `pieces` are the true stages of each step."""

    opening: SplitSolution = field(
        default_factory=lambda: SplitSolution(PlanSolution("interrupted"), [])
    )
    steps: list[Replanning] = field(default_factory=list)
    pieces: list[Trajectory] = field(default_factory=list)

    @property
    def plan(self) -> Trajectory | None:
        return reduce(Trajectory.then, self.pieces) if self.pieces else None


def closed_loop(
    planner: Planner,
    control_stages: int,
    fresh_limits: Callable[[], Limits],
    report: Report,
) -> Applied:
    """Applied to the horizon, or until a step finds no plan. An interrupt keeps what there is."""
    problem, run = planner.problem, Applied()
    first, state = 0, problem.start
    while first < problem.horizon:
        report(f"planning from stage {first} of {problem.horizon}")
        began, limits = perf_counter(), fresh_limits()
        try:
            split = planner.solve(first, state, limits)
            found = true = split.outcome
            run.opening = run.opening if first else split
            if found.plan is not None:
                stages = len(found.plan) if found.status == "interrupted" else control_stages
                true = project(problem, found.plan, min(stages, len(found.plan)), limits)
        except KeyboardInterrupt:
            run.steps.append(Replanning(first, "interrupted", 0, perf_counter() - began))
            break
        status = true.status if true.plan is None else found.status
        if status == "infeasible" and not first:
            raise diagnose(problem.model, problem.start, given=True)
        run.steps.append(Replanning(first, status, len(split.history), perf_counter() - began))
        if true.plan is not None:
            run.pieces.append(true.plan)
        if true.plan is None or status == "interrupted":
            break
        first, state = first + len(true.plan), true.plan.states[-1]
    return run
