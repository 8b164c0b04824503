"""Problems with squares in the cost, which HiGHS's simplex and branch and bound cannot take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentddp.hierarchy.problem import LevelProblem
from momentddp.reductions.program.form import Draft
from momentddp.solvers import clarabel
from momentddp.solvers.scip import solve_global
from momentddp.solvers.status import ProgramSolution


def solve_quadratic(problem: LevelProblem, time_limit: float, gap: float = 1e-6) -> ProgramSolution:
    """A convex MIQP on SCIP, or a convex QP on Clarabel."""
    if not problem.program.integer.any():
        return clarabel.solve_quadratic(problem.program, problem.squares, time_limit=time_limit)
    draft, curved = Draft(problem.program), np.flatnonzero(problem.squares)
    squared = draft.power(curved, 2)
    draft.cost[squared] = problem.squares[curved]
    # Tangent cuts settle convex squares; SCIP's NLP heuristics only multiply the time.
    settings = {"nlp/disable": True}
    found = solve_global(draft.program(), time_limit=time_limit, gap=gap, settings=settings)
    values = None if found.values is None else found.values[: len(problem.columns)]
    return replace(found, values=values)
