"""Sympy in and out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy

from polynomials import terms
from polynomials.polynomial import Polynomial
from polynomials.terms import Array

MAX_DEGREE = 64
MAX_TERMS = 200_000
EPSILON = float(np.finfo(float).eps)


class NotPolynomial(ValueError):
    """`term` is no polynomial, or too large a one."""

    def __init__(self, term: sympy.Expr, reason: str = "is not a polynomial") -> None:
        super().__init__(f"{term} {reason}")
        self.term, self.reason = term, reason


@dataclass(frozen=True)
class Rounded:
    """A polynomial that lies within `error` of the exact one on the box."""

    polynomial: Polynomial
    error: Array | float = 0.0


def from_sympy(
    expression: sympy.Expr,
    variables: Mapping[sympy.Symbol, Polynomial],
    reach: Array,
    number: Callable[[sympy.Expr], Array | float] = float,
    errors: Mapping[sympy.Symbol, float] | None = None,
) -> Rounded:
    """Expand an expression in floating point, with a running bound on the rounding error.

    `variables` says what each symbol stands for, on the box |z| <= `reach`, to within `errors`.
    `number` evaluates the subexpressions free of them; an array from it makes the result a stack.
    Expanding in the order written keeps (x - 1e6)**2 accurate near x = 1e6.
    """

    def size(p: Polynomial) -> Array:
        return np.abs(p.coefficients) @ terms.evaluate(p.exponents, reach, False)

    def add(a: Rounded, b: Rounded) -> Rounded:
        total = a.polynomial + b.polynomial
        return Rounded(total, a.error + b.error + EPSILON * size(total))

    def walk(node: sympy.Expr) -> Rounded:
        def multiply(a: Rounded, b: Rounded) -> Rounded:
            p, q = a.polynomial, b.polynomial
            if p.degree + q.degree > MAX_DEGREE:
                raise NotPolynomial(node, f"has a degree above the limit of {MAX_DEGREE}")
            if len(p.exponents) * len(q.exponents) > MAX_TERMS:
                raise NotPolynomial(node, f"expands to more than the limit of {MAX_TERMS} terms")
            rounding = EPSILON * min(len(p.exponents), len(q.exponents)) * size(p) * size(q)
            return Rounded(p * q, a.error * (size(q) + b.error) + b.error * size(p) + rounding)

        if node in variables:
            return Rounded(variables[node], (errors or {}).get(node, 0.0))
        if not any(symbol in variables for symbol in node.free_symbols):
            value = number(node)
            exact = node.is_Symbol or node.is_Float or (node.is_Integer and abs(node) < 2**53)
            error = 0.0 if exact else 4 * EPSILON * np.abs(value)
            return Rounded(Polynomial.constant(value, len(reach)), error)
        if node.is_Add:
            return reduce(add, map(walk, node.args))
        if node.is_Mul:
            return reduce(multiply, map(walk, node.args))
        if node.is_Pow and node.exp.is_Number and node.exp >= 0 and float(node.exp).is_integer():
            if node.exp > MAX_DEGREE:
                raise NotPolynomial(node, f"has a degree above the limit of {MAX_DEGREE}")
            one = Rounded(Polynomial.constant(1.0, len(reach)))
            return reduce(multiply, [walk(node.base)] * int(node.exp) or [one])
        raise NotPolynomial(node)

    return walk(sympy.sympify(expression, strict=True))


def to_sympy(polynomial: Polynomial, arguments: Sequence[sympy.Expr]) -> sympy.Expr:
    """One polynomial at `arguments`, expanded.

    Expansion cancels digits, the more so at high degree or far from the origin. It is done
    exactly, and the coefficients keep as many digits as that cancellation can cost.
    """
    own = polynomial.pruned()
    exact = [
        argument.xreplace({x: sympy.Rational(x) for x in argument.atoms(sympy.Float)})
        for argument in map(sympy.sympify, arguments)
    ]
    symbols = sorted(set().union(*(a.free_symbols for a in exact)), key=sympy.default_sort_key)
    ring = sympy.ring(symbols or [sympy.Dummy()], sympy.QQ)[0]
    tables, growth = [], 1.0
    for argument, highest in zip(exact, own.exponents.max(axis=0, initial=0), strict=True):
        row = [ring.one, ring.from_expr(argument)]
        for _ in range(2, highest + 1):
            row.append(2 * row[1] * row[-1] - row[-2] if own.chebyshev else row[1] * row[-1])
        tables.append(row)
        growth = max(growth, (1 + own.chebyshev) * (1 + 2 * abs(float(row[1].coeff(1)))))
    total = ring.zero
    for exponent, coefficient in zip(own.exponents, own.coefficients, strict=True):
        term = ring(sympy.QQ(*float(coefficient).as_integer_ratio()))
        for i in exponent.nonzero()[0]:
            term *= tables[i][exponent[i]]
        total += term
    lost = int(own.degree * np.log10(growth))
    digits = 15 + (lost if lost > 2 else 0)
    return sympy.Add(
        *(
            sympy.Float(sympy.Rational(value.numerator, value.denominator), digits)
            * sympy.Mul(*(s**power for s, power in zip(ring.symbols, exponent, strict=True)))
            for exponent, value in total.terms()
        )
    )
