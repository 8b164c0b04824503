"""One period of an infinite horizon, as an operator on the values of its stage 0."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from momentddp.grid import graph as nodes
from momentddp.grid.axes import rows_matrix
from momentddp.grid.bellman import Bellman
from momentddp.grid.conditions import TOLERANCE
from momentddp.grid.evaluation import Transitions, following
from momentddp.grid.frontier import Frontier, ValueTable, everywhere, trace
from momentddp.grid.graph import Backups, Tables
from momentddp.grid.solution import require_feasible_start
from polynomials import Array

TRACINGS = 300  # after which the edge of the feasible states is left on the nodes


class Layer:
    """The value functions of one stage as one vector: each node's frontier points, in turn.

    The subproblems are searched at all the `sites`, of which each node has the `rows`.
    """

    def __init__(self, bellman: Bellman, stage: int, frontiers: dict[int, Frontier]) -> None:
        self.graph, self.subproblems = bellman.graph, bellman.graph.at(stage)
        self.frontiers = {node: frontiers[node] for node in self.graph.valued_at(stage)}
        distinct, grid = dict.fromkeys(self.frontiers.values()), bellman.grid
        shared = np.unique(np.concatenate([own.nodes for own in distinct]))
        points = np.vstack([grid.nodes[shared], *(own.edge for own in distinct)])
        whole = len(points) == len(shared) == grid.size
        self.sites = bellman.sites(grid.nodes if whole else points)
        rows, first = {}, len(shared)
        for own in distinct:
            edge = np.arange(first, first := first + len(own.edge))
            rows[own] = np.append(np.searchsorted(shared, own.nodes), edge)
        self.rows = {node: rows[own] for node, own in self.frontiers.items()}
        self.places, self.size = dict[int, slice](), 0
        for node, own_rows in self.rows.items():
            self.places[node] = slice(self.size, self.size + len(own_rows))
            self.size += len(own_rows)

    def table(self, node: int, values: Array) -> ValueTable:
        return self.frontiers[node].table(values[self.places[node]])

    def tables(self, values: Array) -> Tables:
        return {node: self.table(node, values) for node in self.frontiers}

    def gather(self, combine: Callable[..., Array], backups: Backups) -> Array:
        """The vector of `graph.value` or `graph.excess`."""
        parts = [combine(self.graph, node, backups)[rows] for node, rows in self.rows.items()]
        return np.concatenate(parts)

    def mixture(self, backups: Backups) -> sparse.csr_array | None:
        """The derivative of the values by the subproblems' losses; None for the identity."""
        if self.graph.regimes == 1 and not self.graph.risks:
            return None
        columns, count = {}, 0
        for n in self.subproblems:
            shape = backups[n].losses.shape
            columns[n] = np.arange(count, count := count + shape[0] * shape[1]).reshape(shape)
        blocks = []
        for node, rows in self.rows.items():
            chances, losses = nodes.outcomes(self.graph, node, backups)
            index = np.hstack([columns[n][rows] for n in nodes.support(self.graph, node)])
            weights = self.graph.risk(node).adjusted(chances, losses[rows])
            blocks.append(rows_matrix(index, np.broadcast_to(weights, index.shape), count))
        return sparse.vstack(blocks, format="csr")


@dataclass(frozen=True)
class Sweep:
    """By stage: the new values, and the searches behind them. `excess` is the worst of all."""

    values: list[Array]
    backups: list[Backups]
    excess: float


class Cycle:
    """T = T_0 T_1 ... T_(period - 1). Taken whole, the period is no periodicity of T's chain."""

    def __init__(self, bellman: Bellman, rough: Bellman) -> None:
        self.bellman, self.graph = bellman, bellman.graph
        frontiers = _viable(bellman, rough)
        self.layers = [Layer(bellman, stage, frontiers) for stage in range(self.graph.stages)]
        self._backward = list(zip(self.layers, [*self.layers[1:], self.layers[0]], strict=True))
        self._backward.reverse()

    def sweep(self, bellman: Bellman, values: Array, keep_controls: bool = False) -> Sweep:
        swept, searches, excess = [], [], 0.0
        for layer, later in self._backward:
            tables = later.tables(values)
            backups = nodes.search(bellman, layer.subproblems, layer.sites, tables, keep_controls)
            values = layer.gather(nodes.value, backups)
            excess = max(excess, layer.gather(nodes.excess, backups).max())
            swept.append(values)
            searches.append(backups)
        return Sweep(swept[::-1], searches[::-1], excess)

    def follow(self, sweep: Sweep, values: Array) -> tuple[Array, Callable[[Array], Array]]:
        """With a sweep's controls held: T `values`, and T's derivative without the discount.

        Only under a risk measure do these depend on `values`; else the first is the sweep's own.
        """
        steps: list[tuple[Layer, dict[int, Transitions], sparse.csr_array | None]] = []
        for (layer, later), searched in zip(self._backward, sweep.backups[::-1], strict=True):
            backups, moves = {}, {}
            for n, backup in searched.items():
                future = later.table(self.graph.after(n), values)
                backups[n], moves[n] = following(self.bellman, n, layer.sites, backup, future)
            values = layer.gather(nodes.value, backups)
            steps.append((later, moves, layer.mixture(backups)))

        def derivative(change: Array) -> Array:
            for later, moves, mixture in steps:
                parts = [
                    move(later.table(self.graph.after(n), change).values)
                    for n, move in moves.items()
                ]
                change = parts[0] if mixture is None else mixture @ np.concatenate(parts)
            return change

        return values, derivative


def _viable(bellman: Bellman, rough: Bellman) -> dict[int, Frontier]:
    """The states that can stay feasible for ever: drop those without a move, until none is left."""
    graph, grid = bellman.graph, bellman.grid
    sites, zeros = bellman.sites(grid.nodes), np.zeros(grid.size)
    frontiers = dict.fromkeys(nodes.tabulated(graph), everywhere(grid))
    tables = dict.fromkeys(frontiers, ValueTable(zeros))
    if all(rough(n, sites, tables[n]).excess.max() <= TOLERANCE for n in range(graph.final)):
        return frontiers

    def narrowed(node: int, backups: Backups, exact: bool) -> Frontier:
        frontier, excess = frontiers[node], nodes.excess(graph, node, backups)
        if frontier.levels is not None:  # the set may only shrink
            dropped = frontier.levels > TOLERANCE
            excess = np.where(dropped, np.maximum(excess, frontier.levels), excess)
        holds = np.all(excess[frontier.nodes] <= TOLERANCE)
        if holds and len(frontier.edge):
            edge = nodes.search_at(bellman, node, frontier.edge, tables)
            holds = np.all(nodes.excess(graph, node, edge) <= TOLERANCE)
        if holds:
            return frontier
        return nodes.traced(bellman, node, tables, excess) if exact else trace(grid, excess, None)

    for tracing in range(TRACINGS + grid.size * len(frontiers) + 1):
        before = dict(frontiers)
        for stage in reversed(range(graph.stages)):
            backups = nodes.search(bellman, graph.at(stage), sites, tables)
            alike = {nodes.support(graph, node): node for node in graph.valued_at(stage)}
            found = {
                own: narrowed(node, backups, tracing < TRACINGS) for own, node in alike.items()
            }
            for node in graph.valued_at(stage):
                frontiers[node] = found[nodes.support(graph, node)]
                tables[node] = ValueTable(zeros, frontiers[node].levels)
        if frontiers == before:
            break
    require_feasible_start(bellman, tables)
    return frontiers
