"""Choose among HiGHS, IPOPT and SCIP for a `Program`, to solve it globally or locally."""

from __future__ import annotations

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from momentddp.model import checks
from momentddp.reductions.program.envelopes import Envelopes, relax
from momentddp.reductions.program.form import Program
from momentddp.solvers.highs import LinearSolver
from momentddp.solvers.scip import solve_global
from momentddp.solvers.status import ProgramSolution
from polynomials import Array

STOPPED = ("time_limit", "memory_limit", "interrupted")
LOCAL_NODES = 200  # that a search for integers gets, when it need not prove anything
PATIENCE = 60.0  # seconds for each search, without a time limit: a proof can take for ever
GRACE = 60.0  # seconds beyond a time limit that a first plan may take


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
