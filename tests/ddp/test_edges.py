"""Constraints that hold only to rounding, and noise at the ends of its support."""

import numpy as np
import pytest
import sympy

import momentddp as md


def solve(m, **options):
    return md.solve(m, progress=False, max_iterations=4, **options)


@pytest.mark.parametrize("continuous", [0, 1])
@pytest.mark.parametrize("least", [0, 3])
def test_tenths_that_add_up_exactly(least, continuous):
    m = md.Model(1)
    n, u = m.control("n", least, 9, integer=True), m.control("u", 0, continuous)
    m.constraint(n / 10 + u <= sympy.Rational(3, 10))
    m.minimize(-n - u)
    assert -3 - 1e-6 <= solve(m).bound <= -3


def test_floats_that_add_up_to_rounding():
    m = md.Model(1)
    a, b = m.control("a", 0.1, 1), m.control("b", 0.2, 1)
    w = m.noise("w", md.Discrete([1, 3]), observed=True)
    m.constraint(a + b <= 0.3)
    m.constraint(m.control("u", 0, 1) + w * 0.1 <= 0.3)
    m.minimize(a)
    assert solve(m).bound == pytest.approx(0.1)


def test_a_given_start_without_a_plan_is_named():
    m = md.Model(2)
    x = m.state("x", 0, 1, initial=0)
    m.dynamics(x, x + m.control("u", -0.1, 0.1))
    m.terminal_constraint(x <= 0.5)
    m.minimize(x)
    with pytest.raises(md.InfeasibleError, match="from the start x = 0.9:"):
        solve(m).simulate(initial={"x": 0.9})


def test_a_terminal_constraint_holds_at_the_ends_of_unobserved_noise(capfd):
    m = md.Model(1)
    x, y = m.state("x", -2, 2, initial=0), m.state("y", -2, 2, initial=0)
    u, v = m.control("u", 0, 1), m.control("v", 0, 1)
    m.dynamics(x, x + u - m.noise("w", md.Uniform(0, 1), observed=False))
    m.dynamics(y, y + v)
    m.constraint(sympy.Eq(u, v))
    m.terminal_constraint(x + y >= 0)
    m.minimize(u + v)
    assert solve(m).decide(0) == pytest.approx({"u": 0.5, "v": 0.5}, abs=1e-6)
    assert capfd.readouterr() == ("", "")


def test_piecewise_tests_an_integer_exactly():
    m = md.Model(1)
    n = m.control("n", 0, 5, integer=True)
    m.minimize(sympy.Piecewise((0, sympy.Eq(n, 3)), (5 + n, True)))
    assert solve(m).decide(0) == {"n": 3}


def stock(most):
    m = md.Model(2)
    x, u = m.state("x", 0, 5, initial=0.5), m.control("u", 0, most)
    m.dynamics(x, x + u - m.noise("w", md.Uniform(0, 2), observed=True))
    m.minimize(m.parameter("price", [5, 1]) * u)
    return m


def test_a_reserve_is_kept_for_the_worst_observed_demand():
    with pytest.raises(md.InfeasibleError):
        solve(stock(1.5))  # two demands of 2 need more than 0.5 + 1.5 + 1.5
    result = solve(stock(1.8))
    assert result.decide(0, {"w": 1.5})["u"] == pytest.approx(1.2, abs=1e-6)
    assert result.simulate(30).infeasible == 0


@pytest.mark.parametrize("count", [6, 50])
def test_a_newsvendor_with_many_demands(count):
    demands = np.linspace(2, 8, count)
    m = md.Model(1)
    order = m.control("order", 0, 10)
    m.maximize(5 * sympy.Min(order, m.noise("w", md.Discrete(demands), observed=False)) - 2 * order)
    best = (5 * np.minimum(demands[:, None], demands).mean(axis=1) - 2 * demands).max()
    assert best <= solve(m, method="horizon").bound <= best * (1 + 1e-5)


def test_two_products_with_lost_sales():
    m, total = md.Model(1), 0
    for name in "ab":
        x, u = m.state(name, 0, 4, initial=0), m.control(f"buy_{name}", 0, 2)
        w = m.noise(f"w_{name}", md.Discrete([0.2, 0.6, 1, 1.4, 1.8]), observed=False)
        m.dynamics(x, sympy.Max(x + u - w, 0))
        total += u + 2 * sympy.Max(w - x - u, 0)
    m.minimize(total)
    assert 2 * 1.48 - 1e-4 <= solve(m, method="horizon").bound <= 2 * 1.48


def test_a_narrow_normal_start_far_from_zero():
    m = md.Model(1)
    x = m.state("x", 1e5 - 5, 1e5 + 5, initial=md.Normal(1e5 + 0.3, 0.7))
    m.dynamics(x, x)
    m.minimize(5)
    assert 5 - 1e-9 <= solve(m).bound <= 5


def test_a_piecewise_need_be_defined_only_where_it_is_used():
    m = md.Model(2)
    x, u = m.state("x", 0, 1, initial=0), m.control("u", 0, 1)
    m.dynamics(x, x + u)
    m.constraint(sympy.Piecewise((x, x >= 0.5)) <= 0.8, stages=[1])
    m.minimize(u)
    assert solve(m).simulate().mean == pytest.approx(0.5, abs=1e-6)
