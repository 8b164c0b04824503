"""Expressions taken apart into linear terms and squares, with coefficients that depend on data."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.reductions.numeric import vectorised
from polynomials import Array

Square = tuple[sympy.Expr, sympy.Expr]  # weight · base²


class NotLinear(ModelError):
    def __init__(self, term: sympy.Expr, what: str, reason: str = "is not linear") -> None:
        super().__init__(
            f"The term {term!s:.200} in {what} {reason}. solve_hierarchy takes linear models, with "
            "convex uses of Abs, Max and Min, and convex squares in the cost. Linearise it, or use "
            "solve, solve_split or solve_grid."
        )
        self.term, self.what, self.reason = term, what, reason

    def __reduce__(self) -> tuple[object, ...]:
        return ModelError, self.args


def affine(
    expression: sympy.Expr, variables: Sequence[sympy.Symbol], what: str
) -> tuple[sympy.Expr, dict[int, sympy.Expr]]:
    """The constant, and the slopes by the variables' positions."""
    present = expression.free_symbols & set(variables)
    if _degree(expression, present) > 1:
        expression = sympy.expand(expression)  # higher terms may cancel
        for term in sympy.Add.make_args(expression):
            if _degree(term, present) > 1:
                raise NotLinear(term, what)
    slopes = {i: expression.diff(v) for i, v in enumerate(variables) if v in present}
    constant = expression.xreplace(dict.fromkeys(present, sympy.S.Zero))
    return constant, {i: slope for i, slope in slopes.items() if not slope.is_zero}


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
            raise NotLinear(weight * form, what, "is not convex")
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
