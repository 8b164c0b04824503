"""The long-run average cost: the stationary relaxation, then relative value iteration on cuts.

If k stages of value iteration raise a function by at least ε at every feasible state, then no
policy averages less than ε/k (Odoni, "On Finding the Maximal Gain for Markov Decision Processes").
Cuts lie below that iterate, so it is enough that each old cut lies ε below a new one.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from momentddp.ddp.bound import estimated_mean
from momentddp.ddp.diagnosis import check_feasible
from momentddp.ddp.evaluation import Evaluation
from momentddp.ddp.moment_solver import MomentSolver
from momentddp.ddp.run import Iterations, Progress, Run
from momentddp.ddp.stopping import EVIDENCE, Trials, converged, record
from momentddp.errors import ModelError
from momentddp.reductions.unroll import nodes_of
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.ring import DiscountedRing, StationaryRing
from momentddp.relaxation.sos_program import certified_cuts
from polynomials import Array
from polynomials.rounding import EPSILON

SWEEPS = 40  # over the period, at most, for one set of states
LAGS = 6  # sweeps that are compared, since the best plan may repeat only after several periods
NEW_STATES = 4  # for each stage, in an iteration
PATIENCE = 3  # iterations that close under a tenth of the gap
MIXING = 1e-4


def average_cost(run: Run[MomentSolver], seed: int) -> Iterations:
    relaxed = run.training.latest.relaxed_cost
    run.raise_bound(run.stage_solver.relaxation.costs[:-1, 0].min())
    if np.isnan(relaxed) or np.isnan(run.training.moments).all():
        relaxed = _stationary(run)
        relaxed = np.nan if run.graph.risks else relaxed
    if run.options.method != "auto":
        _refuse_if_the_start_matters(run)
        yield Progress(
            run.gap(relaxed), relaxed, status="converged" if run.closes(relaxed) else "stalled"
        )
    trials, gaps = Trials(run, seed), list[float]()
    while True:
        evaluation = trials.evaluate(EVIDENCE)
        record(run, evaluation)
        gaps.append(evaluation.cost - run.bound)
        status = "converged" if converged(run, evaluation) else None
        if not status and len(gaps) == 1:
            _refuse_if_the_start_matters(run)
        learned = not status and _learn(run, evaluation, trials.rng)
        if (
            not (status or learned)
            and len(gaps) > PATIENCE
            and not min(gaps[-PATIENCE:]) < 0.9 * min(gaps[:-PATIENCE])
        ):
            status = "stalled"
        yield Progress(run.gap(evaluation.reported), relaxed, evaluation.reported, status)
        _iterate(run)


def _stationary(run: Run[MomentSolver]) -> float:
    solver, training, graph = run.stage_solver, run.training, run.graph
    sdp = StationaryRing(solver.relaxation).entered(training.moments[0])
    (solution,) = solver.solve_sdps([sdp])
    if solution is None:
        return np.nan
    average, values = sdp.certified(solution)
    if np.isfinite(average):
        run.raise_bound(average)
        for stage in range(graph.stages):  # what the paths leave for good gets a like value
            usual = np.mean([values[node] for node in graph.at(stage) if node in values], axis=0)
            for node in graph.valued_at(stage):
                later, chances = zip(*graph.subproblems(node), strict=True)
                cut = np.array(chances) @ [values.get(n, usual) for n in later]
                training.values[node] = replace(training.values[node], cuts=np.array([cut]))
    for node, moments in sdp.entering(solution).items():
        training.moments[node] = moments
    return sdp.objective(solution)


def _learn(run: Run[MomentSolver], evaluation: Evaluation, rng: np.random.Generator) -> bool:
    """Note some of the paths' states, and cut off dead ends. Returns whether there were any."""
    graph, paths, visited = run.graph, evaluation.paths, run.training.visited
    for stage in range(graph.stages):
        met = paths.states[:, stage : -1 : graph.stages].reshape(-1, len(run.laws))
        met = rng.permutation(met[~np.isnan(met).any(axis=1)])[:NEW_STATES]
        node = graph.at(stage)[0]
        visited[node] = np.unique(np.vstack([visited.get(node, met), met]), axis=0)
    nodes, ends = nodes_of(run.model, paths.noise), evaluation.dead_ends
    stuck = np.flatnonzero(ends >= 0)[:NEW_STATES]
    learned = [run.cut_off(paths.states[i], nodes[i, : ends[i] + 1].tolist()) for i in stuck]
    return any(learned)


def _iterate(run: Run[MomentSolver]) -> None:
    """Make every cut afresh, under the same moments, until all of them rise alike."""
    graph, training = run.graph, run.training
    ends = {graph.after(node) for node in graph.at(graph.stages - 1) if node in graph.reachable}
    earlier: deque[list[CostToGo]] = deque(maxlen=LAGS)
    for _ in range(SWEEPS):
        earlier.appendleft(list(training.values))
        if not _sweep(run):
            return
        spreads = []
        for lag, old in enumerate(earlier, start=1):
            rises = np.hstack([_rises(old[node], training.values[node]) for node in ends])
            rises /= lag * graph.stages
            run.raise_bound(rises[0].min() - 4 * EPSILON * abs(rises[0].min()))
            spreads.append(rises[1].max() - rises[0].min())
        if min(spreads) < 0.1 * run.allowed:
            break
    level = training.values[graph.root].cuts[:, 0].max()
    for node, value in enumerate(training.values):
        training.values[node] = replace(
            value, cuts=value.cuts - level * np.eye(1, len(value.basis))
        )


def _sweep(run: Run[MomentSolver]) -> bool:
    """One period of value iteration. If a solver fails, nothing changes."""
    solver, graph, training = run.stage_solver, run.graph, run.training
    relaxation, values = solver.relaxation, list(training.values)
    for stage in reversed(range(graph.stages)):
        first = graph.at(stage)[0]
        incoming = [relaxation.uniform(first, part, 2) for part in range(2)]
        incoming += list(relaxation.moments_at(training.visited[first]))
        degree = 1 if solver.linear else None
        solved = {
            n: solver.solve(n, values, incoming, MIXING, degree=degree) for n in graph.at(stage)
        }
        found = [
            run.cuts_of(stage, {node: own[i] for node, own in solved.items()}, moments)
            for i, moments in enumerate(incoming)
        ]
        for node in graph.valued_at(stage):
            cuts = [each[node] for each in found if node in each and np.isfinite(each[node]).all()]
            if not cuts:
                return False
            values[node] = replace(values[node], cuts=np.array(cuts))
    training.values[:] = values
    return True


def _rises(old: CostToGo, new: CostToGo) -> Array:
    """For each old cut, limits on its distance to the new one that lies furthest above it."""
    differences = new.cuts[:, None] - old.cuts
    least, most = new.basis.polynomial(differences).range()
    least -= (len(new.basis) + 1) * EPSILON * np.abs(differences).sum(axis=2)
    best = least.argmax(axis=0)[None]
    return np.vstack([np.take_along_axis(end, best, 0) for end in (least, most)])


def _refuse_if_the_start_matters(run: Run[MomentSolver]) -> None:
    """The bound is that of the best start. With hardly any discount, the true start says more."""
    solver, graph, loss = run.stage_solver, run.graph, 1e-5
    if graph.risks:
        return
    ring = DiscountedRing(solver.relaxation, 1 - loss)
    sdp = ring.entered(solver.relaxation.moments_of(run.laws))
    (solution,) = solver.solve_sdps([sdp])
    if solution is None:
        return
    cuts = certified_cuts(sdp, solution)
    cut = sum(chance * cuts[node] for node, chance in graph.subproblems(graph.root))
    here = loss * estimated_mean(solver.relaxation.cost_to_go(np.array([cut])), run.laws)
    # A transient of this many stages would be needed to explain the difference.
    if here - run.bound > 1000 * graph.stages * loss * solver.spread:
        check_feasible(run)
        names = ", ".join(f"'{state.name}'" for state in run.model.states)
        sense = run.model.sense
        raise ModelError(
            f"The average cost depends on the start: from the given {names} it is about "
            f"{sense * here:.4g} or worse, but other states, which cannot be reached from there, "
            f"may allow {sense * run.bound:.4g}. Give a discount below 1, or narrow the bounds to "
            "the states that can be reached."
        )
