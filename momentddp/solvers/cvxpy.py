"""SCS, MOSEK and any other solver that cvxpy reaches."""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from momentddp.errors import SolverError
from momentddp.solvers.conic import ConicProblem, Settings, Solution, pack, triangle


def check(name: str) -> None:
    """Raise a `SolverError` unless `name` is installed, licensed and solves SDPs."""
    if name not in cp.installed_solvers():
        hint = " Install it with `pip install mosek`; it needs a licence." * (name == "MOSEK")
        raise SolverError(
            f"cvxpy has no solver '{name}' here; it has {', '.join(cp.installed_solvers())}.{hint}"
        )
    matrix = cp.Variable((3, 3), symmetric=True)
    try:
        cp.Problem(cp.Minimize(cp.trace(matrix)), [matrix >> np.eye(3)]).solve(solver=name)
    except Exception as error:
        licence = "licen" in str(error).lower()
        reason = "has no valid licence" if licence else "cannot solve semidefinite programs"
        raise SolverError(f"{name} {reason} ({error}). Use solver='auto'.") from error


def solve(problem: ConicProblem, settings: Settings, name: str) -> Solution:
    x = cp.Variable(len(problem.c))
    equal = problem.A @ x == problem.b
    cones = [problem.G[: problem.linear] @ x >= 0] if problem.linear else []
    for size, start in zip(problem.blocks.tolist(), problem.starts, strict=False):
        rows, columns, weights = triangle(size)
        entry = np.empty((size, size), int)
        entry[rows, columns] = entry[columns, rows] = np.arange(len(rows))
        full = sparse.diags_array(1 / weights[entry.ravel()]) @ problem.G[start + entry.ravel()]
        cones.append(cp.reshape(full @ x, (size, size), order="C") >> 0)
    program = cp.Problem(cp.Minimize(problem.c @ x), [equal, *cones])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # we measure the accuracy ourselves
        program.solve(solver=name, **_options(name, settings))
    if x.value is None:
        raise SolverError(f"{name} ended with status {program.status}")
    duals = [np.asarray(cone.dual_value) for cone in cones]
    z = np.concatenate([pack((d + d.T) / 2) if d.ndim == 2 else d.ravel() for d in duals])
    # cvxpy's Lagrangian adds y·(A x - b), where ours subtracts it.
    return Solution(x.value, -np.ravel(equal.dual_value), z, program.solver_stats.num_iters or 0)


def _options(name: str, settings: Settings) -> dict[str, Any]:
    tolerance, seconds = settings.tolerance, min(settings.seconds, 1e9)
    if name == "SCS":  # a first-order method does not reach an interior-point tolerance
        loose = max(tolerance, 1e-9)
        return {"eps_abs": loose, "eps_rel": loose, "max_iters": 50_000, "time_limit_secs": seconds}
    if name == "CLARABEL":
        keys = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        return {**dict.fromkeys(keys, tolerance), "time_limit": seconds}
    if name == "MOSEK":
        limits = {f"MSK_DPAR_INTPNT_CO_TOL_{k}": tolerance for k in ("PFEAS", "DFEAS", "REL_GAP")}
        limits["MSK_DPAR_OPTIMIZER_MAX_TIME"] = seconds
        return {"mosek_params": limits, "accept_unknown": True}
    return {}
