"""Sympy in and out."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import sympy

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
    """A polynomial p whose distance from the exact one is at most error(|z|) at every z."""

    polynomial: Polynomial
    error: Polynomial

    @staticmethod
    def of(polynomial: Polynomial, relative: float = 0.0) -> Rounded:
        return Rounded(polynomial, (abs(polynomial) * relative).pruned())

    def __add__(self, other: Rounded) -> Rounded:
        total = self.polynomial + other.polynomial
        return Rounded(total, _sum([self.error, other.error, abs(total) * EPSILON]))

    def __mul__(self, other: Rounded) -> Rounded:
        p, q = abs(self.polynomial), abs(other.polynomial)
        rounding = EPSILON * min(len(p.exponents), len(q.exponents))
        error = _sum([self.error * (q + other.error), p * (other.error + q * rounding)])
        return Rounded(self.polynomial * other.polynomial, error)


def _sum(parts: Sequence[Polynomial]) -> Polynomial:
    present = [part for part in parts if len(part.exponents)]
    return reduce(operator.add, present or parts[:1])


def from_sympy(
    expression: sympy.Expr,
    variables: Mapping[sympy.Symbol, Rounded],
    count: int,
    number: Callable[[sympy.Expr], Array | float] = float,
) -> Rounded:
    """Expand an expression in floating point, with a running bound on the rounding error.

    `variables` says which polynomial in `count` variables each symbol stands for. `number`
    evaluates the subexpressions free of them; an array from it makes the result a stack.
    Expanding in the order written keeps (x - 1e6)**2 accurate near x = 1e6.
    """

    def walk(node: sympy.Expr) -> Rounded:
        def multiply(a: Rounded, b: Rounded) -> Rounded:
            p, q = a.polynomial, b.polynomial
            if p.degree + q.degree > MAX_DEGREE:
                raise NotPolynomial(node, f"has a degree above the limit of {MAX_DEGREE}")
            if len(p.exponents) * len(q.exponents) > MAX_TERMS:
                raise NotPolynomial(node, f"expands to more than the limit of {MAX_TERMS} terms")
            return a * b

        if node in variables:
            return variables[node]
        if not any(symbol in variables for symbol in node.free_symbols):
            exact = node.is_Symbol or node.is_Float or (node.is_Integer and abs(node) < 2**53)
            return Rounded.of(Polynomial.constant(number(node), count), 4 * EPSILON * (not exact))
        if node.is_Add:
            return reduce(operator.add, map(walk, node.args))
        if node.is_Mul:
            return reduce(multiply, map(walk, node.args))
        if node.is_Pow and node.exp.is_Number and node.exp >= 0 and float(node.exp).is_integer():
            if node.exp > MAX_DEGREE:
                raise NotPolynomial(node, f"has a degree above the limit of {MAX_DEGREE}")
            return reduce(multiply, [walk(node.base)] * int(node.exp) or [walk(sympy.S.One)])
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
