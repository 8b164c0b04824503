"""Sympy expressions as JSON, and back without parsing or evaluating anything.

An expression is a list of nodes, the root last. A node is a name and its arguments, which are the
positions of earlier nodes, except in the leaves `Symbol`, `Rational`, `Float` and `BigFloat`.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from typing import Any

import sympy

MAX_DEPTH = 300
MAX_WORK = 5_000_000
MAX_BITS = 10_000

Nodes = list[list[Any]]

_CONSTANTS = {
    type(constant).__name__: constant
    for constant in (
        *(sympy.pi, sympy.E, sympy.EulerGamma, sympy.GoldenRatio, sympy.Catalan),
        *(sympy.true, sympy.false),
    )
}
_POSTPONED = (sympy.Sum, sympy.Product, sympy.Derivative, sympy.Integral, sympy.Subs)


@cache
def operations() -> dict[str, Any]:
    """All that a file may name: arithmetic, relations, logic and sympy's own functions."""
    from sympy.codegen import cfunctions
    from sympy.core.function import Application
    from sympy.functions.elementary.piecewise import ExprCondPair

    offered = [*vars(sympy.functions).values(), *vars(cfunctions).values()]
    functions = [
        f
        for f in offered
        if isinstance(f, type) and issubclass(f, Application) and f is not sympy.Function
    ]
    arithmetic = [sympy.Add, sympy.Mul, sympy.Pow, sympy.Mod, sympy.UnevaluatedExpr, ExprCondPair]
    relations = [sympy.Eq, sympy.Ne, sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge]
    logic = [sympy.And, sympy.Or, sympy.Not, sympy.Xor, sympy.Implies, sympy.Equivalent, sympy.ITE]
    return {kind.__name__: kind for kind in (*functions, *arithmetic, *relations, *logic)}


def encode(expression: sympy.Basic) -> Nodes:
    """Shared subexpressions are stored once. Raises `ValueError` for what has no stored form."""
    if expression.has(*_POSTPONED):
        expression = expression.doit()
    nodes: Nodes = []
    places: dict[sympy.Basic, int] = {}

    def place(node: sympy.Basic) -> int:
        if node not in places:
            name = type(node).__name__
            if node.is_Atom:
                nodes.append(_leaf(node))
            elif operations().get(name) is type(node):
                nodes.append([name, *map(place, node.args)])
            else:
                raise ValueError(f"{node!s:.80} is not one of sympy's own functions")
            places[node] = len(nodes) - 1
        return places[node]

    place(expression)
    return nodes


def _leaf(node: sympy.Basic) -> list[Any]:
    if node.is_Symbol:
        return ["Symbol", node.name]
    if node.is_Rational and max(abs(node.p), node.q).bit_length() <= MAX_BITS:
        return ["Rational", int(node.p), int(node.q)]
    if node.is_Float:
        sign, mantissa, exponent, _ = node._mpf_
        if node._prec == 53 and abs(exponent) < 900:
            return ["Float", float(node)]
        if max(abs(exponent), node._prec) <= MAX_BITS:
            return ["BigFloat", int(-mantissa if sign else mantissa), int(exponent), node._prec]
    if type(node).__name__ in _CONSTANTS:
        return [type(node).__name__]
    raise ValueError(f"it holds a {type(node).__name__} that is too long or has no stored form")


def work(nodes: Nodes) -> int:
    """The sizes of all subexpressions, summed: what sympy may spend on building and walking them.

    A few shared nodes can stand for a tree of astronomical size, so this is counted first.
    """
    sizes: list[int] = []
    depths: list[int] = []
    for name, *arguments in nodes:
        below = arguments if name in operations() else []
        if not all(type(i) is int and 0 <= i < len(sizes) for i in below):
            raise ValueError(f"a {name} refers to a node that does not precede it")
        sizes.append(1 + sum(sizes[i] for i in below))
        depths.append(1 + max((depths[i] for i in below), default=0))
        if depths[-1] > MAX_DEPTH or sizes[-1] > MAX_WORK:
            raise ValueError(
                f"an expression is above the limit of {MAX_DEPTH} levels or {MAX_WORK} operations"
            )
    return sum(sizes)


def decode(nodes: Nodes, symbols: Mapping[str, sympy.Symbol]) -> sympy.Basic:
    """The expression, node for node as it was. Check its `work` first."""
    built: list[sympy.Basic] = []
    numbers: dict[int, sympy.Basic] = {}  # the rounded values of the nodes without symbols
    for place, (name, *arguments) in enumerate(nodes):
        if name not in operations():
            built.append(_decode_leaf(name, arguments, symbols))
            if built[-1].is_number:
                numbers[place] = built[-1].evalf()
            continue
        if all(i in numbers for i in arguments):
            numbers[place] = _rounded(name, [numbers[i] for i in arguments])
        built.append(_unevaluated(name, [built[i] for i in arguments]))
    return built[-1]


def _unevaluated(name: str, arguments: list[sympy.Basic]) -> sympy.Basic:
    kind = operations()[name]
    if name in ("ExprCondPair", "UnevaluatedExpr", "And", "Or"):
        # These take no `evaluate=False`, and simplifying logic can take exponential time.
        node = sympy.Basic.__new__(kind, *arguments)
        if name in ("And", "Or"):
            node._argset = frozenset(arguments)
        return node
    return kind(*arguments, evaluate=False)


def _rounded(name: str, arguments: list[sympy.Basic]) -> sympy.Basic:
    """A constant such as sqrt(2), in floating point: 9**9**9**9 must not wait for its first use."""
    elementary = ".functions.elementary" in operations()[name].__module__
    arithmetic = name in ("Add", "Mul", "Pow", "Mod", "UnevaluatedExpr")
    limit = 1e308 if elementary or arithmetic else 1e3  # special functions sum long series
    if any(abs(argument) > limit for argument in arguments if argument.is_number):
        raise ValueError(f"a constant in {name}(...) is too large")
    value = _unevaluated(name, arguments)
    value = value.evalf() if isinstance(value, sympy.Expr) else value
    if value.is_Float and abs(value) > 1e308:
        raise ValueError(f"a constant {name}(...) is too large")
    return value


def _decode_leaf(name: str, values: list[Any], symbols: Mapping[str, sympy.Symbol]) -> sympy.Basic:
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if name == "Symbol":
        return symbols[values[0]]
    # Sympy would parse text, so the types are checked before it sees a value.
    if name == "Float" and [type(value) for value in values] == [float]:
        return sympy.Float(values[0])
    if all(type(value) is int and value.bit_length() <= MAX_BITS for value in values):
        if name == "Rational" and len(values) == 2:
            return sympy.Rational(*values)
        if name == "BigFloat" and max(abs(values[1]), values[2]) <= MAX_BITS and values[2] > 0:
            return sympy.Float(values[0] * sympy.Integer(2) ** values[1], precision=values[2])
    raise ValueError(f"an expression holds an unknown or malformed {name!r:.40}")
