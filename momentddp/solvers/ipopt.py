"""Any `Program` to a local optimum, on IPOPT through CasADi."""

from __future__ import annotations

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from momentddp.solvers.program import Program, Solution
from polynomials import Array, Indices

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "max_iter": 1000,
}
STATUSES = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Search_Direction_Becomes_Too_Small": "optimal",
    "Maximum_WallTime_Exceeded": "time_limit",
    "NonIpopt_Exception_Thrown": "interrupted",  # how CasADi reports Ctrl-C
}
FEASIBILITY = 1e-6


def solve_local(
    program: Program, guess: Array | None = None, *, time_limit: float = np.inf
) -> Solution:
    """Integers are taken as real, unless their bounds fix them. There is never a bound.

    IPOPT's own "infeasible" is only local, and comes back as "failed".
    """
    deadline = perf_counter() + time_limit
    real = _presolved(replace(program, integer=np.zeros_like(program.integer)))
    free = np.flatnonzero(~real.defined & (real.lower < real.upper))
    values, status = real.completed(inside(real) if guess is None else guess), "optimal"
    if len(free):
        values[free], status = _run(real, values, free, deadline)
    values = real.completed(values)
    rows = program.matrix @ values
    excess = np.maximum(program.row_lower - rows, rows - program.row_upper).max(initial=0)
    if not excess <= FEASIBILITY:
        return Solution("failed" if status == "optimal" else status)
    return Solution(status, values, float(program.cost @ values + program.offset))


def inside(program: Program) -> Array:
    """A point near the centre of the box. The centre itself is stationary in symmetric problems."""
    point = np.clip(0.0, program.lower, program.upper)
    boxed = np.isfinite(program.lower) & np.isfinite(program.upper)
    shares = np.random.default_rng(0).uniform(0.45, 0.55, boxed.sum())
    point[boxed] = program.lower[boxed] + shares * (program.upper[boxed] - program.lower[boxed])
    return point


def _run(program: Program, values: Array, free: Indices, deadline: float) -> tuple[Array, str]:
    import casadi

    x = casadi.MX.sym("x", len(free))
    columns = _columns(program, x, free, values)
    matrix = program.matrix.tocsc()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    paid = np.flatnonzero(program.cost)  # a term with a weight of 0 would still fill the Hessian
    cost = casadi.dot(program.cost[paid] / program.cost_unit, columns[paid.tolist(), 0])
    rows = casadi.mtimes(casadi.DM(pattern, matrix.data), columns)
    seconds = float(np.clip(deadline - perf_counter(), 1e-3, 1e19))
    solver = casadi.nlpsol(
        "window",
        "ipopt",
        {"x": x, "f": casadi.densify(cost), "g": casadi.densify(rows)},
        {"print_time": False, "inputs_check": False, "ipopt": OPTIONS | {"max_wall_time": seconds}},
    )
    found = solver(
        x0=values[free],
        lbx=program.lower[free],
        ubx=program.upper[free],
        lbg=program.row_lower,
        ubg=program.row_upper,
    )
    return found["x"].full().ravel(), STATUSES.get(solver.stats()["return_status"], "failed")


def _columns(program: Program, x: Any, free: Indices, values: Array) -> Any:
    """Every column as a function of the free ones, in a few vector operations."""
    import casadi

    columns = casadi.MX(casadi.DM(values))
    columns[free.tolist()] = x
    for power in np.unique(program.powers[:, 2]).tolist():
        w, a, _ = program.powers[program.powers[:, 2] == power].T.tolist()
        columns[w] = columns[a] ** power
    for w, a, b in (group.T.tolist() for group in program.layers()):
        columns[w] = columns[a] * columns[b]
    return columns


def _presolved(program: Program) -> Program:
    """With rows on one free column turned into bounds, and idle rows dropped.

    Fixing a switch leaves rows such as 0 <= u <= 0, whose lack of an interior slows IPOPT.
    """
    lower, upper = program.lower.copy(), program.upper.copy()
    keep = np.isfinite(program.row_lower) | np.isfinite(program.row_upper)
    defined, entries = program.defined, program.matrix.tocoo()
    for _ in range(3):
        moves = defined | (lower < upper)
        live = moves[entries.col]
        counts = np.bincount(entries.row[live], minlength=len(keep))
        single = live & (keep & (counts == 1))[entries.row] & ~defined[entries.col]
        rows, columns, weights = entries.row[single], entries.col[single], entries.data[single]
        rest = (program.matrix @ np.where(moves, 0, lower))[rows]
        ends = (np.array([program.row_lower[rows], program.row_upper[rows]]) - rest) / weights
        np.maximum.at(lower, columns, np.minimum(ends.min(axis=0), upper[columns]))
        np.minimum.at(upper, columns, ends.max(axis=0))
        upper = np.maximum(lower, upper)  # a true conflict shows in the final check
        keep[rows] = False
        keep &= counts > 0
    return replace(
        program,
        lower=lower,
        upper=upper,
        matrix=program.matrix[keep],
        row_lower=program.row_lower[keep],
        row_upper=program.row_upper[keep],
    )
