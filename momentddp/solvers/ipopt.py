"""Local optima on IPOPT, through CasADi: of any `Program`, or of an NLP in CasADi's symbols."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from time import perf_counter
from typing import Any

import casadi
import numpy as np
import threadpoolctl

from momentddp.reductions.program.form import Program
from momentddp.solvers.status import CtrlC, ProgramSolution, Status
from polynomials import Array, Indices
from polynomials.curves import FUNCTIONS

QUIET = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}
COMMON = {"print_level": 0, "sb": "yes", "bound_relax_factor": 1e-10}
FOR_PROGRAMS = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "max_iter": 1000,
}
STATUSES: dict[str, Status] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Search_Direction_Becomes_Too_Small": "optimal",
    "Maximum_WallTime_Exceeded": "time_limit",
    "Insufficient_Memory": "memory_limit",
}
FEASIBILITY = 1e-6
EDGE = 1e-30  # the nearest that an argument comes to a pole, so that all values are finite

Box = tuple[Array, Array]


@dataclass(frozen=True)
class Iterate:
    """Where IPOPT stopped, feasible or not. Its "infeasible" is only local, and has "failed"."""

    status: Status
    x: Array
    cost: float
    rows: Array
    locally_infeasible: bool = False


class LocalSolver:
    """Minimise f(x, p) with bounds on x and on g(x, p), which `nlp` has under those names."""

    def __init__(self, nlp: Mapping[str, Any], **options: Any) -> None:
        self._nlp, self._options = nlp, options
        self._built: dict[int, Any] = {}

    def solve(self, guess: Array, box: Box, sides: Box, parameters: Any = ()) -> Iterate:
        """IPOPT counts equalities, redundant or not: with one for each free variable it may ignore
        the cost, and with more it refuses. So it gets spare variables, and copes by regularising.
        """
        equalities = int(np.sum(sides[0] == sides[1]))
        spare = max(equalities + 1 - int(np.sum(box[0] < box[1])), 0) if equalities else 0
        free, found = np.full(spare, np.inf), None
        with CtrlC(unwind=True) as ctrl_c:
            if spare not in self._built:
                self._built[spare] = self._build(spare)
            solver = self._built[spare]
            with _own_blas().limit(limits=1):
                found = solver(
                    x0=np.append(guess, np.zeros(spare)),
                    p=parameters,
                    lbx=np.append(box[0], -free),
                    ubx=np.append(box[1], free),
                    lbg=sides[0],
                    ubg=sides[1],
                )
        if found is None:
            return Iterate("interrupted", guess, np.nan, np.full(len(sides[0]), np.nan))
        ending = solver.stats()["return_status"]
        return Iterate(
            "interrupted" if ctrl_c.pressed else STATUSES.get(ending, "failed"),
            found["x"].full().ravel()[: len(guess)],
            float(found["f"]),
            found["g"].full().ravel(),
            ending == "Infeasible_Problem_Detected",
        )

    def _build(self, spare: int) -> Any:
        nlp = dict(self._nlp)
        if spare:
            idle = type(nlp["x"]).sym("spare", spare)
            nlp["x"], nlp["f"] = casadi.vertcat(nlp["x"], idle), nlp["f"] + casadi.sumsqr(idle)
        options = {**QUIET, "calc_lam_p": False, "ipopt": COMMON | self._options}
        return casadi.nlpsol("local", "ipopt", nlp, options)


class _CasadiBlas(threadpoolctl.OpenBLASController):
    """CasADi ships a BLAS of its own, under a name that threadpoolctl does not know."""

    user_api = "casadi"
    filename_prefixes = ("libcasadi-tp-openblas",)


@cache
def _own_blas() -> Any:
    """It is loaded with the first solver."""
    threadpoolctl.register(_CasadiBlas)
    return threadpoolctl.ThreadpoolController().select(user_api=_CasadiBlas.user_api)


def solve_local(
    program: Program, guess: Array | None = None, *, time_limit: float = np.inf
) -> ProgramSolution:
    """Integers are taken as real, unless their bounds fix them. There is never a bound."""
    deadline = perf_counter() + time_limit
    real = _presolved(replace(program, integer=np.zeros_like(program.integer)))
    free = np.flatnonzero(~real.defined & (real.lower < real.upper))
    values = real.completed(_inside(real) if guess is None else guess)
    status: Status = "optimal"
    if len(free):
        values[free], status = _run(real, values, free, deadline)
    values = real.completed(values)
    rows = program.matrix @ values
    excess = np.maximum(program.row_lower - rows, rows - program.row_upper).max(initial=0)
    if not excess <= FEASIBILITY:
        return ProgramSolution("failed" if status == "optimal" else status)
    return ProgramSolution(status, values, float(program.cost @ values + program.offset))


def _inside(program: Program) -> Array:
    """A point near the centre of the box. The centre itself is stationary in symmetric problems."""
    point = np.clip(0.0, program.lower, program.upper)
    boxed = np.isfinite(program.lower) & np.isfinite(program.upper)
    shares = np.random.default_rng(0).uniform(0.45, 0.55, boxed.sum())
    point[boxed] = program.lower[boxed] + shares * (program.upper[boxed] - program.lower[boxed])
    return point


def _run(program: Program, values: Array, free: Indices, deadline: float) -> tuple[Array, Status]:
    x = casadi.MX.sym("x", len(free))
    columns = _columns(program, x, free, values)
    matrix = program.matrix.tocsc()
    pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    paid = np.flatnonzero(program.cost)  # a term with a weight of 0 would still fill the Hessian
    cost = casadi.dot(program.cost[paid] / program.cost_unit, columns[paid.tolist(), 0])
    rows = casadi.mtimes(casadi.DM(pattern, matrix.data), columns)
    seconds = float(np.clip(deadline - perf_counter(), 1e-3, 1e19))
    nlp = {"x": x, "f": casadi.densify(cost), "g": casadi.densify(rows)}
    found = LocalSolver(nlp, **FOR_PROGRAMS, max_wall_time=seconds).solve(
        values[free],
        (program.lower[free], program.upper[free]),
        (program.row_lower, program.row_upper),
    )
    return found.x, found.status


def _columns(program: Program, x: Any, free: Indices, values: Array) -> Any:
    """Every column as a function of the free ones, in a few vector operations."""
    columns = casadi.MX(casadi.DM(values))
    columns[free.tolist()] = x
    for curve, w, a in program.calls:
        exponent = sum(curve.exponent) / 2 if curve.name == "power" else None
        columns[w.tolist()] = guarded_call(curve.name, columns[a.tolist()], exponent)
    for power in np.unique(program.powers[:, 2]).tolist():
        w, a, _ = program.powers[program.powers[:, 2] == power].T.tolist()
        columns[w] = columns[a] ** power
    for w, a, b in (group.T.tolist() for group in program.layers()):
        columns[w] = columns[a] * columns[b]
    return columns


def guarded_call(name: str, argument: Any, exponent: Any = None) -> Any:
    """A function, held at the edge of its domain: samples and IPOPT's steps may lie beyond it."""
    if exponent is None:
        positive = FUNCTIONS[name].domain == "positive"
        return getattr(casadi, name)(casadi.fmax(argument, EDGE) if positive else argument)
    whole = exponent == casadi.floor(exponent)
    inside = casadi.fmax(argument, -argument * whole) > EDGE
    power = casadi.constpow(casadi.if_else(inside, argument, EDGE), exponent)
    return casadi.if_else(inside + (exponent <= 0), power, 0)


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
