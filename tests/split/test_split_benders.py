"""The Benders iterations, their cuts, and the closed loop."""

import numpy as np
import pytest
import sympy

import momentddp as md
from momentddp.reductions.program.envelopes import Envelopes
from momentddp.solvers.programs import Limits
from momentddp.split.problem import prepare
from momentddp.split.tail import Tail
from momentddp.studies.gas_plant import power_to_gas
from momentddp.studies.prices import synthetic_prices

PRICES = np.random.default_rng(1).normal(3, 3, 14).round(2)


@pytest.mark.parametrize("discount", [1, 0.9])
def test_cuts_are_valid_everywhere_and_tight_where_made(discount, battery):
    m, value = battery(PRICES, final=9, discount=discount)
    problem, rng = prepare(m, None, "the test"), np.random.default_rng(0)
    tail, others, kinds = Tail(problem, 4, 14, Envelopes()), rng.uniform(0, 10, 12), set()
    for stage in (4, 8, 11):  # the same LP, moved on
        tail.begin_at(stage)
        values = np.array([value(stage, x) for x in others])
        for x in rng.uniform(0, 10, 8):
            answer = tail.solve(np.array([x]), Limits.of(1e-6, None))
            here, *elsewhere = np.polyval(
                answer.row[::-1], problem.expanded.scaled(np.r_[x, others])
            )
            kinds.add(answer.outcome.status)
            if answer.outcome.plan is None:
                assert value(stage, x) == np.inf and here < 0
                assert (np.array(elsewhere)[np.isfinite(values)] >= -1e-9).all()
            else:
                assert here == pytest.approx(value(stage, x), abs=1e-7)
                assert (elsewhere <= values + 1e-7).all()
    assert kinds == {"optimal", "infeasible"}


def test_feasibility_cuts_lead_the_head_to_the_optimum(battery):
    m, value = battery(PRICES, final=10)
    result = md.solve_split(m, exact_stages=12)
    assert (result.cost, result.bound) == pytest.approx((value(0, 2),) * 2, abs=1e-6)
    (x,), fences = (state.symbol for state in m.states), sympy.And(*result.feasibility_cuts())
    assert fences.subs(x, 6.41) and not fences.subs(x, 6.39)
    met = result.paths["x"][12]
    assert result.tail_value({"x": met}) == pytest.approx(value(12, met), abs=1e-6)
    assert max(cut.subs(x, met) for cut in result.cuts()) == pytest.approx(value(12, met), abs=1e-6)
    assert result.history["bound"].dropna().is_monotonic_increasing


@pytest.mark.parametrize(
    "model", [md.studies.hydro(synthetic_prices(36)), power_to_gas(3 * synthetic_prices(36) - 90)]
)
def test_benders_reaches_the_problem_in_one_piece(model, referee):
    split = md.solve_split(model, exact_stages=6, tighten=False)
    whole = md.solve_split(model, exact_stages=6, tighten=False, decompose=False)
    assert split.bound == pytest.approx(whole.bound, rel=1e-5)
    assert split.relaxed_cost == pytest.approx(whole.relaxed_cost, rel=1e-5)
    assert split.bound <= md.solve_direct(model, method="local").cost
    assert referee(model).cost_of(split, 1e-3) == pytest.approx(split.cost, rel=1e-6)


def test_the_error_bound_is_the_papers_sum_and_holds():
    prices = synthetic_prices(30) - 40
    model = md.studies.hydro(prices)
    loose, tight = (md.solve_split(model, exact_stages=4, tighten=t) for t in (False, True))
    upper, lower = (0.9 * down + up / 0.9 for down, up in ((211817, 171572), (116499, 94364)))
    hourly = 2.725e-6 * (upper * (85 + 100) + lower * 100) / 4
    assert loose.error_bound == pytest.approx(hourly * np.abs(prices[4:]).sum())
    assert tight.error_bound < loose.error_bound and tight.bound > loose.bound
    for result in (loose, tight):
        assert result.cost - result.bound <= result.error_bound
    assert md.solve_split(power_to_gas(prices), exact_stages=1).error_bound is None


@pytest.mark.parametrize(("exact", "applied"), [(0, 3), (2, 1), (2, 5), (4, 4)])
def test_a_shrinking_horizon_keeps_a_linear_models_optimum(exact, applied, battery):
    m, value = battery(np.tile(PRICES, 2), final=6, discount=0.9)
    result = md.solve_split(m, exact_stages=exact, control_stages=applied)
    assert result.cost == pytest.approx(value(0, 2), abs=1e-5)
    assert result.steps["stage"].tolist() == list(range(0, 28, applied))


def test_a_receding_horizon_sees_only_its_window(battery):
    m, _ = battery([1, 1.1, 1.2, 9])
    result = md.solve_split(m, exact_stages=1, lookahead=2)
    # Buying early would be cheaper, but only stage 2 sees the peak.
    assert result.paths["buy"].tolist()[:4] == pytest.approx([0, 0, 1 / 0.9, 0])
    assert result.cost == pytest.approx(4 + 1.2 / 0.9 - 27)
    assert result.bound is None


def test_projection_reopens_earlier_stages(referee):
    """Rounding the LP's steps of 0.5 ends far from the target."""
    m = md.Model(20)
    x, u = m.state("x", 0, 1000, initial=0), m.control("u", 0, 1, integer=True)
    m.dynamics(x, x + u)
    m.terminal_constraint(sympy.Eq(x, 10))
    m.minimize(abs(u - 0.5))
    result = md.solve_split(m, exact_stages=0)
    assert (result.bound, result.cost) == pytest.approx((0, 10))
    assert referee(m).cost_of(result) == 10


@pytest.mark.parametrize("cut_degree", [2, 8])
def test_polynomial_cuts_as_the_tail(cut_degree):
    m = md.Model(4, discount=0.9)
    x, u = m.state("x", 1, 4, initial=3), m.control("u", -1, 1)
    m.dynamics(x, x + u)
    m.maximize(-((x - 2) ** 2) - u**2)
    cuts = md.solve(m, method="horizon", cut_degree=cut_degree, progress=False)
    optimum, result = md.solve_direct(m).cost, md.solve_split(m, exact_stages=1, tail=cuts)
    assert result.cost == pytest.approx(optimum, rel=1e-3)
    assert optimum - 1e-6 <= result.bound <= optimum + 1e-3
    m.constraint(u <= 0.5)
    with pytest.raises(md.ModelError, match="differs in its constraints"):
        md.solve_split(m, exact_stages=1, tail=cuts)


def test_a_head_on_the_grid():
    m = md.Model(8, discount=0.95)
    x, u = m.state("x", 0, 4, initial=1), m.control("u", -1, 1)
    m.dynamics(x, x + u)
    m.constraint(u <= 0.2, stages=[1, 6])
    m.terminal_constraint(x >= 4)
    m.maximize(-m.parameter("p", PRICES[:8]) * u - u**2)
    grid = md.solve_split(m, exact_stages=5, head="grid", grid={"states": 201})
    assert grid.bound is None and grid.status == "converged"
    assert grid.relaxed_cost == pytest.approx(md.solve_split(m, exact_stages=5).bound, rel=1e-3)


@pytest.mark.parametrize("applied", [None, 1])
def test_models_without_states_or_without_controls(applied):
    static = md.Model(4)
    u = static.control("u", -1, 1)
    static.maximize(static.parameter("p", [1, 2, 3, -4]) * u, terminal=1)
    assert md.solve_split(static, exact_stages=2, control_stages=applied).cost == pytest.approx(11)
    drifting = md.Model(4)
    x = drifting.state("x", 0, 1, initial=0.5)
    drifting.dynamics(x, x**2)
    drifting.minimize(x)
    result = md.solve_split(drifting, exact_stages=1, control_stages=applied, tighten=False)
    assert result.bound <= result.cost == pytest.approx(1 / 2 + 1 / 4 + 1 / 16 + 1 / 256)
