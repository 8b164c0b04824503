"""Simulations are unbiased, exact where they can be, and say what they rest on."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from scipy import integrate, stats

import momentddp as md
from momentddp.policy.quadrature import gauss_nodes, random_nodes
from momentddp.policy.scenarios import whole_tree, with_rare_outcomes


def solve(m, **options):
    return md.solve(m, progress=False, **options)


def tracker(stages, law, observed):
    m = md.Model(stages)
    x, u = m.state("x", -6, 6, initial=1), m.control("u", -2, 2)
    w = m.noise("w", law, observed=observed)
    m.dynamics(x, 0.5 * x + u + w)
    m.minimize(x**2 + u**2 + u**4 + 3 * w, terminal=x**2)
    return m


@pytest.mark.parametrize("observed", [True, False])
def test_a_small_tree_is_evaluated_exactly(observed):
    values, chances = [-1, 2], [0.99, 0.01]
    result = solve(tracker(2, md.Discrete(values, chances), observed), max_iterations=1)
    expected = sum(
        p * q * result.simulate(1, noise={"w": [v, w]}).mean
        for v, p in zip(values, chances, strict=True)
        for w, q in zip(values, chances, strict=True)
    )
    simulation = result.simulate(3)
    assert simulation.exact and simulation.stderr == 0 and len(simulation.costs) == 3
    assert simulation.mean == pytest.approx(expected, rel=1e-9) == result.cost
    assert "whole scenario tree" in repr(simulation)


@pytest.mark.parametrize("observed", [True, False])
def test_control_variates_add_no_bias_however_poor_the_values(observed, monkeypatch):
    result = solve(
        tracker(3, md.Discrete([-1, 2], [0.7, 0.3]), observed), cut_degree=1, max_iterations=1
    )
    exact = result.simulate(1)
    assert exact.exact and exact.gap > 0.01
    monkeypatch.setattr("momentddp.ddp.evaluation.whole_tree", lambda *_: None)
    sampled = result.simulate(500)
    assert not sampled.exact and abs(sampled.mean - exact.mean) < 3 * sampled.stderr + 1e-9


@pytest.mark.parametrize("observed", [True, False])
@pytest.mark.parametrize("law", [md.Uniform(-1, 1), md.Normal(0, 0.3)])
def test_exact_values_leave_no_variance(law, observed):
    m = md.Model(2)
    x, u = m.state("x", -9, 9, initial=1), m.control("u", -4, 4)
    m.dynamics(x, 0.5 * x + u + m.noise("w", law, observed=observed))
    m.minimize(x**2 + u**2, terminal=x**2)
    curvature, constant = 1.0, 0.0
    for _ in range(2):
        kept = curvature / (1 + curvature)
        curvature, constant = (
            1 + kept / 4,
            constant + (kept if observed else curvature) * law.variance,
        )
    simulation = solve(m, method="horizon").simulate(6)
    assert simulation.costs.std() > 0.01 and simulation.stderr < 1e-3
    assert simulation.mean == pytest.approx(curvature + constant, abs=1e-3)


def test_forty_paths_resolve_the_uncertain_boreholes_gap():
    result = solve(md.studies.borehole(uncertainty=0.2), method="horizon")
    simulation = result.simulate(40)
    assert simulation.costs.std() > 1000 and simulation.stderr < 10
    assert -3 * simulation.stderr < simulation.mean - result.bound < 50


@pytest.mark.parametrize("law", [md.Uniform(2, 5), md.Normal(3, 0.5)])
def test_the_rules_integrate_a_kink(law):
    m, rng = md.Model(1), np.random.default_rng(0)
    m.noise("w", law, observed=True)
    density = (
        stats.uniform(2, 3) if isinstance(law, md.Uniform) else stats.truncnorm(-3, 3, 3, 0.5)
    ).pdf
    true = integrate.quad(lambda w: (w - 4.1) * density(w), 4.1, law.support[1])[0]

    def mean(rule):
        return rule[0] @ np.maximum(rule[1][:, 0] - 4.1, 0)

    assert mean(gauss_nodes(m, 0, True, 1024)) == pytest.approx(true, rel=1e-5)
    for most in (16, 2):  # cells, and plain draws
        means = [mean(random_nodes(m, 0, True, 8, most, rng)) for _ in range(400)]
        assert abs(np.mean(means) - true) < 3.5 * stats.sem(means)


def test_rare_outcomes_are_drawn_often_and_weighed_down():
    m = tracker(4, md.Discrete([0, 1, 2], [0.6, 0.399, 0.001]), False).checked()
    scenarios, ratios = with_rare_outcomes(m, 20_000, 4, np.random.default_rng(0))
    rare = (scenarios.noise == 2).sum(axis=(1, 2))
    assert rare.mean() > 0.5 and np.mean(ratios * rare) == pytest.approx(0.004, rel=0.1)
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert whole_tree(m, [m.states[0].initial], 39) is None
    assert whole_tree(m, [m.states[0].initial], 40)[1].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("scale", "integer", "penalty", "optimum"),
    [
        (1, False, lambda short: 1000 * sympy.Max(short, 0), 0.9995),
        (1, False, lambda short: sympy.Piecewise((50, short > 0), (0, True)), 1),
        (300, True, lambda short: 100 * sympy.Max(short, 0), 298.5),
    ],
)
def test_the_policy_sees_a_cost_in_the_tail(scale, integer, penalty, optimum):
    m = md.Model(1)
    u, w = (
        m.control("u", 0, scale, integer=integer),
        m.noise("w", md.Uniform(0, scale), observed=False),
    )
    m.minimize(u + penalty(w - u))
    result = solve(m, max_iterations=2)
    order = result.decide(0)["u"]
    true = (
        order
        + float(sympy.integrate(penalty(w - order).rewrite(sympy.Piecewise), (w, 0, scale))) / scale
    )
    assert true == pytest.approx(optimum, rel=2e-5) and result.bound <= optimum
    assert result.simulate(20).mean == pytest.approx(optimum, rel=2e-4)
    assert result.status != "converged" or result.bound > optimum * (1 - 1e-4)


def test_the_bound_follows_a_cost_into_the_tail():
    m = md.Model(1)
    u, w = m.control("u", 0, 1), m.noise("w", md.Uniform(0, 1), observed=False)
    m.minimize(u + 1000 * sympy.Max(w - u, 0))
    assert 0.9995 * (1 - 1e-4) <= solve(m).bound <= 0.9995


def test_a_refined_decision_keeps_its_constraints():
    m = md.Model(1)
    a, b = m.control("a", 0, 1), m.control("b", 0, 1)
    w = m.noise("w", md.Uniform(0, 1), observed=False)
    m.constraint(sympy.Eq(a + b, 1.3))
    m.minimize(sympy.Max(w - a, 0) + 10 * sympy.Max(w - b, 0))
    decision = solve(m, max_iterations=1).decide(0)  # 1 - a = 10 (1 - b)
    assert decision == pytest.approx({"a": 4 / 11, "b": 1.3 - 4 / 11}, abs=1e-3)


@pytest.mark.parametrize("method", [solve, md.solve_direct, md.solve_grid])
def test_no_method_crosses_a_jump_by_tolerance(method):
    m = md.Model(1)
    u, v = m.control("u", 0, 2), m.control("v", 0, 2)
    m.constraint(u + v <= 1)
    m.minimize(sympy.Piecewise((0, u + v > 1), (10, True)) + u)
    result = method(m)
    cost = result.cost if method is md.solve_direct else result.simulate(1).mean
    assert cost == pytest.approx(10, abs=1e-4)


def test_a_jump_that_can_be_reached_is_taken():
    m = md.Model(2)
    x, u = m.state("x", -1, 2, initial=-1), m.control("u", 0, 1)
    m.dynamics(x, x + u)
    m.minimize(u, terminal=sympy.Piecewise((0, x > 0), (10, True)))
    assert solve(m).cost == pytest.approx(1, abs=1e-3)


def test_the_policy_meets_an_equality_that_pins_its_integers():
    m = md.Model(1)
    a, b, c = (m.control(name, 0, 1, integer=True) for name in "abc")
    m.constraint(sympy.Eq(0.3 * a + 1.4 * b + 0.7 * c + 2.56, m.parameter("p", 1.6) ** 2 + 1.7))
    m.maximize(a + b + c)
    assert solve(m).decide(0) == {"a": 1, "b": 1, "c": 0}


def test_a_shortage_is_no_rounding_error_in_a_huge_store():
    m = md.Model(1)
    x, u = m.state("x", 0, 1e9, initial=0), m.control("u", 0, 3)
    m.dynamics(x, x + u - m.noise("w", md.Discrete([2, 5]), observed=True))
    m.minimize(u)
    with pytest.raises(md.InfeasibleError):
        solve(m)
    m.states = (replace(m.states[0], initial=md.Discrete([2])),)
    with pytest.warns(UserWarning, match="no feasible move"):
        assert solve(m).simulate(1, noise={"w": [5.001]}).infeasible == 1


def test_summaries_say_what_they_rest_on():
    m = tracker(16, md.Discrete([0, 1], [0.999, 0.001]), False)
    result = solve(m, method="horizon")
    one, few = result.simulate(1), result.simulate(3)
    assert "nan" not in repr(one) and "one sampled path" in repr(one)
    assert "rare outcome w = 1 (probability 0.001)" in repr(few)
    for method in (result, md.solve_grid(m, states=21, controls=21)):
        replay = method.simulate(2, noise={"w": np.zeros(16)})
        assert "one replayed series" in repr(replay) and "statistical" not in repr(replay)
        assert np.isnan(replay.gap) and replay.mean == replay.costs[0]
