"""Interval propagation through expressions as they are written, on boxes with infinite ends.

Ranges go up each tree, and what a row may be comes back down to its symbols (HC4, of Benhamou,
Goualard, Granvilliers and Puget). `stages/propagation.py` needs finite boxes and polynomials; this
takes any expression, and knows nothing of a function that it has no rule for.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate
from operator import add, mul
from typing import Any

import numpy as np
import sympy

from momentddp.reductions.numbers import NotFinite, Numbers
from polynomials import Array, Indices, Interval
from polynomials.functions import FUNCTIONS, image
from polynomials.rounding import PADDING, UNDERFLOW

Box = dict[sympy.Symbol, Interval]  # each range has an entry for each of some stages

ANYTHING = Interval(np.array(-np.inf), np.array(np.inf))
NONNEGATIVE = Interval(np.array(0.0), np.array(np.inf))


def only(where: Indices, values: Interval) -> Interval:
    """The values at some stages, and no limit at the others."""
    return Interval(np.where(where, values.lower, -np.inf), np.where(where, values.upper, np.inf))


def union(*parts: Interval) -> Interval:
    return _stacked(parts).hull()


class Ranges:
    """Of expressions on a `box`, at some `stages` of the data that `numbers` holds."""

    def __init__(self, numbers: Numbers, stages: Indices, box: Box) -> None:
        self.box, self._numbers, self._stages = dict(box), numbers, stages
        self._known: dict[sympy.Expr, Interval] = {}

    def __call__(self, node: sympy.Expr) -> Interval:
        if node in self.box:
            return self.box[node]
        if node not in self._known:
            self._known[node] = self._range(node) & ANYTHING  # without NaN
        return self._known[node]

    def require(self, expression: sympy.Expr, allowed: Interval) -> None:
        """Narrow the box, keeping every point at which the expression takes an allowed value."""
        self._narrow(expression, allowed)
        self._known.clear()

    def _varies(self, node: sympy.Basic) -> bool:
        return not node.free_symbols.isdisjoint(self.box)

    def _range(self, node: sympy.Expr) -> Interval:
        if not self._varies(node):
            try:
                value = self._numbers(node)
            except NotFinite:
                return ANYTHING
            return (value[self._stages] if value.mid.ndim else value).interval
        if isinstance(node, sympy.Piecewise):
            lower, upper = np.full((2, len(self._stages)), np.nan)
            for piece, possible, _ in self._pieces(node):
                lower = np.where(possible, np.fmin(lower, self(piece).lower), lower)
                upper = np.where(possible, np.fmax(upper, self(piece).upper), upper)
            return Interval(lower, upper)
        if node.is_Add or node.is_Mul:
            return reduce(add if node.is_Add else mul, map(self, node.args))
        if node.is_Pow and node.exp.is_Integer and abs(node.exp) <= 64:
            power = self(node.base) ** abs(int(node.exp))
            return power if node.exp > 0 else _reciprocal(power)
        if isinstance(node, sympy.Abs):
            return abs(self(node.args[0]))
        if isinstance(node, sympy.Max | sympy.Min):
            together = _stacked([self(part) for part in node.args])
            return together.max() if isinstance(node, sympy.Max) else together.min()
        return image(type(node), *map(self, node.args)) if type(node) in FUNCTIONS else ANYTHING

    def _narrow(self, node: sympy.Expr, allowed: Interval) -> None:
        if node in self.box:
            self.box[node] &= allowed
            return
        for part, limits in self._limits(node, allowed & ANYTHING):
            if self._varies(part):
                self._narrow(part, limits)

    def _limits(self, node: sympy.Expr, allowed: Interval) -> list[tuple[sympy.Expr, Interval]]:
        """What each argument may be."""
        if isinstance(node, sympy.Piecewise):
            return [(piece, only(certain, allowed)) for piece, _, certain in self._pieces(node)]
        if node.is_Add:
            rests = _others([self(part) for part in node.args], add, 0.0)
            return [(part, allowed - rest) for part, rest in zip(node.args, rests, strict=True)]
        if node.is_Mul:
            rests = _others([self(part) for part in node.args], mul, 1.0)
            return [
                (part, only((rest.lower > 0) | (rest.upper < 0), allowed * _reciprocal(rest)))
                for part, rest in zip(node.args, rests, strict=True)
            ]
        if node.is_Pow and node.exp.is_Integer and node.exp > 0:
            return [(node.base, _roots(allowed, int(node.exp)))]
        if isinstance(node, sympy.Abs):
            return [(node.args[0], Interval(-allowed.upper, allowed.upper))]
        if isinstance(node, sympy.Max):
            return [(part, allowed - NONNEGATIVE) for part in node.args]
        if isinstance(node, sympy.Min):
            return [(part, allowed + NONNEGATIVE) for part in node.args]
        return []

    def _pieces(self, node: sympy.Piecewise) -> Iterator[tuple[sympy.Expr, Indices, Indices]]:
        """Each piece, with the stages at which it may apply, and those at which it must."""
        may_remain = must_remain = np.ones(len(self._stages), bool)
        for piece, condition in node.args:
            holds = Interval(np.array(0.0), np.array(1.0))
            if not self._varies(condition):
                holds = self(sympy.Piecewise((1, condition), (0, True)))
            possible, certain = holds.upper > 0.5, holds.lower > 0.5
            yield piece, may_remain & possible, must_remain & certain
            may_remain, must_remain = may_remain & ~certain, must_remain & ~possible


def _stacked(parts: Sequence[Interval]) -> Interval:
    ends = np.broadcast_arrays(*(end for part in parts for end in (part.lower, part.upper)))
    return Interval(np.array(ends[::2]), np.array(ends[1::2]))


def _others(parts: list[Interval], combine: Any, neutral: float) -> list[Interval]:
    """For each part, the sum or product of all the others."""
    before = list(accumulate(parts[:-1], combine, initial=Interval.of(neutral)))
    after = list(accumulate(parts[:0:-1], combine, initial=Interval.of(neutral)))
    return [combine(a, b) for a, b in zip(before, reversed(after), strict=True)]


def _reciprocal(values: Interval) -> Interval:
    """That of an infinite end is 0, and not a rounding error of either sign."""
    sign = Interval(np.where(values.lower > 0, 0, -np.inf), np.where(values.upper < 0, 0, np.inf))
    return Interval.of(1.0) / values & sign


def _roots(powers: Interval, exponent: int) -> Interval:
    def root_above(power: Array) -> Array:
        size = np.abs(power) ** (1 / exponent)
        return np.where(power > 0, size * PADDING, -size / PADDING) + UNDERFLOW

    upper = root_above(powers.upper)
    return Interval(-root_above(-powers.lower) if exponent % 2 else -upper, upper)
