"""What the ranges of the stages' costs say of the value functions."""

from __future__ import annotations

import numpy as np

from momentddp.model.graph import PolicyGraph
from polynomials import Array


def value_limits(graph: PolicyGraph, costs: Array, rounding: float) -> tuple[Array, Array, float]:
    """The least and greatest cost from each node on, and how much a stage's cost varies.

    `costs` has the least and greatest of each subproblem's own.
    """
    limits, outward = np.zeros((len(graph), 2)), np.array([-rounding, rounding])
    if graph.average:
        limits += [-np.inf, np.inf]
        size = abs(costs).max()
    else:
        if graph.cyclic:
            ends = np.array([costs[:-1, 0].min(), costs[:-1, 1].max()]) / (1 - graph.discount)
            limits += ends + 2 * outward * np.abs(ends) / (1 - graph.discount)
        for stage in reversed(range(graph.stages + 1)):
            for node in graph.at(stage):
                later = graph.discount * limits[graph.after(node)] * (node != graph.final)
                limits[node] = costs[node] + later + outward * np.abs(later)
            for node in graph.before(stage):
                own = limits[[later for later, _ in graph.subproblems(node)]]
                limits[node] = own[:, 0].min(), own[:, 1].max()
        size = abs(limits[graph.root, 0])
    spread = np.ptp(costs, axis=1).max()
    return limits[:, 0], limits[:, 1], spread if spread > 1e-12 * size else max(size, 1.0)
