"""An interior-point solution of a long linear program, from which HiGHS crosses over to a basis.

The simplex method takes a few pivots a stage, and each pivot can touch every stage, so its time
grows with the square of the horizon. An interior-point step is one banded factorisation.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from momentddp.solvers.program import Program
from polynomials import Array


def complementary_point(program: Program, time_limit: float) -> tuple[Array, Array] | None:
    """Values and multipliers of the columns and then the rows, or None if Clarabel finds none.

    Each side is either met exactly or has no multiplier. Costs are in `program.cost_unit`.
    """
    import clarabel

    count = len(program.cost)
    matrix = sparse.vstack([sparse.eye_array(count), program.matrix], format="csr")
    lower, upper = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    equal = np.flatnonzero(lower == upper)
    below = np.flatnonzero((lower < upper) & np.isfinite(lower))
    above = np.flatnonzero((lower < upper) & np.isfinite(upper))
    order = np.r_[equal, below, above]
    signs = np.repeat([1.0, -1.0, 1.0], [len(equal), len(below), len(above)])
    sides = np.r_[lower[equal], lower[below], upper[above]]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, time_limit, 1
    settings.direct_solve_method, settings.iterative_refinement_enable = "qdldl", False
    # Each side that a wider gap leaves in doubt costs a pivot later.
    settings.tol_gap_rel = settings.tol_gap_abs = 1e-13
    try:
        found = clarabel.DefaultSolver(
            sparse.csc_matrix((count, count)),
            program.cost / program.cost_unit,
            sparse.csc_matrix(sparse.diags_array(signs) @ matrix[order]),
            signs * sides,
            [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))],
            settings,
        ).solve()
    except BaseException as error:  # a Rust panic is no Exception
        if isinstance(error, KeyboardInterrupt | SystemExit):
            raise
        return None
    if str(found.status) not in ("Solved", "AlmostSolved"):
        return None
    multipliers = np.array(found.z)
    active = multipliers > found.s
    active[: len(equal)] = True
    values, duals = np.clip(matrix @ found.x, lower, upper), np.zeros(len(lower))
    values[order[active]], duals[order[active]] = sides[active], -(signs * multipliers)[active]
    return values, duals
