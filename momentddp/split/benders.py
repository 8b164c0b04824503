"""Split-horizon DDP: Algorithm 1 of Flamm et al., with feasibility cuts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from time import perf_counter

import numpy as np

from momentddp.relaxation.cuts import CostToGo
from momentddp.solvers.programs import LOCAL_NODES, STOPPED, Limits
from momentddp.split.cuts import no_cuts
from momentddp.split.problem import PlanSolution, Trajectory
from momentddp.split.tail import Tail, TailSolution
from polynomials import Array

Head = Callable[[CostToGo, Limits], PlanSolution]
"""Solves the exact stages with a terminal cost. The plan's own costs leave that out."""


@dataclass(frozen=True)
class SplitSolution:
    """One solve of a split problem. `history` has the bound, the cost and the clock time."""

    outcome: PlanSolution
    history: list[tuple[float, float, float]]
    future: CostToGo | None = None

    @staticmethod
    def at_once(outcome: PlanSolution) -> SplitSolution:
        return SplitSolution(outcome, [(outcome.bound, outcome.cost, perf_counter())])


def benders(head: Head, tail: Tail, guess: Array, limits: Limits, iterations: int) -> SplitSolution:
    """Alternate between head and tail, until the cuts are tight at the state where they meet.

    The first cut is made at `guess`, since a head without one proves no bound. A hard head is
    searched only briefly until the cuts are tight, and then in full.
    """
    future = _learn(no_cuts(tail.problem), tail.solve(guess, limits))
    search = _Search(tail, limits, future, effort=replace(limits, nodes=LOCAL_NODES))
    status = None
    try:
        for _ in range(iterations):
            if status := search.iterate(head):
                break
    except KeyboardInterrupt:
        status = "interrupted"
    best, bound = search.best, search.bound
    if status == "infeasible" and best.plan is not None:  # only tolerances can disagree like this
        status, bound = "failed", search.history[-1][0]
    found = replace(best, status=status or "iteration_limit", bound=min(bound, best.cost))
    return SplitSolution(found, search.history, search.future)


@dataclass
class _Search:
    tail: Tail
    limits: Limits
    future: CostToGo
    effort: Limits  # of the head
    best: PlanSolution = PlanSolution("iteration_limit")
    bound: float = -np.inf
    history: list[tuple[float, float, float]] = field(default_factory=list)

    def iterate(self, head: Head) -> str | None:
        """Solve the head, and then the tail from its end. A status says that this was the last."""
        near, before = head(self.future, self.effort), self.future
        if len(before.cuts):
            self.bound = max(self.bound, near.bound)
        if near.plan is None:
            return near.status
        allowed = self.limits if self.best.plan is not None else self.limits.with_grace()
        far = self.tail.solve(near.plan.states[-1], allowed)
        self.future = _learn(before, far)
        tight = self._join(near.plan, far.outcome, before)
        self.history.append((min(self.bound, self.best.cost), self.best.cost, perf_counter()))
        if far.row is None:
            return "failed" if far.outcome.status == "infeasible" else far.outcome.status
        if tight and near.status == "node_limit" and self.effort.nodes:
            self.effort = self.limits
            return None
        if tight or near.status in (*STOPPED, "failed"):
            return near.status
        return None if self.limits.left else "time_limit"

    def _join(self, head: Trajectory, far: PlanSolution, before: CostToGo) -> bool:
        """Keep the whole plan if it is the best. True if the cuts were tight where it meets."""
        if far.plan is None:
            return False
        discount, state = self.tail.problem.model.discount, head.states[-1]
        weight, spent = discount ** len(head), head.total(discount)
        cost = spent + weight * far.cost
        if cost < self.best.cost:
            self.best = replace(self.best, plan=head.then(far.plan), cost=cost)
        rise = weight * (self.future(state) - before(state)) if len(before.cuts) else np.inf
        size = max(abs(cost), 1e-3 * abs(spent), 1e-9)  # head and tail may all but cancel
        return bool(rise <= self.limits.tol * size)


def _learn(future: CostToGo, answer: TailSolution) -> CostToGo:
    if answer.row is None:
        return future
    if answer.outcome.plan is None:
        return replace(future, feasibility_cuts=np.vstack([future.feasibility_cuts, answer.row]))
    return replace(future, cuts=np.vstack([future.cuts, answer.row]))
