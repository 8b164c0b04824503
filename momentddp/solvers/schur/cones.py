"""The Nesterov-Todd scaling of the cone, and steps inside it.

For matrices S and Z there is a Q with Q S Q' = Λ and Q' Λ Q = Z, where Λ is diagonal. In those
coordinates both variables sit at Λ, which stays well conditioned as S and Z become singular.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from momentddp.solvers.conic import Array, ConicProblem, triangle
from momentddp.solvers.schur import blocks
from momentddp.solvers.schur.workers import Workers


class Cones:
    def __init__(self, problem: ConicProblem, workers: Workers) -> None:
        self.linear, self.workers = problem.linear, workers
        sizes = problem.blocks
        self.squares = np.concatenate([[0], np.cumsum(sizes**2)])
        self.layout = blocks.Blocks(sizes, problem.starts, self.squares, int(sizes.max(initial=0)))
        self.shares = workers.share(4.0 * sizes**3 + 1000)
        self.degree = problem.linear + int(sizes.sum())
        self.identity = np.ones(problem.G.shape[0])
        for size, rows in problem.by_size:
            i, j, _ = triangle(size)
            self.identity[rows] = i == j
        self.factors = np.empty(self.squares[-1])  # each Q
        self.ratios = np.empty(self.linear)  # the same for the numbers: sqrt(z / s)
        self.point = np.zeros_like(self.identity)  # each Λ, packed

    def rescale(self, s: Array, z: Array) -> bool:
        """Scale at a new point. False if rounding has carried it out of the cone."""
        head = slice(self.linear)
        self.ratios, self.point[head] = np.sqrt(z[head] / s[head]), np.sqrt(z[head] * s[head])
        inside = self._run(blocks.rescale, s, z, self.factors, self.point)
        return all(inside) and bool((self.point[head] > 0).all())

    def scale(self, s: Array) -> Array:
        """Q S Q'."""
        return self._congruence(s, False)

    def unscale(self, z: Array) -> Array:
        """Q' Z Q."""
        return self._congruence(z, True)

    def step(self, direction: Array, longest: float) -> float:
        """How far Λ can move along a scaled direction, up to `longest`."""
        steepest = -np.min(direction[: self.linear] / self.point[: self.linear], initial=0)
        if not np.isfinite(direction.sum()):
            return 0.0
        longest = 1 / max(steepest, 1 / longest)
        return float(min(self._run(blocks.step, self.point, direction, longest)))

    def corrected(self, centre: float, ds: Array, dz: Array) -> Array:
        """The X with Λ∘X = centre I - Λ² - ds∘dz, where A∘B = (AB + BA) / 2."""
        head, target = slice(self.linear), np.empty_like(ds)
        target[head] = (centre - ds[head] * dz[head]) / self.point[head] - self.point[head]
        self._run(blocks.corrected, self.point, centre, ds, dz, target)
        return target

    def _congruence(self, packed: Array, transposed: bool) -> Array:
        result = np.empty_like(packed)
        np.multiply(packed[: self.linear], self.ratios, out=result[: self.linear])
        self._run(blocks.congruence, self.factors, transposed, packed, result)
        return result

    def _run(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return self.workers.run(function, self.shares, self.layout, *arguments)
