"""Bounds that are left open: what replaces them cuts off no feasible point."""

from functools import partial

import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

import momentddp as md
from momentddp.reductions.implied import closed
from momentddp.reductions.implied.ranges import Ranges
from momentddp.reductions.numbers import Numbers
from momentddp.reductions.numeric import vectorised
from polynomials import Interval


def hydrothermal(random=True, fuel=(50, 100, 150)):
    """SDDP.jl's first tutorial, with the bounds that it has there."""
    m = md.Model(3)
    volume = m.state("volume", 0, 200, initial=200)
    thermal, hydro, spill = (m.control(name, 0, None) for name in ("thermal", "hydro", "spill"))
    inflow = m.noise("inflow", md.Discrete([0, 50, 100]), observed=True) if random else 50
    m.dynamics(volume, volume + inflow - hydro - spill)
    m.constraint(sympy.Eq(hydro + thermal, 150), name="demand")
    m.minimize(m.parameter("fuel", fuel) * thermal)
    return m


def stock(horizon=4, keep=1, **options):
    m = md.Model(horizon, **options)
    x, u = m.state("x", None, np.inf, initial=1), m.control("u", -1, 2)
    m.dynamics(x, keep * x + u)
    m.minimize(-x)
    return m


def bounds(model):
    return {v.name: (np.min(v.lower), np.max(v.upper)) for v in closed(model.checked()).variables}


def test_the_tutorial_of_sddp_jl_is_solved_saved_and_resumed(tmp_path):
    model = hydrothermal()
    assert bounds(model) == {
        "volume": (0, 200),
        "thermal": (0, 151),
        "hydro": (0, 151),
        "spill": (0, 301),
    }
    md.solve(model, max_iterations=1, progress=False).save(tmp_path / "dam.mddp")
    result = md.solve(model, resume=tmp_path / "dam.mddp", progress=False)
    assert result.bound == pytest.approx(25000 / 3, rel=1e-4)
    assert np.isinf(model.controls[0].upper).all()
    with pytest.warns(UserWarning, match="'inflow' leaves the range of its law"):
        assert result.simulate(1, noise={"inflow": [0, 600, 0]}).infeasible


@pytest.mark.parametrize(
    "method", [md.solve_direct, partial(md.solve_split, exact_stages=1), md.solve_grid]
)
def test_the_other_methods_take_them(method):
    assert method(hydrothermal(False), progress=False).cost == pytest.approx(5000, rel=1e-2)


def test_a_state_gets_what_it_can_reach_and_no_value_beyond(tmp_path):
    assert bounds(stock())["x"] == (-3.1, 9.1)
    md.solve(stock(), progress=False).save(tmp_path / "stock.mddp")
    result = md.load(tmp_path / "stock.mddp")
    assert result.bound == pytest.approx(-16, rel=1e-4)
    assert result.value(1, 3) == pytest.approx(-15, rel=1e-4)
    for beyond in (lambda: result.value(0, 8), lambda: result.simulate(initial=8)):
        with pytest.raises(md.ModelError, match="x = 8 cannot be reached at stage 0"):
            beyond()
    with pytest.raises(md.ModelError, match="cannot be reached"):
        md.solve_direct(stock(), initial={"x": 8})


def test_a_state_that_decays_gets_a_range_that_lasts():
    model = closed(stock(None, 0.8, discount=0.9).checked())
    assert model.reach is None
    assert -6.5 < model.states[0].lower < -5 < 10 < model.states[0].upper < 12
    assert bounds(stock(3, 0.999))["x"][1] < 7.2


def test_the_end_can_limit_what_comes_before():
    m = md.Model(3)
    x, u = m.state("x", 0, None, initial=0), m.control("u", 0, None, integer=True)
    m.dynamics(x, x + u)
    m.terminal_constraint(x <= 10)
    m.maximize(u)
    assert bounds(m) == {"x": (0, 10.1), "u": (0, 10)}


def test_every_regime_stage_and_outcome_counts():
    m = md.Model(2)
    m.regime("r", [[0.5, 0.5], [0.5, 0.5]], initial=0)
    u = m.control("u", 0, [3, None])
    w = m.noise("w", md.ByRegime([md.Uniform(0, 1), md.Uniform(0, 7)]), observed=True)
    m.constraint(u * m.parameter("a", md.ByRegime([1, [1, 0.5]])) <= w)
    m.maximize(u)
    assert closed(m.checked()).controls[0].upper.tolist() == [3, 14.1]


def test_what_stays_open_is_named():
    with pytest.raises(md.ModelError, match="lower bound of state 'x' is open.* lasts for ever"):
        md.solve(stock(None, discount=0.9))
    m = md.Model(3)
    u = m.control("u", 0, None)
    m.constraint(u <= 5, stages=[0, 2])
    m.minimize(u)
    with pytest.raises(md.ModelError, match="upper bound of control 'u' is open at stage 1"):
        md.solve_grid(m)
    with pytest.raises(md.ModelError, match="needs two finite bounds"):
        m.state("x", 0, None, initial=0, outside="clamp")
    with pytest.raises(md.ModelError, match="outside its bounds"):
        m.state("x", 0, None, initial=-1)


@pytest.mark.parametrize("seed", range(6))
def test_a_polytope_gets_its_own_box(seed):
    rng, m = np.random.default_rng(seed), md.Model(2)
    u = np.array([m.control(f"u{i}", -9 if i < seed % 2 else None, None) for i in range(3)])
    slopes = np.vstack([rows := rng.normal(size=(4, 3)), -rows.sum(axis=0)])
    levels = rng.uniform(1, 2, size=(5, 2))
    for i, row in enumerate(slopes):
        m.constraint(row @ u <= m.parameter(f"level{i}", levels[i]))
    m.minimize(0)
    given = [(c.lower[0], None) for c in m.controls]
    for unit, (lower, upper) in zip(np.eye(3), bounds(m).values(), strict=True):
        least, most = (
            side * min(linprog(side * unit, slopes, own, bounds=given).fun for own in levels.T)
            for side in (1, -1)
        )
        assert lower <= least < most < upper < most + (most - least)
        assert lower == -9 or lower > least - (most - least)


@pytest.mark.parametrize("seed", range(4))
def test_narrowing_keeps_every_point_that_meets_a_row(seed):
    rng, (x, y, p) = np.random.default_rng(seed), sympy.symbols("x y p", real=True)
    unary = [abs, sympy.exp, lambda a: a**2, lambda a: a**3, lambda a: 1 / a, lambda a: -0.7 * a]
    binary = [sympy.Add, sympy.Mul, sympy.Max, sympy.Min]
    binary += [lambda a, b, c=c: sympy.Piecewise((a, c > 0), (b, True)) for c in (p, x)]

    def grown(depth):
        if not depth:
            return rng.choice([x, y, p])
        if rng.random() < 0.3:
            return rng.choice(unary)(grown(depth - 1))
        return rng.choice(binary)(grown(depth - 1), grown(depth - 1))

    def around(values):
        room = rng.choice([1e-9, 0.5, np.inf], size=(2, len(values))) * (1 + np.abs(values))
        return Interval(values - room[0], values + room[1])

    narrowed = 0
    for _ in range(25):
        row, points = grown(2), rng.normal(size=(60, 3))
        values = vectorised([row], [x, y, p])(points)[:, 0]
        points, values = points[np.isfinite(values)], values[np.isfinite(values)]
        box = {x: around(points[:, 0]), y: around(points[:, 1])}
        ranges = Ranges(Numbers([p], points[:, 2:]), np.arange(len(points)), box)
        ranges.require(row, around(values))
        for (symbol, found), own in zip(ranges.box.items(), points.T, strict=False):
            assert np.all((found.lower <= own) & (own <= found.upper)), row
            narrowed += np.sum(found.width < box[symbol].width)
    assert narrowed > 200
