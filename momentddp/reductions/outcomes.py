"""The outcomes of a stage's noise: as cells for relaxations, and as points for policies."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model.laws import Continuous, Discrete, Law
from momentddp.model.model import Model
from polynomials import Array, quadrature

MAX_OUTCOMES = 100_000


@dataclass(frozen=True)
class Cell:
    """Noise number `index` lies in [lower, upper]. It is a point unless there is a `law`."""

    index: int
    lower: float
    upper: float
    law: Continuous | None = None

    def moments(self, degree: int, chebyshev: bool) -> Array:
        """Of the law given the cell, with the cell scaled to [-1, 1]."""
        assert self.law is not None
        nodes, weights = self.law.rule(np.array(self.lower), np.array(self.upper), degree)
        scaled = (2 * nodes - self.lower - self.upper) / (self.upper - self.lower)
        return quadrature.moments((scaled, weights), degree, chebyshev)


Event = tuple[float, tuple[Cell, ...]]


def events(model: Model, stage: int, observed: bool, cells: int = 1) -> list[Event]:
    """A partition of the observed or the unobserved noise, with probabilities.

    The continuous laws share at most `cells` cells between them.
    """
    laws = list(_laws(model, stage, observed))
    continuous = sum(isinstance(law, Continuous) for _, law in laws)
    each = int(cells ** (1 / max(continuous, 1)) + 1e-9)
    factors = [list(_partition(index, law, each)) for index, law in laws]
    if (count := prod(map(len, factors))) > MAX_OUTCOMES:
        raise ModelError(
            f"The noise has {count} outcomes at stage {stage}, above the limit of {MAX_OUTCOMES}. "
            "Use fewer values, one joint law over chosen tuples, or continuous laws."
        )
    return [
        (prod(weight for weight, _ in choice), sum((part for _, part in choice), ()))
        for choice in product(*factors)
    ]


def nodes(model: Model, stage: int, observed: bool, cells: int) -> tuple[Array, Array]:
    """Probabilities, and points (outcomes, noises) that are NaN for the other kind of noise.

    Finite laws are exact. Each cell of a continuous one has two Gauss nodes, exact to degree 3.
    """
    weights, points = [], []
    for weight, parts in events(model, stage, observed, cells):
        for choice in product(*map(_gauss, parts)):
            points.append(_point(model, parts, [value for value, _ in choice]))
            weights.append(weight * prod(share for _, share in choice))
    return np.array(weights), np.array(points)


def probes(model: Model, stage: int, count: int) -> Array:
    """Points (probes, noises) of the unobserved noise at which the constraints are imposed.

    They are all the outcomes of finite laws and the ends of continuous ones, which covers every
    outcome when the constraints are affine in each noise. Otherwise each has `count` points.
    """
    tests = [*model.transitions.values(), *(c.expression for c in model.constraints)]
    return np.array(
        [
            _point(model, cells, [cell.lower for cell in cells])
            for cells in _grid(model, stage, False, lambda w: 2 if _affine(tests, w) else count)
        ]
    )


def corners(model: Model, stage: int, observed: bool) -> list[tuple[Cell, ...]]:
    """The outcomes with each continuous noise at an end; none if there are none, or too many."""
    continuous = sum(isinstance(law, Continuous) for _, law in _laws(model, stage, observed))
    return list(_grid(model, stage, observed, lambda _: 2)) if 0 < continuous <= 4 else []


def _grid(
    model: Model, stage: int, observed: bool, count: Callable[[sympy.Symbol], int]
) -> Iterator[tuple[Cell, ...]]:
    for _, parts in events(model, stage, observed):
        counts = [count(model.noise_symbols[cell.index]) if cell.law else 1 for cell in parts]
        axes = [
            [Cell(cell.index, value, value) for value in np.linspace(cell.lower, cell.upper, n)]
            for cell, n in zip(parts, counts, strict=True)
        ]
        yield from product(*axes)


def stage_laws(model: Model, stage: int) -> tuple[Law, ...]:
    """All that the functions above depend on."""
    return tuple(noise.laws[stage] for noise in model.noises)


def _affine(expressions: Sequence[sympy.Expr], symbol: sympy.Symbol) -> bool:
    def degree(node: sympy.Expr) -> float:
        if node == symbol or not node.has(symbol):
            return node == symbol
        parts = [degree(argument) for argument in node.args]
        return max(parts) if node.is_Add else sum(parts) if node.is_Mul else np.inf

    return all(degree(expression) <= 1 for expression in expressions)


def _laws(model: Model, stage: int, observed: bool) -> Iterator[tuple[int, Law]]:
    index = 0
    for noise in model.noises:
        if noise.observed == observed:
            yield index, noise.laws[stage]
        index += len(noise.symbols)


def _partition(index: int, law: Law, count: int) -> Iterator[Event]:
    if isinstance(law, Discrete):
        for value, weight in zip(*law.outcomes, strict=True):
            yield weight, tuple(Cell(index + i, v, v) for i, v in enumerate(np.ravel(value)))
        return
    assert isinstance(law, Continuous)
    for lower, upper in pairwise(np.linspace(*law.support, count + 1)):
        weight = law.rule(np.array(lower), np.array(upper), 0)[1].sum()
        yield weight, (Cell(index, lower, upper, law),)


def _gauss(cell: Cell) -> list[tuple[float, float]]:
    if cell.law is None:
        return [(cell.lower, 1.0)]
    rule = cell.law.rule(np.array(cell.lower), np.array(cell.upper), 4)
    return list(zip(*quadrature.gauss_rule(rule, 2), strict=True))


def _point(model: Model, cells: Sequence[Cell], values: Sequence[float]) -> Array:
    point = np.full(len(model.noise_symbols), np.nan)
    point[[cell.index for cell in cells]] = values
    return point
