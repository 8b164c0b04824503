"""Backward induction."""

from __future__ import annotations

import time

import numpy as np

from momentddp.grid import graph as nodes
from momentddp.grid.bellman import Bellman
from momentddp.grid.frontier import Frontier, ValueTable
from momentddp.grid.solution import ValueFunctions, require_feasible_start, start_of
from momentddp.results.progress import Report


def backward_induction(bellman: Bellman, report: Report) -> ValueFunctions:
    """V_t = T_t V_(t+1), at the nodes and along the edge of each stage's feasible states."""
    began, grid, graph = time.perf_counter(), bellman.grid, bellman.graph
    sites, tables = bellman.sites(grid.nodes), {graph.final: ValueTable(np.zeros(grid.size))}
    for stage in reversed(range(graph.stages)):
        report(f"stage {stage}, counting down from {graph.stages - 1}")
        backups = nodes.search(bellman, graph.at(stage), sites, tables)
        frontiers: dict[tuple[int, ...], Frontier] = {}  # by the regimes that can follow
        for node in graph.valued_at(stage):
            if (support := nodes.support(graph, node)) not in frontiers:
                excess = nodes.excess(graph, node, backups)
                frontiers[support] = nodes.traced(bellman, node, tables, excess)
            frontier = frontiers[support]
            values = nodes.value(graph, node, backups)[frontier.nodes]
            if len(frontier.edge):
                edge = nodes.search_at(bellman, node, frontier.edge, tables)
                values = np.append(values, nodes.value(graph, node, edge))
            tables[node] = frontier.table(values)
    require_feasible_start(bellman, tables)
    cost = grid.masses(start_of(grid)) @ tables[graph.root].values
    return ValueFunctions(tables, np.array([[cost, 0, 0, time.perf_counter() - began]]), "backward")
