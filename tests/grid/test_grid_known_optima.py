"""Finite horizons whose optimum is known from elsewhere."""

from functools import cache
from itertools import product

import numpy as np
import pytest
import sympy

import momentddp as md


@pytest.mark.parametrize(("inflows", "optimum"), [([0, 50, 100], 8333.333), ([50], 5000)])
def test_hydro_thermal(inflows, optimum):
    m = md.Model(3)
    x = m.state("x", 0, 200, initial=200)
    h, s = m.control("h", 0, 150), m.control("s", 0, 100)
    m.dynamics(x, x + m.noise("w", md.Discrete(inflows), observed=True) - h - s)
    m.minimize(m.parameter("fuel", [50, 100, 150]) * (150 - h))
    assert md.solve_grid(m, states=5, controls=7).cost == pytest.approx(optimum, abs=1e-3)


def test_stock():
    m = md.Model(5)
    x, u = m.state("x", 0, 1, initial=0.5), m.control("u", 0, 0.5)
    m.dynamics(x, x - u + m.noise("w", md.Discrete(np.arange(10) / 30), observed=True))
    m.minimize((sympy.sin(3 * m.parameter("t", range(1, 6))) - 1) * u)
    result = md.solve_grid(m, states=31, controls=16)
    assert result.cost == pytest.approx(-1.471075, abs=1e-6)
    run = result.simulate(2000)
    assert abs(run.mean - result.cost) < 4 * run.stderr


def test_inventory():
    m = md.Model(3)
    x = m.state("x", 0, 2, initial=0, integer=True)
    u = m.control("u", 0, 2, integer=True)
    w = m.noise("w", md.Discrete([0, 1, 2], [0.1, 0.7, 0.2]), observed=False)
    m.constraint(x + u <= 2)
    m.dynamics(x, sympy.Max(0, x + u - w))
    m.minimize(u + (x + u - w) ** 2)
    result = md.solve_grid(m)
    assert result.value(0, {"x": [0, 1, 2]}) == pytest.approx([3.7, 2.7, 2.818])
    assert result.decide(0, {"x": [0, 1, 2]})["u"].tolist() == [1, 0, 0]


def test_binary_steps():
    sizes = [0.3089653673606697, 0.2718277412744214, 0.09611178608243474]
    sizes += [0.24645863921577763, 0.5204224537256875]
    m = md.Model(8, discount=0.9)
    x, up = m.state("x", -2, 2, initial=2), m.control("up", 0, 1, integer=True)
    w = m.noise("w", md.Discrete(sizes + [-size for size in sizes]), observed=True)
    m.dynamics(x, x + 2 * up - 1 + w)
    m.minimize(sympy.Abs(x + 2 * up - 1 + w))
    assert md.solve_grid(m, states=40_001).cost == pytest.approx(3.258630, abs=1e-5)


def test_borehole_approaches_its_optimum():
    model = md.studies.borehole()
    results = [md.solve_grid(model, states=n, controls=n) for n in (11, 41, 161)]
    errors = [abs(result.cost - 41361.67) for result in results]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.05
    by_ipopt = [39826.64, 40581.02, 41352.10, 42136.55, 42945.52]
    assert results[-1].value(0, [0, 3, 6, 9, 12]) == pytest.approx(by_ipopt, abs=0.1)


def test_no_cut_lies_above_the_grid_by_more_than_its_error():
    model, temp = md.studies.borehole(), np.linspace(0, 12, 241)
    cuts = md.solve(model, method="moment", progress=False)
    coarse, fine = (md.solve_grid(model, states=n, controls=41) for n in (121, 961))
    for t in range(12):
        error = np.abs(coarse.value(t, temp) - fine.value(t, temp)).max()
        assert (cuts.value(t, temp) - fine.value(t, temp)).max() <= error + 1e-6
    assert cuts.bound == pytest.approx(fine.cost, rel=2e-4)


def test_static_problem_with_curved_constraints():
    m = md.Model(1)
    a, b = m.control("a", 0, 3), m.control("b", 0, 4)
    m.constraint(b <= 2 * a**4 - 8 * a**3 + 8 * a**2 + 2)
    m.constraint(b <= 4 * a**4 - 32 * a**3 + 88 * a**2 - 96 * a + 36)
    m.minimize(-a - b)
    result = md.solve_grid(m, refine=20)
    assert result.cost == result.value(0) == pytest.approx(-5.508013, abs=1e-6)
    assert result.simulate(1).mean == pytest.approx(result.cost)


@pytest.mark.parametrize("seed", range(2))
def test_integer_problems_match_enumeration(seed):
    """Two states and controls, both timings of noise, a stage-wise constraint and a discount."""
    rng = np.random.default_rng(seed)
    price, chance = rng.uniform(-2, 2, 4), rng.dirichlet([2, 2])
    pairs = [(0, rng.normal()), (1, rng.normal())]
    m = md.Model(4, discount=0.9)
    x = m.state("x", 0, 3, initial=1, integer=True)
    y = m.state("y", -1, 1, initial=0, integer=True, outside="clamp")
    u, v = m.control("u", -1, [2, 1, 2, 1], integer=True), m.control("v", 0, 1, integer=True)
    a, b = m.noise(["a", "b"], md.Discrete(pairs), observed=True)
    w = m.noise("w", md.Discrete([0, 1], chance), observed=False)
    m.dynamics(x, x + u - w * v)
    m.dynamics(y, y + a - v)
    m.constraint(u * y <= v, stages=[1, 3])
    m.terminal_constraint(x >= 3)
    m.maximize(m.parameter("p", price) * u + b * v * x - sympy.cos(y + w), terminal=x * y)

    @cache
    def value(t, x, y):
        if not 0 <= x <= 3 or (t == 4 and x < 3):
            return -np.inf
        if t == 4:
            return x * y

        def reward(u, v, a, b, w):
            future = value(t + 1, x + u - w * v, min(max(y + a - v, -1), 1))
            return price[t] * u + b * v * x - np.cos(y + w) + 0.9 * future

        moves = list(product(range(-1, 3 - t % 2), (0, 1)))
        moves = [(u, v) for u, v in moves if t % 2 == 0 or u * y <= v]
        return np.mean(
            [
                max(chance @ [reward(*move, *pair, w) for w in (0, 1)] for move in moves)
                for pair in pairs
            ]
        )

    result = md.solve_grid(m)
    for t, i, j in product(range(5), range(4), (-1, 0, 1)):
        assert result.value(t, {"x": i, "y": j}) == pytest.approx(value(t, i, j))


@pytest.mark.parametrize("outside", ["clamp", "extrapolate"])
def test_three_states_match_scipy_interpolation(outside):
    """One state is exogenous, and is declared between the two that are steered."""
    from scipy.interpolate import RegularGridInterpolator

    m = md.Model(3)
    x, z, y = (m.state(name, -1, 1, initial=0.1, outside=outside) for name in "xzy")
    u = m.control("u", -1, 1)
    w = m.noise("w", md.Discrete([-0.4, 0.5]), observed=False)
    e = m.noise("e", md.Discrete([-0.2, 0.3]), observed=False)

    def step(x, z, y, u, w, e):
        return x + 0.5 * u + e, 0.8 * z + w, y * x - 0.3 * u * z

    def cost(x, z, y, u, w):
        return (x - z) ** 2 + y**3 + 0.1 * u**2 + u * w

    for state, move in zip((x, z, y), step(x, z, y, u, w, e), strict=True):
        m.dynamics(state, move)
    m.minimize(cost(x, z, y, u, w))
    result = md.solve_grid(m, states={"x": 5, "z": 4, "y": 6}, controls=7, refine=0)

    axes = list(result.axes.values())
    *state, u, w, e = np.meshgrid(
        *axes, np.linspace(-1, 1, 7), [-0.4, 0.5], [-0.2, 0.3], indexing="ij"
    )
    ends = np.stack(step(*state, u, w, e), axis=-1)
    ends = np.clip(ends, -1, 1) if outside == "clamp" else ends
    values = np.zeros((5, 4, 6))
    for _ in range(3):
        future = RegularGridInterpolator(axes, values, bounds_error=False, fill_value=None)
        values = (cost(*state, u, w) + future(ends)).mean(axis=(-1, -2)).min(axis=-1)
    nodes = {name: part[..., 0, 0, 0] for name, part in zip("xzy", state, strict=True)}
    assert result.value(0, nodes) == pytest.approx(values)


@pytest.mark.parametrize(("observed", "optimum"), [(True, 0), (False, 1 / 3)])
def test_the_timing_of_continuous_noise(observed, optimum):
    m = md.Model(1)
    u = m.control("u", -1, 1)
    m.minimize((u - m.noise("w", md.Uniform(-1, 1), observed=observed)) ** 2)
    assert md.solve_grid(m).cost == pytest.approx(optimum, abs=1e-8)


def test_a_constraint_holds_at_the_ends_of_unobserved_noise():
    m = md.Model(2)
    u = m.control("u", 0, 10)
    laws = md.PerStage([md.Uniform(0, 3.21), md.Normal(1, 0.5)])
    m.constraint(u >= m.noise("w", laws, observed=False))
    m.minimize(u)
    assert md.solve_grid(m).cost == pytest.approx(3.21 + 2.5)


def test_units_do_not_matter():
    def cost(volume, money):
        m = md.Model(6)
        x, u = m.state("x", 0, volume, initial=volume / 2), m.control("u", -volume / 7, volume / 3)
        m.dynamics(x, x - u)
        m.terminal_constraint(x >= 0.61 * volume)
        m.maximize(m.parameter("p", [3, 1, 4, 1, 5, 2]) * u * (1 + x / volume) * money / volume)
        return md.solve_grid(m).cost / money

    assert cost(3e7, 1e-6) == pytest.approx(cost(1, 1), rel=1e-6)
