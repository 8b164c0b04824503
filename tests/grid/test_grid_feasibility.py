"""Infeasible states, and equalities."""

import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

import momentddp as md


def store(horizon, start, relation):
    m = md.Model(horizon)
    x, u = m.state("stock", 0, 10, initial=start), m.control("buy", -0.3, 0.3)
    m.dynamics(x, x + u)
    m.terminal_constraint(relation(x), name="final stock")
    m.minimize(2 * u + 1)
    return m


@pytest.mark.parametrize("relation", [lambda x: x >= 8.1, lambda x: sympy.Eq(x, 8.1)])
def test_the_feasible_states_are_exact_when_a_move_is_shorter_than_a_cell(relation):
    result = md.solve_grid(store(28, 0, relation), states=11, controls=5)
    assert result.cost == pytest.approx(28 + 2 * 8.1)
    for t in (5, 13, 24):
        edge = 8.1 - 0.3 * (28 - t)
        assert result.value(t, edge - 1e-4) == np.inf
        inside = edge + np.array([1e-4, 0.2])
        assert result.value(t, inside) == pytest.approx(28 - t + 2 * (8.1 - inside))
        assert np.isnan(result.decide(t, edge - 0.01)["buy"])
    assert result.simulate(1).mean == pytest.approx(result.cost)


def test_neighbours_of_infeasible_states_keep_their_exact_values():
    result = md.solve_grid(store(10, 8, lambda x: sympy.Eq(x, 8)), states=21)
    x = np.linspace(0, 10, 401)
    for t in range(10):
        reach = 0.3 * (10 - t)
        clear = np.abs(np.abs(x - 8) - reach) > 1e-6
        exact = np.where(np.abs(x - 8) <= reach, 10 - t + 2 * (8 - x), np.inf)
        assert result.value(t, x[clear]) == pytest.approx(exact[clear], abs=1e-6)


def test_an_infeasible_model_names_the_stage_and_the_constraint():
    with pytest.raises(md.InfeasibleError, match="stock = 0.*stage 9.*'final stock'"):
        md.solve_grid(store(10, 0, lambda x: x >= 8.1))
    with pytest.raises(md.InfeasibleError, match="stock = 4"):
        md.solve_grid(store(10, md.Uniform(4, 9), lambda x: x >= 8.1))


def test_conflicting_constraints_are_both_named():
    m = md.Model(3)
    u = m.control("u", 0, 9)
    m.constraint(u >= m.parameter("need", [1, 7, 1]), name="demand")
    m.constraint(u <= 5, name="rating")
    m.minimize(u)
    with pytest.raises(md.InfeasibleError, match="stage 1") as error:
        md.solve_grid(m)
    assert "'demand'" in str(error.value) and "'rating'" in str(error.value)


def test_two_reservoirs_with_a_slanted_target_approach_the_linear_program():
    horizon = 12
    price = np.random.default_rng(0).uniform(1, 3, horizon)
    m = md.Model(horizon)
    a, b = m.state("a", 0, 1, initial=0.3), m.state("b", 0, 1, initial=0.4)
    u, v = m.control("u", -0.07, 0.07), m.control("v", -0.05, 0.05)
    m.dynamics(a, a + u)
    m.dynamics(b, b + v - u / 2)
    m.terminal_constraint(a + 1.3 * b >= 1.5)
    m.minimize(m.parameter("price", price) * (u + v))
    coarse, fine = (md.solve_grid(m, states=n, controls=5, refine=3) for n in (21, 41))
    edge = (1.5 - 0.3 - 4 * (0.35 * 0.07 + 1.3 * 0.05)) / 1.3
    below, above = coarse.value(8, {"a": 0.3, "b": [edge - 1e-5, edge + 1e-3]})
    assert below == np.inf > above

    total, none = np.tri(horizon), np.zeros((horizon, horizon))
    levels = np.block([[total, none], [-total / 2, total]])
    start = np.repeat([0.3, 0.4], horizon)
    rows = np.vstack([levels, -levels, -levels[horizon - 1] - 1.3 * levels[-1]])
    limits = np.r_[1 - start, start, 0.3 + 1.3 * 0.4 - 1.5]
    boxes = [(-0.07, 0.07)] * horizon + [(-0.05, 0.05)] * horizon
    optimum = linprog(np.tile(price, 2), rows, limits, bounds=boxes).fun
    assert 0 < fine.cost - optimum < (coarse.cost - optimum) / 3
    assert optimum - 1e-6 <= fine.simulate(1).mean <= fine.cost


def test_an_exogenous_state_beside_infeasible_ones():
    m = md.Model(20)
    price = m.state("price", 0, 4, initial=1, outside="clamp")
    x, u = m.state("x", 0, 10, initial=0), m.control("u", 0, 0.3)
    m.dynamics(price, 1 + price / 2 + m.noise("w", md.Uniform(-1, 1), observed=False))
    m.dynamics(x, x + u)
    m.terminal_constraint(x >= 5.9)
    m.minimize(price * u)
    result = md.solve_grid(m, states=11, controls=4)
    always = 0.3 * sum(2 - 0.5**t for t in range(20))
    assert always - 0.4 < result.cost < always - 0.1
    assert result.simulate(50).infeasible == 0


def test_linear_equalities_are_met_off_the_lattice():
    m = md.Model(1)
    a, b, c = (m.control(name, 0, 2) for name in "abc")
    m.constraint(sympy.Eq(a + b + c, np.pi))
    m.constraint(sympy.Eq(b - c, 0.123))
    m.minimize(a**2 + b**2 + c**2)
    result = md.solve_grid(m, controls=11)
    assert result.cost == pytest.approx(np.pi**2 / 3 + 0.123**2 / 2, abs=1e-6)
    assert sum(result.decide(0).values()) == pytest.approx(np.pi)


def test_coupled_terminal_equalities():
    m = md.Model(1)
    x, y = m.state("x", -9, 9, initial=0), m.state("y", -9, 9, initial=0)
    u, v = m.control("u", -3, 3), m.control("v", -3, 3)
    m.dynamics(x, x + u - v)
    m.dynamics(y, y + u + 2 * v)
    m.terminal_constraint(sympy.Eq(x, 0.317))
    m.terminal_constraint(sympy.Eq(y, 1.217))
    m.minimize(u * v)
    assert md.solve_grid(m, states=19, controls=4).cost == pytest.approx(0.617 * 0.3)


def test_an_equality_that_is_linear_in_no_control():
    m = md.Model(1)
    a, b = m.control("a", -2, 2), m.control("b", -2, 2)
    m.constraint(sympy.Eq(a**2 + b**2, 1.1), name="circle")
    m.maximize(a + 2 * b)
    assert md.solve_grid(m).cost == pytest.approx(np.sqrt(5 * 1.1), abs=1e-6)
    m.constraint(sympy.Eq(a**3, b**3), name="cubes")
    with pytest.raises(md.ModelError, match="'circle'.*not linear"):
        md.solve_grid(m)


def test_states_that_cannot_stay_feasible_for_ever():
    m = md.Model(None, discount=0.9)
    x, u = m.state("x", -2, 2, initial=0.2), m.control("u", -0.53, 0.53)
    m.dynamics(x, 1.5 * x + u)
    m.minimize(u**2)
    result = md.solve_grid(m, states=41)
    assert result.value(0, [-1.061, 1.061]).tolist() == [np.inf, np.inf]
    assert result.value(0, 1.06 - 1e-6) == pytest.approx(0.53**2 / 0.1, rel=1e-3)
    assert result.simulate(1, initial=1.05).infeasible == 0

    m = md.Model(None)
    x = m.state("x", 0, 1, initial=1)
    m.dynamics(x, x - m.control("u", 0.1, 0.2))
    m.minimize(x)
    with pytest.raises(md.InfeasibleError, match=r"at stage 10, .* the bounds of 'x'"):
        md.solve_grid(m, states=11)
