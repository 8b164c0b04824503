"""Expressions, refusals, and what a result can do."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy

import momentddp as md
from momentddp.io import archive


def test_compiled_expressions_agree_with_sympy():
    m = md.Model(1)
    x = m.state("x", -1, 1, initial=0)
    m.dynamics(x, x)
    terms = [
        sympy.tanh(x) * sympy.erf(x) + sympy.atan2(x, 2) + sympy.log(3 + x) ** sympy.Rational(3, 2),
        sympy.floor(3.3 * x) + sympy.Mod(x + 0.05, 0.7) + sympy.sign(x) + sympy.Heaviside(x),
        sympy.Piecewise((sympy.sqrt(x), (x > 0.1) & (x < 0.7)), (x**-2, x < -0.3), (2**x, True)),
        sympy.Abs(sympy.exp(x)) + sympy.Max(x, 0.2, -x) * sympy.Min(x, sympy.pi / 7),
        sympy.besselj(1, x) + sympy.LambertW(x + 2),
    ]
    m.minimize(sum(terms))
    result = md.solve_grid(m, states=9)
    for node in result.axes["x"]:
        assert result.value(0, node) == pytest.approx(float(sum(terms).subs(x, node)))


def test_moves_with_an_undefined_cost_are_left_out():
    m = md.Model(1)
    u = m.control("u", -1, 3)
    m.maximize(sympy.log(u) - u / 2)
    assert md.solve_grid(m).cost == pytest.approx(np.log(2) - 1)


def test_names_are_never_code():
    m = md.Model(2)
    x = m.state("1/0 # )\n", 0, 4, initial=3)
    u, z = m.control("lambda", 0, 1), m.parameter("v0", [1, 2])
    m.dynamics(x, x - u)
    m.minimize(z * x)
    assert md.solve_grid(m, states=5).cost == pytest.approx(7)


def test_equal_bounds_unused_variables_and_a_constant_cost():
    m = md.Model(3)
    x = m.state("x", 2, 2, initial=2)
    m.control("fixed", 1, 1)
    m.control("unused", 0, 1)
    m.dynamics(x, x)
    m.minimize(5, terminal=x)
    result = md.solve_grid(m)
    assert result.cost == result.simulate(1).mean == 17


def test_a_grid_that_is_too_large_is_refused():
    with pytest.raises(
        md.ModelError, match=r"1\.00e\+6 states × 1\.00e\+12 moves.*momentddp.solve"
    ):
        md.solve_grid(md.studies.borehole(3), states=100, controls=100)
    with pytest.raises(md.ModelError, match="GB free"):
        md.solve_grid(md.studies.borehole(3), states=10**6, controls=2, max_evaluations=1e99)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": 1}, "state 'temp'.*at least 2"),
        ({"states": 10.5}, "`states`"),
        ({"states": {"tmp": 5}}, "'tmp' is no state"),
        ({"controls": {"pump": 5}}, "control 'charge' is missing"),
        ({"method": "value"}, "infinite horizon"),
        ({"method": "polcy"}, "Did you mean 'policy'"),
        ({"tol": 0}, "`tol`"),
        ({"refine": 99}, "`refine`"),
        ({"policy": {"pmp": 0}}, "'pmp' is no control"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(md.ModelError, match=message):
        md.solve_grid(md.studies.borehole(), **options)


def shop(horizon):
    m = md.Model(horizon, discount=0.9)
    x, u = m.state("stock", 0, 5, initial=md.Uniform(2, 4)), m.control("order", 0, 1.2)
    w = m.noise("demand", md.Uniform(0, 1), observed=True)
    m.dynamics(x, x + u - w)
    m.constraint(x + u >= 2.05)
    m.maximize(-(u**2) - x / 10)
    return m


@pytest.mark.parametrize("horizon", [4, None])
def test_a_loaded_result_does_all_that_the_original_did(horizon, tmp_path):
    result = md.solve_grid(shop(horizon), states=21, controls=13)
    result.save(tmp_path / "first")
    md.load(tmp_path / "first").save(tmp_path / "second")
    x = np.linspace(0, 5, 50)
    assert np.isneginf(result.value(1, x)).any()
    for copy in (md.load(tmp_path / "second"), pickle.loads(pickle.dumps(result))):
        assert repr(copy) == repr(result) and copy.history.equals(result.history)
        assert np.array_equal(copy.value(1, x), result.value(1, x))
        assert copy.simulate(5).paths.equals(result.simulate(5).paths)
    for draw in copy.figures().values():
        figure = draw()
        assert figure.axes[0].lines
        plt.close(figure)


def test_a_saved_function_policy_keeps_its_values(tmp_path):
    result = md.solve_grid(shop(2), policy=lambda t, known: known["demand"] + 0.05)
    result.save(tmp_path / "result")
    loaded = md.load(tmp_path / "result")
    assert loaded.value(0, 3) == result.value(0, 3)
    with pytest.raises(md.ModelError, match="Python function"):
        loaded.simulate()


def test_tables_that_do_not_fit_their_grid_are_refused(tmp_path):
    md.solve_grid(shop(4), states=21).save(tmp_path / "result")
    saved = archive.read(tmp_path / "result")
    arrays = saved.arrays | {"values": saved.arrays["values"][:, :-1]}
    archive.write(tmp_path / "result", "grid", saved.model, saved.meta, arrays)
    with pytest.raises(md.DataError, match="damaged"):
        md.load(tmp_path / "result")


@pytest.mark.parametrize("horizon", [4, None])
def test_a_recorded_series_replaces_the_draws(horizon):
    result, demand = md.solve_grid(shop(horizon)), [0.9, 0.1, 1, 0.4]
    paths = result.simulate(1, initial=2.5, noise={"demand": demand}).paths
    assert paths.demand[:4].tolist() == demand
    assert np.diff(paths.stock) == pytest.approx((paths.order - paths.demand)[:4])
    chosen = result.decide(2, {"stock": paths.stock[2], "demand": 1})
    assert paths.order[2] == pytest.approx(chosen["order"])
