"""The Nesterov-Todd scaling of the cone, and steps inside it.

For matrices S and Z there is a Q with Q S Q' = Λ and Q' Λ Q = Z, where Λ is diagonal. In those
coordinates both variables sit at Λ, which stays well conditioned as S and Z become singular.
"""

from __future__ import annotations

import numpy as np

from momentddp.conic.problem import Array, ConicProblem, Integers, triangle
from momentddp.conic.schur.workers import Workers, kernel

ROOT_TWO = np.sqrt(2.0)


class Cones:
    def __init__(self, problem: ConicProblem, workers: Workers) -> None:
        self.linear, self.workers = problem.linear, workers
        sizes = problem.blocks
        self.squares = np.concatenate([[0], np.cumsum(sizes**2)])
        self.layout = (sizes, problem.starts, self.squares)
        self.shares = workers.share(4.0 * sizes**3 + 1000)
        self.degree = problem.linear + int(sizes.sum())
        self.identity = np.ones(problem.G.shape[0])
        for size, rows in problem.by_size():
            i, j, _ = triangle(size)
            self.identity[rows] = i == j
        self.factors = np.empty(self.squares[-1])  # each Q
        self.ratios = np.empty(self.linear)  # the same for the numbers: sqrt(z / s)
        self.point = np.zeros_like(self.identity)  # each Λ, packed

    def rescale(self, s: Array, z: Array) -> bool:
        """Scale at a new point. False if rounding has carried it out of the cone."""
        head = slice(self.linear)
        self.ratios, self.point[head] = np.sqrt(z[head] / s[head]), np.sqrt(z[head] * s[head])
        inside = self._run(_rescale, s, z, self.factors, self.point)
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
        return float(min(self._run(_step, self.point, direction, longest)))

    def corrected(self, centre: float, ds: Array, dz: Array) -> Array:
        """The X with Λ∘X = centre I - Λ² - ds∘dz, where A∘B = (AB + BA) / 2."""
        head, target = slice(self.linear), np.empty_like(ds)
        target[head] = (centre - ds[head] * dz[head]) / self.point[head] - self.point[head]
        self._run(_corrected, self.point, centre, ds, dz, target)
        return target

    def _congruence(self, packed: Array, transposed: bool) -> Array:
        result = np.empty_like(packed)
        np.multiply(packed[: self.linear], self.ratios, out=result[: self.linear])
        self._run(_congruence, self.factors, transposed, packed, result)
        return result

    def _run(self, function: object, *arguments: object) -> list[float]:
        return self.workers.run(function, self.shares, *self.layout, *arguments)  # type: ignore[arg-type]


@kernel
def _unpack(packed: Array, start: int, size: int) -> Array:
    matrix = np.empty((size, size))
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = packed[start + j] * (1 / ROOT_TWO)
        matrix[i, i] = packed[start + i]
        start += i + 1
    return matrix


@kernel
def _diagonal(packed: Array, start: int, size: int) -> Array:
    values = np.empty(size)
    for i in range(size):
        values[i] = packed[start + i * (i + 3) // 2]
    return values


@kernel
def _cholesky(matrix: Array) -> bool:
    """Overwrite a matrix with its lower factor, if it is positive definite."""
    size = len(matrix)
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j], matrix[j, i] = rest / matrix[j, j], 0.0
            elif 0 < rest < 1e300:
                matrix[i, i] = np.sqrt(rest)
            else:
                return False
    return True


@kernel
def _rescale(
    first: int,
    last: int,
    sizes: Integers,
    starts: Integers,
    squares: Integers,
    s: Array,
    z: Array,
    factors: Array,
    point: Array,
) -> bool:
    for block in range(first, last):
        size, start = sizes[block], starts[block]
        primal, dual = _unpack(s, start, size), _unpack(z, start, size)
        if not (_cholesky(primal) and _cholesky(dual)):
            return False
        both = dual.T @ primal
        values, vectors = np.linalg.eigh(both @ both.T)
        if not values[0] > 0:
            return False
        rotated = dual @ vectors
        for i in range(size):
            root = np.sqrt(values[i])
            point[start + i * (i + 3) // 2] = root
            weight = 1 / np.sqrt(root)
            for j in range(size):
                factors[squares[block] + i * size + j] = rotated[j, i] * weight
    return True


@kernel
def _congruence(
    first: int,
    last: int,
    sizes: Integers,
    starts: Integers,
    squares: Integers,
    factors: Array,
    transposed: bool,
    packed: Array,
    result: Array,
) -> None:
    for block in range(first, last):
        size, start = sizes[block], starts[block]
        q = factors[squares[block] : squares[block + 1]].reshape((size, size))
        matrix = _unpack(packed, start, size)
        matrix = q.T @ matrix @ q if transposed else q @ matrix @ q.T
        for i in range(size):
            for j in range(i):
                result[start + j] = (matrix[i, j] + matrix[j, i]) * (1 / ROOT_TWO)
            result[start + i] = matrix[i, i]
            start += i + 1


@kernel
def _step(
    first: int,
    last: int,
    sizes: Integers,
    starts: Integers,
    squares: Integers,
    point: Array,
    direction: Array,
    longest: float,
) -> float:
    # The test overshoots a little, so that the order of the blocks cannot change the answer.
    shortest = longest
    for block in range(first, last):
        size, start = sizes[block], starts[block]
        weights = 1 / np.sqrt(_diagonal(point, start, size))
        matrix, moved = _unpack(direction, start, size), np.empty((size, size))
        for i in range(size):
            for j in range(size):
                matrix[i, j] *= weights[i] * weights[j]
                moved[i, j] = matrix[i, j] * min(longest, 1.001 * shortest) + (i == j)
        if not _cholesky(moved):  # far cheaper than eigenvalues, and most blocks pass
            shortest = min(shortest, 1 / max(-np.linalg.eigvalsh(matrix)[0], 1 / longest))
    return shortest


@kernel
def _corrected(
    first: int,
    last: int,
    sizes: Integers,
    starts: Integers,
    squares: Integers,
    point: Array,
    centre: float,
    ds: Array,
    dz: Array,
    target: Array,
) -> None:
    for block in range(first, last):
        size, start = sizes[block], starts[block]
        values = _diagonal(point, start, size)
        both = _unpack(ds, start, size) @ _unpack(dz, start, size)
        for i in range(size):
            for j in range(i):
                target[start + j] = -ROOT_TWO * (both[i, j] + both[j, i]) / (values[i] + values[j])
            target[start + i] = (centre - both[i, i]) / values[i] - values[i]
            start += i + 1
