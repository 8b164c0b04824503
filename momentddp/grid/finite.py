"""Backward induction."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from momentddp.grid.bellman import Bellman
from momentddp.grid.frontier import Table
from momentddp.grid.solution import Solution, require_feasible_start, start_of


def backward_induction(bellman: Bellman, horizon: int, report: Callable[[str], None]) -> Solution:
    """V_t = T_t V_(t+1), at the nodes and along the edge of each stage's feasible states."""
    began, grid = time.perf_counter(), bellman.grid
    nodes, future = bellman.sites(grid.nodes), Table(np.zeros(grid.size))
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
    solution = Solution(tables[::-1], history, "backward")
    require_feasible_start(bellman, solution)
    return solution
