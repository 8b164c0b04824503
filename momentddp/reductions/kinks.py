"""`Abs`, `Min`, `Max` and `Piecewise` as choices between smooth pieces, and calls as symbols."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model.parts import difference
from polynomials import Indices, Interval
from polynomials.curves import FUNCTIONS

MAX_PIECES = 256


@dataclass(frozen=True)
class Condition:
    """`expression` >= 0, > 0 or == 0, as `kind` says."""

    expression: sympy.Expr
    kind: str = ">="

    @staticmethod
    def of(a: sympy.Expr, b: sympy.Expr, kind: str) -> Condition:
        """a against b. Fractions are multiplied out, since whole numbers compare exactly."""
        gap = difference(a, b)
        return Condition(gap if gap.has(sympy.Float) else gap.primitive()[1], kind)

    @property
    def compared(self) -> tuple[sympy.Expr, sympy.Expr] | None:
        """a and b, if it merely compares a symbol with another or with a plain number.

        Equal floats are then an exact tie, since a float means one number wherever it stands.
        """
        terms = sympy.Add.make_args(self.expression)
        if len(terms) != 2:
            return None
        for first, second in (terms, terms[::-1]):
            factor, symbol = first.as_coeff_Mul()
            exact = abs(factor) == 1 or not self.expression.has(sympy.Float)
            if symbol.is_Symbol and exact:
                other = -second / factor
                plain = other.is_Float or (other.is_Rational and abs(other.p) * other.q < 2**40)
                if plain or other.is_Symbol:
                    return (symbol, other) if factor > 0 else (other, symbol)
        return None

    def excludes(self, other: Condition) -> bool:
        """Whether `other` is strict and is this one's opposite, term for term."""
        if other.kind != ">":
            return False
        own, terms = (sympy.Add.make_args(c.expression) for c in (self, other))
        opposite = Counter(own) == Counter(-term for term in terms)
        return opposite or (self.kind == "==" and Counter(own) == Counter(terms))


def possible(values: Interval, kinds: Indices) -> Indices:
    """Which conditions of these kinds can hold somewhere in their ranges; NaN rules out none."""
    too_low = np.where(kinds == ">", values.upper <= 0, values.upper < 0)
    return ~(too_low | ((kinds == "==") & (values.lower > 0)))


@dataclass(frozen=True)
class Piece:
    value: sympy.Expr
    conditions: tuple[Condition, ...]


@dataclass(frozen=True)
class Kink:
    """`symbol` stands for `term`: the value of any piece whose conditions all hold.

    Pieces may use the symbols of earlier kinks. `shape` is "max" or "min" when the term is the
    greatest or least of the values, and "cases" when it may jump. A "call" of a `function` is no
    choice: its pieces are its arguments (see calls.py).
    """

    symbol: sympy.Symbol
    term: sympy.Expr
    pieces: tuple[Piece, ...]
    shape: str
    function: str = ""

    def among(self, values: Interval) -> Interval:
        """The range of a choice, given those of its pieces along the first axis."""
        return {"max": values.max, "min": values.min, "cases": values.hull}[self.shape]()


def lift_kinks(
    expressions: Iterable[sympy.Expr], variables: Set[sympy.Symbol], calls: bool = False
) -> tuple[list[sympy.Expr], list[Kink]]:
    """The expressions with a symbol for each kink in `variables`; and the kinks, inner first.

    With `calls`, so too for each quotient, root, real power and known function.
    """
    kinks: dict[sympy.Expr, Kink] = {}
    expressions = list(expressions)
    if not any(_has_function(expression, variables) for expression in expressions):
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
        if calls and (call := _call(node, variables)):
            pieces = tuple(Piece(lift(argument), ()) for argument in call[1:])
            kinks[node] = Kink(sympy.Dummy("call"), node, pieces, "call", call[0])
            return kinks[node].symbol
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
                for value, clause in cases(node, node in nested)
            )
            shape = "cases"
        else:
            arguments = tuple(map(lift, node.args))
            if arguments == node.args:
                return node
            # A sum may hold like terms that `difference` has kept apart.
            return sympy.Add(*arguments, evaluate=False) if node.is_Add else node.func(*arguments)
        kinks[node] = Kink(sympy.Dummy("kink"), node, pieces, shape)
        return kinks[node].symbol

    return [lift(expression) for expression in expressions], list(kinks.values())


def _has_function(node: sympy.Basic, variables: Set[sympy.Symbol]) -> bool:
    if node.is_Add or node.is_Mul or (node.is_Pow and not _call(node, variables)):
        return any(_has_function(part, variables) for part in node.args)
    return not node.is_Atom


def _call(node: sympy.Expr, variables: Set[sympy.Symbol]) -> tuple[Any, ...] | None:
    """The name of a known function that is no polynomial, and then its arguments."""
    if not node.is_Pow:
        name = type(node).__name__
        return (name, *node.args) if name in FUNCTIONS and type(node) is vars(sympy)[name] else None
    base, power = node.args
    if power.is_Number and power >= 0 and float(power).is_integer():
        return None
    if power.free_symbols & variables:
        return "exp", power * sympy.log(base)
    return ("power", base, power) if base.free_symbols & variables else None


def _extremes(values: Sequence[sympy.Expr], sign: int) -> tuple[Piece, ...]:
    def beats(value: sympy.Expr, other: sympy.Expr) -> Condition:
        return Condition(difference(value, other) if sign > 0 else difference(other, value))

    return tuple(
        Piece(value, tuple(beats(value, other) for other in values if other != value))
        for value in values
    )


Clauses = list[tuple[Condition, ...]]


def cases(node: sympy.Piecewise, nested: bool) -> list[tuple[sympy.Expr, tuple[Condition, ...]]]:
    """Each value with a conjunction under which it applies, and no earlier one does."""
    found = []
    remaining: Clauses = [()]
    for value, condition in node.args:
        found += [(value, clause) for clause in _both([remaining, _clauses(condition)])]
        remaining = _both([remaining, _clauses(sympy.Not(condition))])
    # Where no condition holds there is no value, and so no feasible point, unless an outer
    # Piecewise does not use this one there.
    return found + [(sympy.S.Zero, clause) for clause in remaining if nested]


def _both(parts: Sequence[Clauses]) -> Clauses:
    clauses: Clauses = []
    for choice in product(*parts):
        conditions = tuple(dict.fromkeys(c for clause in choice for c in clause))
        if not any(a.excludes(b) for a in conditions for b in conditions):
            clauses.append(conditions)
        if len(clauses) > MAX_PIECES:
            raise ModelError(f"A Piecewise has more than {MAX_PIECES} cases. Simplify it.")
    return clauses


def _clauses(condition: sympy.Basic) -> Clauses:
    """A condition as alternatives, each a conjunction."""
    if condition in (sympy.true, sympy.false):
        return [()] if condition else []
    if isinstance(condition, sympy.Eq):
        return [(Condition.of(condition.lhs, condition.rhs, "=="),)]
    if isinstance(condition, sympy.Ne):
        a, b = condition.args
        return [(Condition.of(a, b, ">"),), (Condition.of(b, a, ">"),)]
    if isinstance(condition, sympy.Rel):
        kind = ">" if condition.rel_op in "<>" else ">="
        return [(Condition.of(condition.gts, condition.lts, kind),)]
    normal = sympy.to_nnf(condition, simplify=False)
    if isinstance(normal, sympy.And):
        return _both([_clauses(part) for part in normal.args])
    if isinstance(normal, sympy.Or):
        return [clause for part in normal.args for clause in _clauses(part)]
    if normal != condition:
        return _clauses(normal)
    raise ModelError(f"The condition {condition} of a Piecewise must compare two expressions.")
