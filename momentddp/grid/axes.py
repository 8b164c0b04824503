"""A rectangular grid of states, and multilinear interpolation on it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from momentddp.model.laws import Continuous, Law
from momentddp.model.parts import State
from polynomials import Array, Indices


@dataclass(frozen=True)
class Axis:
    """`count` evenly spaced nodes between a state's bounds."""

    state: State
    count: int

    @property
    def nodes(self) -> Array:
        return np.linspace(self.state.lower, self.state.upper, self.count)

    @property
    def density(self) -> float:
        """Cells for each unit of the state."""
        return (self.count - 1) / (self.state.upper - self.state.lower or 1)

    @property
    def extrapolates(self) -> bool:
        return self.state.outside == "extrapolate"

    @property
    def interpolates(self) -> bool:
        """Whether a state can lie off the nodes."""
        return self.count > 1 and (self.extrapolates or not self.state.integer)

    def locate(self, x: Array, extrapolate: bool = True) -> tuple[Indices, Array]:
        """The node below each x, and the share of the way from it to the next."""
        place = (x - self.state.lower) * self.density
        if self.state.integer:
            place = np.rint(place)
        if not (extrapolate and self.extrapolates):
            place = np.minimum(np.maximum(place, 0), self.count - 1)
        cell = np.minimum(np.maximum(np.floor(place), 0), self.count - 1 - self.interpolates)
        return cell.astype(np.intp), place - cell

    def masses(self, law: Law) -> Array:
        """The mean of each node's hat function under a law, exactly."""
        if isinstance(law, Continuous):
            ends = self.landmarks(law)
            x, weights = (part.ravel() for part in law.rule(ends[:-1], ends[1:], 1))
        else:
            x, weights = law.quadrature(1)
        return Grid((self,)).matrix(x[:, None]).T @ (weights / weights.sum())

    def landmarks(self, law: Law) -> Array:
        """The points where a piecewise linear function can be greatest on a law's support."""
        if isinstance(law, Continuous):
            return np.unique(np.clip(self.nodes, *law.support))
        return law.quadrature(1)[0]


@dataclass(frozen=True)
class Grid:
    """The product of its axes. A table on it is flat, with the last axis varying fastest."""

    axes: tuple[Axis, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        return tuple(prod(self.shape[i + 1 :]) for i in range(len(self.axes)))

    @cached_property
    def nodes(self) -> Array:
        """(size, axes)"""
        return cartesian([axis.nodes[:, None] for axis in self.axes])

    def corners(self, points: Array, extrapolate: bool = True) -> tuple[Indices, Array]:
        """The nodes around each of (points, axes) and their weights, both (points, corners)."""
        index, weight = np.zeros((len(points), 1), np.intp), np.ones((len(points), 1))
        for axis, stride, x in zip(self.axes, self.strides, points.T, strict=True):
            cell, share = axis.locate(x[:, None], extrapolate)
            index = index + stride * cell
            if axis.interpolates:
                index = np.concatenate([index, index + stride], axis=1)
                weight = np.concatenate([weight * (1 - share), weight * share], axis=1)
        return index, weight

    def interpolate(self, table: Array, points: Array, extrapolate: bool = True) -> Array:
        index, weight = self.corners(points, extrapolate)
        return np.einsum("pc,pc->p", weight, table[index])

    def matrix(self, points: Array, extrapolate: bool = True) -> sparse.csr_array:
        """Interpolation at the points, as a matrix that acts on tables."""
        return rows_matrix(*self.corners(points, extrapolate), self.size)

    def masses(self, laws: Sequence[Law]) -> Array:
        """The weights that give an interpolated table's mean under independent laws."""
        weights = np.ones(1)
        for axis, law in zip(self.axes, laws, strict=True):
            weights = np.outer(weights, axis.masses(law)).ravel()
        return weights


def rows_matrix(index: Indices, weight: Array, columns: int) -> sparse.csr_array:
    """The matrix whose row r has `weight[r]` at `index[r]`; repeated indices add up."""
    starts = np.arange(len(index) + 1) * prod(index.shape[1:])
    return sparse.csr_array((weight.ravel(), index.ravel(), starts), shape=(len(index), columns))


def cartesian(tables: Sequence[Array]) -> Array:
    """Every way to put one row of each table side by side, the last table varying fastest."""
    rows = np.empty((1, 0))
    for table in tables:
        rows = np.hstack([np.repeat(rows, len(table), axis=0), np.tile(table, (len(rows), 1))])
    return rows
