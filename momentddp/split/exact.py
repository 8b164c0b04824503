"""Solve a window of the true model, globally or locally."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from momentddp.reductions.program.envelopes import Envelopes, relax
from momentddp.reductions.program.form import Program
from momentddp.reductions.program.subproblem import Window
from momentddp.solvers.highs import LinearSolver
from momentddp.solvers.scip import solve_global
from momentddp.solvers.status import ProgramSolution
from momentddp.split.problem import Limits, Outcome, Plan, Problem
from momentddp.split.truth import walk
from polynomials import Array

STOPPED = ("time_limit", "memory_limit", "interrupted")
LOCAL_NODES = 200  # that a search for integers gets, when it need not prove anything
MARGIN = 1e-5  # of a condition's range; above the solvers' tolerance on a binary

Builder = Callable[[tuple[float, float]], Window]
"""From the margins on the conditions of a Piecewise to the window to solve."""


def solve_window(
    problem: Problem, build: Builder, method: str, limits: Limits, exact: int | None = None
) -> Outcome:
    """The best plan of a window, of which the first `exact` stages are true: all, unless told.

    A program's conditions are closed, so at a jump its optimum may claim the wrong side's value.
    Its bound still holds. The plan is then sought again, a small margin away from the jumps.
    """
    jumps = any(kink.shape == "cases" for kink in problem.expanded.kinks)
    outcomes, excesses = [], []
    for margins in ((0.0, 0.0), (MARGIN, 0.0), (MARGIN, MARGIN)):
        window = build(margins)
        found = solve_program(window.program, method, limits)
        if found.values is None:
            outcomes.append(Outcome(found.status, bound=found.bound))
            break
        plan = Plan.read(window, found.values, len(window.controls) if exact is None else exact)
        outcomes.append(Outcome(found.status, plan, found.cost, found.bound))
        excesses.append(_unpaid(problem, plan) if jumps else 0.0)
        if not excesses[-1] or found.status == "interrupted":
            break
    totals = [outcome.cost + excess for outcome, excess in zip(outcomes, excesses, strict=False)]
    best = outcomes[int(np.argmin(totals))] if totals else outcomes[0]
    status = found.status if found.status == "interrupted" else best.status
    return replace(best, status=status, bound=outcomes[0].bound)


def solve_program(program: Program, method: str, limits: Limits) -> ProgramSolution:
    """A local solve comes first. SCIP then proves or improves it, or stands in if it fails."""
    nodes = LOCAL_NODES if method == "local" else limits.nodes
    if program.linear:
        solver = LinearSolver(program)
        seconds = limits.search if program.integer.any() else limits.left
        found = solver.solve(time_limit=seconds, gap=limits.tol, nodes=nodes)
        if found.status == "node_limit" and found.values is None:
            found = solver.solve(time_limit=limits.search, gap=limits.tol)
        return _polished(program, found, limits) if program.integer.any() else found
    seed = _local(program, method, limits)
    if seed.status in ("infeasible", *STOPPED) or (method == "local" and seed.values is not None):
        return seed
    found = solve_global(
        program,
        time_limit=limits.search,
        gap=limits.tol,
        nodes=nodes,
        guess=seed.values,
        prove=seed.values is not None,
    )
    if found.status != "infeasible":
        found = _polished(program, replace(found, bound=max(found.bound, seed.bound)), limits)
    if seed.cost < found.cost:  # a feasible point also refutes a claim that there is none
        if found.status == "infeasible":
            return ProgramSolution("failed", seed.values, seed.cost)
        return replace(found, values=seed.values, cost=seed.cost)
    return found


def solve_local(
    program: Program, guess: Array | None = None, *, time_limit: float
) -> ProgramSolution:
    from momentddp.solvers import ipopt  # CasADi is slow to load, and an LP does without it

    return ipopt.solve_local(program, guess, time_limit=time_limit)


def _local(program: Program, method: str, limits: Limits) -> ProgramSolution:
    """IPOPT, with any integers fixed where the MILP on the envelopes puts them."""
    if not (program.integer & (program.lower < program.upper)).any():
        return solve_local(program, time_limit=limits.left)
    mixed = relax(program, Envelopes(tangents=9, keep_integers=True))
    rough = LinearSolver(mixed).solve(
        time_limit=limits.search / 2, gap=limits.tol, nodes=LOCAL_NODES
    )
    if rough.values is None:
        return ProgramSolution("failed") if rough.status == "time_limit" else rough
    found = solve_local(_fixed(program, rough.values), rough.values, time_limit=limits.left)
    hurried = rough.status == "time_limit" and found.status == "optimal" and method == "local"
    status = rough.status if hurried or rough.status == "interrupted" else found.status
    return replace(found, status=status, bound=min(rough.bound, found.cost))


def _polished(program: Program, found: ProgramSolution, limits: Limits) -> ProgramSolution:
    """The same integers, with the rest solved again to tolerances a thousand times tighter."""
    if found.values is None:
        return found
    fixed, seconds = _fixed(program, found.values), max(limits.left, 1.0)
    if program.linear:
        better = LinearSolver(fixed).solve(time_limit=seconds)
    else:
        better = solve_local(fixed, found.values, time_limit=seconds)
    if better.status == "interrupted":
        return replace(found, status=better.status)
    # What a point gains by bending constraints is not worth keeping.
    allowance = 1e-6 * (np.abs(program.cost) @ np.abs(found.values) + program.cost_unit)
    if better.cost > found.cost + allowance:
        return found
    return ProgramSolution(found.status, better.values, better.cost, min(found.bound, better.cost))


def _fixed(program: Program, values: Array) -> Program:
    whole = np.flatnonzero(program.integer)
    fixed = program.bounded(whole, values[whole], values[whole])
    return replace(fixed, integer=np.zeros_like(program.integer))


def _unpaid(problem: Problem, plan: Plan) -> float:
    """What the plan's exact stages cost beyond their claim; infinite if they end elsewhere."""
    true = walk(problem, plan.first, plan.states[0], plan.controls[: plan.exact])
    slack = 1e-6 * problem.expanded.state_widths
    if true is None or (abs(true.states[-1] - plan.states[plan.exact]) > slack).any():
        return np.inf
    paid = plan.exact + (plan.first + plan.exact == problem.horizon)
    excess = float(np.sum(true.costs[:paid] - plan.costs[:paid]))
    return excess if excess > 1e-7 * np.abs(true.costs).sum() + 1e-12 else 0.0
