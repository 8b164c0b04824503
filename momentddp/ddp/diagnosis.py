"""Prove that a model is infeasible, and find the stage and the constraints that make it so."""

from __future__ import annotations

from collections.abc import Set
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from momentddp.ddp.bound import excludes
from momentddp.ddp.linear.refuting import refutes
from momentddp.ddp.linear.tables import LinearTables
from momentddp.ddp.moment_solver import MomentSolver
from momentddp.ddp.run import Infeasible, Run
from momentddp.errors import InfeasibleError, ModelError, SolverError
from momentddp.model import Discrete, Law, Model
from momentddp.reductions.calls import OutsideDomain
from momentddp.reductions.rows import bounds_name
from momentddp.reductions.stages import Compiler, Stage
from momentddp.reductions.unroll import along
from momentddp.relaxation import Degrees, MomentSDP, Relaxation, choose_degrees
from momentddp.relaxation.size import refuse_unless_it_fits, sizes
from momentddp.relaxation.sos_program import certified_cuts
from momentddp.results.diagnosis import Refutes, diagnose, diagnose_paths
from momentddp.solvers import Solver
from polynomials import Array, Ball, Interval


def check_start(relaxation: Relaxation) -> None:
    """Raise `Infeasible` if the start reaches outside the first stage's viable box.

    A start that misses it only in its last digits, as a simulated state may, is let through.
    """
    compiler, graph = relaxation.compiler, relaxation.graph
    boxes = [relaxation.stages[node].shape.viable for node, _ in graph.subproblems(graph.root)]
    for end in np.reshape([state.initial.support for state in compiler.model.states], (-1, 2)).T:
        room = 1e-8 * np.maximum(
            np.abs(end - compiler.anchor), np.minimum(compiler.bounds.width, 1)
        )
        start = (Ball.of_data(end).widened(room + 1e-12 * np.abs(end)) - compiler.anchor).interval
        if any((start & viable).empty for viable in boxes):
            raise Infeasible(end)


def check_feasible(run: Run[MomentSolver]) -> None:
    """Once a run: raise `Infeasible` if the costless relaxation of the horizon proves it."""
    if run.checked:
        return
    run.checked, solver = True, run.stage_solver
    relaxation, graph = solver.relaxation, run.graph
    with suppress(ModelError):
        refuse_unless_it_fits(
            relaxation.degrees, *sizes(relaxation.degrees, relaxation.stages), solver.conic
        )
        nodes = graph.during(range(relaxation.last + 1))
        sdp = solver.sdp(graph.root, nodes, run.training.values, costless=True)
        if _certified(sdp, run.laws, solver.conic_for(sdp)):
            raise Infeasible


def explain(
    model: Model, degrees: Degrees | None, start: Array | None, given: bool = False
) -> InfeasibleError:
    """The error for a model known to be infeasible, from its law or from the point `start`.

    If `given`, that point is the user's, and need not be one of the law's.
    """
    laws = [state.initial for state in model.states]
    degrees = None if degrees and degrees.lifted else degrees
    if start is not None:
        laws = [Discrete([value]) for value in start]

    def prover(chain: Model) -> Refutes:
        if LinearTables.of(chain):
            return partial(refutes, chain, laws)
        return _Proof(Compiler(chain), degrees, laws).holds

    if model.graph.is_chain:
        model = along(model, range(model.rows))
        return diagnose(model, start, prover(model), given=given)
    return diagnose_paths(model, start, prover, given=given)


class _Proof:
    """Tries to prove that stages 0..last cannot be passed, even without some constraints."""

    def __init__(self, compiler: Compiler, degrees: Degrees | None, laws: list[Law]) -> None:
        self.compiler, self.degrees, self.laws = compiler, degrees, laws

    def first_empty(self, last: int, without: Set[str]) -> int | None:
        """By interval arithmetic, forward from the start."""
        compiler = self.compiler
        ends = Ball.of_data(np.reshape([law.support for law in self.laws], (-1, 2)).T)
        here = (ends - compiler.anchor).interval.hull()
        for t in range(last + 1):
            shape = self._stage(t, here, last, without).shape
            if shape.empty:
                return t
            here = shape.reached
        return None

    def holds(self, last: int, without: Set[str]) -> bool:
        with suppress(OutsideDomain):  # as a call can be, without the constraints that guard it
            return self._holds(last, without)
        return False

    def _holds(self, last: int, without: Set[str]) -> bool:
        if self.first_empty(last, without) is not None:
            return True
        compiler = self.compiler
        stages = [self._stage(t, compiler.bounds, last, without) for t in range(last + 1)]
        free = frozenset(compiler.running.table.names + compiler.final.table.names)
        stages += [
            compiler.stage(t, compiler.bounds, compiler.bounds, without=free | _bounds(compiler))
            for t in range(last + 1, compiler.graph.final + 1)
        ]
        if any(stage.shape.empty for stage in stages):
            return any(stage.shape.empty for stage in stages[: last + 1])
        try:
            used = self.degrees
            degree, sparse = (used.cut_degree, used.sparse) if used else (None, None)
            degrees = choose_degrees(compiler, stages, None, degree, sparse, False)
            degrees = replace(degrees, order=max(degrees.order, used.order)) if used else degrees
            refuse_unless_it_fits(degrees, *sizes(degrees, stages[: last + 1]), Solver())
        except ModelError:
            return False
        relaxation = Relaxation(compiler, stages, degrees)
        sdp = MomentSDP(relaxation, 0, range(last + 1), None, costless=True)
        return _certified(sdp, self.laws, Solver())

    def _stage(self, t: int, here: Interval, last: int, without: Set[str]) -> Stage:
        # Earlier states keep their bounds, on which the proof rests.
        compiler = self.compiler
        return compiler.stage(
            t, here, compiler.bounds, without=without if t == last else without - _bounds(compiler)
        )


def _bounds(compiler: Compiler) -> frozenset[str]:
    return frozenset(map(bounds_name, compiler.model.states))


def _certified(sdp: MomentSDP, laws: list[Law], solver: Solver) -> bool:
    """Whether a costless SDP's cut, which is <= 0 at feasible states, has a positive mean."""
    sdp = sdp.entered(sdp.relaxation.moments_of(laws))
    try:
        solution = solver.solve(sdp.problem).solution
    except SolverError:
        return False
    return excludes(sdp.relaxation.cost_to_go(certified_cuts(sdp, solution)[sdp.root][None]), laws)
