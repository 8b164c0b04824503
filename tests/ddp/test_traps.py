"""Where users of neighbouring packages get stuck."""

import numpy as np
import pytest
import sympy

import momentddp as md

METHODS = ["auto", "moment", "horizon"]


def solve(m, **options):
    return md.solve(m, progress=False, **options)


def store(horizon=4, start=1.0):
    m = md.Model(horizon)
    x, u = m.state("stock", 0, 10, initial=start), m.control("buy", 0, 2)
    m.dynamics(x, x + u)
    return m, x, u


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("equality", [False, True])
def test_a_final_stock_that_some_states_cannot_reach(method, equality):
    m, x, u = store()
    m.terminal_constraint(sympy.Eq(x, 8) if equality else x >= 8)
    m.minimize(m.parameter("price", [4, 3, 2, 1]) * u)
    result = solve(m, method=method)
    assert 16 - 2e-3 <= result.bound <= 16
    assert result.simulate().mean == pytest.approx(16, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_dead_ends_that_no_box_describes(method):
    m = md.Model(4)
    a, b = m.state("a", 0, 4, initial=0), m.state("b", 0, 4, initial=0)
    u, v = m.control("u", 0, 1), m.control("v", 0, 1)
    m.dynamics(a, a + u)
    m.dynamics(b, b + v)
    m.constraint(u + v <= 1)
    m.terminal_constraint(a + b >= 3)
    m.minimize(m.parameter("price", [4, 3, 2, 1]) * (u + 1.5 * v))
    result = solve(m, method=method)
    assert 6 - 1e-3 <= result.bound <= 6
    assert result.simulate().mean == pytest.approx(6, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_an_infeasible_model_names_the_stage_and_the_constraints(method):
    m, x, u = store()
    m.constraint(u <= 1, name="truck")
    m.constraint(x <= 9, name="shelf")
    m.constraint(x >= 3.5, name="reserve", stages=[2])
    m.minimize(u)
    with pytest.raises(md.InfeasibleError, match="stage 2.*'truck'.*'reserve'") as error:
        solve(m, method=method)
    assert "shelf" not in str(error.value)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("need", [3.5, 3.01])
def test_infeasibility_that_only_the_relaxation_sees(method, need):
    m = md.Model(3)
    a, b = m.state("a", 0, 4, initial=0), m.state("b", 0, 4, initial=0)
    u, v = m.control("u", 0, 1), m.control("v", 0, 1)
    m.dynamics(a, a + u)
    m.dynamics(b, b + v)
    m.constraint(u + v <= 1, name="crew")
    m.terminal_constraint(a + b >= need, name="order")
    m.minimize(u)
    with pytest.raises(md.InfeasibleError, match="stage 3.*'crew'.*'order'"):
        solve(m, method=method)


def test_an_infeasible_static_problem():
    m = md.Model(1)
    u, v = m.control("u", -1, 1), m.control("v", -1, 1)
    m.constraint(u**2 + v**2 <= 0.5, name="disc")
    m.constraint(u + v >= 1.05, name="line")
    m.minimize(u)
    with pytest.raises(md.InfeasibleError, match="stage 0.*'disc'.*'line'"):
        solve(m)


def test_a_start_of_which_only_a_part_is_infeasible():
    m, x, u = store(start=md.Uniform(0, 5))
    m.terminal_constraint(x >= 9, name="order")
    m.minimize(u)
    with pytest.raises(md.InfeasibleError, match="stock = 0.*'order'"):
        solve(m)


def test_a_state_that_leaves_its_bounds_is_named():
    m = md.Model(5)
    x = m.state("level", 0, 10, initial=1)
    m.dynamics(x, x + m.control("rain", 3.5, 4))
    m.minimize(x)
    with pytest.raises(md.InfeasibleError, match="stage 2.*bounds of 'level'"):
        solve(m)


def test_a_model_that_is_only_just_feasible_is_not_called_infeasible():
    m = md.Model(3)
    x, u = m.state("x", 0, 1, initial=0), m.control("u", 0, 0.1)
    m.dynamics(x, x + u)
    m.terminal_constraint(x >= 0.1 + 0.1 + 0.1)
    m.minimize(u)
    result = solve(m)
    assert result.bound == pytest.approx(0.3, abs=1e-6)
    assert result.simulate().mean == pytest.approx(0.3, abs=1e-6)


def test_a_state_just_outside_its_bounds():
    m, x, u = store(start=10 + 1e-9)
    m.maximize(x + u)
    result = solve(m)
    assert result.simulate(initial={"stock": 10 + 1e-9}).mean == pytest.approx(40)
    assert result.value(1, {"stock": 10 + 1e-9}) == pytest.approx(30, abs=1e-3)
    with pytest.raises(md.ModelError, match="stock = 11 is outside"):
        result.value(1, {"stock": 11})


def test_every_figure_says_what_kind_it_is():
    result = solve(md.studies.borehole(), order=1, method="horizon")
    text = repr(result)
    assert "Certified lower bound" in text and "bounds the relaxation only" in text
    assert "relaxation gap" in text and "raise order (now 1)" in text
    assert "statistical" in repr(result.simulate(3))


def test_maximising_needs_no_bound_on_the_cost_to_go():
    m, x, u = store()
    m.maximize(1e6 - (u - 1) ** 2, terminal=x)
    result = solve(m, tol=1e-9)  # each u is 1.5
    assert 4e6 + 6 <= result.bound <= 4e6 + 6 + 1e-4
    assert result.value(4, {"stock": 3}) == pytest.approx(3)
    assert "upper bound" in repr(result)


def test_too_low_an_order_gives_the_least_and_the_term():
    m, x, u = store()
    m.constraint(x**3 * u**2 <= 50, name="wear")
    m.minimize(-u)
    with pytest.raises(
        md.ModelError, match=r"buy\*\*2\*stock\*\*3 in constraint 'wear'.*least order is 3"
    ):
        solve(m, order=2)
    with pytest.raises(
        md.ModelError, match=r"pump\*temp in the dynamics of 'temp'.*least order is 2"
    ):
        solve(md.studies.borehole(), order=1, cut_degree=2)


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, (2, 2)),
        ({"order": 1}, (1, 1)),
        ({"order": 3}, (3, 2)),
        ({"cut_degree": 1}, (1, 1)),
        ({"cut_degree": 3}, (3, 3)),
    ],
)
def test_default_degrees(options, expected):
    m = md.Model(2)
    x, u = m.state("x", 0, 1, initial=1), m.control("u", 0, 1)
    m.dynamics(x, x * u)
    m.minimize(x)
    result = solve(m, method="horizon", **options)
    assert (result.order, result.cut_degree) == expected


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cost, optimum", [(0, 0), (2.5, 10), ("u + 7", 28), ("(x*u)**2", 0)])
def test_degenerate_costs_and_variables(method, cost, optimum):
    m, x, u = store()
    m.control("unused", -1, 1)
    fixed = m.state("fixed", 3, 3, initial=3)
    m.dynamics(fixed, m.control("pinned", 3, 3))
    m.minimize(sympy.sympify(cost, {"x": x, "u": u}))
    result = solve(m, method=method)
    assert optimum - 1e-4 <= result.bound <= optimum
    assert result.status == "converged"
    assert result.simulate().mean == pytest.approx(optimum, abs=1e-5)


def test_stages_without_states_add_up():
    m = md.Model(3, discount=0.5)
    u = m.control("u", -1, [0, 1, 2])
    m.minimize((u - 2) ** 2, terminal=8)
    for method in METHODS:
        result = solve(m, method=method)
        assert result.bound == pytest.approx(4 + 0.5 + 1, abs=1e-5)
        assert result.value(1) == pytest.approx(1 + 2, abs=1e-5)


@pytest.mark.parametrize(
    "term, named",
    [(sympy.erf, r"erf\(stock\)"), (lambda x: 1 / x, "1/stock"), (sympy.floor, "floor")],
)
def test_a_term_that_cannot_be_enclosed_is_named(term, named):
    m, x, u = store()
    m.minimize(u + term(x))
    with pytest.raises(md.ModelError, match=f"{named}.* in the stage cost"):
        solve(m)


def test_any_function_of_a_parameter_is_a_number():
    m, _, u = store(2)
    p = m.parameter("p", [1, 4])
    m.minimize(sympy.sin(p) * u + sympy.Max(p, 2) / p)
    assert solve(m).bound == pytest.approx(2 * np.sin(4) + 3, abs=1e-6)


def reservoir(volume, money, offset=0.0):
    m = md.Model(4)
    x = m.state("x", offset, offset + volume, initial=offset + volume / 2)
    u = m.control("u", 0, volume / 4)
    m.dynamics(x, x - u + volume / 10)
    head = 1 + (x - offset) / volume
    m.maximize(money * m.parameter("price", [1, 3, 2, 4]) * head * u / volume)
    return m


@pytest.mark.parametrize("volume, money, offset", [(1e8, 1e2, 0), (1e-6, 1e8, 0), (1, 1e-6, 1e6)])
def test_units_do_not_matter(volume, money, offset):
    expected = solve(reservoir(1, 1), tol=1e-6).bound
    result = solve(reservoir(volume, money, offset), tol=1e-6)
    assert result.bound / money == pytest.approx(expected, rel=2e-6)
    assert 0 <= result.simulate().gap < 1e-5


def test_a_huge_bound_that_a_constraint_overrides():
    m = md.Model(1)
    u = m.control("u", 0, 1e20)
    m.constraint(u <= 5)
    m.minimize(u**2 - 12 * u)
    assert -35 - 1e-5 <= solve(m).bound <= -35


def test_cancellation_in_the_users_expression_cannot_raise_the_bound():
    m = md.Model(1)
    u = m.control("u", 1e7 + 0.1, 1e7 + 1.1)
    m.minimize(sympy.expand((u - sympy.Rational(100000007, 10)) ** 2))
    assert -5 < solve(m, method="horizon").bound <= 0


@pytest.mark.parametrize("method", METHODS)
def test_a_relaxation_too_large_for_memory_is_refused(method):
    with pytest.raises(md.ModelError, match=r"too large.* GB.*293,930 moments.*lower the order"):
        solve(md.studies.borehole(3), order=6, sparse=False, method=method)


def test_equalities_linear_and_not():
    m = md.Model(1)
    u, v, w = (m.control(name, -2, 2) for name in "uvw")
    m.constraint(sympy.Eq(u**2 + v**2, 1))
    m.constraint(sympy.Eq(w, u + v))
    m.constraint(sympy.Eq(2 * w - 2 * u, 2 * v))
    m.minimize(w)
    for order in (1, 2):
        result = solve(m, order=order, method="horizon")
        assert -np.sqrt(2) - 1e-6 <= result.bound <= -np.sqrt(2)
    assert result.simulate().mean == pytest.approx(-np.sqrt(2), abs=1e-6)


def test_a_long_discounted_horizon():
    m = md.Model(60, discount=0.5)
    x, u = m.state("x", -2, 2, initial=1), m.control("u", -2, 2)
    m.dynamics(x, x + u)
    m.minimize(x**2 + u**2)
    result = solve(m, method="horizon")  # P = 1 + P / (2 + P)
    assert result.bound == pytest.approx(np.sqrt(2), rel=1e-5)
    assert result.value(40, {"x": 0.5}) == pytest.approx(np.sqrt(2) / 4, rel=0.05)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "horizont"}, "Did you mean 'horizon'"),
        ({"order": 0}, "`order` must be a whole number"),
        ({"cut_degree": 1.5}, "`cut_degree` must be a whole number"),
        ({"tol": -1}, "`tol` cannot be negative"),
        ({"sparse": "yes"}, "`sparse` must be True or False"),
        ({"executor": 4}, "`executor` must be"),
        ({"solver": "gurobi"}, "no solver 'gurobi'"),
        ({"solver": "cvxpy:OSQP"}, "OSQP cannot solve semidefinite"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(md.MomentDDPError, match=message):
        solve(md.studies.borehole(), **options)
