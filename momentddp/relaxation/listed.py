"""The costs and the moves of listed integer points, each of which is a mass of its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.model import AVaR
from momentddp.reductions.stages import Lattice, Stage
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.moment_map import MomentMap
from momentddp.relaxation.relaxation import Relaxation
from polynomials import Array, Ball, Indices, Interval
from polynomials.rounding import EPSILON


@dataclass(frozen=True, eq=False)
class Listed:
    """At most each point's cost, and its discounted cost-to-go."""

    points: Ball
    running: Array
    later: Array
    marginal: MomentMap
    pushed: MomentMap | None


def listed(
    relaxation: Relaxation, stage: Stage, lattice: Lattice, future: CostToGo | None, risk: AVaR
) -> Listed:
    """With the `future` known, only the points that it allows, and each state's best of those."""
    frame, costs, weights = relaxation.frame, lattice.costs, lattice.weights
    errors = stage.cost_error(np.abs(costs.mid).mT, costs.radius.mT)
    running, rounding = costs.mid @ stage.prices.mid - errors, relaxation.rounding
    later, allowed = np.zeros(running.shape), np.ones(running.shape[1], bool)
    moves = lattice.targets.mid.shape[2] == len(frame.columns)  # the final stage does not
    (landings, landed), (origins, origin) = lattice.landings, lattice.origins
    terms = frame.terms(landings) if moves else None
    if terms and future is not None:
        later = relaxation.graph.discount * limits_at(terms, future.cuts).lower.max(axis=1)[landed]
        allowed = np.all(limits_at(terms, future.feasibility_cuts).upper >= 0, axis=1)[landed].all(
            axis=0
        )
    chances = np.broadcast_to(risk.adjusted(weights, (running + later).T), running.T.shape).T
    doubts = (rounding + len(weights) * EPSILON) * (chances + 2 * (not risk.neutral))
    running, later = (np.sum(chances * x - doubts * np.abs(x), axis=0) for x in (running, later))
    chosen = np.flatnonzero(allowed)
    if future is not None and len(frame.columns):
        chosen = chosen[_best(origin[chosen], (running + later)[chosen])]
    pushed = (
        MomentMap.of_points(_expected(weights, terms[landed[:, chosen]], rounding))
        if terms
        else None
    )
    points = lattice.points[chosen]
    marginal = MomentMap.of_points(frame.terms(origins)[origin[chosen]])
    return Listed(points, running[chosen], later[chosen], marginal, pushed)


def limits_at(terms: Ball, polynomials: Array) -> Interval:
    """On the values of rows of coordinates, at points where the basis is `terms`."""
    errors = (terms.radius + terms.mid.shape[-1] * EPSILON) @ np.abs(polynomials.T)
    return Ball(terms.mid @ polynomials.T, errors).interval


def _expected(weights: Array, values: Ball, rounding: float) -> Ball:
    errors = values.radius + (rounding + len(weights) * EPSILON) * np.abs(values.mid)
    return Ball(np.tensordot(weights, values.mid, 1), np.tensordot(weights, errors, 1))


def _best(own: Indices, costs: Array) -> Indices:
    """The cheapest points of each state. Ties are kept, for `minimizers`."""
    least = np.full(own.max(initial=0) + 1, np.inf)
    np.minimum.at(least, own, costs)
    return np.flatnonzero(costs <= least[own] + 1e-9 * np.abs(costs).max(initial=0))
