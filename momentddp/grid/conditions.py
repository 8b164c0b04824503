"""What a move must satisfy, and what that says about each control before it is searched."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace

import sympy

from momentddp.errors import ModelError
from momentddp.model.parts import Constraint, Control
from momentddp.reductions.affine import affine

TOLERANCE = 1e-9  # by which a condition may fail, as a share of its range
MAX_IMPLIED = 200

Bounds = Mapping[sympy.Symbol, tuple[sympy.Expr, sympy.Expr]]


def between(
    expression: sympy.Expr, lower: sympy.Expr, upper: sympy.Expr, width: float, name: str
) -> list[Constraint]:
    return [
        Constraint((expression - lower) / width, False, f"the lower bound of {name}"),
        Constraint((upper - expression) / width, False, f"the upper bound of {name}"),
    ]


def substituted(conditions: Iterable[Constraint], values: Mapping) -> list[Constraint]:
    return [replace(c, expression=c.expression.xreplace(values)) for c in conditions]


def _solution(equality: Constraint, symbol: sympy.Symbol) -> sympy.Expr | None:
    """The value that an equality gives a control, unless that could divide by zero."""
    part = affine(equality.expression, {symbol})
    slope = part[0].get(symbol, sympy.S.Zero) if part else sympy.S.Zero
    return -part[1] / slope if part and slope.is_number and not slope.is_zero else None


def eliminate(
    conditions: Sequence[Constraint], controls: Sequence[Control], unseen: Set[sympy.Symbol]
) -> tuple[dict[sympy.Symbol, sympy.Expr], list[Constraint]]:
    """Solve equalities for continuous controls: their values, and the conditions that remain.

    A lattice would miss an equality. `unseen` is the noise that a control cannot depend on.
    """
    solved: dict[sympy.Symbol, sympy.Expr] = {}
    remaining = list(conditions)
    for i in range(len(remaining)):
        equality = remaining[i]
        if not equality.equality or equality.stages is not None:
            continue
        if equality.expression.free_symbols & unseen:
            continue
        for control in reversed(controls):
            value = None if control.integer else _solution(equality, control.symbol)
            if value is not None:
                change = {control.symbol: value}
                solved = {s: e.xreplace(change) for s, e in solved.items()} | change
                remaining[i] = replace(equality, expression=sympy.S.Zero)
                remaining = substituted(remaining, change)
                break
    return solved, remaining


def search_order(
    conditions: Sequence[Constraint], controls: Sequence[Control]
) -> tuple[list[Control], Constraint | None]:
    """The controls from the outermost loop in, and the equality that needs a root finder.

    An equality is met by its innermost control: directly if it is affine in it, and else by
    bisection, which only the very innermost control has.
    """
    order = sorted(controls, key=lambda control: not control.integer)
    equalities = [condition for condition in conditions if condition.equality]

    def involved(equality: Constraint) -> list[Control]:
        symbols = equality.expression.free_symbols
        return [c for c in order if c.symbol in symbols and not c.integer]

    def is_curved(equality: Constraint) -> bool:
        return any(not affine(equality.expression, {c.symbol}) for c in involved(equality)[-1:])

    for equality in filter(is_curved, equalities):
        easy = [c for c in involved(equality) if affine(equality.expression, {c.symbol})]
        inner = (easy or involved(equality))[-1]
        order = [control for control in order if control is not inner] + [inner]
    curved = list(filter(is_curved, equalities))
    for equality in curved:
        if len(curved) > 1 or involved(equality)[-1] is not order[-1]:
            raise ModelError(
                f"Grid DP cannot meet {equality.name} beside the other equalities: it is not "
                "linear in any control that they leave free. Solve it for a control, or relax it "
                "to two inequalities."
            )
    return order, next(iter(curved), None)


def limits(
    conditions: Sequence[Constraint], order: Sequence[sympy.Symbol], bounds: Bounds
) -> list[list[tuple[sympy.Expr, sympy.Expr, frozenset[int] | None]]]:
    """For each control u, rows (a, b, stages) such that every feasible move has a u + b >= 0.

    a and b depend on the controls before u. Those after it take their most favourable bound, or
    the value that an equality forces on them.
    """
    known = list(conditions)
    rows = []
    for j in reversed(range(len(order))):
        symbol, mine = order[j], []
        for condition in known:
            part = affine(condition.expression, set(order[j:]))
            if part is None or symbol not in part[0]:
                continue
            for sign in (1, -1) if condition.equality else (1,):
                best = [
                    sympy.Max(*(sign * slope * end for end in bounds[later]), evaluate=False)
                    for later, slope in part[0].items()
                    if later != symbol
                ]
                rest = sympy.Add(sign * part[1], *best)
                mine.append((sign * part[0][symbol], rest, condition.stages))
        rows.append(mine)
        known += _implied(known, symbol)[: max(MAX_IMPLIED - len(known), 0)] if j else []
    return rows[::-1]


def _implied(known: Sequence[Constraint], symbol: sympy.Symbol) -> list[Constraint]:
    """One step of Gaussian elimination: the other conditions, with an equality's value put in."""
    implied = []
    involved = [condition for condition in known if symbol in condition.expression.free_symbols]
    for equality in involved:
        value = _solution(equality, symbol) if equality.equality else None
        if value is None:
            continue
        others = [condition for condition in involved if condition is not equality]
        for other in substituted(others, {symbol: value}):
            sets = [c.stages for c in (equality, other) if c.stages is not None]
            implied.append(replace(other, stages=frozenset.intersection(*sets) if sets else None))
    return implied
