"""Problems with squares in the cost, which HiGHS's simplex and branch and bound cannot take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from momentddp.hierarchy.problem import Problem
from momentddp.solvers.program import Draft, Solution
from momentddp.solvers.scip import solve_global

STATUSES = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "MaxTime": "time_limit"}


def solve_quadratic(problem: Problem, time_limit: float, gap: float = 1e-6) -> Solution:
    """A convex MIQP on SCIP, or a convex QP on Clarabel."""
    if not problem.program.integer.any():
        return _interior_point(problem, time_limit)
    draft, curved = Draft(problem.program), np.flatnonzero(problem.squares)
    squared = draft.power(curved, 2)
    draft.cost[squared] = problem.squares[curved]
    # Tangent cuts settle convex squares; SCIP's NLP heuristics only multiply the time.
    settings = {"nlp/disable": True}
    found = solve_global(draft.program(), time_limit=time_limit, gap=gap, settings=settings)
    values = None if found.values is None else found.values[: len(problem.columns)]
    return replace(found, values=values)


def _interior_point(problem: Problem, time_limit: float) -> Solution:
    import clarabel

    program = problem.program
    matrix = sparse.vstack([program.matrix, sparse.eye_array(len(program.cost))], format="csr")
    lower = np.append(program.row_lower, program.lower)
    upper = np.append(program.row_upper, program.upper)
    equal = lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    unit = max(np.abs(program.cost).max(), problem.squares.max())
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, max(time_limit, 0.0)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-9
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.diags_array(2 * problem.squares / unit)),
        program.cost / unit,
        sparse.csc_matrix(sparse.vstack([matrix[equal], -matrix[above], matrix[below]])),
        np.concatenate([lower[equal], -lower[above], upper[below]]),
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())],
        settings,
    ).solve()
    status = STATUSES.get(str(found.status).replace("AlmostSolved", "Solved"), "failed")
    if status != "optimal":
        return Solution(status)
    values = np.array(found.x)
    return Solution(status, values, found.obj_val * unit + program.offset)
