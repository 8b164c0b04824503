"""The outcomes of a stage's noise: as cells for relaxations, and as points for policies."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model.laws import Continuous, Discrete, Law
from momentddp.model.model import Model
from polynomials import Array, Ball, Interval, quadrature
from polynomials.interval import COMPUTED_ULPS
from polynomials.rounding import EPSILON

MAX_OUTCOMES = 100_000
ZERO = Ball.of(0.0)
EVEN_CELLS = 32  # where more are needed, a tail is the likely cause, so they crowd toward the ends


@dataclass(frozen=True, eq=False)
class Cell:
    """Noise number `index` is center + radius ξ. It is a point unless there is a `law`.

    Then ξ on [-1, 1] follows that law, given that its standard variable lies in `part`.
    """

    index: int
    center: Ball
    radius: Ball = ZERO
    law: Continuous | None = None
    part: tuple[float, float] = (-1.0, 1.0)

    @staticmethod
    def of(index: int, law: Continuous, lower: float, upper: float) -> Cell:
        center, radius = law.scaling
        middle, half = (Ball.of(upper) + lower) * 0.5, (Ball.of(upper) - lower) * 0.5
        spread = law if lower < upper else None
        return Cell(index, center + radius * middle, radius * half, spread, (lower, upper))

    @property
    def listed(self) -> bool:
        """Whether it is one of the values of a finite law."""
        return self.radius is ZERO

    def offsets(self, anchor: float) -> Interval:
        """All its values, less `anchor`."""
        return (self.center - anchor).widened(self.radius.magnitude).interval

    def moments(self, degree: int, chebyshev: bool) -> Ball:
        """Of ξ."""
        assert self.law is not None
        lower, upper = np.array(self.part)
        nodes, weights = self.law.standard_rule(lower, upper, degree)
        scaled = (2 * nodes - lower - upper) / (upper - lower)
        degrees = np.arange(degree + 1)
        # Scaling the nodes up from a narrow part magnifies their rounding.
        errors = 2 * self.law.accuracy(degree) + 4 * EPSILON * degrees**2 / (upper - lower)
        return Ball(
            quadrature.moments((scaled, weights), degree, chebyshev), errors * (degrees > 0)
        )


Event = tuple[float, tuple[Cell, ...]]


def probability_error(model: Model) -> float:
    """Bounds the relative error of the probability of any event of a stage."""

    def error(law: Law) -> float:
        return 2 * law.accuracy(0) if isinstance(law, Continuous) else 3 * COMPUTED_ULPS * EPSILON

    return sum(max(map(error, set(noise.laws))) for noise in model.noises)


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


def probes(model: Model, stage: int, count: int) -> Array:
    """`probe_cells` as points (probes, noises), which are NaN for the observed noise."""
    return np.array(
        [
            _point(model, cells, [cell.center.mid for cell in cells])
            for cells in probe_cells(model, stage, count)
        ]
    )


def probe_cells(model: Model, stage: int, count: int) -> list[tuple[Cell, ...]]:
    """The points of the unobserved noise at which the constraints are imposed.

    They are all the outcomes of finite laws and the ends of continuous ones, which covers every
    outcome when the constraints are affine in each noise. Otherwise each has `count` points.
    """
    tests = [*model.transitions.values(), *(c.expression for c in model.constraints)]
    return list(_grid(model, stage, False, lambda w: 2 if _affine(tests, w) else count))


def corners(model: Model, stage: int, observed: bool) -> list[tuple[Cell, ...]]:
    """The outcomes with each continuous noise at an end; none if there are none, or too many."""
    continuous = sum(isinstance(law, Continuous) for _, law in _laws(model, stage, observed))
    return list(_grid(model, stage, observed, lambda _: 2)) if 0 < continuous <= 4 else []


def _grid(
    model: Model, stage: int, observed: bool, count: Callable[[sympy.Symbol], int]
) -> Iterator[tuple[Cell, ...]]:
    def points(cell: Cell) -> list[Cell]:
        if cell.law is None:
            return [cell]
        places = np.linspace(-1, 1, count(model.noise_symbols[cell.index]))
        return [Cell.of(cell.index, cell.law, place, place) for place in places]

    for _, parts in events(model, stage, observed):
        yield from product(*map(points, parts))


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
        values, weights = law.outcomes
        points = Ball.of_data(values.reshape(len(weights), -1))
        for row, weight in enumerate(weights):
            yield weight, tuple(Cell(index + i, points[row, i]) for i in range(values[row].size))
        return
    assert isinstance(law, Continuous)
    edges = np.linspace(-1, 1, count + 1)
    if count > EVEN_CELLS:
        edges = np.sin(np.pi / 2 * edges)
    for lower, upper in pairwise(edges):
        weight = law.standard_rule(lower, upper, 0)[1].sum() if count > 1 else 1.0
        yield weight, (Cell.of(index, law, lower, upper),)


def _point(model: Model, cells: Sequence[Cell], values: Sequence[Any]) -> Array:
    point = np.full(len(model.noise_symbols), np.nan)
    point[[cell.index for cell in cells]] = values
    return point
