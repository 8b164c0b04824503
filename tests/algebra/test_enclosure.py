"""Enclosures hold what exact arithmetic gives, after every operation that a stage goes through."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy

import momentddp as md
from momentddp.reductions.outcomes import Cell
from polynomials import Ball, Basis, Enclosure, Interval
from polynomials.symbolic import NotPolynomial, from_sympy, to_sympy

x, y = sympy.symbols("x y")


def number(value):
    return Ball.of_fraction(Fraction(value.p, value.q))


def enclose(expression):
    z = Enclosure.identity(2)
    return from_sympy({x: z[0], y: z[1]}, 2, number)(expression)


def fraction(rng):
    size = int(rng.choice([1, 1, 10**6]))
    return sympy.Rational(int(rng.integers(-9, 10)) * size, int(rng.choice([1, 3, 7, 10])))


def random(rng, degree):
    return sum(
        fraction(rng) * term for term in sorted(sympy.itermonomials([x, y], degree), key=str)
    )


def assert_holds(enclosure, expression, within=1e-13):
    """Coefficient by coefficient; and the errors are no wider than that share of the largest."""
    exact, own = sympy.Poly(expression, x, y).as_dict(), enclosure.coefficients
    for exponent, mid, radius in zip(
        enclosure.exponents.tolist(), own.mid, own.radius, strict=True
    ):
        assert abs(sympy.Rational(mid) - exact.pop(tuple(exponent), 0)) <= sympy.Rational(radius)
    assert not exact and own.radius.max() <= within * np.abs(own.mid).max()


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


def test_expanding_and_substituting(rng):
    p, q, a, b = random(rng, 3), random(rng, 2), fraction(rng), fraction(rng)
    assert_holds(enclose(p * q - (q + 1) ** 2), p * q - (q + 1) ** 2)
    assert_holds(enclose(p).substituted(1, enclose(q)), p.subs(y, q))
    center, radius = (Ball.join([number(a), number(each)], np.array) for each in (b, 0 * b))
    assert_holds(enclose(p).shifted(center, radius), p.subs({x: a + a * x, y: b}))
    inner = Enclosure.stack([enclose(q), enclose(x / 3)])
    assert_holds(enclose(p).composed(inner), p.subs({x: q, y: x / 3}, simultaneous=True))


def test_a_coefficient_that_should_cancel_has_no_sign():
    tenth = Enclosure.identity(1)[0] * Ball.of_data(0.1)
    rest = tenth * 3.0 - Enclosure.identity(1)[0] * Ball.of_data(0.3)
    assert rest.mid.degree == 0 and rest.uses.all() and 0 < rest.error < 1e-15


def test_ranges_and_values(rng):
    p = random(rng, 3)
    points = np.round(rng.uniform(-2, 3, (12, 2)) * 2) / rng.choice([1, 3], (12, 1))
    stack = Enclosure.stack([enclose(p)])
    values, limits = stack.at(Ball.of(points)).interval, stack.range(Interval.of(points).hull())
    for point, low, high in zip(points, values.lower[:, 0], values.upper[:, 0], strict=True):
        exact = p.subs({x: sympy.Rational(point[0]), y: sympy.Rational(point[1])})
        assert sympy.Rational(low) <= exact <= sympy.Rational(high)
        assert limits.lower[0] <= exact <= limits.upper[0]


@pytest.mark.parametrize("chebyshev", [False, True])
def test_a_composed_basis_is_within_its_errors(rng, chebyshev):
    inner = [x / 3 - x * y / 7 + sympy.Rational(5, 11), y * sympy.Rational(9, 10) - x / 10]
    off = sympy.Rational(int(rng.integers(2)), 10**9)  # the function differs from the midpoints
    basis = Basis.full(2, 9, chebyshev)
    images, errors = basis.enclosed(Enclosure.stack([*map(enclose, inner)]).widened(float(2 * off)))
    assert errors.max() < 1e-11 + 1e4 * off
    point = {x: sympy.S.One, y: -sympy.Rational(int(rng.integers(90, 101)), 100)}
    term = sympy.chebyshevt if chebyshev else pow_

    def values(exponents, at):
        return [term(int(i), at[0]) * term(int(j), at[1]) for i, j in exponents]

    ours = values(images.exponents, list(point.values()))
    exact = values(basis.exponents, [part.subs(point) - off for part in inner])
    for row, value, error in zip(images.coefficients, exact, errors, strict=True):
        total = sum(sympy.Rational(c) * v for c, v in zip(row, ours, strict=True) if c)
        assert abs(total - value) <= sympy.Rational(error)


def pow_(power, base):
    return base**power


@pytest.mark.parametrize("reach", [0, 0.1, 3, 8, 30])
@pytest.mark.parametrize("part", [(-1, 1), (0.9375, 1), (-0.25, 0)])
def test_the_moments_of_a_cell_are_within_their_errors(reach, part):
    law = md.Normal(1e9, 0.3, reach) if reach else md.Uniform(1e9, 1e9 + 1)
    ours = Cell.of(0, law, *part).moments(24, True)
    with mpmath.workdps(30):
        middle, half = mpmath.mpf(part[0] + part[1]) / 2, mpmath.mpf(part[1] - part[0]) / 2
        peak = min(abs(part[0]), abs(part[1])) * (part[0] * part[1] > 0)

        def integral(j):
            def integrand(z):
                exponent = reach**2 * (peak**2 - (middle + half * z) ** 2) / 2
                return mpmath.cos(j * mpmath.acos(z)) * mpmath.exp(exponent)

            return mpmath.quad(integrand, mpmath.linspace(-1, 1, 9), method="gauss-legendre")

        mass = integral(0)
        for j in (1, 2, 24):
            assert abs(integral(j) / mass - ours.mid[j]) <= ours.radius[j] / 2 < 1e-10
        chance = half * mass * mpmath.exp(-((reach * peak) ** 2) / 2)
        chance /= (
            mpmath.sqrt(2 * mpmath.pi) * mpmath.erf(reach / mpmath.sqrt(2)) / reach if reach else 2
        )
        assert abs(
            law.standard_rule(*np.array(part, float), 0)[1].sum() / chance - 1
        ) <= law.accuracy(0)


def test_sympy_in_and_out():
    expression = (x / 3 - sympy.Rational(10**6, 7) * y + sympy.Rational(1, 10)) ** 3 * (x - y) + 5
    point = {x: 0.3, y: 1e-6}
    written = to_sympy(enclose(expression).mid, [x, y])
    assert written.subs(point) == pytest.approx(expression.subs(point))
    with pytest.raises(NotPolynomial, match="limit of 64"):
        enclose((x + 1) ** 1000)
