"""Intervals and balls hold the results of exact arithmetic, and are exact on round numbers."""

import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy

from polynomials import Ball, Interval
from polynomials.functions import image

OPERATIONS = [operator.add, operator.sub, operator.mul, operator.truediv]


def awkward(rng, count=200):
    """Round numbers, tenths and thirds, at very different sizes, and their near neighbours."""
    values = rng.integers(-40, 41, count) / rng.choice([1, 1, 4, 10, 3], count)
    values *= rng.choice([1, 1, 1, 1e-9, 1e12, 2.0**40], count)
    return values * rng.choice([1, 1, 1 + 2.0**-52, 1 - 2.0**-30], count)


def exact(values):
    return np.array([Fraction(x) for x in np.ravel(values)]).reshape(np.shape(values))


def holds(interval, values):
    return np.all((interval.lower <= values) & (values <= interval.upper))


def intervals(rng):
    return Interval(*np.sort([awkward(rng), awkward(rng)], axis=0))


@pytest.mark.parametrize("operation", OPERATIONS)
def test_intervals_hold_the_results_at_their_ends(operation):
    rng = np.random.default_rng(0)
    a, b = intervals(rng), intervals(rng)
    b = b[(b.lower != 0) & (b.upper != 0)]
    a = a[: len(b.lower)]
    for x in (a.lower, a.upper):
        for y in (b.lower, b.upper):
            assert holds(operation(a, b), operation(exact(x), exact(y)))


@pytest.mark.parametrize("operation", OPERATIONS)
def test_balls_hold_the_results_at_their_ends(operation):
    rng = np.random.default_rng(1)
    first, second = awkward(rng), awkward(rng)
    a, b = Ball.of_data(first[second != 0]), Ball.of_data(second[second != 0])
    result = operation(a, b)
    assert np.all(result.radius <= 1e-13 * (abs(a.mid) + abs(b.mid) + abs(result.mid)))
    for i in (-1, 1):
        for j in (-1, 1):
            x, y = exact(a.mid) + i * exact(a.radius), exact(b.mid) + j * exact(b.radius)
            assert np.all(abs(operation(x, y) - exact(result.mid)) <= exact(result.radius))


def test_powers_and_sums():
    rng = np.random.default_rng(2)
    a, powers = intervals(rng), rng.integers(0, 7, 200)
    for x in (a.lower, a.upper, np.clip(0, a.lower, a.upper)):
        assert holds(a**powers, exact(x) ** powers.astype(object))
    values = awkward(rng).reshape(20, 10)
    values = np.hstack([values, -values[:, ::2]])
    assert holds(Interval.of(values).sum(), exact(values).sum(axis=1))
    sums = Ball.of(values).sums(np.array([0, 1, 4]))
    assert holds(sums.interval, np.add.reduceat(exact(values), [0, 1, 4], axis=1))
    assert holds(a.ball.interval, exact(a.lower)) and holds(a.ball.interval, exact(a.upper))


def test_round_numbers_stay_exact():
    u = Interval(np.array(0.0), np.array(1.5))
    result = (3 * u**2 - 2) / 4
    assert (result.lower, result.upper) == (-0.5, 1.1875)
    assert (Ball.of_data(7) * 0.25 - 1).radius == 0


def test_cancellation_does_not_inflate_a_sum():
    total = Ball.of([1e12, 0.7, -1e12]).sums(np.array([0]))
    assert total.mid == 0.7 and total.radius < 1e-15


def test_infinite_ends():
    wide = Interval(np.array(0.0), np.array(np.inf))
    assert ((wide * 0).upper, (wide * -0.1 + 1).lower, (wide**2).upper) == (0, -np.inf, np.inf)
    assert (Interval.of(1) / wide).upper == np.inf


@pytest.mark.parametrize(
    "written, meant",
    [(0.3, "3/10"), (0.1 + 0.2, "3/10"), (1.1**3, "1.331"), (1e12 + 0.7, "1000000000000.7")],
)
def test_a_float_stands_for_what_was_meant(written, meant):
    assert holds(Ball.of_data(written).interval, Fraction(meant))


def test_functions_hold_their_values():
    x = Ball.of_data([0.1, np.pi, 7.0]).interval
    for function in (sympy.sin, sympy.exp, sympy.log):
        result = image(function, x)
        with mpmath.workdps(40):
            values = [getattr(mpmath, function.__name__)(v) for v in ("0.1", mpmath.pi, 7)]
            assert holds(result, np.array(values)) and result.width.max() < 1e-12
    roots = image(sympy.Pow, Interval(np.array([-1e-17, -2]), np.array([4, -1])), Interval.of(0.5))
    assert (roots.lower[0], roots.upper[0]) == (0, 2) and np.isnan(roots.lower[1])
