"""Sympy in and out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np
import sympy

from polynomials import terms
from polynomials.polynomial import Polynomial
from polynomials.terms import Array, Indices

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
    """A polynomial, or a stack, with a bound on the error of each of its coefficients."""

    exponents: Indices
    values: Array
    errors: Array

    @staticmethod
    def of(polynomial: Polynomial, relative: float = 0.0) -> Rounded:
        values = polynomial.coefficients
        return Rounded(polynomial.exponents, values, relative * np.abs(values))

    @property
    def polynomial(self) -> Polynomial:
        return Polynomial(self.exponents, self.values).pruned()

    @property
    def error(self) -> Polynomial:
        """At |z|, this bounds the distance from the exact polynomial at z."""
        return Polynomial(self.exponents, self.errors)

    @staticmethod
    def sum(parts: Sequence[Rounded]) -> Rounded:
        rows = max((part.values.shape[:-1] for part in parts), key=len)
        exponents = np.concatenate([part.exponents for part in parts])
        (values, errors), column = np.empty((2, *rows, len(exponents))), 0
        for part in parts:
            own = slice(column, column := column + len(part.exponents))
            values[..., own], errors[..., own] = part.values, part.errors
        return Rounded(exponents, values, errors)._collected()

    def __mul__(self, other: Rounded) -> Rounded:
        a, b = self.values[..., :, None], other.values[..., None, :]
        values, own, their = a * b, self.errors[..., :, None], other.errors[..., None, :]
        errors = own * (np.abs(b) + their) + np.abs(a) * their + EPSILON * np.abs(values)
        shape = (*values.shape[:-2], len(self.exponents) * len(other.exponents))
        exponents = (self.exponents[:, None] + other.exponents).reshape(
            shape[-1], self.exponents.shape[1]
        )
        product = Rounded(exponents, values.reshape(shape), errors.reshape(shape))
        return (
            product._collected() if min(len(self.exponents), len(other.exponents)) > 1 else product
        )

    def _collected(self) -> Rounded:
        order, starts = terms.runs(self.exponents)
        values = self.values[..., order]
        total, size, errors = (
            np.add.reduceat(x, starts, axis=-1)
            for x in (values, np.abs(values), self.errors[..., order])
        )
        # Two numbers round once, by a share of their sum; more can cancel after they have rounded.
        counts = np.append(starts[1:], len(order)) - starts
        errors += EPSILON * (counts - 1) * np.where(counts > 2, size, np.abs(total))
        return Rounded(self.exponents[order[starts]], total, errors)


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
    def varies(node: sympy.Basic) -> bool:
        return node in variables or any(map(varies, node.args))

    @cache
    def walk(node: sympy.Expr) -> Rounded:
        def multiply(a: Rounded, b: Rounded) -> Rounded:
            if (
                a.exponents.any()
                and sum(x.exponents.sum(axis=1).max() for x in (a, b)) > MAX_DEGREE
            ):
                raise NotPolynomial(node, f"has a degree above the limit of {MAX_DEGREE}")
            if len(a.exponents) * len(b.exponents) > MAX_TERMS:
                raise NotPolynomial(node, f"expands to more than the limit of {MAX_TERMS} terms")
            return a * b

        if node in variables:
            return variables[node]
        if not varies(node):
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
