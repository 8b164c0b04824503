"""A status says what the policy truly achieves, whatever the boxes, with advice that fits."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import sympy

import momentddp as md
from momentddp.ddp import run as running
from momentddp.ddp.evaluation import Evaluation


def solve(m, **options):
    return md.solve(m, progress=False, **options)


def regulator(box, start=3):
    m = md.Model(3)
    x, u = m.state("x", -box, box, initial=start), m.control("u", -box, box)
    m.dynamics(x, x + u)
    m.minimize(x**2 + u**2, terminal=x**2)
    return m, start**2 * 21 / 13


def warehouse(room, big=None):
    """With `big`, each order has a fixed charge."""
    m = md.Model(3)
    x, u = m.state("x", 0, room, initial=0), m.control("u", 0, 20)
    m.dynamics(x, x + u - m.parameter("demand", [3, 5, 2]))
    on = 0 if big is None else m.control("on", 0, 1, integer=True)
    if big is not None:
        m.constraint(u <= big * on)
    m.minimize(u + 0.5 * x + 4 * on)
    return m, 10 if big is None else 18.5


def quartic(box):
    m = md.Model(1)
    a, b, c = (m.control(name, -box, box) for name in "abc")
    m.minimize(1 + a**4 + b**4 + c**4 + a * b * c + b)
    return m, 0.475275


def expansion():
    """Birge and Louveaux's capacity expansion, with SDDP.jl's numbers."""
    m, hours = md.Model(2), np.array([8760, 7000, 1500]) / 8760
    loads = md.Discrete([(3919, 3410, 2986), (7086, 1918, 2165)], [0.9, 0.1])
    law = md.PerStage([md.Discrete([(0, 0, 0)]), loads])
    load = m.noise(["base", "middle", "peak"], law, observed=True)
    short, cost, served = m.control("short", 0, 7086), 0, 0
    for i, (capital, fuel) in enumerate([(16, 25), (5, 80), (32, 6.5), (2, 160)]):
        have, build = m.state(f"have{i}", 0, 12000, initial=0), m.control(f"new{i}", 0, [12000, 0])
        made = np.array([m.control(f"made{i}{j}", 0, 7086) for j in range(3)])
        m.dynamics(have, have + build)
        m.constraint(made.sum() <= have)
        cost, served = cost + capital * build + fuel * (made @ hours), served + made
    for supply, demand in zip(served, load, strict=True):
        m.constraint(supply + short >= demand)
    m.minimize(cost + 1e6 * short)
    return m


@pytest.mark.parametrize("method", ["auto", "moment", "horizon"])
@pytest.mark.parametrize(
    ("case", "name"), [(regulator(1e6), "x"), (warehouse(1e9), "x"), (quartic(1000), "a")]
)
def test_a_wide_box_is_named_and_flatters_no_status(case, name, method):
    optimum, result = case[1], solve(case[0], method=method)
    assert result.bound <= optimum + 1e-6 <= result.cost + 1e-5
    assert result.gap == pytest.approx(
        (result.cost - result.bound) / max(abs(result.cost), abs(result.bound))
    )
    if result.status == "converged":
        assert result.bound == pytest.approx(optimum, rel=2e-4)
    else:
        assert f"'{name}'" in repr(result) and "raise order" not in repr(result)


@pytest.mark.parametrize("box", [2, 30, 1000])
def test_minimizers_lists_no_false_point(box):
    m, optimum = quartic(box)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        costs = solve(m).minimizers()["cost"]
    np.testing.assert_allclose(costs, optimum, atol=1e-5)
    assert len(costs) == 2 or box > 2


@pytest.mark.parametrize("big", [20, 1e8, 1e13])
def test_a_big_m_lets_no_order_go_unpaid(big):
    result = solve(warehouse(20, big)[0])
    paths = result.simulate(1).paths.dropna()
    assert result.status == "converged" and 18.498 < result.bound <= 18.5
    assert result.cost == pytest.approx(18.5) and (paths["u"][paths["on"] == 0] == 0).all()


@pytest.mark.parametrize("method", ["auto", "moment", "horizon"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_optimum_of_zero_converges(method, unit):
    m = md.Model(2)
    x, u = m.state("x", -2, 2, initial=1), m.control("u", -2, 2)
    m.dynamics(x, x + u)
    m.minimize(unit * (x + u - 0.3) ** 2)
    result = solve(m, method=method)
    assert result.status == "converged" and -1e-5 * unit < result.bound <= 0
    assert result.gap < 1e-3


def test_a_constant_that_cancels_buys_no_tolerance():
    m = md.Model(1)
    u, b = m.control("u", -1, 1), m.control("b", 0, 1, integer=True)
    m.minimize(1e7 * (1 - b) + 1 + u**6 - u**4)
    result = solve(m, cone="dsos", max_iterations=2)
    assert (result.status == "converged") == (result.gap <= 1e-4)


def test_atol_stops_a_run_and_is_saved(tmp_path):
    result = solve(warehouse(20, 20)[0], tol=0, atol=5)
    assert result.status == "converged" and "within atol" in repr(result)
    assert 0 < result.cost - result.bound <= 5
    result.save(tmp_path / "a")
    loaded = md.load(tmp_path / "a")
    assert (repr(loaded), loaded.cost, loaded.gap) == (repr(result), result.cost, result.gap)
    assert loaded.seconds == result.history["seconds"].iloc[-1]
    with pytest.raises(md.ModelError, match="atol"):
        solve(result.model, atol=-1)


def test_a_run_does_not_stall_while_its_policy_improves():
    result = solve(expansion(), order=2)
    assert result.status == "converged" and result.bound <= 340315.5217 <= result.cost + 1e-2
    assert result.simulate(1).mean == pytest.approx(result.cost, rel=1e-9)


def test_a_linear_program_is_not_told_to_raise_its_order():
    for result in (solve(expansion(), method="horizon"), solve(warehouse(20)[0], tol=0)):
        assert "raise order" not in repr(result) and "relaxation gap" not in repr(result)


def test_a_poor_policy_is_not_blamed_on_the_relaxation():
    """The best decision lies in a narrow well, which the relaxation sees and no sample does."""
    m = md.Model(1)
    x = [m.control(f"x{i}", -2, 2) for i in range(4)]
    wells = sum(sympy.Min(1e4 * (v - 1.2345) ** 2, 1 + (v + 1) ** 2 / 100) for v in x[:1])
    m.minimize(1 + wells + sum((v - x[0]) ** 2 for v in x[1:]))
    assert solve(m).cost == pytest.approx(1, abs=1e-6)  # a plan starts from the moments
    m.noise("unused", md.Discrete([0, 1]), observed=False)
    result = solve(m)
    assert result.status == "stalled" and result.bound == pytest.approx(1, abs=1e-3)
    assert "policy is at fault:" in repr(result) and "raise order" not in repr(result)


@pytest.mark.parametrize("limit", [{"max_iterations": 1}, {"time_limit": 1e-3}])
def test_a_run_that_ends_at_a_limit_reports_its_gap(limit):
    result = solve(warehouse(20, 20)[0], **limit)
    assert result.status.endswith("_limit") and "% from the policy" in repr(result)
    assert result.cost == pytest.approx(result.simulate(1).mean)
    assert result.gap == result.history["gap"].iloc[-1] > 0


def rare_trouble(stages):
    """After a rare shock, the state stays where a double well costs more than cuts first show."""
    m = md.Model(stages)
    x, u = m.state("x", 0, 1, initial=0), m.control("u", -1, 1)
    shock = m.noise("shock", md.Discrete([0, 1], [0.999, 0.001]), observed=False)
    m.dynamics(x, shock)
    m.minimize(1 + u**2 + 500 * x * (1 - u) ** 2)
    return m, stages + (stages - 1) * 0.001 * 500 / 501


@pytest.mark.parametrize("stages", [3, 16])
def test_a_rare_outcome_counts_in_the_status(stages):
    m, optimum = rare_trouble(stages)
    result = solve(m)
    assert result.status == "converged"
    assert optimum * (1 - 1e-4) <= result.bound <= optimum
    assert result.cost == pytest.approx(optimum, rel=1e-4)


def test_an_estimate_below_the_bound_does_not_converge(monkeypatch):
    honest = Evaluation.cost.fget
    monkeypatch.setattr(Evaluation, "cost", property(lambda self: honest(self) - 1))
    m = md.Model(1)
    m.minimize((m.control("u", 0, 1) - m.noise("w", md.Uniform(0, 1), observed=False)) ** 2 + 5)
    result = solve(m, max_iterations=12)
    assert result.status != "converged" and result.gap > 0.1


def test_a_cost_that_beats_the_bound_is_loud(monkeypatch):
    honest = running.certified_mean
    monkeypatch.setattr(running, "certified_mean", lambda *given: honest(*given) + 1)
    with pytest.warns(RuntimeWarning, match="CONTRADICTED"):
        result = solve(regulator(5)[0])
    assert result.status != "converged" and np.isnan(result.gap) and "CONTRADICTED" in repr(result)
    with pytest.warns(RuntimeWarning, match="CONTRADICTED"):
        simulation = result.simulate(1)
    assert np.isnan(simulation.gap) and "CONTRADICTED" in repr(simulation)
    assert replace(simulation, bound=simulation.mean * (1 + 1e-9)).gap >= 0
