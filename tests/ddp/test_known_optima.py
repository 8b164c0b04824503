"""The bound never passes a known optimum, and reaches it."""

import cases
import numpy as np
import pytest
import sympy

import momentddp as md


def solve(m, **options):
    return md.solve(m, progress=False, **options)


def assert_reaches(result, optimum, within, digits=0.0):
    """`digits` is how far the quoted optimum may be from the true one."""
    assert optimum - within * abs(optimum) <= result.bound <= optimum + digits


def test_three_minimisers_need_order_two():
    m = cases.three_minimisers()
    assert_reaches(solve(m, order=1, method="horizon"), -3, 1e-6)
    assert_reaches(solve(m, order=2, method="horizon"), -2, 1e-6)


@pytest.mark.parametrize("options", [{"order": 2}, {"method": "horizon"}])
def test_all_three_minimisers_are_returned(options):
    table = solve(cases.three_minimisers(), **options).minimizers()
    np.testing.assert_allclose(table[["a", "b"]], [[1, 2], [2, 2], [2, 3]], atol=1e-6)
    np.testing.assert_allclose(table["cost"], -2, atol=1e-6)
    assert table["violation"].max() < 1e-8


def test_splitting_closes_the_gap_that_order_one_leaves():
    assert_reaches(solve(cases.three_minimisers(), order=1), -2, 1e-4)


def test_quartic_constraints():
    result = solve(cases.quartic(), order=3, method="moment")
    assert_reaches(result, -5.508013, 1e-6, digits=5e-7)
    np.testing.assert_allclose(result.minimizers()[["a", "b"]], [[2.32952, 3.17849]], atol=1e-5)


@pytest.mark.parametrize("inflows, optimum", [((0, 50, 100), 25000 / 3), ((50,), 5000)])
def test_hydro_thermal(inflows, optimum):
    result = solve(cases.hydro_thermal(inflows), tol=1e-6)
    assert_reaches(result, optimum, 1e-5)
    assert result.status == "converged"


def test_stock():
    assert_reaches(solve(cases.stock(), tol=1e-6), -1.471075, 1e-5, digits=5e-7)


@pytest.mark.parametrize("integer_states", [True, False])
def test_knapsack(integer_states):
    result = solve(cases.knapsack(integer_states))
    assert_reaches(result, -57, 1e-4)
    decision = result.decide(0)
    assert (decision["buy_a"], decision["buy_b"]) == (0, 2)


@pytest.mark.parametrize("start, optimum", [(0, 3.7), (1, 2.7), (2, 2.818)])
def test_inventory(start, optimum):
    result = solve(cases.inventory(start), tol=1e-6)
    assert_reaches(result, optimum, 1e-6)
    paths = result.simulate(40).paths.dropna()
    assert set(paths["u"]) <= {0, 1, 2}
    assert (paths["x"] + paths["u"]).max() <= 2


@pytest.mark.parametrize("degree, least", [(12, 3.15), (16, 3.19)])
def test_binary_steps_at_high_degree(degree, least):
    result = solve(cases.binary_steps(), cut_degree=degree, max_iterations=1)
    assert least <= result.bound <= 3.258630
    points, cuts = np.linspace(-2, 2, 9), result.cuts(3)
    written = [max(float(cut.subs("x", x)) for cut in cuts) for x in points]
    np.testing.assert_allclose(written, result.value(3, {"x": points}), rtol=1e-9)


@pytest.mark.parametrize("method", ["moment", "horizon", "auto"])
@pytest.mark.parametrize("discount", [1, 0.9])
def test_quadratic_cuts_are_riccati(method, discount):
    result = solve(cases.linear_quadratic(discount=discount), method=method, tol=1e-6)
    stages = cases.riccati(discount=discount)
    assert_reaches(result, cases.START @ stages[0][0] @ cases.START, 1e-5)
    x = np.array([0.7, -0.2])
    for t in (2, 5, 6):
        assert result.value(t, {"x0": x[0], "x1": x[1]}) == pytest.approx(
            x @ stages[t][0] @ x, rel=2e-2
        )
    assert 0 <= result.simulate().gap < 1e-5


@pytest.mark.parametrize(
    "law",
    [md.Normal(0, 0.1), md.Uniform(-0.3, 0.3), md.Discrete([-0.2, 0.1], [1 / 3, 2 / 3])],
    ids=repr,
)
def test_riccati_with_unobserved_noise(law):
    P, c = cases.riccati(law.variance)[0]
    result = solve(cases.linear_quadratic(law), max_iterations=2)
    assert_reaches(result, cases.START @ P @ cases.START + c, 1e-5)


def newsvendor(observed):
    m = md.Model(1)
    order, demand = (
        m.control("order", 0, 10),
        m.noise("demand", md.Uniform(2, 8), observed=observed),
    )
    m.maximize(5 * sympy.Min(order, demand) - 2 * order)
    return m


def test_a_kink_in_unobserved_continuous_noise():
    # The best order is the 3/5 quantile, 5.6, which earns 3·5.6 - 5·3.6²/12.
    result = solve(newsvendor(False), tol=1e-3)
    assert 11.4 <= result.bound <= 11.4 * 1.002
    assert result.decide(0)["order"] == pytest.approx(5.6, abs=0.25)


def test_observing_the_same_noise_is_worth_more():
    assert 15 <= solve(newsvendor(True)).bound <= 15 + 1e-5


def test_observed_continuous_noise_is_independent_of_the_state():
    # The best u is -(x + w) / 2, which costs (x + w)² / 2.
    m = md.Model(1)
    x, u = m.state("x", -4, 4, initial=md.Uniform(0, 1)), m.control("u", -4, 4)
    law = md.Normal(0.5, 0.2)
    w = m.noise("w", law, observed=True)
    m.dynamics(x, x + u + w)
    m.minimize(u**2, terminal=x**2)
    assert_reaches(solve(m, method="horizon"), (1 + 1 / 12 + law.variance) / 2, 1e-6)


def test_constraints_hold_for_every_unobserved_outcome():
    m = md.Model(2)
    x, u = m.state("x", 0, 10, initial=0), m.control("u", 0, 10)
    w = m.noise("w", md.PerStage([md.Uniform(1, 3), md.Discrete([0, 4])]), observed=False)
    m.dynamics(x, x + u - w)
    m.minimize(u)
    result = solve(m)  # 3 at first, which leaves 1 on average; then up to 4
    assert_reaches(result, 6, 1e-5)
    assert result.simulate(20).infeasible == 0


def test_joint_noise_keeps_its_correlation():
    m = md.Model(1)
    u = m.control("u", -5, 5)
    a, b = m.noise(["a", "b"], md.Discrete([(1, 1), (-1, -1)]), observed=False)
    m.minimize((u - a * b) ** 2 + a * b)
    assert_reaches(solve(m), 1, 1e-6)


def test_many_binaries_use_their_square():
    rng, count = np.random.default_rng(0), 18
    weights = np.triu(rng.normal(size=(count, count)), 1).round(2)
    m = md.Model(1)
    y = np.array([m.control(f"y{i}", 0, 1, integer=True) for i in range(count)])
    m.minimize(sympy.expand(y @ weights @ y))
    points = (np.arange(2**count)[:, None] >> np.arange(count)) & 1
    optimum = np.sum(points @ weights * points, axis=1).min()
    result = solve(m, method="horizon")
    assert_reaches(result, optimum, 0.02)
    assert result.simulate().mean == pytest.approx(optimum)


def test_many_kinks_become_variables():
    targets = np.linspace(-0.9, 0.9, 9)
    m = md.Model(1)
    u = [m.control(f"u{i}", -1, 1) for i in range(9)]
    m.minimize(sum(sympy.Abs(v - c) + v / 2 for v, c in zip(u, targets + 0.05, strict=True)))
    result = solve(m, method="horizon")
    assert_reaches(result, 0.225, 1e-4)
    assert result.simulate().mean == pytest.approx(0.225, abs=1e-6)


def test_a_jump_is_approached_from_the_right_side():
    m = md.Model(1)
    u = m.control("u", 0, 4)
    m.minimize(sympy.Piecewise((u - 3, u > 1), (-u, True)))
    result = solve(m)
    assert_reaches(result, -2, 1e-6)
    assert result.decide(0)["u"] > 1
    assert result.simulate().mean == pytest.approx(-2, abs=1e-6)
