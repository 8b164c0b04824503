"""Multipliers along paths, against closed forms and against differences of optima."""

import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

import momentddp as md


def prices(model, n=1, **options):
    result = md.solve(model, tol=1e-7, progress=False)
    return result.simulate(n, prices=True, **options).paths


@pytest.mark.parametrize("sense", [1, -1])
def test_the_price_of_demand_is_that_of_the_marginal_fuel(sense):
    """Water for 1.5 stages goes to the last and half of the second, whose fuel it displaces."""
    m = md.Model(3, discount=0.9)
    v = m.state("v", 0, 200, initial=150)
    hydro, thermal = m.control("hydro", 0, None), m.control("thermal", 0, None)
    m.dynamics(v, v - hydro)
    m.constraint(sympy.Eq(hydro + thermal, 100), name="demand")
    m.constraint(hydro <= 120, name="turbine", stages=[0, 1])
    cost = sense * m.parameter("fuel", [50, 100, 150]) * thermal
    (m.minimize if sense > 0 else m.maximize)(cost)
    table = prices(m)
    assert (sense * table["price_demand"][:3]).tolist() == pytest.approx([50, 100, 100 / 0.9], 1e-5)
    assert table["price_turbine"].tolist() == pytest.approx([0, 0, np.nan, np.nan], nan_ok=True)


@pytest.mark.parametrize(("seed", "unit"), [(1, 1e4), (2, 1e-3), (3, 1)])
def test_a_path_has_the_duals_of_the_whole_linear_program(seed, unit):
    rng, m = np.random.default_rng(seed), md.Model(4, discount=0.9)
    demand, fuel, inflow = rng.uniform([[60], [20], [10]], [[140], [90], [50]], (3, 4))
    v = m.state("v", 0, 120 * unit, initial=80 * unit)
    hydro, thermal, spill, shed = (m.control(name, 0, None) for name in "htsd")
    m.dynamics(v, v + m.parameter("inflow", unit * inflow) - hydro - spill)
    m.constraint(sympy.Eq(hydro + thermal + shed, m.parameter("load", unit * demand)), name="load")
    m.constraint(thermal <= 55 * unit, name="rating")
    m.constraint(v >= 30 * unit, name="level", stages=3)
    m.minimize(m.parameter("fuel", fuel) * thermal + 500 * shed)
    table = prices(m)[:4]

    one, sums, none, worth = np.eye(4), np.tri(4), np.zeros((4, 4)), 0.9 ** np.arange(4)
    whole = linprog(
        np.r_[0 * fuel, worth * fuel, 0 * fuel, 500 * worth],
        np.block([[none, one, none, none], [sums, none, sums, none], [-sums, none, -sums, none]]),
        np.r_[np.full(4, 55), 80 + sums @ inflow - [0, 0, 30, 0], 40 - sums @ inflow],
        np.block([one, one, none, one]),
        demand,
    )
    duals = -whole.ineqlin.marginals
    assert table["price_load"].tolist() == pytest.approx(whole.eqlin.marginals / worth, abs=0.01)
    assert table["price_rating"].tolist() == pytest.approx(duals[:4] / worth, abs=0.01)
    assert table["price_level"][3] == pytest.approx(duals[6] / worth[3], abs=0.01)


def smooth(floor=(1.0, 0.0), final=2.0):
    m = md.Model(2, discount=0.5)
    x, u, v = m.state("x", -5, 5, initial=0), m.control("u", -5, 5), m.control("v", -5, 5)
    m.dynamics(x, x + u)
    m.constraint(u + 2 * v >= m.parameter("floor", floor) + 2, name="floor")
    m.terminal_constraint(x >= final, name="end")
    m.minimize(u**2 + 3 * v**2, terminal=x**2)
    return m


def test_prices_are_the_slopes_of_the_optimum_in_each_stage_s_money():
    def slope(**changes):
        above, below = (
            md.solve_direct(smooth(**{k: f(h) for k, f in changes.items()}), progress=False).cost
            for h in (0.01, -0.01)
        )
        return (above - below) / 0.02

    table = prices(smooth())
    assert table["price_floor"][0] == pytest.approx(slope(floor=lambda h: (1 + h, 0)), rel=5e-3)
    assert table["price_floor"][1] == pytest.approx(slope(floor=lambda h: (1, h)) / 0.5, rel=5e-3)
    assert table["price_end"][2] == pytest.approx(slope(final=lambda h: 2 + h) / 0.25, rel=5e-3)


def test_regimes_kinks_and_integers():
    """A plant of 4 at a price of 1 has a fixed charge; imports cost 2, and 5 beyond the third."""
    m = md.Model(1)
    m.regime("load", np.eye(4), initial=[0.25] * 4)
    on, made = m.control("on", 0, 1, integer=True), m.control("made", 0, 10)
    bought = m.control("bought", 0, 20)
    m.constraint(made <= 4 * on, name="plant")
    m.constraint(made + bought >= m.parameter("demand", md.ByRegime([1, 3, 6, 9])), name="demand")
    m.minimize(2 * on + made + sympy.Max(2 * bought, 5 * bought - 9))
    table = prices(m, 4).query("stage == 0").sort_values("load")
    assert table["price_demand"].tolist() == pytest.approx([2, 1, 2, 5], abs=1e-5)
    assert table["price_plant"].tolist()[1:] == pytest.approx([0, 1, 4], abs=1e-5)


def test_a_concave_kink_and_a_jump_keep_their_piece():
    m = md.Model(2)
    u = m.control("u", 0, 10)
    m.constraint(u >= m.parameter("least", [1, 6]), name="least")
    m.minimize(sympy.Min(3 * u, 8 + u) + sympy.Piecewise((1 + u / 2, u > 5), (0, True)))
    assert prices(m)["price_least"][:2].tolist() == pytest.approx([3, 1.5], abs=1e-5)


@pytest.mark.parametrize("risk", [None, md.AVaR(0.5, 0.6)])
def test_unobserved_noise_is_weighed_as_the_objective_weighs_it(risk):
    """Each unit ordered saves 4 if the demand is high, and there is room for just 2."""
    m = md.Model(1)
    order = m.control("order", 0, 10)
    demand = m.noise("demand", md.Discrete([1, 5]), observed=False)
    m.constraint(order + demand <= 7, name="room")
    m.minimize(4 * sympy.Max(demand - order, 0) - (6 - demand) / 6 * order, risk=risk)
    high = 0.5 if risk is None else 0.8
    expected = high * (4 + 1 / 6) + (1 - high) * 5 / 6
    assert prices(m)["price_room"][0] == pytest.approx(expected, rel=1e-5)


def test_prices_need_names_and_one_stage():
    m = md.Model(2)
    m.constraint((u := m.control("u", 0, 2)) >= 1)
    m.minimize(u)
    with pytest.raises(md.ModelError, match="named constraints"):
        prices(m)
    with pytest.raises(md.ModelError, match="lookahead=1"):
        prices(smooth(), lookahead=2)
