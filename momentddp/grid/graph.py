"""The value at a node of the policy graph, from the searches of its subproblems.

    V(x) = risk over the regime and the observed noise of [the least loss from x, given them]

The tables of a stage's regimes do not give that risk, so each chance node has a table of its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from momentddp.grid.bellman import Backup, Bellman, Sites
from momentddp.grid.frontier import Frontier, ValueTable, trace
from momentddp.model.graph import PolicyGraph
from polynomials import Array

Tables = Mapping[int, ValueTable]  # by node; the final one has zeros, as the last stage pays for it
Backups = Mapping[int, Backup]  # by subproblem, all at the same states


def tabulated(graph: PolicyGraph) -> list[int]:
    """The nodes that have a table."""
    return sorted(node for stage in range(graph.stages) for node in graph.valued_at(stage))


def support(graph: PolicyGraph, node: int) -> tuple[int, ...]:
    return tuple(subproblem for subproblem, _ in graph.subproblems(node))


def search(
    bellman: Bellman, subproblems: Iterable[int], sites: Sites, tables: Tables, keep: bool = False
) -> Backups:
    return {n: bellman(n, sites, tables[bellman.graph.after(n)], keep) for n in subproblems}


def search_at(bellman: Bellman, node: int, points: Array, tables: Tables) -> Backups:
    """All that one node's value needs."""
    return search(bellman, support(bellman.graph, node), bellman.sites(points), tables)


def outcomes(graph: PolicyGraph, node: int, backups: Backups) -> tuple[Array, Array]:
    """The probabilities of the regime and observed noise, and the losses as (states, outcomes)."""
    edges = graph.subproblems(node)
    chances = np.concatenate([chance * backups[n].chances for n, chance in edges])
    return chances, np.hstack([backups[n].losses for n, _ in edges])


def value(graph: PolicyGraph, node: int, backups: Backups) -> Array:
    if not graph.risks:
        means = (chance * backups[n].losses[:, 0] for n, chance in graph.subproblems(node))
        return np.asarray(sum(means))
    return graph.risk(node).of(*outcomes(graph, node, backups))


def excess(graph: PolicyGraph, node: int, backups: Backups) -> Array:
    """A state is feasible only if it is so in every regime that can follow."""
    return np.max([backups[n].excess for n in support(graph, node)], axis=0)


def traced(bellman: Bellman, node: int, tables: Tables, at_nodes: Array) -> Frontier:
    """Which states have moves that stay feasible, from the least excess at the grid's nodes."""

    def excess_at(points: Array) -> Array:
        return excess(bellman.graph, node, search_at(bellman, node, points, tables))

    return trace(bellman.grid, at_nodes, excess_at)
