"""Algorithm 1 of Hohmann, Warrington and Lygeros, "A Moment and Sum-of-Squares Extension of Dual
Dynamic Programming with Application to Nonlinear Energy Storage Problems"."""

from __future__ import annotations

import numpy as np

from momentddp.ddp.diagnosis import check_feasible
from momentddp.ddp.moment_solver import MomentSolver
from momentddp.ddp.run import Iterations, Progress, Run
from momentddp.ddp.stopping import measure
from momentddp.relaxation.span import runs

MIXING = 1e-5
PATIENCE = 16  # iterations in which neither bound moves


def moment_ddp(run: Run[MomentSolver]) -> Iterations:
    """Backward and forward passes, until the bound meets the relaxed cost."""
    gaps, least = [], np.inf
    while True:
        relaxed = one_pass(run)
        least = np.fmin(least, relaxed)
        gaps.append(abs(least - run.bound))
        flat = len(gaps) > PATIENCE and not gaps[-1] < 0.99 * gaps[-PATIENCE]
        tiny = not run.size and max(abs(relaxed), abs(run.bound)) < 1e-6 * run.stage_solver.spread
        if (flat or tiny) and np.isfinite(relaxed) and not run.closes(relaxed):
            measure(run, relaxed)
        status = "converged" if run.closes(relaxed) else "stalled" if flat else None
        yield Progress(run.gap(relaxed), relaxed, status=status)


def one_pass(run: Run[MomentSolver]) -> float:
    """Backward from the latest moments, or uniform ones; then forward, for the relaxed cost."""
    relaxation, moments = run.stage_solver.relaxation, run.training.moments
    stages = list(runs(relaxation, 0, relaxation.last + 1, run.options.span))
    for t, _ in stages:
        if np.isnan(moments[t, 0]):
            moments[t] = relaxation.uniform(t) if t else relaxation.moments_of(run.laws)
    backward(run, stages)
    run.update_bound()
    return forward(run, stages)


def backward(run: Run[MomentSolver], stages: list[tuple[int, int]]) -> None:
    """At each stage, the SOS program (11) gives the highest cut under the latest moments."""
    for t, end in reversed(stages):
        (solved,) = run.cut_at(t, [run.training.moments[t]], MIXING, steps=end - t)[t]
        if solved is not None:
            for step in range(t + 1, end):  # of a span
                run.training.add_cut(step, solved.all_cuts[step][0])


def forward(run: Run[MomentSolver], stages: list[tuple[int, int]]) -> float:
    """At each stage, the moment SDP (17) gives the next moments. Returns their total cost."""
    solver, moments, total = run.stage_solver, run.training.moments, 0.0
    for t, end in stages:
        (solved,) = solver.solve(t, run.training.values, [moments[t]], steps=end - t)
        if solved is None:
            return np.nan
        cost = solved.objective if end > solver.relaxation.last else solved.running_cost
        total += run.graph.discount**t * cost
        if solved.violation > 1e-7:
            check_feasible(run)
        outgoing = solved.probabilities @ solved.outgoing
        if end <= run.graph.final and outgoing[0] > 0.5:
            moments[end] = outgoing / outgoing[0]
    return total
