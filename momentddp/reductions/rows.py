"""The first steps from a model to numbers: its rows, their kinks, and which of those are convex.

Every method starts from `rows_of`. Grid DP evaluates the rows as they stand. The others take them
`lifted`, to expand them into polynomials (table.py) or to read off their slopes (linear.py).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass, replace

import sympy

from momentddp.model.model import Model
from momentddp.model.parts import State
from momentddp.reductions.kinks import Kink, lift_kinks

SIDES = {"max": 1, "min": -1, "cases": 0, "call": 0}  # the sign of a kink less any of its pieces
DOWN, UP = -1, 1


@dataclass(frozen=True, eq=False)
class ModelRow:
    """The cost in the user's sense, a next state, a relation to 0, or a piece of a kink.

    A row that `defines` a kink is the value of one of its pieces, or a condition of that piece.
    """

    expression: sympy.Expr
    role: str  # "cost", "next", ">=", "==", ">" or "piece"
    name: str
    terminal: bool = False
    stages: frozenset[int] | None = None
    defines: sympy.Symbol | None = None


def rows_of(model: Model, terminal: bool) -> list[ModelRow]:
    """The cost, the next states (the end has none) and the constraints, of a stage or the end."""
    named = [(written, name) for name, written, last in model.expressions() if last == terminal]
    constraints = model.terminal_constraints if terminal else model.constraints
    first = len(named) - len(constraints)
    rows = []
    for place, (written, name) in enumerate(named):
        if place < first:
            rows.append(ModelRow(written, "next" if place else "cost", name, terminal))
        else:
            own = constraints[place - first]
            rows.append(
                ModelRow(written, "==" if own.equality else ">=", name, terminal, own.stages)
            )
    return rows


def bounds_name(state: State) -> str:
    return f"the bounds of '{state.name}'"


def lifted(
    rows: Sequence[ModelRow], variables: Set[sympy.Symbol], calls: bool = False
) -> tuple[list[ModelRow], list[Kink]]:
    """The rows with a symbol for each kink, and then each piece with its conditions; the kinks."""
    smooth, kinks = lift_kinks([row.expression for row in rows], variables, calls)
    result = [replace(row, expression=new) for row, new in zip(rows, smooth, strict=True)]
    for kink in kinks:
        own = ModelRow(kink.term, "piece", str(kink.term), rows[0].terminal, defines=kink.symbol)
        for piece in kink.pieces:
            result.append(replace(own, expression=piece.value))
            for condition in piece.conditions:
                result.append(replace(own, expression=condition.expression, role=condition.kind))
    return result, kinks


def nonconvex_kinks(
    kinks: Sequence[Kink], uses: Iterable[tuple[int, ModelRow, int]]
) -> dict[int, ModelRow]:
    """The greatest or least of some pieces that need more than a row each, and where.

    k >= each piece stands for k = max(pieces), unless something gains by raising k. `uses` says
    for each kink, by its place, which rows rise (1) or fall (-1) with it; the cost is minimised.
    """
    shapes = {kink.symbol: kink.shape for kink in kinks}
    gains: dict[sympy.Symbol | None, set[int]] = defaultdict(set)
    found: dict[int, ModelRow] = {}
    for place, row, slope in sorted(uses, key=lambda use: -use[0]):  # outer kinks first
        if row.role == "piece":
            wanted = {DOWN, UP} if shapes[row.defines] == "call" else gains[row.defines]
        elif row.defines is not None:  # only a kink that may jump is chosen by its conditions
            wanted = {DOWN, UP} if shapes[row.defines] == "cases" else set()
        else:
            wanted = {"cost": {DOWN}, ">=": {UP}}.get(row.role, {DOWN, UP})
        kink, moves = kinks[place], {slope * direction for direction in wanted}
        gains[kink.symbol] |= moves
        if SIDES[kink.shape] in moves:
            found.setdefault(place, row)
    return found
