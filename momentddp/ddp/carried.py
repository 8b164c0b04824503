"""Passes that carry the relaxation's moments along sampled paths.

A loose relaxation spreads the next state, so cuts at the policy's states miss where it goes. These
passes draw the observed noise, and hand each stage's outgoing moments to the next: the paper's
forward pass, one scenario at a time. They need no policy.
"""

from __future__ import annotations

import numpy as np

from momentddp.ddp.evaluation import path_length
from momentddp.ddp.moment_solver import MomentSolver
from momentddp.ddp.run import Run
from polynomials import Array

PATHS = 8  # of a pass, which share the building of each stage
MIXING = 1e-3
MOST = 8  # passes between two looks at the policy
PAYS = 4e-3  # of the gap, for each pass; less will do if the user has set the time


class Carrier:
    """Makes more and more passes in each iteration, for as long as they narrow the gap."""

    def __init__(self, run: Run[MomentSolver], rng: np.random.Generator) -> None:
        self.run, self.rng, self.started = run, rng, False
        self._passes = 2 if _branches_out(run) and not run.stage_solver.linear else 0

    @property
    def leads(self) -> bool:
        """Whether to go before halving branches, which serves one state well and several badly."""
        return self._passes > 0 and len(self.run.laws) > 1

    def narrow(self, gap: float) -> bool:
        """Returns whether the passes paid."""
        run, before, self.started = self.run, self.run.bound, True
        for _ in range(self._passes):
            carried_pass(run, self.rng)
        wanted = PAYS if np.isinf(run.budget.deadline) else PAYS / 5
        paid = run.bound - before > wanted * self._passes * gap > 0
        self._passes = min(2 * self._passes, MOST) if paid else 0
        return bool(paid)


def carried_pass(run: Run[MomentSolver], rng: np.random.Generator) -> None:
    graph, solver, training = run.graph, run.stage_solver, run.training
    length = path_length(graph) if graph.cyclic else solver.relaxation.last + 1
    moments = np.tile(solver.relaxation.moments_of(run.laws), (PATHS, 1))
    starts, visited = np.full(PATHS, graph.root), [moments[:1]]
    for _ in range(length - 1):
        nodes, outcomes = _drawn(run, starts, rng)
        moments = moments.copy()
        for node in np.unique(nodes).tolist():
            own = nodes == node
            moments[own] = solver.carry(node, training.values, moments[own], outcomes[own], MIXING)
            starts[own] = graph.after(node)
        visited.append(np.unique(moments, axis=0))
    for t in reversed(range(length)):
        stage = t % graph.stages if graph.cyclic else t
        run.cut_at(stage, list(visited[t]), MIXING, apart=True)
        for node in graph.valued_at(stage):
            if node != graph.root or graph.cyclic:
                training.carry(node, visited[t], 0.01 * run.allowed / graph.length)
    run.update_bound()


def _branches_out(run: Run[MomentSolver]) -> bool:
    """Whether the paths can differ. If not, the horizon's SDP has done all that they could."""
    stages = run.stage_solver.relaxation.stages
    return run.graph.regimes > 1 or any(len(stage.shape.outcomes) > 1 for stage in stages)


def _drawn(run: Run[MomentSolver], starts: Array, rng: np.random.Generator) -> Array:
    """A subproblem and one of its outcomes for each path, stratified."""
    stages, drawn = run.stage_solver.relaxation.stages, []
    levels = (rng.permutation(PATHS) + rng.random(PATHS)) / PATHS
    for start, level in zip(starts.tolist(), levels, strict=True):
        events = [
            (chance * outcome.weight, node, index)
            for node, chance in run.graph.subproblems(start)
            for index, outcome in enumerate(stages[node].shape.outcomes)
        ]
        sums = np.cumsum([event[0] for event in events])
        drawn.append(events[np.searchsorted(sums[:-1], level * sums[-1])][1:])
    return np.transpose(drawn)
