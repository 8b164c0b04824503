"""Expressions taken apart into linear terms and squares, with coefficients that depend on data."""

from __future__ import annotations

from collections.abc import Callable, Sequence, Set

import numpy as np
import sympy

from momentddp.reductions.accepts import UnfitTerm
from momentddp.reductions.numeric import vectorised
from polynomials import Array

Square = tuple[sympy.Expr, sympy.Expr]  # weight · base²


def affine(
    expression: sympy.Expr, unknowns: Set[sympy.Symbol]
) -> tuple[dict[sympy.Symbol, sympy.Expr], sympy.Expr] | None:
    """The slopes and the rest of an expression that is affine in the unknowns, as written."""
    if not expression.free_symbols & unknowns:
        return {}, expression
    if expression.is_Symbol:
        return {expression: sympy.S.One}, sympy.S.Zero
    if expression.is_Pow and expression.exp.is_Number and float(expression.exp) == 1:
        return affine(expression.base, unknowns)
    if expression.is_Add:
        slopes: dict[sympy.Symbol, sympy.Expr] = {}
        rests = []
        for term in expression.args:
            if (part := affine(term, unknowns)) is None:
                return None
            for symbol, slope in part[0].items():
                slopes[symbol] = slopes.get(symbol, 0) + slope
            rests.append(part[1])
        return slopes, sympy.Add(*rests)
    if expression.is_Mul:
        varying = [factor for factor in expression.args if factor.free_symbols & unknowns]
        if len(varying) == 1 and (part := affine(varying[0], unknowns)) is not None:
            factor = sympy.Mul(*(f for f in expression.args if f != varying[0]))
            return {symbol: factor * slope for symbol, slope in part[0].items()}, factor * part[1]
    return None


def linear_parts(
    expression: sympy.Expr, variables: Sequence[sympy.Symbol], what: str
) -> tuple[sympy.Expr, dict[int, sympy.Expr]]:
    """The constant, and the slopes by the variables' positions; or the refusal of a term."""
    unknowns = set(variables)
    parts = affine(expression, unknowns)
    if parts is None:
        expression = sympy.expand(expression)  # higher terms may cancel
        parts = affine(expression, unknowns)
    if parts is None:
        term = next(t for t in sympy.Add.make_args(expression) if affine(t, unknowns) is None)
        raise UnfitTerm("linear", term, what, "is not linear")
    slopes = ((i, parts[0].get(variable, sympy.S.Zero)) for i, variable in enumerate(variables))
    return parts[1], {i: slope for i, slope in slopes if not slope.is_zero}


def evaluator(
    coefficients: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol]
) -> Callable[[Array], Array]:
    """As `vectorised`, but quick when most of the expressions are plain numbers."""
    varying = np.array([not e.is_Number for e in coefficients], bool)
    numbers = np.array([float(e) if e.is_Number else 0.0 for e in coefficients])
    rest = vectorised([e for e in coefficients if not e.is_Number], symbols)

    def evaluate(points: Array) -> Array:
        values = np.tile(numbers, (*points.shape[:-1], 1))
        values[..., varying] = rest(points)
        return values

    return evaluate


def split_squares(
    cost: sympy.Expr, variables: Sequence[sympy.Symbol], what: str
) -> tuple[sympy.Expr, list[Square]]:
    """The cost as a rest, which is linear unless the model is not, and weighted squares.

    Squares are kept as they are written, because a coarse step averages inside them.
    """
    present = cost.free_symbols & set(variables)
    squares: list[Square] = []

    def strip(node: sympy.Expr, weight: sympy.Expr) -> sympy.Expr:
        if _degree(node, present) != 2:
            return weight * node
        if node.is_Add:
            return sympy.Add(*(strip(term, weight) for term in node.args))
        factor, rest = node.as_independent(*present, as_Add=False)
        if factor != 1:
            return strip(rest, weight * factor)
        if node.is_Pow and _degree(node.base, present) == 1:
            squares.append((weight, node.base))
            return sympy.S.Zero
        return weight * node

    rest = strip(cost, sympy.S.One)
    concave = any(weight.is_number and weight < 0 for weight, _ in squares)
    if _degree(rest, present) != 2 and not concave:
        return rest, squares
    return _diagonalised(cost, [v for v in variables if v in present], what)


def _diagonalised(
    cost: sympy.Expr, variables: Sequence[sympy.Symbol], what: str
) -> tuple[sympy.Expr, list[Square]]:
    """Squares for a quadratic with cross terms: one form for each factor that depends on data."""
    rest, forms = sympy.S.Zero, dict[sympy.Expr, sympy.Expr]()
    for term in sympy.Add.make_args(sympy.expand(cost)):
        if _degree(term, set(variables)) != 2:
            rest += term
            continue
        factor, product = term.as_independent(*variables, as_Add=False)
        number, weight = factor.as_independent(*factor.free_symbols, as_Add=False)
        forms[weight] = forms.get(weight, 0) + number * product
    squares = []
    for weight, form in forms.items():
        own = [v for v in variables if form.has(v)]
        values, vectors = np.linalg.eigh(np.array(sympy.hessian(form, own), dtype=float) / 2)
        kept = np.abs(values) > 1e-12 * np.abs(values).max()
        if np.ptp(np.sign(values[kept])) or (weight == 1 and values[kept][0] < 0):
            raise UnfitTerm("linear", weight * form, what, "is not convex")
        for value, vector in zip(values[kept], vectors.T[kept], strict=True):
            base = sympy.Add(*(float(c) * v for c, v in zip(vector, own, strict=True)))
            squares.append((float(value) * weight, base))
    return rest, squares


def _degree(node: sympy.Expr, variables: set[sympy.Symbol]) -> float:
    """The degree as written, without expanding; infinite for what is no polynomial."""
    if not node.free_symbols & variables:
        return 0
    if node.is_Symbol:
        return 1
    if node.is_Add or node.is_Mul:
        degrees = [_degree(argument, variables) for argument in node.args]
        return max(degrees) if node.is_Add else sum(degrees)
    if node.is_Pow and node.exp.is_Number and node.exp > 0 and float(node.exp).is_integer():
        return int(node.exp) * _degree(node.base, variables)
    return np.inf
