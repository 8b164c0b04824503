"""Split-horizon DDP: Algorithm 1 of Flamm, Eichler, Warrington and Lygeros, with fences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from momentddp.relaxation.cuts import CostToGo
from momentddp.split.cuts import no_cuts
from momentddp.split.exact import LOCAL_NODES, STOPPED
from momentddp.split.problem import Limits, Outcome, Plan
from momentddp.split.tail import Answer, Tail
from polynomials import Array

Head = Callable[[CostToGo, Limits], Outcome]
"""Solves the exact stages with a terminal cost. The plan's own costs leave that out."""


@dataclass(frozen=True)
class Split:
    """One solve of a split problem. `history` has the bound, the cost and the clock time."""

    outcome: Outcome
    history: list[tuple[float, float, float]]
    future: CostToGo | None = None

    @staticmethod
    def at_once(outcome: Outcome) -> Split:
        return Split(outcome, [(outcome.bound, outcome.cost, perf_counter())])


def benders(head: Head, tail: Tail, guess: Array, limits: Limits, iterations: int) -> Split:
    """Alternate between head and tail, until the cuts are tight at the state where they meet.

    The first cut is made at `guess`, since a head without one proves no bound. A hard head is
    searched only briefly until the cuts are tight, and then in full.
    """
    discount = tail.problem.model.discount
    future = _learn(no_cuts(tail.problem), tail.solve(guess, limits))
    best, bound, history = Outcome("iteration_limit"), -np.inf, []
    status, effort = "iteration_limit", replace(limits, nodes=LOCAL_NODES)
    try:
        for _ in range(iterations):
            near = head(future, effort)
            bound = max(bound, near.bound if len(future.cuts) else -np.inf)
            if near.plan is None:
                status = near.status
                break
            state, weight = near.plan.states[-1], discount ** len(near.plan)
            answer = tail.solve(state, limits if best.plan is not None else limits.with_grace())
            far, before, future = answer.outcome, future, _learn(future, answer)
            tight = False
            if far.plan is not None:
                cost = near.plan.total(discount) + weight * far.cost
                if cost < best.cost:
                    best = Outcome(status, near.plan.then(far.plan), cost)
                rise = weight * (future(state) - before(state)) if len(before.cuts) else np.inf
                tight = bool(rise <= limits.tol * _size(cost, near.plan, discount))
            history.append((min(bound, best.cost), best.cost, perf_counter()))
            if answer.row is None:
                status = "failed" if far.status == "infeasible" else far.status
            elif tight and near.status == "node_limit" and effort.nodes:
                effort = limits
                continue
            elif near.status in (*STOPPED, "failed") or tight:
                status = near.status
            elif not limits.left:
                status = "time_limit"
            else:
                continue
            break
    except KeyboardInterrupt:
        status = "interrupted"
    if status == "infeasible" and best.plan is not None:  # only tolerances can disagree like this
        status, bound = "failed", history[-1][0]
    return Split(replace(best, status=status, bound=min(bound, best.cost)), history, future)


def _learn(future: CostToGo, answer: Answer) -> CostToGo:
    if answer.row is None:
        return future
    if answer.outcome.plan is None:
        return replace(future, fences=np.vstack([future.fences, answer.row]))
    return replace(future, cuts=np.vstack([future.cuts, answer.row]))


def _size(cost: float, head: Plan, discount: float) -> float:
    """What the tolerance is relative to: the cost, unless head and tail all but cancel."""
    return max(abs(cost), 1e-3 * abs(head.total(discount)), 1e-9)
