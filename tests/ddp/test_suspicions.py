"""Models at the edges of the error analysis, each with a known optimum."""

import numpy as np
import pytest
import sympy
from scipy.stats import truncnorm
from sympy import Abs, Eq, Max, Min, Mod, Piecewise, Rational

import momentddp as md

MIDNIGHT = 1_700_006_400  # in Unix time


def bound(m, **options):
    return md.solve(m, **{"method": "horizon", "progress": False, **options}).bound


def priced(price, values):
    """Its optimum is the sum of the prices, if none is negative."""
    m = md.Model(len(values))
    m.minimize(price(m.parameter("p", values)) * m.control("u", 1, 2))
    return m


def test_a_function_that_rounds_to_a_whole_number_is_not_exact():
    m = md.Model(1)
    m.maximize(10**18 * (1 - sympy.tanh(m.parameter("p", 20))) * m.control("u", 0, 1))
    assert bound(m) >= (10**18 * (1 - sympy.tanh(20))).evalf(30)


def test_a_function_that_rounds_to_a_whole_number_proves_no_infeasibility():
    m = md.Model(1)
    u = m.control("u", 0, 1)
    m.constraint(10**17 * (1 - sympy.erf(m.parameter("p", 6))) * u >= 1)
    m.minimize(u)
    assert bound(m) <= (1 / (10**17 * sympy.erfc(6))).evalf(30)


def test_a_jump_between_the_ends_of_an_argument_is_seen():
    assert bound(priced(lambda p: 1 - sympy.KroneckerDelta(3 * p, 0.3), [0.1])) <= 0


def test_a_degree_of_256_is_not_taken_for_a_constant():
    m = md.Model(1)
    u = m.control("u", 0, 1)
    m.constraint(Max(u**16, -1) ** 16 <= 0.5)
    m.minimize(u)
    try:
        assert bound(m) <= 0
    except md.ModelError as refusal:
        assert "above the limit" in str(refusal)


def test_an_overflow_rules_out_no_integer_point():
    m = md.Model(1)
    n = m.control("n", 10**6, 10**6 + 3, integer=True)
    k = m.control("k", 0, 3, integer=True)
    m.constraint(n**60 >= k)
    m.constraint(n + k <= 10**6 + 4)
    m.maximize(k)
    with pytest.raises(md.ModelError, match="overflow"):
        bound(m)


def test_finer_noise_under_a_sparse_plan():
    m = md.Model(1)
    x, u, v = m.state("x", -3, 3, initial=0), m.control("u", -1, 1), m.control("v", -1, 1)
    demand = m.noise("demand", md.Discrete([-0.5, -0.25, 0, 0.25, 0.5]), observed=False)
    m.dynamics(x, x + u + m.noise("w", md.Uniform(-0.5, 0.5), observed=False))
    m.minimize(Abs(v - demand), terminal=Abs(x))
    assert 0.3 <= bound(m, method="auto", sparse=True, max_iterations=12) <= 0.55


@pytest.mark.parametrize(
    ("price", "values", "optimum"),
    [
        (lambda p: 1 / (1 + sympy.exp(-50 * (p - 20))), [0, 20, 24], 1.5),
        (lambda p: Min(1 / p, 5), [0, 1], 6),
        (lambda p: 1 + Max(sympy.log(p), 0), [0, 1], 2),
    ],
    ids=["steep logistic", "capped reciprocal", "floored logarithm"],
)
def test_a_finite_price_with_an_infinite_part(price, values, optimum):
    assert bound(priced(price, values)) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("price", "optimum"),
    [
        (lambda p: 1 + Mod(p, 86400) / 3600, 8),
        (lambda p: Piecewise((1, Mod(p, 86400) < 21600), (3, True)), 4),
    ],
    ids=["hour", "night tariff"],
)
def test_large_whole_numbers_are_exact(price, optimum):
    m = priced(price, [MIDNIGHT, MIDNIGHT + 21600])
    assert bound(m) == pytest.approx(optimum, rel=1e-6)


def test_one_tie_does_not_cost_the_whole_lattice():
    m = md.Model(1)
    a, b, c = (m.control(name, 0, 12, integer=True) for name in "abc")
    m.minimize((2 * a + 4 * b - 6 * c - 1) ** 2 + Piecewise((0.01, 0.1 * a > 0.5), (0, True)))
    assert 1 - 1e-6 <= bound(m) <= 1


def test_a_kink_in_unobserved_normal_noise():
    m = md.Model(1)
    order = m.control("order", 0, 20)
    m.minimize(order - 3 * Min(order, m.noise("demand", md.Normal(10, 2), observed=False)))
    demand = truncnorm(-3, 3, 10, 2)
    best = demand.ppf(2 / 3)
    optimum = -3 * demand.expect(lambda d: d, ub=best)
    assert 1.1 * optimum <= bound(m) <= optimum


def test_a_kink_in_observed_normal_noise():
    m = md.Model(1)
    m.minimize(Abs(m.control("u", -1, 1) - m.noise("d", md.Normal(0.3, 1), observed=True)))
    assert 0 < bound(m) <= truncnorm(-3, 3, 0.3, 1).expect(lambda d: max(abs(d) - 1, 0))


def test_a_normal_law_that_is_cut_far_out():
    m = md.Model(1)
    m.minimize(m.control("u", 0, 1) + m.noise("d", md.Normal(0, 1, 30), observed=True) ** 4)
    assert 2.99 <= bound(m) <= 3


def test_observed_noise_needs_no_piece_at_the_end_of_its_support():
    m = md.Model(1)
    x, u = m.state("x", 0, 3, initial=0), m.control("u", 0, 1)
    w = m.noise("w", md.Uniform(0, 1), observed=True)
    m.dynamics(x, u + Piecewise((0, w < 0.5), (1, w < 1)))
    m.maximize(0, terminal=x)
    assert 1.5 <= bound(m) <= 2


def test_an_equality_that_holds_only_in_decimals():
    m = md.Model(3)
    x, y = m.state("x", 0, 1, initial=0.3), m.state("y", 0, 1, initial=0.7)
    u = m.control("u", -0.1, 0.1)
    m.dynamics(x, x + u)
    m.dynamics(y, y - u)
    m.constraint(Eq(x + y, 1))
    m.terminal_constraint(Eq(x, 0.6))
    m.minimize(u**2)
    assert 0.0299 <= Rational(bound(m)) <= Rational(3, 100)


def test_a_root_of_a_sine_that_vanishes():
    hours = np.arange(13)
    m = priced(lambda p: sympy.sqrt(sympy.sin(sympy.pi * p / 12)), hours)
    optimum = np.sqrt(np.sin(np.pi * hours[1:-1] / 12)).sum()
    assert optimum - 1e-5 <= bound(m) <= optimum
