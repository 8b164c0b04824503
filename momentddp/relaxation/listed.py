"""The costs and the moves of listed integer points, each of which is a mass of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.reductions.stages import Lattice, Stage
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.moment_map import MomentMap
from momentddp.relaxation.relaxation import Relaxation
from polynomials import Array, Ball, Indices, Interval
from polynomials.rounding import EPSILON


@dataclass(frozen=True, eq=False)
class Listed:
    """At most each point's cost, and its expected cost-to-go."""

    points: Ball
    running: Array
    later: Array
    marginal: MomentMap
    pushed: MomentMap | None


def listed(
    relaxation: Relaxation, stage: Stage, lattice: Lattice, future: CostToGo | None
) -> Listed:
    """With the `future` known, only the points that it allows, and each state's best of those."""
    frame, cost, rounding = relaxation.frame, lattice.cost, relaxation.rounding
    running = cost.mid @ stage.prices.mid - stage.cost_error(np.abs(cost.mid.T), cost.radius.T)
    later, chosen, pushed = np.zeros(len(running)), np.arange(len(running)), None
    if lattice.targets.mid.shape[2] == len(frame.columns):  # the final stage moves nothing
        terms = frame.terms(lattice.targets)
        if future is not None:
            values = Ball.of(_limits(terms, future.cuts).lower.max(axis=2))
            later = _expected(lattice.weights, values, rounding).interval.lower
            allowed = np.all(_limits(terms, future.feasibility_cuts).upper >= 0, axis=(0, 2))
            chosen, total = np.flatnonzero(allowed), running + relaxation.graph.discount * later
            chosen = chosen[_best(lattice.points.mid[chosen][:, frame.columns], total[chosen])]
        pushed = MomentMap.of_points(_expected(lattice.weights, terms[:, chosen], rounding))
    points = lattice.points[chosen]
    marginal = MomentMap.of_points(frame.terms(points[:, frame.columns]))
    return Listed(points, running[chosen], later[chosen], marginal, pushed)


def _limits(terms: Ball, polynomials: Array) -> Interval:
    """On the values of rows of coordinates, at points where the basis is `terms`."""
    errors = (terms.radius + terms.mid.shape[-1] * EPSILON) @ np.abs(polynomials.T)
    return Ball(terms.mid @ polynomials.T, errors).interval


def _expected(weights: Array, values: Ball, rounding: float) -> Ball:
    errors = values.radius + (rounding + len(weights) * EPSILON) * np.abs(values.mid)
    return Ball(np.tensordot(weights, values.mid, 1), np.tensordot(weights, errors, 1))


def _best(states: Array, costs: Array) -> Indices:
    """Ties are kept, for `minimizers`."""
    if not states.shape[1]:
        return np.arange(len(costs))
    own = np.unique(states, axis=0, return_inverse=True)[1].ravel()
    least = np.full(len(costs), np.inf)
    np.minimum.at(least, own, costs)
    return np.flatnonzero(costs <= least[own] + 1e-9 * np.abs(costs).max(initial=0))
