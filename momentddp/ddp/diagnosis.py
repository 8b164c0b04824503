"""Prove that a model is infeasible, and find the stage and the constraints that make it so."""

from __future__ import annotations

import time
from bisect import bisect_left
from collections.abc import Set
from contextlib import suppress
from dataclasses import replace

import numpy as np

from momentddp.ddp.bound import excludes
from momentddp.ddp.run import Infeasible, Run
from momentddp.errors import InfeasibleError, ModelError, SolverError
from momentddp.model import Discrete, Law
from momentddp.reductions.stages import Compiler, Stage
from momentddp.relaxation import Plan, Relaxation, Window, choose_plan
from momentddp.relaxation.putinar import certified_cuts
from momentddp.relaxation.size import refuse_unless_it_fits, sizes
from momentddp.solvers import Solver
from polynomials import Array, Ball, Interval

PATIENCE = 20.0  # seconds spent on shortening the list of constraints


def check_start(relaxation: Relaxation) -> None:
    """Raise `Infeasible` if the start reaches outside the first stage's viable box.

    A start that misses it only in its last digits, as a simulated state may, is let through.
    """
    compiler, viable = relaxation.compiler, relaxation.stages[0].shape.viable
    for end in np.reshape([state.initial.support for state in compiler.model.states], (-1, 2)).T:
        room = 1e-8 * np.maximum(
            np.abs(end - compiler.anchor), np.minimum(compiler.bounds.width, 1)
        )
        start = (Ball.of_data(end).widened(room + 1e-12 * np.abs(end)) - compiler.anchor).interval
        if (start & viable).empty:
            raise Infeasible(end)


def check_feasible(run: Run) -> None:
    """Once a run: raise `Infeasible` if the costless relaxation of the horizon proves it."""
    if run.checked:
        return
    run.checked, relaxation = True, run.relaxation
    with suppress(ModelError):
        refuse_unless_it_fits(
            relaxation.plan, *sizes(relaxation.plan, relaxation.stages), run.solver
        )
        window = run.window(0, relaxation.last + 1, run.start, costless=True)
        if _certified(window, run.laws, run.solver):
            raise Infeasible


def explain(
    compiler: Compiler, plan: Plan | None, start: Array | None, given: bool = False
) -> InfeasibleError:
    """The error for a model known to be infeasible, from its law or from the point `start`.

    If `given`, that point is the user's, and need not be one of the law's.
    """
    model, horizon = compiler.model, compiler.horizon
    laws = [state.initial for state in model.states]
    random = any(law.support[0] < law.support[1] for law in laws)
    origin = ""
    if start is not None and (random or given):
        laws = [Discrete([value]) for value in start]
        listed = ", ".join(
            f"{s.name} = {value:g}" for s, value in zip(model.states, start, strict=True)
        )
        origin = f" from the start {listed}" + ", which the initial law allows" * (not given)
    proof = _Proof(compiler, plan, laws)
    stage = proof.first_empty(horizon, frozenset())
    if stage is None and proof.holds(horizon, frozenset()):
        stage = bisect_left(range(horizon), True, key=lambda t: proof.holds(t, frozenset()))
    last = horizon if stage is None else stage

    running = compiler.running.table
    names = [
        running.names[row]
        for row, c in zip(running.constraint_rows, running.constraints, strict=True)
        if any(map(c.holds_at, range(min(last + 1, horizon))))
    ]
    names += (
        compiler.final.table.names[1 : 1 + len(model.terminal_constraints)]
        if last == horizon
        else ()
    )
    names = list(
        dict.fromkeys(
            [*(f"the bounds of '{s.name}'" for s in model.states if last < horizon), *names]
        )
    )
    spared, deadline = frozenset[str](), time.monotonic() + PATIENCE
    for name in names if stage is not None else ():
        if time.monotonic() < deadline and proof.holds(last, spared | {name}):
            spared |= {name}
    guilty = " and ".join(name for name in names if name not in spared) or "the dynamics"
    where = f"stage {last}" + " (the final state)" * (last == horizon)
    return InfeasibleError(
        f"The model is infeasible{origin}: {'at' if stage is not None else 'by'} {where}, no "
        f"decisions within the variables' bounds satisfy {guilty}"
        f"{' for every outcome of the noise' * bool(model.noises)}. This is proven, and is no "
        "solver failure. Loosen one of these, or add a control that pays for missing it."
    )


class _Proof:
    """Tries to prove that stages 0..last cannot be passed, even without some constraints."""

    def __init__(self, compiler: Compiler, plan: Plan | None, laws: list[Law]) -> None:
        self.compiler, self.plan, self.laws = compiler, plan, laws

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
        if self.first_empty(last, without) is not None:
            return True
        compiler = self.compiler
        stages = [self._stage(t, compiler.bounds, last, without) for t in range(last + 1)]
        free = frozenset(compiler.running.table.names + compiler.final.table.names)
        stages += [
            compiler.stage(t, compiler.bounds, compiler.bounds, without=free | _bounds(compiler))
            for t in range(last + 1, compiler.horizon + 1)
        ]
        if any(stage.shape.empty for stage in stages):
            return any(stage.shape.empty for stage in stages[: last + 1])
        try:
            known = self.plan
            degree, sparse = (known.cut_degree, known.sparse) if known else (None, None)
            plan = choose_plan(compiler, stages, None, degree, sparse, False)
            plan = replace(plan, order=max(plan.order, known.order)) if known else plan
            refuse_unless_it_fits(plan, *sizes(plan, stages[: last + 1]), Solver())
        except ModelError:
            return False
        relaxation = Relaxation(compiler, stages, plan)
        return _certified(
            Window(relaxation, 0, last + 1, relaxation.moments_of(self.laws), None, costless=True),
            self.laws,
            Solver(),
        )

    def _stage(self, t: int, here: Interval, last: int, without: Set[str]) -> Stage:
        # Earlier states keep their bounds, on which the proof rests.
        compiler = self.compiler
        return compiler.stage(
            t, here, compiler.bounds, without=without if t == last else without - _bounds(compiler)
        )


def _bounds(compiler: Compiler) -> frozenset[str]:
    return frozenset(f"the bounds of '{state.name}'" for state in compiler.model.states)


def _certified(window: Window, laws: list[Law], solver: Solver) -> bool:
    """Whether a costless window's cut, which is <= 0 at feasible states, has a positive mean."""
    try:
        solution = solver.solve(window.problem).solution
    except SolverError:
        return False
    return excludes(window.relaxation.cost_to_go(certified_cuts(window, solution)[:1]), laws)
