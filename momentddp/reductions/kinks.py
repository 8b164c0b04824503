"""`Abs`, `Min`, `Max` and `Piecewise`, rewritten as choices between smooth pieces."""

from __future__ import annotations

from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from itertools import product

import sympy

from momentddp.errors import ModelError

MAX_PIECES = 256


@dataclass(frozen=True)
class Condition:
    """`expression` >= 0, > 0 or == 0, as `kind` says."""

    expression: sympy.Expr
    kind: str = ">="


@dataclass(frozen=True)
class Piece:
    value: sympy.Expr
    conditions: tuple[Condition, ...]


@dataclass(frozen=True)
class Kink:
    """`symbol` stands for `term`: the value of any piece whose conditions all hold.

    Pieces may use the symbols of earlier kinks. `shape` is "max" or "min" when the term is the
    greatest or least of the values, and "cases" otherwise, when it may jump.
    """

    symbol: sympy.Symbol
    term: sympy.Expr
    pieces: tuple[Piece, ...]
    shape: str


def lift_kinks(
    expressions: Iterable[sympy.Expr], variables: Set[sympy.Symbol]
) -> tuple[list[sympy.Expr], list[Kink]]:
    """The expressions with a symbol for each kink in `variables`; and the kinks, inner first."""
    kinks: dict[sympy.Expr, Kink] = {}
    expressions = list(expressions)
    if not any(map(_has_function, expressions)):
        return expressions, []
    outer = {node for expression in expressions for node in expression.atoms(sympy.Piecewise)}
    nested = {inner for node in outer for inner in node.atoms(sympy.Piecewise) - {node}}

    def lift(node: sympy.Expr) -> sympy.Expr:
        if node.is_Atom or not node.free_symbols & variables:
            return node
        if node in kinks:
            return kinks[node].symbol
        if isinstance(node, sympy.re | sympy.conjugate):  # sympy does not know that all is real
            return lift(node.args[0])
        if isinstance(node, sympy.im):
            return sympy.S.Zero
        if isinstance(node, sympy.Abs):
            inner = lift(node.args[0])
            pieces, shape = _extremes([inner, -inner], 1), "max"
        elif isinstance(node, sympy.Max):
            pieces, shape = _extremes([lift(argument) for argument in node.args], 1), "max"
        elif isinstance(node, sympy.Min):
            pieces, shape = _extremes([lift(argument) for argument in node.args], -1), "min"
        elif isinstance(node, sympy.sign | sympy.Heaviside):
            inner = node.args[0]
            low, middle = (-1, 0) if isinstance(node, sympy.sign) else (0, node.args[1])
            return lift(sympy.Piecewise((1, inner > 0), (low, inner < 0), (middle, True)))
        elif isinstance(node, sympy.Piecewise):
            pieces = tuple(
                Piece(lift(value), tuple(Condition(lift(c.expression), c.kind) for c in clause))
                for value, clause in _cases(node, node in nested)
            )
            shape = "cases"
        else:
            arguments = tuple(map(lift, node.args))
            return node if arguments == node.args else node.func(*arguments)
        kinks[node] = Kink(sympy.Dummy("kink"), node, pieces, shape)
        return kinks[node].symbol

    return [lift(expression) for expression in expressions], list(kinks.values())


def _has_function(node: sympy.Basic) -> bool:
    plain = node.is_Add or node.is_Mul or node.is_Pow
    return any(map(_has_function, node.args)) if plain else not node.is_Atom


def _extremes(values: Sequence[sympy.Expr], sign: int) -> tuple[Piece, ...]:
    return tuple(
        Piece(value, tuple(Condition(sign * (value - other)) for other in values if other != value))
        for value in values
    )


Clauses = list[tuple[Condition, ...]]


def _cases(node: sympy.Piecewise, nested: bool) -> list[tuple[sympy.Expr, tuple[Condition, ...]]]:
    """Each value with a conjunction under which it applies, and no earlier one does."""
    cases = []
    remaining: Clauses = [()]
    for value, condition in node.args:
        cases += [(value, clause) for clause in _both([remaining, _clauses(condition)])]
        remaining = _both([remaining, _clauses(sympy.Not(condition))])
    # Where no condition holds there is no value, and so no feasible point, unless an outer
    # Piecewise does not use this one there.
    return cases + [(sympy.S.Zero, clause) for clause in remaining if nested]


def _both(parts: Sequence[Clauses]) -> Clauses:
    clauses: Clauses = []
    for choice in product(*parts):
        clauses.append(tuple(dict.fromkeys(c for clause in choice for c in clause)))
        if len(clauses) > MAX_PIECES:
            raise ModelError(f"A Piecewise has more than {MAX_PIECES} cases. Simplify it.")
    return clauses


def _clauses(condition: sympy.Basic) -> Clauses:
    """A condition as alternatives, each a conjunction."""
    if condition in (sympy.true, sympy.false):
        return [()] if condition else []
    if isinstance(condition, sympy.Eq):
        return [(Condition(condition.lhs - condition.rhs, "=="),)]
    if isinstance(condition, sympy.Ne):
        difference = condition.lhs - condition.rhs
        return [(Condition(difference, ">"),), (Condition(-difference, ">"),)]
    if isinstance(condition, sympy.Rel):
        kind = ">" if condition.rel_op in "<>" else ">="
        return [(Condition(condition.gts - condition.lts, kind),)]
    normal = sympy.to_nnf(condition, simplify=False)
    if isinstance(normal, sympy.And):
        return _both([_clauses(part) for part in normal.args])
    if isinstance(normal, sympy.Or):
        return [clause for part in normal.args for clause in _clauses(part)]
    if normal != condition:
        return _clauses(normal)
    raise ModelError(f"The condition {condition} of a Piecewise must compare two expressions.")
