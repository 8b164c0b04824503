"""Bounds that only several linear rows imply together, such as those of |u + v|, |u - v| <= 1.

Let G z + h >= 0 hold. For any y >= 0, ±z_j <= (±e_j + G'y)·z + y·h, and an LP's duals make the
bracket vanish but for rounding. What is left is at most c + ε M, where M is the greatest size of an
unbounded variable. With such a limit on each of those, M <= c / (1 - ε). So the LP is not trusted.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import add

import numpy as np
import sympy

from momentddp.reductions.implied.ranges import Box, only
from momentddp.reductions.numbers import NotFinite, Numbers
from polynomials import Array, Ball, Enclosure, Interval
from polynomials.symbolic import NotPolynomial, from_sympy

Row = tuple[sympy.Expr, Interval]  # an expression, and what it may be at each stage


def within_polytope(numbers: Numbers, rows: Sequence[Row], box: Box) -> Box:
    """The box of every stage, narrowed by the linear ones among the rows."""
    ends = Interval.join(list(box.values()), np.column_stack)
    if not np.isinf(ends.magnitude).any() or not (affine := _affine(numbers, rows, list(box))):
        return box
    matrix = Ball.join(affine, lambda parts: np.stack(parts, axis=1))
    pending = np.asarray(np.isinf(ends.magnitude).any(axis=1))
    while pending.any():  # one stage's duals serve all that have the same slopes
        stage = int(pending.argmax())
        duals = _duals(matrix.mid[stage], ends[stage])
        ends &= only(pending[:, None], _proven(matrix.interval, ends, duals))
        pending &= (matrix.mid[..., :-1] != matrix.mid[stage, :, :-1]).any(axis=(1, 2))
        pending &= np.isinf(ends.magnitude).any(axis=1) & bool(duals)
    return {symbol: ends[:, j] for j, symbol in enumerate(box)}


def _affine(numbers: Numbers, rows: Sequence[Row], symbols: list[sympy.Symbol]) -> list[Ball]:
    """Each side of each linear row as [G, h], by stage; 0 where it has no limit."""
    count, variables = len(symbols), Enclosure.identity(len(symbols))
    expand = from_sympy({s: variables[j] for j, s in enumerate(symbols)}, count, numbers)
    sides = []
    for expression, allowed in rows:
        with suppress(NotPolynomial, NotFinite):
            row = expand(expression)
            if row.exponents.sum(axis=1).max(initial=0) != 1:
                continue
            for sign, limit in ((1.0, allowed.lower), (-1.0, allowed.upper)):
                holds = np.isfinite(limit)
                side = (row - np.where(holds, limit, 0)) * (sign * holds)
                places = np.c_[side.exponents, ~side.exponents.any(axis=1)]
                sides.append(
                    Ball(side.coefficients.mid @ places, side.coefficients.radius @ places)
                )
    return sides


def _duals(matrix: Array, box: Interval) -> dict[tuple[int, int], Array]:
    """By variable and side (1 is the upper), for each open side that an LP finds a limit on."""
    from scipy.optimize import linprog

    found, bounds = {}, np.c_[box.lower, box.upper]
    for j, column in np.argwhere(np.isinf(bounds)).tolist():
        side = 2 * column - 1
        lp = linprog(-side * np.eye(len(bounds))[j], -matrix[:, :-1], matrix[:, -1], bounds=bounds)
        if lp.status == 0:
            found[j, side] = np.maximum(-lp.ineqlin.marginals, 0)
    return found


def _proven(matrix: Interval, box: Interval, duals: dict[tuple[int, int], Array]) -> Interval:
    """Limits of shape (stages, variables), from rows of shape (stages, rows, variables + 1)."""
    stages, count = box.lower.shape
    fixed = {-1: -box.lower, 1: box.upper.copy()}  # side × z <= fixed + share × M
    share = {side: np.zeros((stages, count)) for side in fixed}
    doubtful = np.zeros((stages, count), bool)  # the variables of which M is the greatest
    for (j, side), weights in duals.items():
        own = Interval.of(np.tile(side * np.eye(count + 1)[j], (stages, 1)))
        total = reduce(add, (matrix[:, i] * weights[i] for i in np.flatnonzero(weights)), own)
        terms = (total[:, :-1] * box).upper
        endless = ~np.isfinite(terms)
        fixed[side][:, j] = (Interval.of(np.where(endless, 0, terms)).sum() + total[:, -1]).upper
        share[side][:, j] = Interval.of(endless * total[:, :-1].magnitude).sum().upper
        doubtful |= endless
    most = np.max(np.maximum(*fixed.values()), axis=1, where=doubtful, initial=0)
    contracts = np.maximum(*share.values()).max(axis=1) <= 0.5
    size = np.where(contracts, 2 * most, np.inf)[:, None]
    limit = {side: (Interval.of(share[side]) * size + fixed[side]).upper for side in fixed}
    return Interval(-limit[-1], limit[1])
