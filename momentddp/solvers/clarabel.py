"""Clarabel, called directly. It packs matrices as we do."""

from __future__ import annotations

import clarabel
import numpy as np
from scipy import sparse

from momentddp.solvers.conic import ConicProblem, Settings, Solution


def solve(problem: ConicProblem, settings: Settings) -> Solution:
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.tol_gap_abs = options.tol_gap_rel = options.tol_feas = settings.tolerance
    options.time_limit = settings.seconds
    options.chordal_decomposition_enable = False  # moment matrices are dense
    if settings.careful:
        options.equilibrate_enable = False
        options.max_step_fraction = 0.9
        options.static_regularization_constant = 1e-7
    equalities, width = problem.A.shape
    # Clarabel's form is A x + s = b with s in the cones, and its duals satisfy c + A'z = 0.
    answer = clarabel.DefaultSolver(
        sparse.csc_matrix((width, width)),
        problem.c,
        sparse.csc_matrix(sparse.vstack([problem.A, -problem.G], format="csr")),
        np.concatenate([problem.b, np.zeros(problem.G.shape[0])]),
        [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(problem.linear),
            *(clarabel.PSDTriangleConeT(size) for size in problem.blocks.tolist()),
        ],
        options,
    ).solve()
    dual = np.array(answer.z)
    return Solution(np.array(answer.x), -dual[:equalities], dual[equalities:], answer.iterations)
