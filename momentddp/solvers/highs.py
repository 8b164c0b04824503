"""Linear programs, with or without integers, on HiGHS."""

from __future__ import annotations

import os
import threading
import time
from typing import Any

import numpy as np

from momentddp.errors import SolverError
from momentddp.reductions.program.form import Program
from momentddp.solvers.status import CtrlC, ProgramSolution, Status
from momentddp.solvers.threads import thread_limit
from polynomials import Array, Indices

STATUSES: dict[str, Status] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kTimeLimit": "time_limit",
    "kSolutionLimit": "node_limit",
    "kMemoryLimit": "memory_limit",
}
INTERRUPTS = ("kCallbackSimplexInterrupt", "kCallbackIpmInterrupt", "kCallbackMipInterrupt")
SIMPLEX_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
    "simplex_dual_edge_weight_strategy": 1,  # Devex, whose weights cost nothing to set up
}

_thread = threading.local()


class LinearSolver:
    """One linear `Program`, changed in place. Each LP starts from the last basis."""

    program: Program
    duals: Array  # of the rows, after an LP
    _unit: float

    def __init__(self, program: Program, **options: Any) -> None:
        import highspy

        self._highs, self._ctrl_c = highspy.Highs(), CtrlC()
        self._highs.setCallback(_stop_if_pressed, self._ctrl_c)
        self._interrupts = [getattr(highspy.cb.HighsCallbackType, name) for name in INTERRUPTS]
        # Left to itself, HiGHS takes half of the cores.
        self._threads = min(thread_limit(), ((os.cpu_count() or 1) + 1) // 2)
        self._set(output_flag=False, mip_abs_gap=1e-9, threads=self._threads)
        # Devex: steepest-edge weights cost one solve for each row whenever a basis is taken over.
        self._set(simplex_dual_edge_weight_strategy=1, mip_feasibility_tolerance=1e-7)
        self._set(**options)
        self._load(program)

    def update(self, program: Program) -> None:
        """Switch to another program; the basis is kept if it has the same shape."""
        old, highs = self.program, self._highs
        if program.matrix.shape != old.matrix.shape:
            self._load(program)
        elif (program.integer != old.integer).any() or (
            program.matrix is not old.matrix and (program.matrix != old.matrix).nnz
        ):
            basis = highs.getBasis()
            self._load(program)
            if basis.valid:
                highs.setBasis(basis)
        else:
            at = _changed((program.cost, old.cost))
            highs.changeColsCost(len(at), at, program.cost[at] / self._unit)
            at = _changed((program.lower, old.lower), (program.upper, old.upper))
            highs.changeColsBounds(len(at), at, program.lower[at], program.upper[at])
            at = _changed((program.row_lower, old.row_lower), (program.row_upper, old.row_upper))
            highs.changeRowsBounds(len(at), at, program.row_lower[at], program.row_upper[at])
            highs.changeObjectiveOffset(program.offset / self._unit)
            self.program = program

    def shift(self, program: Program, columns: Indices, rows: Indices) -> None:
        """Switch to a program whose columns and rows had these places in the last one, or -1.

        They keep their status in the basis. New rows are basic, and new columns are not.
        """
        import highspy

        old = self._highs.getBasis()
        self._load(program)
        if old.valid:
            kinds, basis = highspy.HighsBasisStatus, highspy.HighsBasis()
            known = [*old.col_status, kinds.kNonbasic], [*old.row_status, kinds.kBasic]
            basis.col_status = [known[0][j] for j in columns.tolist()]
            basis.row_status = [known[1][i] for i in rows.tolist()]
            basis.alien = True  # HiGHS completes it
            self._highs.setBasis(basis)

    def cross_over(self, time_limit: float = np.inf) -> None:
        """Start an LP from the basis next to an interior-point solution, if one is found.

        The simplex method takes a few pivots a stage, and each can touch every stage, so its time
        grows with the square of the horizon. An interior-point step is one banded factorisation.
        """
        import highspy

        from momentddp.solvers.clarabel import complementary_point

        found = complementary_point(self.program, time_limit=time_limit)
        if found == "interrupted":
            raise KeyboardInterrupt
        if isinstance(found, tuple):
            point, count = highspy.HighsSolution(), len(self.program.cost)
            point.col_value, point.row_value = np.split(found[0], [count])
            point.col_dual, point.row_dual = np.split(found[1], [count])
            point.value_valid = point.dual_valid = True
            self._set(time_limit=np.inf)
            self._claim_threads()
            for kind in self._interrupts:  # it is brief, and would call back for every column
                self._highs.stopCallback(kind)
            self._highs.crossover(point)

    def solve(
        self,
        *,
        time_limit: float = np.inf,
        gap: float = 1e-6,
        nodes: int | None = None,
        guess: Array | None = None,
        bounded: bool = True,
    ) -> ProgramSolution:
        """`gap` (relative), `nodes` and `guess` matter only with integers.

        An LP that need not be `bounded` saves the time that its bound takes.
        """
        program, highs = self.program, self._highs
        mixed = bool(program.integer.any())
        if not len(program.cost):  # HiGHS does not look at the rows of an empty model
            if (program.row_lower > 0).any() or (program.row_upper < 0).any():
                return ProgramSolution("infeasible", bound=np.inf)
            return ProgramSolution("optimal", program.cost, program.offset, program.offset)
        # The clock of an LP runs on from one solve to the next, while that of a MILP restarts.
        limit = max(time_limit, 0.0) + (0.0 if mixed else highs.getRunTime())
        self._set(time_limit=limit, mip_rel_gap=gap, mip_max_nodes=nodes or 2**31 - 1)
        if mixed and guess is not None:
            highs.setSolution(len(guess), np.arange(len(guess), dtype=np.int32), guess)
        status = self._run()
        if status == "failed":  # most often from a stale basis
            highs.clearSolver()
            status = self._run()
        if status == "failed" or (status == "infeasible" and mixed):  # presolve can cause either
            highs.clearSolver()
            self._set(presolve="off")
            status = self._run()
            self._set(presolve="choose")
        if status == "infeasible":
            return ProgramSolution(status, bound=np.inf)
        info = highs.getInfo()
        bound = info.mip_dual_bound * self._unit if mixed and status != "failed" else -np.inf
        if status != "optimal" and info.primal_solution_status != 2:
            return ProgramSolution(status, bound=bound)
        found = highs.getSolution()
        values = np.array(found.col_value)
        values[program.integer] = values[program.integer].round()
        cost = float(program.cost @ values + program.offset)
        if status == "optimal" and bounded and not mixed:
            self.duals = np.array(found.row_dual) * self._unit
            bound = lagrangian(program, self.duals)[0]
        return ProgramSolution(status, values, cost, min(bound, cost))

    def ray(self) -> Array | None:
        """After "infeasible": row multipliers whose `lagrangian` is positive at zero cost."""
        _, exists, ray = self._highs.getDualRay()
        blank = self.program.costless()
        signed = (np.array(ray), -np.array(ray)) if exists else ()
        return next((y for y in signed if lagrangian(blank, y)[0] > 0), None)

    def _run(self) -> Status:
        self._claim_threads()
        for kind in self._interrupts:
            self._highs.startCallback(kind)
        with self._ctrl_c:
            self._highs.run()
        if self._ctrl_c.pressed:
            return "interrupted"
        return STATUSES.get(self._highs.getModelStatus().name, "failed")

    def _claim_threads(self) -> None:
        """HiGHS refuses to run on a pool of threads that an earlier solve left at another size."""
        if self._highs.getThreadSchedulerNumThreads() not in (0, self._threads):
            self._highs.resetThreadScheduler(True)

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def _load(self, program: Program) -> None:
        assert program.linear
        self.program, self._unit, matrix = program, program.cost_unit, program.matrix
        self.duals = np.zeros(matrix.shape[0])
        # Below its default of 1e-9, presolve has been seen to cut off the optimum of a MILP.
        self._set(small_matrix_value=1e-9 if program.integer.any() else 1e-12)
        by_rows, minimise = 2, 1
        status = self._highs.passModel(
            *(matrix.shape[1], matrix.shape[0], matrix.nnz, by_rows, minimise),
            *(program.offset / self._unit, program.cost / self._unit),
            *(program.lower, program.upper, program.row_lower, program.row_upper),
            *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
            program.integer.astype(np.int32),
        )
        if status.name == "kError":
            raise SolverError(
                "HiGHS refuses the model, whose coefficients reach "
                f"{np.abs(matrix.data).max(initial=0):.3g} after scaling. Narrow the widest bounds."
            )


class Simplex:
    """A small LP that is solved over and over, as its rows' bounds move and rows are added.

    The matrix is its height, and its entries' rows, columns and values, sorted by column. A thread
    has one HiGHS for these, as making it takes as long as a solve: a new `Simplex` ends the last.
    """

    def __init__(
        self,
        cost: Array,
        lower: Array,
        upper: Array,
        matrix: tuple[int, Indices, Indices, Array],
        deadline: float,
    ) -> None:
        import highspy

        if not hasattr(_thread, "highs"):
            _thread.highs = highspy.Highs()
            for name, value in SIMPLEX_OPTIONS.items():
                _thread.highs.setOptionValue(name, value)
        self._highs, (height, rows, columns, values) = _thread.highs, matrix
        self._optimal, self._rows = (
            highspy.HighsModelStatus.kOptimal,
            np.arange(height, dtype=np.int32),
        )
        self._highs.setOptionValue("threads", self._highs.getThreadSchedulerNumThreads() or 1)
        limit = max(deadline - time.time(), 0.0) + self._highs.getRunTime()
        self._highs.setOptionValue("time_limit", limit)
        by_columns, minimise, free = 1, 1, np.full(height, np.inf)
        starts = np.searchsorted(columns, np.arange(len(cost) + 1)).astype(np.int32)
        status = self._highs.passModel(
            *(len(cost), height, len(values), by_columns, minimise, 0.0),
            *(cost, lower, upper, -free, free, starts, rows.astype(np.int32), values),
            np.zeros(len(cost), np.int32),
        )
        self._refused = status == highspy.HighsStatus.kError

    def add_rows(self, lower: Array, columns: Indices, values: Array) -> None:
        """Rows >= `lower`, with equally many entries each."""
        starts = np.arange(0, values.size, values.shape[1], dtype=np.int32)
        status = self._highs.addRows(
            *(len(lower), lower, np.full(len(lower), np.inf), values.size),
            *(starts, columns.ravel().astype(np.int32), values.ravel()),
        )
        self._refused |= status.name == "kError"

    def solve(
        self, lower: Array | None = None, upper: Array | None = None, afresh: bool = False
    ) -> Status:
        """With new bounds on the rows that it began with; from the last basis, unless `afresh`."""
        highs = self._highs
        if self._refused:
            return "failed"
        if lower is not None:
            highs.changeRowsBounds(len(lower), self._rows, lower, upper)
        if afresh:
            highs.clearSolver()
        highs.run()
        status = highs.getModelStatus()
        if status == self._optimal:
            return "optimal"
        if status.name not in STATUSES and not afresh:  # most often from a stale basis
            return self.solve(afresh=True)
        return STATUSES.get(status.name, "failed")

    def solution(self) -> tuple[Array, Array]:
        """The columns' values and the rows' duals."""
        found = self._highs.getSolution()
        return np.array(found.col_value), np.array(found.row_dual)

    def basis(self) -> tuple[Indices, Indices]:
        """The basic columns, and as many rows that are tight."""
        basic = self._highs.getBasicVariables()[1]
        tight = np.ones(len(basic), bool)
        tight[-1 - basic[basic < 0]] = False
        return basic[basic >= 0], np.flatnonzero(tight)

    def ray(self) -> Array | None:
        """After "infeasible": multipliers of the rows that show it, with the signs of duals."""
        _, exists, ray = self._highs.getDualRay()
        return np.array(ray) if exists else None


def lagrangian(program: Program, duals: Array, free: Indices | None = None) -> tuple[float, Array]:
    """A constant and a slope, such that no feasible z costs less than constant + slope·z[free].

    For any y, cost·z = y·(A z) + (cost - A'y)·z, and each term has a least value on its bounds
    (Neumaier and Shcherbina). So inexact duals weaken this bound, and never falsify it.
    """
    sides = np.where(duals > 0, program.row_lower, program.row_upper)
    usable = np.isfinite(sides)
    duals = np.where(usable, duals, 0.0)
    reduced = program.cost - program.matrix.T @ duals
    ends = np.where(reduced > 0, program.lower, program.upper)
    # An unbounded column is basic, and its reduced cost zero but for rounding.
    ends[~np.isfinite(ends) & (np.abs(reduced) <= 1e-9 * np.abs(program.cost).max(initial=0))] = 0
    free = np.empty(0, int) if free is None else free
    ends[free] = 0
    return float(program.offset + duals[usable] @ sides[usable] + reduced @ ends), reduced[free]


def _stop_if_pressed(kind: Any, message: str, state: Any, request: Any, ctrl_c: CtrlC) -> None:
    request.user_interrupt = ctrl_c.pressed


def _changed(*pairs: tuple[Array, Array]) -> Indices:
    return np.flatnonzero(np.any([new != old for new, old in pairs], axis=0)).astype(np.int32)
