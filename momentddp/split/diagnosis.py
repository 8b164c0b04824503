"""Say where and why a model is infeasible."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentddp.errors import InfeasibleError
from momentddp.reductions.program.envelopes import Envelopes, relax
from momentddp.reductions.program.form import Program
from momentddp.reductions.program.subproblem import Window, window
from momentddp.results.paths import paths_frame
from momentddp.split.exact import solve_program
from momentddp.split.problem import Limits, Plan, Problem
from polynomials import Indices

SECONDS = 20.0  # for all the solves of a diagnosis; what they leave unproven is left unsaid


class InfeasiblePlan(InfeasibleError):
    """`paths` holds a feasible plan up to the `stage` that fails, if one was found."""

    stage: int = 0
    paths: Any = None


def diagnose(problem: Problem) -> InfeasibleError:
    """For a model that is proven infeasible: the first stage that fails, and what conflicts."""
    limits, horizon = Limits.of(1e-4, SECONDS), problem.horizon

    def prefix(stages: int) -> Window:  # the end counts as one more stage
        last = min(stages, horizon)
        return window(problem.expanded, 0, last, problem.start, terminal=stages > horizon)

    good, bad = 0, horizon + 1
    while bad - good > 1:
        middle = min(2 * good + 1, (good + bad) // 2)
        good, bad = (good, middle) if _refuted(prefix(middle).program, limits) else (middle, bad)

    failing = prefix(bad)
    program, culprits = failing.program, []
    for name, rows in _requirements(problem, failing):
        row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
        row_lower[rows], row_upper[rows] = -np.inf, np.inf
        without = replace(program, row_lower=row_lower, row_upper=row_upper)
        if _refuted(without, limits):
            program = without
        else:
            culprits.append(name)
    where = f"at stage {good}" if good < horizon else f"at the end, after stage {horizon - 1}"
    conflict = ", ".join(culprits[:8]) or "the constraints"
    plan = _feasible(prefix(good), limits) if good else None
    error = InfeasiblePlan(
        f"The model is infeasible {where}: from this start, no controls within their bounds "
        f"satisfy {conflict}{' together' if len(culprits) > 1 else ''}. Loosen one of these."
        + ("" if plan is None else " The error's `paths` has a feasible plan up to there.")
    )
    error.stage, error.paths = (
        good,
        None if plan is None else paths_frame(problem.model, problem.trajectories(plan)),
    )
    return error


def _requirements(problem: Problem, own: Window) -> list[tuple[str, Indices]]:
    """Each requirement's name and rows. Without its dynamics, a state's bounds ask nothing."""
    model = problem.model
    named = [
        (f"constraint '{c.name}'", own.constraints[:, i]) for i, c in enumerate(model.constraints)
    ]
    final = zip(model.terminal_constraints, own.terminal_constraints, strict=False)
    named += [(f"terminal constraint '{c.name}'", row) for c, row in final]
    for state, rows in zip(model.states, own.dynamics.T, strict=True):
        limits = f"[{state.lower:g}, {state.upper:g}]"
        named.append((f"the dynamics of '{state.name}' within its bounds {limits}", rows))
    return named


def _blank(program: Program) -> Program:
    return replace(program, cost=0 * program.cost, offset=0.0)


def _refuted(program: Program, limits: Limits) -> bool:
    routes = (relax(_blank(program), Envelopes()), _blank(program))
    for route in routes:
        status = solve_program(route, "local", limits).status
        if status == "interrupted":
            raise KeyboardInterrupt
        if status == "infeasible":
            return True
    return False


def _feasible(own: Window, limits: Limits) -> Plan | None:
    found = solve_program(own.program, "local", Limits.of(limits.tol, SECONDS / 4))
    return None if found.values is None else Plan.read(own, found.values, len(own.controls))
