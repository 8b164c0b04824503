"""The undecomposed relaxation: all stages in one SDP, whose duals are one cut a stage."""

from __future__ import annotations

import numpy as np

from momentddp.ddp.diagnosis import check_feasible
from momentddp.ddp.run import Iterations, Progress, Run
from momentddp.relaxation.putinar import certified_cuts
from momentddp.relaxation.span import visible_stages

MIXING = 1e-5  # in all: it is shared between the stages


def horizon(run: Run) -> Iterations:
    relaxed = relax_horizon(run)
    if np.isfinite(relaxed) and not run.closes(relaxed):
        from momentddp.ddp.stopping import measure  # the policy needs IPOPT

        aim = run.allowed
        measure(run, relaxed)
        if not run.closes(relaxed) and run.allowed < aim / 3:
            relaxed = relax_horizon(run)
    status = "converged" if run.closes(relaxed) else "stalled"
    yield Progress(run.gap(relaxed), relaxed, status=status)


def relax_horizon(run: Run) -> float:
    """Add the cuts, and return the relaxed cost. A long discounted horizon is taken in parts."""
    relaxation, known, discount = run.relaxation, run.known, run.model.discount
    stages = relaxation.last + 1
    length = visible_stages(discount)
    relaxed = np.nan
    for start in reversed(range(0, stages, length)):
        stop = min(start + length, stages)
        incoming = relaxation.uniform(start) if start else run.start
        window = run.window(start, stop, incoming, mixing=MIXING / (stop - start))
        tolerance = run.solver_for(window).tolerance
        (solution,) = run.solve([window])
        if solution is None:
            continue
        for t, cut in enumerate(certified_cuts(window, solution), start):
            known.add_cut(t, cut)
        for t, moments in window.entering(solution).items():
            known.moments[t] = moments
        if stop == relaxation.horizon:
            outgoing = window.outgoing(solution)
            known.moments[stop] = outgoing / max(outgoing[0], 1e-300)
        if start == 0:
            relaxed, known.moments[0] = window.objective(solution), run.start
            run.update_bound()
            if window.violation(solution) > 1e-8:
                check_feasible(run)
            # Only now is it known how small the optimum is beside the costs on the box.
            if run.gap(relaxed) > run.tol / 4 and run.solver_for(window).tolerance < tolerance / 3:
                return relax_horizon(run)
    return relaxed
