"""Backward induction."""

from __future__ import annotations

import time

import numpy as np

from momentddp.grid.bellman import Bellman
from momentddp.grid.frontier import ValueTable
from momentddp.grid.solution import ValueFunctions, require_feasible_start, start_of
from momentddp.results.progress import Report


def backward_induction(bellman: Bellman, horizon: int, report: Report) -> ValueFunctions:
    """V_t = T_t V_(t+1), at the nodes and along the edge of each stage's feasible states."""
    began, grid = time.perf_counter(), bellman.grid
    nodes, future = bellman.sites(grid.nodes), ValueTable(np.zeros(grid.size))
    tables = []
    for t in reversed(range(horizon)):
        report(f"stage {t}, counting down from {horizon - 1}")
        backup = bellman(t, nodes, future)
        frontier = bellman.frontier(t, future, backup.excess)
        values = backup.values[frontier.nodes]
        if len(frontier.edge):
            values = np.append(values, bellman(t, bellman.sites(frontier.edge), future).values)
        future = frontier.table(values)
        tables.append(future)
    cost = grid.masses(start_of(grid)) @ future.values
    history = np.array([[cost, 0, 0, time.perf_counter() - began]])
    solution = ValueFunctions(tables[::-1], history, "backward")
    require_feasible_start(bellman, solution)
    return solution
