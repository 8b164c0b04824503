"""Regimes, risk measures and infinite horizons, as a user meets them."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import product

import numpy as np
import pytest
import sympy
from cases import dam, endless_dam, endless_regulator

import momentddp as md

solve = partial(md.solve, progress=False)
STAY = [[0.75, 0.25], [0.25, 0.75]]


@cache
def climate():
    return solve(dam(climate=True), tol=1e-6)


@pytest.mark.parametrize(
    ("model", "optimum"),
    [
        (partial(dam, md.AVaR(0.5, 0.5)), 11458.3334),
        (partial(dam, md.AVaR(0.5)), 15000),
        (partial(dam, md.AVaR(2 / 3)), 12500),
        (partial(dam, md.AVaR(0.1, 0.5)), 13750),
        (partial(dam, md.AVaR(0)), 17500),
        (partial(dam, md.Expectation(), True), 8072.9167),
        (partial(dam, md.AVaR(0.25, 0.5), True), 16884.766),
        (endless_dam, 119.16667),
        (partial(endless_dam, md.AVaR(0.5, 0.5)), 255.65653),
        (partial(endless_dam, md.AVaR(0.5)), 452.38096),
    ],
)
def test_the_dams_of_sddp_jl(model, optimum):
    result = solve(model())
    assert result.status == "converged" and optimum * (1 - 1e-4) <= result.bound <= optimum
    assert result.cost == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("discount", [0.9, 1])
def test_a_regulator_meets_the_algebraic_riccati_equation(discount):
    model, optimum = endless_regulator(discount, 0.3)
    result = solve(model, method="horizon", tol=1e-6)
    assert result.status == "converged" and optimum * (1 - 1e-5) <= result.bound <= optimum


def seasons(discount):
    """Buy at 1 and at 5 in turn, for a demand of 1: one fills the store, the other empties it."""
    m = md.Model(None, period=2, discount=discount)
    x, u = m.state("x", 0, 1, initial=0), m.control("u", 0, 2)
    m.dynamics(x, x + u - 1)
    m.minimize(md.PerStage([u, 5 * u]))
    return m


def test_periodic_data_repeats():
    result = solve(seasons(0.8), tol=1e-6)
    assert result.bound == pytest.approx(2 / (1 - 0.64), rel=1e-5)
    assert result.value(7, {"x": 0.3}) == result.value(1, {"x": 0.3})
    assert result.decide(4, {"x": 0})["u"] == pytest.approx(2, abs=1e-5)
    assert result.slope(1, {"x": 0.5})["x"] == pytest.approx(-5, rel=1e-3)
    simulation = result.simulate(1, stages=5)
    assert simulation.paths["u"].tolist()[:5] == pytest.approx([2, 0, 2, 0, 2], abs=1e-5)
    assert simulation.mean == pytest.approx(result.bound, rel=1e-5)
    assert "after 5 stages, which leaves out 0.33" in repr(simulation)


def test_an_average_cost_is_that_of_one_stage():
    result = solve(seasons(1))
    assert result.status == "converged" and 0.9999 <= result.bound <= 1
    assert result.simulate(1, stages=10).costs == pytest.approx([1], abs=1e-5)
    assert "per stage" in repr(result)


def test_values_decisions_and_paths_by_regime():
    result = climate()
    # In the last stage, an empty dam burns fuel at 150 for all that does not flow in.
    burnt = 150 * np.array([1.5 * 150, 100, 0.75 * 50])
    expected = [burnt @ [1 / 6, 1 / 3, 1 / 2], burnt @ [1 / 2, 1 / 3, 1 / 6]]
    assert result.value(2, {"v": 0, "climate": [0, 1]}) == pytest.approx(expected, rel=1e-4)
    dry = max(float(cut.subs(result.model.states[0].symbol, 0)) for cut in result.cuts(2, regime=1))
    assert dry == pytest.approx(expected[1], rel=1e-4)
    assert result.certificate(2, regime=1).margin > -1e-2
    at = {"v": 30, "climate": 1, "inflow": 50, "factor": 1}
    assert result.decide(2, at)["q"] == pytest.approx(80, abs=1e-4)
    assert result.minimizers(2, at)["q"].tolist() == pytest.approx([80], abs=1e-3)
    simulation = result.simulate(400)
    assert simulation.exact and simulation.mean == pytest.approx(8072.9167, rel=1e-6)
    regimes = simulation.paths.pivot(index="path", columns="stage", values="climate")
    assert regimes.mean()[:3].tolist() == pytest.approx([0, 0.25, 0.375], abs=0.05)


def test_a_simulation_from_another_regime_has_that_regime_s_bound():
    simulation = climate().simulate(8, initial={"climate": 1})
    assert set(simulation.paths.query("stage == 0")["climate"]) == {1}
    assert 8072.92 < simulation.bound <= simulation.mean


def test_out_of_sample_runs_report_no_gap():
    result = solve(dam())
    recorded = result.simulate(noise={"inflow": list(product([0, 50, 100], repeat=3))})
    assert len(recorded.costs) == 27 and recorded.mean == pytest.approx(8333.3333)
    drawn = result.simulate(6, noise={"inflow": md.Uniform(10, 20)})
    assert drawn.paths["inflow"].dropna().between(10, 20).all()
    assert not (recorded.exact or drawn.exact) and np.isnan([recorded.gap, drawn.gap]).all()


def test_a_simulation_keeps_the_mean_and_the_risk_apart():
    simulation = solve(dam(md.AVaR(0))).simulate(27)
    assert simulation.risk == pytest.approx(17500) and simulation.mean < 12000
    assert simulation.gap < 1e-4


def test_a_sample_gives_no_gap_for_a_nested_risk():
    m = md.Model(1)
    u, w = m.control("u", 0, 1), m.noise("w", md.Uniform(0, 1), observed=False)
    m.minimize(u + 3 * sympy.Max(w - u, 0), risk=md.AVaR(0.5))
    result = solve(m)  # the worst half is uniform on [1/2, 1], so the order is 5/6
    assert 11 / 12 * (1 - 2e-3) < result.bound <= 11 / 12
    assert result.decide(0)["u"] == pytest.approx(5 / 6, abs=2e-2)
    assert result.status == "stalled" and np.isnan([result.cost, result.gap]).all()
    assert "no gap" in repr(result) and np.isnan(result.simulate(5).gap)


def test_a_regime_that_cannot_be_reached_may_even_be_infeasible():
    m = md.Model(None, discount=0.5)
    x, u = m.state("x", 0, 1, initial=1), m.control("u", 0, 1)
    r = m.regime("r", [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]], initial=0)
    m.dynamics(x, u)
    m.constraint(u >= r, name="follow")
    m.minimize(x)
    result = solve(m)
    assert result.status == "converged" and result.bound == pytest.approx(1.25, rel=1e-4)


def test_an_infeasible_regime_is_named():
    m = md.Model(None, discount=0.9)
    x, u = m.state("x", 0, 2, initial=2), m.control("u", 0, 1)
    m.dynamics(x, x + u - 2 * m.regime("drought", STAY, initial=0))
    m.minimize(u)
    with pytest.raises(md.InfeasibleError, match=r"stage 3.*'drought' runs through 0, 1, 1, 1\."):
        solve(m)


def test_an_average_cost_that_depends_on_the_start_is_refused():
    m = md.Model(None)
    x, u = m.state("x", 0, 1, initial=0.8), m.control("u", 0, 1)
    m.dynamics(x, x)
    m.minimize(x + u)
    with pytest.raises(md.ModelError, match=r"depends on the start.*'x'"):
        solve(m)
    m = md.Model(None)
    m.minimize(m.control("u", 0, 1) + m.regime("r", np.eye(2), initial=[0.5, 0.5]))
    with pytest.raises(md.ModelError, match=r"depends on the start.*r = 0"):
        solve(m)


def two_regimes(data):
    m = md.Model(2)
    m.regime("r", STAY, initial=0)
    m.minimize(m.control("u", 0, 1) * m.parameter("p", data))
    return m


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: md.Model(3).regime("r", [[0.5, 0.4], [0, 1]], initial=0), r"'r'.*0\.9"),
        (lambda: md.Model(3).regime("r", STAY, initial=2), "'r'"),
        (lambda: md.Model(4).regime("r", [STAY] * 2, initial=0), "'r'"),
        (lambda: solve(two_regimes(md.ByRegime([1, 2, 3]))), "'p' has 3 entries.*'r' has 2"),
        (lambda: md.Model(None, period=3).parameter("p", [1, 2]), "'p'.*3"),
        (lambda: md.Model(3, period=3), "needs an infinite horizon"),
        (lambda: md.AVaR(5), r"tail of AVaR must lie in \[0, 1\]"),
        (lambda: solve(dam(climate=True), method="moment"), "'moment' takes no regimes.*'climate'"),
        (lambda: solve(dam(md.AVaR(0.5)), method="horizon"), "'horizon' takes no risk"),
        (lambda: solve(endless_dam(), span=2), "`span` above 1 needs a finite"),
        (lambda: climate().value(1, {"v": 0}), "each regime of 'climate'"),
        (lambda: climate().cuts(1, regime=2), "no regime 2"),
        (lambda: climate().simulate(stages=2), "is for an infinite horizon"),
        (lambda: climate().simulate(lookahead=2), "no regimes"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(md.ModelError, match=message):
        mistake()


@pytest.mark.parametrize(
    "model",
    [
        partial(dam, md.AVaR(0.25, 0.5), True),
        partial(endless_dam, md.AVaR(0.5), 0.7),
        partial(endless_dam, None, 1),
    ],
)
def test_a_run_is_saved_and_resumed_on_an_executor(model, tmp_path):
    first = solve(model(), order=1, max_iterations=1, checkpoint=tmp_path / "run")
    loaded = md.load(tmp_path / "run")
    assert (loaded.bound, repr(loaded)) == (first.bound, repr(first))
    alone = solve(model(), resume=loaded)
    with ThreadPoolExecutor(2) as executor:
        shared = solve(model(), resume=tmp_path / "run", executor=executor)
    assert alone.status == shared.status == "converged"
    assert first.bound < alone.bound == shared.bound
    with pytest.raises(md.ModelError, match="different model"):
        solve(dam(md.AVaR(0.3, 0.5), True), resume=loaded)
