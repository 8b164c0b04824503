"""The infinite horizon, discounted or by average cost: value iteration and policy iteration.

Both stop on the residual d = T V - V (Odoni's and MacQueen's bounds). The least average cost
lies between its extremes; with a discount β, the fixed point lies between T V + β/(1 - β) times
them. These bound the problem on the grid, and not the model.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from momentddp.errors import SolverError
from momentddp.grid.bellman import Bellman
from momentddp.grid.conditions import TOLERANCE
from momentddp.grid.evaluation import DAMPING, correction
from momentddp.grid.frontier import Frontier, ValueTable, everywhere, trace
from momentddp.grid.solution import ValueFunctions, require_feasible_start, start_of
from momentddp.results.progress import Report
from polynomials import Array

PATIENCE = 6  # iterations without progress that end the rough search
TRACINGS = 300  # after which the edge of the feasible states is left on the nodes


@dataclass(frozen=True)
class Stopping:
    tol: float
    max_iterations: int
    time_limit: float


def iterate(bellman: Bellman, method: str, stopping: Stopping, report: Report) -> ValueFunctions:
    """Search every state, then move V by the residual ("value") or to the policy's own value.

    A rough search does the early iterations. Only the full one can declare convergence.
    """
    began, grid, discount = time.perf_counter(), bellman.grid, bellman.stage.model.discount
    resolution = bellman.resolution.rough(bellman.stage)
    search = bellman if resolution is bellman.resolution else Bellman(bellman.stage, resolution)
    frontier = _viable(bellman, search)
    sites, start = bellman.sites(frontier.points(grid)), grid.masses(start_of(grid))
    start = start if frontier.extension is None else start @ frontier.extension
    values = estimate = np.zeros(len(start))
    history: list[list[float]] = []
    try:
        while True:
            backup = search(0, sites, frontier.table(values), keep_controls=method == "policy")
            if search is not bellman and backup.excess.max() > TOLERANCE:
                search = bellman
                continue
            residual = backup.values - values
            estimate, cost, error, size = _estimate(backup.values, residual, start, discount)
            history.append([cost, error, error / size, time.perf_counter() - began])
            report(f"{method} iteration {len(history)}: relative error {error / size:.1e}")
            status = _status(history, stopping)
            if search is not bellman and (status == "converged" or _stalled(history, stopping)):
                search = bellman
                if status == "converged":
                    history.pop()
                    continue
            if status:
                break
            if method == "value":
                values = estimate if discount < 1 else estimate - (1 - DAMPING) * residual
            else:
                transitions = bellman.transitions(sites, backup.controls, frontier)
                values = values + correction(transitions, residual, discount)
    except KeyboardInterrupt:
        if not history:
            raise
        status = "interrupted"
    return ValueFunctions([frontier.table(estimate)], np.array(history), method, status)


def _estimate(
    swept: Array, residual: Array, start: Array, discount: float
) -> tuple[Array, float, float, float]:
    """The best guess of V and of the cost, their error at most, and the size to compare it to."""
    low, high = residual.min(), residual.max()
    if discount < 1:
        reach = discount / (1 - discount)
        values = swept + reach * (low + high) / 2
        return values, float(start @ values), reach * (high - low) / 2, np.abs(values).max() or 1.0
    gain = float(start @ residual)
    size = max(abs(gain), 1e-6 * float(np.ptp(swept))) or 1.0
    return swept - start @ swept, gain, max(high - gain, gain - low), size


def _status(history: list[list[float]], stopping: Stopping) -> str:
    _, error, relative, seconds = history[-1]
    if relative <= stopping.tol:
        return "converged"
    if not error <= 1e12 * history[0][1]:
        raise SolverError(
            'The iteration diverges, as it can where outside="extrapolate" reaches far beyond a '
            'range. Widen that range, or use outside="clamp".'
        )
    if len(history) >= stopping.max_iterations:
        return "iteration_limit"
    return "time_limit" if seconds >= stopping.time_limit else ""


def _stalled(history: list[list[float]], stopping: Stopping) -> bool:
    """Close to the end, a rough search may hop between valleys. Far from it, a plateau is usual."""
    first, latest = history[0][1], history[-1][1]
    stuck = len(history) > PATIENCE and history[-1 - PATIENCE][1] <= latest < first / 10
    return stuck or 2 * len(history) >= stopping.max_iterations


def _viable(bellman: Bellman, rough: Bellman) -> Frontier:
    """The states that can stay feasible for ever: drop those without a move, until none is left."""
    grid = bellman.grid
    frontier, nodes = everywhere(grid), bellman.sites(grid.nodes)
    if rough(0, nodes, ValueTable(np.zeros(grid.size))).excess.max() <= TOLERANCE:
        return frontier
    for tracing in range(TRACINGS + grid.size + 1):
        future = ValueTable(np.zeros(grid.size), frontier.levels)
        excess = bellman(0, nodes, future).excess
        if frontier.levels is not None:  # the set may only shrink
            excess = np.where(
                frontier.levels > TOLERANCE, np.maximum(excess, frontier.levels), excess
            )
        edge = bellman(0, bellman.sites(frontier.edge), future).excess if len(frontier.edge) else 0
        if np.all(excess[frontier.nodes] <= TOLERANCE) and np.all(edge <= TOLERANCE):
            break
        exact = tracing < TRACINGS
        frontier = bellman.frontier(0, future, excess) if exact else trace(grid, excess, None)
    require_feasible_start(bellman, ValueFunctions([future], np.empty(0), "value"))
    return frontier
