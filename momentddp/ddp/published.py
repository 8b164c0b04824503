"""Algorithm 1 of Hohmann, Warrington and Lygeros, "A Moment and Sum-of-Squares Extension of Dual
Dynamic Programming with Application to Nonlinear Energy Storage Problems"."""

from __future__ import annotations

import numpy as np

from momentddp.ddp.diagnosis import check_feasible
from momentddp.ddp.run import Iterations, Progress, Run, Windows
from momentddp.relaxation.span import runs

MIXING = 1e-5
KEPT = 2e6  # nonzeros of the backward pass's SDPs that may wait for the forward pass
PATIENCE = 16  # iterations in which neither bound moves


def moment_ddp(run: Run) -> Iterations:
    """Backward and forward passes, until the bound meets the relaxed cost."""
    relaxation, gaps, least = run.relaxation, [], np.inf
    while True:
        relaxed = one_pass(run)
        least = np.fmin(least, relaxed)
        gaps.append(abs(least - run.bound))
        flat = len(gaps) > PATIENCE and not gaps[-1] < 0.99 * gaps[-PATIENCE]
        tiny = not run.size and max(abs(relaxed), abs(run.bound)) < 1e-6 * relaxation.spread
        if (flat or tiny) and np.isfinite(relaxed) and not run.closes(relaxed):
            from momentddp.ddp.stopping import measure  # the policy needs IPOPT

            measure(run, relaxed)
        status = "converged" if run.closes(relaxed) else "stalled" if flat else None
        yield Progress(run.gap(relaxed), relaxed, status=status)


def one_pass(run: Run) -> float:
    """Backward from the latest moments, or uniform ones; then forward, for the relaxed cost."""
    relaxation, moments = run.relaxation, run.known.moments
    stages = list(runs(relaxation, 0, relaxation.last + 1, run.span))
    for t, _ in stages:
        if np.isnan(moments[t, 0]):
            moments[t] = relaxation.uniform(t) if t else run.start
    built = backward(run, stages)
    run.update_bound()
    return forward(run, stages, built)


def backward(run: Run, stages: list[tuple[int, int]]) -> dict[int, Windows]:
    """At each stage, the SOS program gives the cut that is highest under the latest moments.

    The forward pass meets the same cuts, so it can use the SDPs that this returns.
    """
    built, nonzeros = {}, 0
    for t, end in reversed(stages):
        windows = run.stage_windows(t, end - t)
        (solved,) = run.solve_stage(windows, [run.known.moments[t]], MIXING)
        run.add_average(t, solved)
        nonzeros += sum(window.problem.G.nnz for _, window in windows)
        if nonzeros < KEPT:
            built[t] = windows
    return built


def forward(run: Run, stages: list[tuple[int, int]], built: dict[int, Windows]) -> float:
    """At each stage, the moment SDP gives the next moments. Returns their total cost."""
    moments, last, total = run.known.moments, run.relaxation.last, 0.0
    for t, end in stages:
        (solved,) = run.solve_stage(built.pop(t, []) or run.stage_windows(t, end - t), [moments[t]])
        if not solved:
            return np.nan
        costs = (p * (w.objective(s) if end > last else w.running_cost(s)) for p, w, s in solved)
        total += run.model.discount**t * sum(costs)
        if max(window.violation(solution) for _, window, solution in solved) > 1e-7:
            check_feasible(run)
        outgoing = np.sum([p * window.outgoing(solution) for p, window, solution in solved], axis=0)
        if end <= run.relaxation.horizon and outgoing[0] > 0.5:
            moments[end] = outgoing / outgoing[0]
    return total
