"""The edge of the feasible states, located between the nodes.

Marking infeasible nodes with an infinite or a large value spoils every cell that touches them,
and the damage spreads by a cell a stage. Here each link from a feasible node to an infeasible
neighbour is bisected for its last feasible point. Two tables are then extended across the edge:

- a level, which is the least excess over the conditions at infeasible nodes, and whose
  interpolant passes zero at those points, or before them;
- the values, which an infeasible node continues linearly through those points.

With one state this is exact: the edge acts as one more node.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from momentddp.grid.axes import Grid
from momentddp.grid.conditions import TOLERANCE
from polynomials import Array, Indices

FEWEST_STEPS, MOST_STEPS = 8, 26  # bisections of a link


@dataclass(frozen=True)
class ValueTable:
    """A stage's cost-to-go on the grid. It holds where `levels`, if any, interpolates to <= 0."""

    values: Array
    levels: Array | None = None

    def excess(self, grid: Grid, points: Array) -> Array:
        if self.levels is None:
            return np.zeros(len(points))
        return grid.interpolate(self.levels, points, extrapolate=False)

    def at(self, grid: Grid, points: Array) -> Array:
        feasible = self.excess(grid, points) <= TOLERANCE
        return np.where(feasible, grid.interpolate(self.values, points), np.inf)


@dataclass(frozen=True, eq=False)
class Frontier:
    """The states that carry a value: the feasible `nodes`, then the points on the `edge`."""

    nodes: Indices
    edge: Array  # (links, axes)
    levels: Array | None = None
    extension: sparse.csr_array | None = None  # from their values to a value at every node

    def table(self, values: Array) -> ValueTable:
        return ValueTable(
            values if self.extension is None else self.extension @ values, self.levels
        )


def everywhere(grid: Grid) -> Frontier:
    return Frontier(np.arange(grid.size), np.empty((0, len(grid.axes))))


def trace(grid: Grid, excess: Array, excess_at: Callable[[Array], Array] | None) -> Frontier:
    """From each node's least excess, and a way to find it elsewhere; with none, nodes only."""
    feasible = excess <= TOLERANCE
    if feasible.all():
        return everywhere(grid)
    inner, outer = _links(grid, feasible)
    origin, span = grid.nodes[inner], grid.nodes[outer] - grid.nodes[inner]
    share = np.zeros(len(inner))
    if excess_at is not None and len(inner):
        for step in range(int(np.clip(4 * grid.size // len(inner), FEWEST_STEPS, MOST_STEPS))):
            trial = share + 0.5 ** (step + 1)
            share = np.where(excess_at(origin + trial[:, None] * span) <= TOLERANCE, trial, share)

    levels = _levels(grid, excess, inner, outer, share)

    # Each link estimates its outer node as inner + (edge - inner) / share. They are averaged with
    # the shares as weights, since a short link says little about the slope.
    nodes, moved = np.flatnonzero(feasible), np.flatnonzero(share)
    total = np.bincount(outer, share, grid.size)[outer]
    stuck = (total == 0) / np.bincount(outer, minlength=grid.size)[outer]
    weight = (share > 0) / np.where(total > 0, total, 1)
    entries = np.concatenate([np.ones(len(nodes)), weight * (share - 1) + stuck, weight[moved]])
    rows = np.concatenate([nodes, outer, outer[moved]])
    own, count = np.arange(len(nodes) + len(moved)), len(nodes)
    columns = np.concatenate([own[:count], np.searchsorted(nodes, inner), own[count:]])
    extension = sparse.csr_array((entries, (rows, columns)), shape=(grid.size, len(own)))
    return Frontier(nodes, (origin + share[:, None] * span)[moved], levels, extension)


def _levels(grid: Grid, excess: Array, inner: Indices, outer: Indices, share: Array) -> Array:
    """Levels whose interpolant passes zero at each link's share, or before it.

    The excess is about linear across the edge, so its continuation suits all of a node's links
    at once. Where it does not, the outer nodes are adjusted. With one axis that mends any
    choice but zero; with more, the most cautious choice needs the least mending.
    """
    levels, odds = np.where(excess <= TOLERANCE, -1.0, excess), share / (1 - share)
    single = sum(axis.interpolates for axis in grid.axes) == 1
    levels[inner] = 0 if single else -np.inf
    (np.minimum if single else np.maximum).at(levels, inner, -excess[outer] * odds)
    needed = np.where(levels[inner] < 0, -levels[inner] / np.maximum(odds, 1e-9), excess[outer])
    levels[outer] = 2 * TOLERANCE
    np.maximum.at(levels, outer, needed)
    return levels


def _links(grid: Grid, feasible: np.ndarray) -> tuple[Indices, Indices]:
    """Each pair of a feasible and an infeasible node that share a cell."""
    index, good = np.arange(grid.size).reshape(grid.shape), feasible.reshape(grid.shape)
    window = {-1: slice(1, None), 0: slice(None), 1: slice(None, -1)}
    steps = [(-1, 0, 1) if a.count > 1 and not a.state.integer else (0,) for a in grid.axes]
    inner, outer = [], []
    for direction in product(*steps):
        here, there = tuple(window[d] for d in direction), tuple(window[-d] for d in direction)
        crossing = good[here] & ~good[there]
        inner.append(index[here][crossing])
        outer.append(index[there][crossing])
    return np.concatenate(inner), np.concatenate(outer)
