"""Clarabel: conic problems, convex quadratic programs, and interior points of long LPs.

Its form is A x + s = b with s in the cones, and its duals satisfy P x + c + A'z = 0.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from momentddp.errors import SolverError
from momentddp.reductions.program.form import Program
from momentddp.solvers.conic import ConicProblem, Settings, Solution
from momentddp.solvers.status import CtrlC, ProgramSolution, Status
from momentddp.solvers.threads import thread_limit
from polynomials import Array, Indices

STATUSES: dict[str, Status] = {
    "Solved": "optimal",
    "AlmostSolved": "optimal",
    "PrimalInfeasible": "infeasible",
    "MaxTime": "time_limit",
}
DENSE = {"chordal_decomposition_enable": False}  # as moment matrices are
CAREFUL = {
    "equilibrate_enable": False,
    "max_step_fraction": 0.9,
    "static_regularization_constant": 1e-7,
}
FOR_CROSSOVER = {
    "direct_solve_method": "qdldl",
    "iterative_refinement_enable": False,
    "tol_gap_rel": 1e-13,  # each side that a wider gap leaves in doubt costs a pivot later
    "tol_gap_abs": 1e-13,
}


def solve(problem: ConicProblem, settings: Settings) -> Solution:
    """Clarabel packs matrices as we do."""
    equalities, G = len(problem.b), problem.G
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(problem.linear)]
    if (rotation := problem.second_order_rotation()) is None:
        cones += [clarabel.PSDTriangleConeT(size) for size in problem.blocks.tolist()]
    else:
        cones += [clarabel.SecondOrderConeT(3)] * len(problem.blocks)
        G = rotation @ G
    status, found = _run(
        problem.c,
        sparse.vstack([problem.A, -G], format="csr"),
        np.concatenate([problem.b, np.zeros(G.shape[0])]),
        cones,
        settings.time_limit,
        DENSE | tolerances(settings.tolerance) | (CAREFUL if settings.careful else {}),
    )
    y, z = np.split(np.array(found.z), [equalities])
    z = z if rotation is None else rotation.T @ z
    return Solution(np.array(found.x), -y, z, found.iterations, status)


def solve_quadratic(program: Program, squares: Array, *, time_limit: float) -> ProgramSolution:
    """The linear program without its integers, with Σ squares·z² added to its cost."""
    rows, unit = _OneSided.of(program), max(np.abs(program.cost).max(), squares.max())
    accuracy = tolerances(1e-9) | tolerances(1e-7, "reduced_")
    try:
        status, found = _run(program.cost / unit, *rows.conic, time_limit, accuracy, squares / unit)
    except SolverError:
        return ProgramSolution("failed")
    if status != "optimal":
        return ProgramSolution(status)
    return ProgramSolution(status, np.array(found.x), found.obj_val * unit + program.offset)


def complementary_point(program: Program, *, time_limit: float) -> tuple[Array, Array] | Status:
    """An LP's values and multipliers, of the columns and then the rows; or why there are none.

    Each side is either met exactly or has no multiplier. Costs are in `program.cost_unit`.
    """
    rows = _OneSided.of(program)
    try:
        status, found = _run(
            program.cost / program.cost_unit, *rows.conic, time_limit, FOR_CROSSOVER
        )
    except SolverError:
        return "failed"
    if status != "optimal":
        return status
    multipliers = np.array(found.z)
    active = multipliers > found.s
    active[: rows.equalities] = True
    values = np.clip(rows.matrix @ found.x, rows.lower, rows.upper)
    duals = np.zeros(len(values))
    values[rows.origins[active]] = rows.sides[active]
    duals[rows.origins[active]] = -(rows.signs * multipliers)[active]
    return values, duals


def tolerances(value: float, prefix: str = "") -> dict[str, float]:
    return {f"{prefix}tol_{name}": value for name in ("gap_abs", "gap_rel", "feas")}


class _OneSided(NamedTuple):
    """lower <= matrix z <= upper, for a program's bounds and rows, with a row for each side."""

    matrix: sparse.csr_array
    lower: Array
    upper: Array
    equalities: int  # they come first
    origins: Indices  # the row of `matrix` that each side belongs to
    signs: Array
    sides: Array

    @staticmethod
    def of(program: Program) -> _OneSided:
        matrix = sparse.vstack([sparse.eye_array(len(program.cost)), program.matrix], format="csr")
        lower = np.append(program.lower, program.row_lower)
        upper = np.append(program.upper, program.row_upper)
        equal = np.flatnonzero(lower == upper)
        below = np.flatnonzero((lower != upper) & np.isfinite(lower))
        above = np.flatnonzero((lower != upper) & np.isfinite(upper))
        signs = np.repeat([1.0, -1.0, 1.0], [len(equal), len(below), len(above)])
        sides = np.r_[lower[equal], lower[below], upper[above]]
        return _OneSided(matrix, lower, upper, len(equal), np.r_[equal, below, above], signs, sides)

    @property
    def conic(self) -> tuple[sparse.csr_array, Array, list[Any]]:
        """A, b and the cones."""
        others = len(self.sides) - self.equalities
        cones = [clarabel.ZeroConeT(self.equalities), clarabel.NonnegativeConeT(others)]
        signed = sparse.diags_array(self.signs) @ self.matrix[self.origins]
        return signed, self.signs * self.sides, cones


def _run(
    c: Array,
    A: sparse.csr_array,
    b: Array,
    cones: list[Any],
    time_limit: float,
    options: dict[str, Any],
    squares: Array | None = None,
) -> tuple[Status, Any]:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, thread_limit()
    settings.time_limit = max(time_limit, 0.0)
    for name, value in options.items():
        setattr(settings, name, value)
    P = sparse.csc_matrix((len(c), len(c)) if squares is None else sparse.diags_array(2 * squares))
    try:
        solver = clarabel.DefaultSolver(P, c, sparse.csc_matrix(A), b, cones, settings)
        with CtrlC() as ctrl_c:
            if ctrl_c.listening:
                solver.set_termination_callback(lambda _: ctrl_c.pressed)
            found = solver.solve()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a Rust panic is no Exception
        raise SolverError(f"{type(error).__name__}: {error}") from error
    return "interrupted" if ctrl_c.pressed else STATUSES.get(str(found.status), "failed"), found
