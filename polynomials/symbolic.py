"""Sympy in and out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce

import numpy as np
import sympy

from polynomials.enclosure import Enclosure
from polynomials.interval import Ball
from polynomials.polynomial import Polynomial

MAX_DEGREE = 64
MAX_TERMS = 200_000


class NotPolynomial(ValueError):
    """`term` is no polynomial, or too large a one."""

    def __init__(self, term: sympy.Expr, reason: str = "is not a polynomial") -> None:
        super().__init__(f"{term} {reason}")
        self.term, self.reason = term, reason


def from_sympy(
    variables: Mapping[sympy.Symbol, Enclosure], count: int, number: Callable[[sympy.Expr], Ball]
) -> Callable[[sympy.Expr], Enclosure]:
    """A function that expands expressions in floating point, with the error of each coefficient.

    `variables` says which polynomial in `count` variables each symbol stands for. `number`
    encloses the subexpressions free of them; an array from it makes the result a stack.
    Expanding in the order written keeps (x - 1e6)**2 accurate near x = 1e6.
    """

    @cache
    def varies(node: sympy.Basic) -> bool:
        return node in variables or any(map(varies, node.args))

    @cache
    def walk(node: sympy.Expr) -> Enclosure:
        def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
            if sum(x.exponents.sum(axis=1).max(initial=0) for x in (a, b)) > MAX_DEGREE:
                raise NotPolynomial(node, f"has a degree above the limit of {MAX_DEGREE}")
            if len(a.exponents) * len(b.exponents) > MAX_TERMS:
                raise NotPolynomial(node, f"expands to more than the limit of {MAX_TERMS} terms")
            return a * b

        if node in variables:
            return variables[node]
        if not varies(node):
            return Enclosure.constant(number(node), count)
        if node.is_Add:
            return Enclosure.sum([walk(argument) for argument in node.args])
        if node.is_Mul:
            return reduce(multiply, map(walk, node.args))
        if node.is_Pow and node.exp.is_Number and node.exp >= 0 and float(node.exp).is_integer():
            if node.exp > MAX_DEGREE:
                raise NotPolynomial(node, f"has a degree above the limit of {MAX_DEGREE}")
            return reduce(multiply, [walk(node.base)] * int(node.exp) or [walk(sympy.S.One)])
        raise NotPolynomial(node)

    return walk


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
