"""Models on which rounding could decide the bound: it stays valid, and reaches the optimum."""

import pickle

import numpy as np
import pytest
import sympy
from sympy import Piecewise, Rational

import momentddp as md


def equal_prices():
    m = md.Model(1)
    u = m.control("u", 0, 10)
    price = m.noise("price", md.Discrete([0.2, 0.7]), observed=True)
    cost = m.noise("cost", md.Discrete([0.1, 0.7]), observed=True)
    m.constraint(price * u >= cost * u)
    m.maximize(u)
    return m, 7.5


def three_tenths_of_an_integer():
    m = md.Model(1)
    n, u = m.control("n", 0, 5, integer=True), m.control("u", 0, 10)
    m.constraint(n * u / 10 <= Rational(3, 10) * u)
    m.maximize(n * u)
    return m, 30


def fuel_at_its_limit():
    m = md.Model(2)
    stock, flow = m.state("stock", 0, 20, initial=0), m.control("flow", 0, 10)
    m.dynamics(stock, stock + flow)
    m.constraint(m.parameter("sulphur", 3) * flow / 10 <= 3 * flow / 10)
    m.terminal_constraint(stock >= 5)
    m.minimize(flow)
    return m, 5


def a_switch_with_a_big_constant():
    m = md.Model(1)
    u, b = m.control("u", 0, 1), m.control("b", 0, 1, integer=True)
    m.constraint(u <= Rational(7, 10) + 10**12 * (1 - b))
    m.maximize(u + 2 * b)
    return m, Rational(27, 10)


def noise_far_from_zero():
    m = md.Model(1)
    w = m.noise("w", md.Uniform(10**9, 10**9 + 1), observed=False)
    m.minimize(m.control("u", 0, 1, integer=True) + (w - 10**9) ** 2)
    return m, Rational(1, 3)


def floats_on_both_sides():
    m = md.Model(1)
    u = m.control("u", 0, 10)
    m.constraint(0.1 * u + 0.2 * u <= 0.3 * u)
    m.maximize(u)
    return m, 10


def a_sine_that_vanishes():
    m = md.Model(2)
    u = m.control("u", 0, 10)
    m.constraint(sympy.sin(sympy.pi * m.parameter("t", [1, 3])) * u <= 0)
    m.maximize(u)
    return m, 20


def shares_that_were_normalised():
    shares = np.array([0.1, 0.7, 0.3, 0.9, 1.3, 0.6]) / 3.9
    m = md.Model(1)
    u = [m.control(f"u{i}", share * (1 + 2e-16), 1) for i, share in enumerate(shares)]
    m.constraint(sum(u) <= 1)
    m.minimize(sum(u))
    return m, 1


def a_jump_beyond_a_constraint():
    m = md.Model(1)
    u, v = m.control("u", 0, 2), m.control("v", 0, 2)
    m.constraint(u + v <= 0.3)
    m.minimize(Piecewise((0, u + v > 0.3), (10, True)) + u)
    return m, 10


def a_jump_beyond_a_bound():
    m = md.Model(2)
    u = m.control("u", 0, [0.3, 0.7])
    m.minimize(Piecewise((-5, u > m.parameter("cap", [0.3, 0.7])), (u + 1, True)))
    return m, 2


def a_jump_at_an_outcome():
    m = md.Model(1)
    u, w = m.control("u", 0, 1), m.noise("w", md.Discrete([0.1, 0.3]), observed=False)
    m.minimize(Piecewise((4, w >= 0.3), (0, True)) + u)
    return m, 2


def a_jump_at_a_fraction():
    m = md.Model(1)
    n = m.control("n", 0, 3, integer=True)
    m.minimize(Piecewise((-5, n / 10 > Rational(3, 10)), (4 - n, True)))
    return m, 1


def steps_of_a_parameter():
    m = md.Model(4)
    u, t = m.control("u", 0, 1), m.parameter("t", [0, 24, 49, 72])
    price = Piecewise((2, m.parameter("level", [0.1, 0.3, 0.3, 0.7]) >= 0.3), (1, True))
    m.maximize((sympy.floor(t / 24) + sympy.Mod(t, 24) + price) * u)
    return m, 14


MODELS = [
    steps_of_a_parameter,
    equal_prices,
    three_tenths_of_an_integer,
    fuel_at_its_limit,
    a_switch_with_a_big_constant,
    noise_far_from_zero,
    floats_on_both_sides,
    a_sine_that_vanishes,
    shares_that_were_normalised,
    a_jump_beyond_a_constraint,
    a_jump_beyond_a_bound,
    a_jump_at_an_outcome,
    a_jump_at_a_fraction,
]


def shortfall(result, optimum):
    return result.model.sense * (optimum - Rational(result.bound)) / abs(optimum)


@pytest.mark.parametrize("method", ["auto", "moment", "horizon"])
@pytest.mark.parametrize("build", MODELS)
def test_the_bound_is_valid_and_tight(build, method):
    m, optimum = build()
    result = md.solve(m, method=method, progress=False)
    assert 0 <= shortfall(result, Rational(optimum)) <= 1e-4
    assert result.status == "converged"
    assert result.simulate(8).infeasible == 0


@pytest.mark.parametrize(
    "zero",
    [
        lambda p: Piecewise((1, 3 * p > 0.3), (0, True)),
        lambda p: sympy.ceiling(3 * p / 0.3) - 1,
        lambda p: sympy.Heaviside(3 * p - 0.3, 0),
        lambda p: sympy.atan(3 * p - 0.3),
    ],
)
def test_rounding_does_not_decide_a_function_of_a_parameter(zero):
    m = md.Model(1)
    u = m.control("u", 0, 10)
    m.constraint(zero(m.parameter("p", 0.1)) * u <= 0)
    m.maximize(u)
    assert md.solve(m, method="horizon", progress=False).bound >= 10


def test_a_tie_survives_saving_and_pickling(tmp_path):
    m, optimum = floats_on_both_sides()
    md.solve(m, progress=False).save(tmp_path / "tie.mddp")
    for copy in (md.load(tmp_path / "tie.mddp").model, pickle.loads(pickle.dumps(m))):
        assert md.solve(copy, resume=tmp_path / "tie.mddp", progress=False).bound >= optimum
        assert md.solve(copy, progress=False).bound >= optimum


def test_resuming_does_not_trust_the_cuts_of_an_older_file(tmp_path):
    m, optimum = fuel_at_its_limit()
    result = md.solve(m, progress=False)
    result._training.enclosed = False
    result.save(tmp_path / "sound.mddp")
    assert md.solve(m, resume=tmp_path / "sound.mddp", progress=False).bound >= result.bound
    result.cost_to_go(1).cuts[:, 0] += 1
    result._training.bound += 1
    result.save(tmp_path / "false.mddp")
    with pytest.warns(UserWarning, match="could not be proven again"):
        resumed = md.solve(m, resume=tmp_path / "false.mddp", progress=False)
    assert 0 <= shortfall(resumed, optimum) <= 1e-4


def test_a_wide_box_does_not_hide_a_shortage():
    m = md.Model(1)
    stock, buy = m.state("stock", 0, 1e9, initial=0), m.control("buy", 0, 3)
    m.dynamics(stock, stock + buy - m.noise("demand", md.Discrete([2, 5]), observed=True))
    m.minimize(buy)
    with pytest.raises(md.InfeasibleError, match="stage 0.*bounds of 'stock'"):
        md.solve(m, progress=False)


@pytest.mark.parametrize("method", ["moment", "horizon"])
@pytest.mark.parametrize("discount", [0.01, 0.5])
def test_a_span_longer_than_the_discount_lets_it_see(method, discount):
    m = md.Model(200, discount=discount)
    x, u = m.state("x", -2, 2, initial=1), m.control("u", -2, 2)
    m.dynamics(x, x + u)
    m.minimize(x**2 + u**2)
    # P = 1 + γP / (1 + γP)
    optimum = max(np.roots([discount, 1 - 2 * discount, -1]))
    bound = md.solve(m, method=method, span=200, max_iterations=2, progress=False).bound
    assert 0.99 * optimum <= bound <= optimum
