"""`solve`: check the options, build the relaxation, and drive a method."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from momentddp.conic import Solver
from momentddp.conic.solvers import CONES
from momentddp.conic.threads import own_threads
from momentddp.ddp.diagnosis import check_start, explain
from momentddp.ddp.horizon import horizon
from momentddp.ddp.knowledge import Knowledge, Row
from momentddp.ddp.log import Log
from momentddp.ddp.published import moment_ddp
from momentddp.ddp.result import Result, Setup
from momentddp.ddp.resuming import carried_over, earlier_result
from momentddp.ddp.run import Infeasible, Iterations, OutOfTime, Progress, Run
from momentddp.ddp.wording import verdict
from momentddp.errors import DataError, SolverError
from momentddp.model import Model, checks
from momentddp.model.model import checked
from momentddp.model.stages import Compiler
from momentddp.parallel import checked_executor
from momentddp.relaxation import Plan, Relaxation, choose_plan
from momentddp.relaxation.size import amount, refuse_unless_it_fits, sizes
from momentddp.relaxation.span import runs

METHODS = ("auto", "moment", "horizon")


def solve(
    m: Model,
    *,
    order: int | None = None,
    cut_degree: int | None = None,
    method: str = "auto",
    solver: str = "auto",
    sparse: bool | None = None,
    convex_cuts: bool = False,
    cone: str = "sos",
    span: int = 1,
    tol: float = 1e-4,
    solver_tol: float | None = None,
    max_iterations: int = 200,
    time_limit: float | None = None,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: Result | str | os.PathLike[str] | None = None,
    executor: Any = None,
    progress: bool = True,
) -> Result:
    """A certified bound on the best expected cost, with value functions and a policy.

    Args:
        order: moments go up to degree 2 `order`. By default, the least that fits.
        cut_degree: of the polynomial cuts. By default 2, if the order allows.
        method: "moment" is the published algorithm, and "horizon" the undecomposed relaxation.
            "auto" follows the latter with passes from sampled states, toward the true optimum.
        solver: "auto", "schur", "clarabel", "scs", "mosek" or "cvxpy:NAME".
        sparse: whether to split the variables into cliques. By default, if dense is too large.
        convex_cuts: whether every cut must be convex.
        cone: "sos", or the weaker "sdsos" and "dsos" certificates.
        span: up to this many steps with equal data share one polynomial in state and time.
        tol: the relative gap to stop at.
        solver_tol: the conic solver's; by default it follows `tol`. A loose one only weakens.
        max_iterations, time_limit: of this call; the limit is in seconds.
        seed: of the sampled passes. The result for a seed does not depend on the executor.
        checkpoint: a path that the result so far is saved to as the run goes.
        resume: an earlier result of the same model, or its path, to go on from.
        executor: a `concurrent.futures` executor or a Dask client.
        progress: whether to report on standard error.

    Ctrl-C returns what has been earned, with the status "interrupted".
    """
    began, model = time.time(), checked(m)
    order = None if order is None else checks.count(order, "`order`")
    cut_degree = None if cut_degree is None else checks.count(cut_degree, "`cut_degree`")
    checks.choice(method, "`method`", METHODS)
    limit = np.inf if time_limit in (None, np.inf) else checks.positive(time_limit, "`time_limit`")
    tol, seed = checks.nonnegative(tol, "`tol`"), checks.count(seed, "`seed`", 0)
    conic = replace(
        Solver.named(solver),
        cone=checks.choice(cone, "`cone`", CONES),
        tolerance=1e-8 if solver_tol is None else checks.positive(solver_tol, "`solver_tol`"),
        deadline=began + limit,
    )
    max_iterations = checks.count(max_iterations, "`max_iterations`")
    setup = Setup(
        method,
        conic.name,
        cone,
        checks.flag(convex_cuts, "`convex_cuts`"),
        checks.count(span, "`span`"),
        tol,
    )
    sparse = None if sparse is None else checks.flag(sparse, "`sparse`")
    if setup.span > 1 and setup.convex_cuts:
        raise ModelError("`span` and `convex_cuts` cannot be combined. Choose one.")
    executor, log = checked_executor(executor), Log(bool(progress), model.sense)
    earlier = earlier_result(resume, model)
    if earlier is not None and order is None and cut_degree is None:
        order, cut_degree = earlier.order, earlier.cut_degree
    if earlier is not None and sparse is None:
        sparse = earlier.sparse

    compiler, plan = Compiler(model), None
    try:
        with own_threads():
            stages = compiler.stages(earlier._known.cells if earlier else 1)
            if stages is None:
                raise Infeasible
            plan = choose_plan(compiler, stages, order, cut_degree, sparse, method == "auto")
            stage, whole = sizes(plan, stages)
            refuse_unless_it_fits(plan, stage, None if method == "moment" else whole, conic)
            size = stage if method == "moment" else whole
            log.say(f"Moment DDP, method '{method}': {_describe(plan, sparse)}")
            log.say(
                f"Largest stage: {stage.describe()}. Solver {size.solver(conic)}, about {amount(size.bytes(conic))}."
            )

            relaxation = Relaxation(compiler, stages, plan, setup.convex_cuts)
            check_start(relaxation)
            if setup.span > 1:
                count = len(list(runs(relaxation, 0, compiler.horizon, setup.span)))
                log.say(
                    f"The {compiler.horizon} steps make {count} stages; only equal data can share one."
                )
            known = Knowledge(
                relaxation.first_cuts(), np.full((len(stages), len(plan.basis)), np.nan)
            )
            run = Run(
                relaxation,
                carried_over(earlier, known) if earlier else known,
                conic,
                tol,
                executor,
                setup.span,
            )

            run.adapts = solver_tol is None
            run.repeat_splits()

            def result(status: str) -> Result:
                return Result(
                    model,
                    run.relaxation.plan,
                    setup,
                    run.known.copy(),
                    status,
                    run.floor,
                    run.relaxation,
                )

            save = _Checkpoint(checkpoint, result)
            with log.table():
                status = _drive(
                    run, _iterations(run, method, seed), method, max_iterations, began, log, save
                )
    except Infeasible as proof:
        raise explain(compiler, plan, proof.start) from None
    save(status)
    final = result(status)
    log.say(verdict(final))
    return final


def _iterations(run: Run, method: str, seed: int) -> Iterations:
    if method == "auto":
        from momentddp.ddp.sampled import sampled_ddp  # the others need no IPOPT

        return sampled_ddp(run, seed)
    return moment_ddp(run) if method == "moment" else horizon(run)


def _drive(
    run: Run,
    iterations: Iterations,
    method: str,
    most: int,
    began: float,
    log: Log,
    save: _Checkpoint,
) -> str:
    """Iterate until the method or a limit ends it. Whatever happens, the cuts so far are kept."""
    history, counts = run.known.history, run.known.counts
    before, solved = run.known.latest.seconds, counts["solves"] - counts["failures"]

    def record(step: Progress) -> None:
        row = Row(
            len(history) + 1,
            run.bound,
            step.relaxed_cost,
            step.gap,
            before + time.time() - began,
            step.policy_cost,
        )
        history.append(row)
        log.row(row)

    try:
        run.update_bound(split=method == "auto")
        save.first()
        for done, step in enumerate(iterations, start=1):
            if run.failure and counts["solves"] - counts["failures"] == solved:
                if not history:
                    raise SolverError(
                        f"{run.failure} Check the model's scaling, or lower the order."
                    )
                step = replace(step, status="stalled")
            solved = counts["solves"] - counts["failures"] if run.failure else -1
            run.failure = ""
            record(step)
            late = time.time() > run.solver.deadline and step.status != "converged"
            if late or step.status or done == most:
                return "time_limit" if late else step.status or "iteration_limit"
            save("interrupted", hurried=True)
        raise AssertionError("a method ends with a status")
    except (OutOfTime, KeyboardInterrupt) as stop:
        run.update_bound(split=method == "auto")
        record(Progress(np.nan, run.known.latest.relaxed_cost))
        return "time_limit" if isinstance(stop, OutOfTime) else "interrupted"


class _Checkpoint:
    """A bad path is an error at the start. Later, a failure to save must not end the run."""

    def __init__(
        self, path: str | os.PathLike[str] | None, result: Callable[[str], Result]
    ) -> None:
        self.path, self.result, self.due = path, result, 0.0

    def first(self) -> None:
        if self.path is not None:
            self.result("interrupted").save(self.path)

    def __call__(self, status: str, hurried: bool = False) -> None:
        began = time.monotonic()
        if self.path is None or (hurried and began < self.due):
            return
        try:
            self.result(status).save(self.path)
        except DataError as error:
            warnings.warn(
                f"The checkpoint was not updated, and the run goes on. {error}", stacklevel=2
            )
        self.due = began + 5 * (time.monotonic() - began)  # at most a fifth of the time


def _describe(plan: Plan, asked: bool | None) -> str:
    form = "dense"
    if plan.sparse:
        form = f"sparse, with {len(plan.cliques)} clique(s) of up to {max(map(len, plan.cliques))} state(s)"
    chosen = (
        " (chosen by size)"
        if asked is None
        else " (kinks in unobserved noise need it)" * (asked != plan.sparse)
    )
    return f"order {plan.order}, cuts of degree {plan.cut_degree}{' in a Chebyshev basis' * plan.chebyshev}, {form}{chosen}."
