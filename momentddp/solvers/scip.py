"""Any `Program` to global optimality, by SCIP's spatial branch and bound."""

from __future__ import annotations

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from momentddp.reductions.program.form import Program
from momentddp.solvers.memory import available_memory
from momentddp.solvers.status import CtrlC, ProgramSolution, Status
from polynomials import Array

STATUSES: dict[str, Status] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "infeasible": "infeasible",
    "timelimit": "time_limit",
    "sollimit": "node_limit",
    "stallnodelimit": "node_limit",
    "memlimit": "memory_limit",
    "userinterrupt": "interrupted",
}
# At its default tolerance, bound tightening makes the LP solver print warnings that none can mute.
SETTINGS = {"propagating/obbt/dualfeastol": 1e-7}
MEMORY_SHARE = 0.8  # of what is free: SCIP then stops with its bound, and is not killed without it
# Switching presolve off altogether can crash SCIP, so only its riskier reductions go.
CAUTIOUS = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "presolving/donotaggr": True,
    "presolving/donotmultaggr": True,
}


def solve_global(
    program: Program,
    *,
    time_limit: float = np.inf,
    gap: float = 1e-6,
    nodes: int | None = None,
    guess: Array | None = None,
    prove: bool = False,
    settings: Mapping[str, Any] | None = None,
) -> ProgramSolution:
    """Stop at the relative `gap` or, given a feasible point, after `nodes` without a better one.

    `prove` says that the guess is probably optimal, so that costly heuristics are left out.
    Rows are handed over as polynomials, so that SCIP sees which of them are convex.
    """
    import pyscipopt

    started, unit = perf_counter(), program.cost_unit
    scip = pyscipopt.Model()
    scip.hideOutput()
    variables, columns = _columns(scip, program)
    if not _add_rows(scip, program, columns):
        return ProgramSolution("infeasible", bound=np.inf)
    epigraphs = _add_objective(scip, program, columns, unit)
    if guess is not None:
        start = scip.createSol()
        for j, variable in variables.items():
            start[variable] = guess[j]
        for variable, members in epigraphs:
            start[variable] = program.cost[members] @ guess[members] / unit
        scip.addSol(start)
    if prove:
        for emphasise in (scip.setHeuristics, scip.setPresolve, scip.setSeparating):
            emphasise(pyscipopt.SCIP_PARAMSETTING.FAST)
    scip.setParams(
        SETTINGS
        | {
            "limits/time": float(np.clip(time_limit - (perf_counter() - started), 0, 1e20)),
            "limits/gap": gap,
            "limits/absgap": 1e-7,
            "limits/memory": MEMORY_SHARE * available_memory() / 2**20,
            "limits/stallnodes": nodes or -1,
        }
        | (CAUTIOUS if _curved_integers(program) else {})
        | dict(settings or {})
    )
    status = _optimize(scip)
    if status == "infeasible":
        return ProgramSolution(status, bound=np.inf)
    proven = status != "failed" and abs(scip.getDualbound()) < scip.infinity()
    bound = scip.getDualbound() * unit if proven else -np.inf
    if not scip.getNSols():
        return ProgramSolution(status, bound=bound)
    best, values = scip.getBestSol(), np.zeros(len(program.cost))
    values[list(variables)] = [best[variable] for variable in variables.values()]
    values = program.completed(values)
    cost = float(program.cost @ values + program.offset)
    return ProgramSolution(status, values, cost, min(bound, cost))


def _optimize(scip: Any) -> Status:
    try:
        with CtrlC() as ctrl_c:
            scip.setParam("misc/catchctrlc", ctrl_c.listening)  # its own handler, while it runs
            scip.optimize()
            if scip.getStatus() == "stallnodelimit" and not scip.getNSols():
                scip.setParams({"limits/stallnodes": -1, "limits/solutions": 1})
                scip.optimize()
    except Exception:  # pyscipopt raises nothing more specific for numerical trouble
        return "failed"
    return "interrupted" if ctrl_c.pressed else STATUSES.get(scip.getStatus(), "failed")


def _curved_integers(program: Program) -> bool:
    """Whether an integer is a factor, or shares a row with a product or power.

    On such programs SCIP's presolve has been seen to cut off the optimum, or every feasible point.
    """
    factors = np.r_[program.products[:, 1:].ravel(), program.powers[:, 1]]
    if program.calls and program.integer.any():
        return True
    pattern = abs(program.matrix)
    shared = (pattern @ program.integer > 0) & (pattern @ program.defined > 0)
    return bool(program.integer[factors].any() or shared.any())


def _columns(scip: Any, program: Program) -> tuple[dict[int, Any], dict[int, Any]]:
    """SCIP's variables, and every column as an expression in them."""
    import pyscipopt

    variables = {
        j: scip.addVar(
            lb=_finite(program.lower[j]),
            ub=_finite(program.upper[j]),
            vtype="I" if program.integer[j] else "C",
        )
        for j in np.flatnonzero(~program.defined).tolist()
    }
    columns = dict(variables)
    for call in program.calls:
        for w, a in zip(call.values.tolist(), call.arguments.tolist(), strict=True):
            columns[w] = call.curve.applied(columns[a], pyscipopt)
    for w, a, k in program.powers.tolist():
        columns[w] = columns[a] ** k
    for w, a, b in program.products.tolist():
        columns[w] = columns[a] * columns[b]
    return variables, columns


def _add_rows(scip: Any, program: Program, columns: Mapping[int, Any]) -> bool:
    """False if a row without columns cannot hold."""
    from pyscipopt import quicksum
    from pyscipopt.scip import ExprCons

    matrix = program.matrix
    starts, indices, data = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    for i, (lower, upper) in enumerate(zip(program.row_lower, program.row_upper, strict=True)):
        entries = range(starts[i], starts[i + 1])
        if not entries and (lower > 1e-9 or upper < -1e-9):
            return False
        if entries and (lower > -np.inf or upper < np.inf):
            total = quicksum(data[e] * columns[indices[e]] for e in entries)
            scip.addCons(ExprCons(total, lhs=_finite(lower), rhs=_finite(upper)))
    return True


def _add_objective(
    scip: Any, program: Program, columns: Mapping[int, Any], unit: float
) -> list[tuple[Any, Any]]:
    """SCIP's objective is linear, so each stage's nonlinear cost gets a variable above it."""
    from pyscipopt import quicksum

    def total(members: Any) -> Any:
        return quicksum(float(program.cost[j] / unit) * columns[j] for j in members.tolist())

    paid, defined = program.cost != 0, program.defined
    curved = np.flatnonzero(paid & defined)
    curved = curved[np.argsort(program.stage[curved], kind="stable")]
    groups = np.split(curved, np.flatnonzero(np.diff(program.stage[curved])) + 1)
    epigraphs = [(scip.addVar(lb=None), members) for members in groups if len(members)]
    for variable, members in epigraphs:
        scip.addCons(total(members) <= variable)
    above = quicksum(variable for variable, _ in epigraphs)
    scip.setObjective(total(np.flatnonzero(paid & ~defined)) + above + program.offset / unit)
    return epigraphs


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
