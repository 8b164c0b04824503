"""Sympy in and out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce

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

    @staticmethod
    def sum(parts: Sequence[Rounded]) -> Rounded:
        total = Polynomial.sum([part.polynomial for part in parts])
        # Two terms round once, by a share of their sum; more can cancel after they have rounded.
        sizes = [total] if len(parts) == 2 else [part.polynomial for part in parts]
        rounding = [abs(size) * (EPSILON * len(parts) / 2) for size in sizes]
        return Rounded(total, Polynomial.sum([*(part.error for part in parts), *rounding]))

    def __mul__(self, other: Rounded) -> Rounded:
        p, q = abs(self.polynomial), abs(other.polynomial)
        if not p.exponents.any() and not self.error.exponents.any():  # a number, as is most common
            size, error = p.coefficients.sum(axis=-1), self.error.coefficients.sum(axis=-1)
            total = other.error * (size + error) + q * (error + EPSILON * size)
            return Rounded(other.polynomial * self.polynomial.coefficients.sum(axis=-1), total)
        rounding = EPSILON * min(len(p.exponents), len(q.exponents))
        error = self.error * (q + other.error) + p * (other.error + q * rounding)
        return Rounded(self.polynomial * other.polynomial, error)


def from_sympy(
    variables: Mapping[sympy.Symbol, Rounded],
    count: int,
    number: Callable[[sympy.Expr], Array | float] = float,
) -> Callable[[sympy.Expr], Rounded]:
    """A function that expands expressions in floating point, with a bound on the rounding error.

    `variables` says which polynomial in `count` variables each symbol stands for. `number`
    evaluates the subexpressions free of them; an array from it makes the result a stack.
    Expanding in the order written keeps (x - 1e6)**2 accurate near x = 1e6.
    """

    @cache
    def walk(node: sympy.Expr) -> Rounded:
        def multiply(a: Rounded, b: Rounded) -> Rounded:
            p, q = a.polynomial, b.polynomial
            if p.exponents.any() and p.degree + q.degree > MAX_DEGREE:
                raise NotPolynomial(node, f"has a degree above the limit of {MAX_DEGREE}")
            if len(p.exponents) * len(q.exponents) > MAX_TERMS:
                raise NotPolynomial(node, f"expands to more than the limit of {MAX_TERMS} terms")
            return a * b

        if node in variables:
            return variables[node]
        if node.is_Atom or variables.keys().isdisjoint(node.free_symbols):
            exact = node.is_Symbol or node.is_Float or (node.is_Integer and abs(node) < 2**53)
            return Rounded.of(Polynomial.constant(number(node), count), 4 * EPSILON * (not exact))
        if node.is_Add:
            return Rounded.sum([walk(argument) for argument in node.args])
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
