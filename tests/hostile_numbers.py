"""The random numbers and ties that the families in hostile.py are built from."""

from fractions import Fraction

import sympy
from exact import relation


def fraction(rng):
    """A positive number of order one, which a float seldom holds exactly."""
    return Fraction(rng.randint(1, 29), rng.choice([10, 10, 10, 20, 7, 9]))


def fractions(rng, count):
    return [fraction(rng) for _ in range(count)]


def large(rng, least, most):
    return rng.choice([1, 1, 3]) * 10 ** rng.randint(least, most - 1) * rng.choice([1, 10])


def coin(rng):
    return rng.random() < 0.5


def weights(rng, count):
    return [rng.randint(1, 9) for _ in range(count)]


def tie(rng, problem):
    """Two expressions in parameters, whose values are equal but are rounded differently."""
    (a, b), p, offset = fractions(rng, 2), problem.parameter, 10 ** rng.randint(1, 11)
    forms = [
        lambda: (p(a) + p(b), a + b),
        lambda: (p(a) * p(b), a * b),
        lambda: (p(a) * b, p(a * b)),
        lambda: (p(a) / p(b), a / b),
        lambda: (p(a) + b, p(a + b)),
        lambda: (p(a) ** 2, a**2),
        lambda: (p(offset + a) - offset, a),
        lambda: (p(offset + a) - p(offset + b), a - b),
    ]
    return rng.sample([sympy.sympify(side) for side in rng.choice(forms)()], 2)


def tied(rng, left, right):
    """Any relation that holds where the sides are equal."""
    return relation(left, rng.choice(["<=", ">=", "=="]), right)
