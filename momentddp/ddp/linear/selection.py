"""Level-1 selection (de Matos, Philpott and Finardi): keep planes that are highest somewhere."""

from __future__ import annotations

import numpy as np

from polynomials import Array, Indices
from polynomials.rounding import EPSILON

POINTS = 4096  # the latest are remembered; more keep more planes, and each costs time in every pass
ENTRIES = 2**18  # of a table of heights, so that it stays in the cache


class Selection:
    """`planes` are rows that multiply `points`, whose first entry is 1. The latest come last."""

    def __init__(self, planes: Array, points: Array | None = None) -> None:
        self.planes, self.points = planes, planes[:0] if points is None else points
        self._heights, self._owners = highest(planes, self.points)

    def add(self, planes: Array, points: Array) -> tuple[Array, Array]:
        """Returns how far the maximum rose at each of the points, and the old planes that went."""
        before, owners = highest(self.planes, points)
        old = len(self.planes)
        self.points = np.concatenate([self.points, points])
        heights, owners = np.concatenate([self._heights, before]), np.r_[self._owners, owners]
        offered, takers = highest(planes, self.points)
        better = offered > heights + 16 * EPSILON * np.abs(planes).sum(axis=1)[takers]
        heights, owners = np.where(better, offered, heights), np.where(better, old + takers, owners)
        rises = heights[len(heights) - len(points) :] - before
        self.points, self._heights, owners = (a[-POINTS:] for a in (self.points, heights, owners))

        planes, latest = np.concatenate([self.planes, planes]), np.full(old + len(planes), -1)
        latest[owners] = np.arange(len(owners))
        kept = np.argsort(latest, kind="stable")[np.count_nonzero(latest < 0) :]
        places = np.zeros(len(planes), int)
        places[kept] = np.arange(len(kept))
        self.planes, self._owners = planes[kept], places[owners]
        return rises, planes[:old][latest[:old] < 0]


def highest(planes: Array, points: Array) -> tuple[Array, Indices]:
    """At each point, the greatest height and the plane that has it."""
    step, owners = max(ENTRIES // len(planes), 1), np.zeros(len(points), int)
    for first in range(0, len(points), step):
        owners[first : first + step] = (points[first : first + step] @ planes.T).argmax(axis=1)
    return np.einsum("ij,ij->i", planes[owners], points), owners
