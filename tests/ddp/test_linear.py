"""Linear models: SDDP on HiGHS, against whole trees, closed forms and exact fractions."""

import pickle
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from unittest import mock

import numpy as np
import pytest
from linear_models import Stores
from sympy import Abs, Eq, Max, Min

import momentddp as md
from momentddp import watch
from momentddp.ddp.linear import solver, subproblems
from momentddp.ddp.linear.duality import certified_planes
from momentddp.ddp.linear.program import stage_lp
from momentddp.ddp.linear.selection import Selection
from momentddp.ddp.linear.tables import LinearTables
from momentddp.ddp.stopping import Trials
from momentddp.errors import OutOfTime
from momentddp.solvers.highs import Simplex


def solved(model, **options):
    result = md.solve(model, progress=False, **options)
    assert result.statistics["highs"] == result.statistics["solves"]
    return result


def dams(horizon=3, outcomes=6, count=2):
    """Reservoirs that share a load, with synthetic inflows."""
    rng, m = np.random.default_rng(0), md.Model(horizon)
    law = md.Discrete(rng.uniform(0, 6, (outcomes, count)))
    inflows, made = m.noise([f"w{i}" for i in range(count)], law, observed=True), 0
    for i, inflow in enumerate(inflows):
        level, flow = m.state(f"v{i}", 0, 10, initial=3), m.control(f"q{i}", 0, 5)
        m.dynamics(level, level + inflow - flow - m.control(f"s{i}", 0, 10))
        made += (1 - 0.1 * i) * flow
    plants = np.array([m.control(f"g{i}", 0, count) for i in range(5)])
    m.constraint(Eq(made + plants.sum(), 4 * count))
    m.minimize(m.parameter("fuel", np.resize([1, 2, 1.5], horizon)) * (plants @ [1, 2, 4, 8, 16]))
    return m


@pytest.mark.parametrize("seed", range(10))
def test_random_models_reach_the_optimum_of_their_tree(seed):
    stores = Stores.of(seed)
    optimum = stores.optimum()
    if np.isinf(optimum):
        with pytest.raises(md.InfeasibleError):
            solved(stores.model())
        return
    result = solved(stores.model(), tol=1e-7)
    assert result.status == "converged" and not result.statistics["failures"]
    assert stores.sense * result.bound <= optimum + 1e-9
    assert stores.sense * result.cost == pytest.approx(optimum, rel=1e-6)
    if len(stores.seen) == 1:
        elsewhere = result.value(0, {"a": 5 * stores.unit, "b": stores.unit})
        assert stores.sense * elsewhere <= stores.optimum((5, 1)) + 1e-9


def one_stage(cost, observed=True, law=None, integer=False):
    m = md.Model(1)
    x, u = m.state("x", 0, 2, initial=1), m.control("u", 0, 1, integer=integer)
    w = m.noise("w", law or md.Discrete([1, 2]), observed=observed)
    m.dynamics(x, x)
    m.minimize(cost(x, u, w))
    return m.checked()


@pytest.mark.parametrize(
    ("linear", "model"),
    [
        (True, one_stage(lambda x, u, w: w**2 * u + w * Abs(x - u))),
        (True, one_stage(lambda x, u, w: (3 - w) * Max(u, x) - Min(u, w))),
        (False, one_stage(lambda x, u, w: (1.5 - w) * Max(u, x))),
        (False, one_stage(lambda x, u, w: Abs(Abs(u - x) - w))),
        (False, one_stage(lambda x, u, w: x * u)),
        (False, one_stage(lambda x, u, w: u, integer=True)),
        (True, one_stage(lambda x, u, w: w * x + Abs(u - w), law=md.Uniform(0, 1))),
        (True, one_stage(lambda x, u, w: w * u, False, md.Uniform(-1, 1))),
        # Its least cost is concave in the noise, so a cell's mean would give a false bound.
        (False, one_stage(lambda x, u, w: w * u, True, md.Uniform(-1, 1))),
        (False, one_stage(lambda x, u, w: u - w**2, False, md.Uniform(-1, 1))),
    ],
)
def test_which_models_are_linear(linear, model):
    assert (LinearTables.of(model) is not None) == linear


@pytest.mark.parametrize("option", [{"order": 1}, {"method": "horizon"}, {"solver": "clarabel"}])
def test_an_option_of_the_relaxation_keeps_it(option):
    result = md.solve(one_stage(lambda x, u, w: w * u), progress=False, **option)
    assert "highs" not in result.statistics and result.cut_degree == 2


@pytest.mark.parametrize("seed", range(5))
def test_any_multipliers_give_a_plane_below_the_cost(seed):
    """In exact fractions, at the corner where the plane is tight but for its allowances."""
    rng, m = np.random.default_rng(seed), md.Model(1)
    x, u = m.state("x", 0, 10**9, initial=0), m.control("u", -(10**9), 10**9)
    a, b, c = (Fraction(int(n), 7) for n in rng.integers(1, 100, 3))
    m.dynamics(x, 0)
    m.constraint(a * u >= b * x / 100 + c)
    m.minimize(u / 3)
    tables = LinearTables(m.checked())
    lp = stage_lp(tables, 0, tables.offsets(np.zeros(0)), 1)
    duals = np.tile([-1, 0, float(1 / (3 * a))], (200, 1))
    duals[:, 1:] += rng.normal(size=(200, 2)) * 10.0 ** rng.integers(-20, 1, (200, 1))
    planes = certified_planes(lp, duals, lp.leaves, np.zeros((0, 3)))
    for state in (0, 10**9):
        least = (b * state / 100 + c) / (3 * a)
        heights = [Fraction(constant) + Fraction(slope) * state for constant, slope in planes]
        assert least - 1e-5 < max(heights) <= least


def test_selection_keeps_the_maximum_at_every_point():
    rng, selection = np.random.default_rng(0), Selection(np.array([[-9.0, 0, 0]]))
    planes, points = rng.normal(size=(20, 5, 3)), rng.uniform(-1, 1, (20, 4, 3))
    points[..., 0] = 1
    for new, where in zip(planes, points, strict=True):
        selection.add(new, where)
    points, kept = points.reshape(-1, 3), selection.planes
    assert len(kept) < 20 and len(set((points @ kept.T).argmax(axis=1))) == len(kept)
    # A plane that was dropped may have been the best at a later point, but not at an earlier one.
    best = (points[:4] @ planes.reshape(-1, 3).T).max(axis=1)
    assert (points[:4] @ kept.T).max(axis=1) == pytest.approx(best)


def test_pooled_duals_stand_in_for_most_outcomes():
    """A stock is bought at 1, and then what is short of a demand of 0..999 at 4."""
    m = md.Model(2)
    x, u = m.state("x", 0, 2000, initial=0), m.control("u", 0, 2000)
    laws = md.PerStage([md.Discrete([0]), md.Discrete(range(1000))])
    m.dynamics(x, x + u - m.noise("w", laws, observed=True))
    m.minimize(m.parameter("price", [1, 4]) * u)
    result = solved(m, tol=1e-9)
    assert result.bound == pytest.approx(750 + 4 * sum(range(250)) / 1000, rel=1e-9)
    assert result.statistics["solves"] < 1000 * len(result.cuts(1)) / 10


@pytest.mark.parametrize(("observed", "optimum"), [(True, 1 / 2 + 3 / 8), (False, 1 + 1 / 8)])
def test_continuous_noise_is_bounded_from_below(observed, optimum):
    """Buy at 1 up to 1/2, or fall short at 4."""
    m = md.Model(1)
    u, w = (
        m.control("u", 0, 0.5 if observed else 1),
        m.noise("w", md.Uniform(0, 1), observed=observed),
    )
    m.minimize(u + 4 * Max(w - u, 0) + (not observed) / 4)
    result = solved(m)
    assert result.status == "converged" and optimum * (1 - 1e-4) <= result.bound <= optimum


@pytest.mark.parametrize("observed", [True, False])
def test_the_ends_of_continuous_noise_must_be_feasible(observed):
    def stock(start):
        m = md.Model(3)
        x, u = m.state("x", 0, 9, initial=start), m.control("u", 0, 1)
        m.dynamics(x, x + u - m.noise("w", md.Uniform(0, 2), observed=observed))
        m.minimize(u)
        return m

    result = solved(stock(3), tol=1e-2)
    assert np.isfinite(result.cost) and result.feasibility_cuts(1)
    with pytest.raises(md.InfeasibleError, match="bounds of 'x'"):
        solved(stock(2.999))


def batteries(horizon, count):
    rng, m, net = np.random.default_rng(0), md.Model(horizon, discount=0.999), 0
    for i in range(count):
        x, u = m.state(f"x{i}", 0, 10 + 7 * i, initial=5), m.control(f"u{i}", -3, 3)
        m.dynamics(x, (1 - 0.01 * i) * x + u)
        net += u
    m.constraint(Abs(net + m.parameter("load", rng.uniform(1, 4, horizon)) - 3) <= 3)
    m.minimize(m.parameter("price", rng.uniform(20, 80, horizon)) * net)
    return m


def test_a_model_without_chance_needs_one_iteration(tmp_path):
    m = batteries(30, 4)
    result, direct = solved(m, tol=1e-8), md.solve_direct(m, progress=False)
    assert result.status == "converged" and len(result.history) == 1
    assert result.bound == pytest.approx(direct.cost, rel=1e-8)
    result.save(tmp_path / "result")
    assert md.load(tmp_path / "result").simulate(1).mean == pytest.approx(direct.cost, rel=1e-8)


def test_a_longer_lookahead_solves_the_tree():
    m = dams(3, 3)
    with mock.patch("momentddp.ddp.linear.passes.Passes.cut", side_effect=KeyboardInterrupt):
        blind = md.solve(m, progress=False)
    assert blind.status == "interrupted" and blind.bound <= 0
    optimum = solved(m, tol=1e-8).bound
    assert blind.simulate(4, lookahead=3).mean == pytest.approx(optimum)
    assert blind.simulate(4).mean > 1.01 * optimum


def test_the_result_works_whole(tmp_path):
    m, at = dams(3, 3, 1), {"v0": 3, "w0": 2}
    result = solved(m, checkpoint=tmp_path / "run")
    for again in (md.load(tmp_path / "run"), pickle.loads(pickle.dumps(result))):
        assert again.decide(1, at) == result.decide(1, at) and again.cuts(1) == result.cuts(1)
        assert again.simulate(3).mean == result.cost
    level = m.states[0].symbol
    assert result.moments(0)[level] == pytest.approx(3)
    paths = result.simulate(30).paths
    assert result.moments(1)[level] == pytest.approx(paths[paths.stage == 1].v0.mean())
    assert result.certificate(1).cut == result.cuts(1)[-1]
    assert result.value(3, {"v0": 1}) == pytest.approx(0) and len(result.figures()) == 2


def test_runs_resume_on_either_solver():
    m = dams(4, 4)
    first = solved(m, max_iterations=1, tol=1e-9)
    more = solved(m, resume=first, tol=1e-9)
    assert first.bound < more.bound and more.status == "converged"
    m = dams(2, 2, 1)
    relaxed = md.solve(m, resume=solved(m), method="horizon", progress=False)
    assert relaxed.cut_degree == 2 and relaxed.bound >= solved(m).bound
    assert md.solve(m, resume=relaxed, progress=False).cut_degree == 2


def test_workers_and_caches_change_nothing():
    m = dams(3, 8)
    with mock.patch.object(solver, "TASK", 8), ThreadPoolExecutor(2) as pool:
        alone = solved(m, max_iterations=2)
        with mock.patch.object(subproblems, "KEPT", 0), warnings.catch_warnings(action="error"):
            shared = solved(m, max_iterations=2, executor=pool)
    assert (shared.bound, shared.cost) == (alone.bound, alone.cost)


@pytest.mark.parametrize("model", [batteries(500, 1), dams(500)])
def test_a_time_limit_holds_while_the_programs_are_built(model, monkeypatch):
    def slowly(*arguments):
        built.append(stage_lp(*arguments))
        monkeypatch.setattr(time, "time", lambda: 1e12)
        return built[-1]

    built = []
    monkeypatch.setattr(subproblems, "stage_lp", slowly)
    monkeypatch.setattr(watch, "INTERVAL", 0)
    monkeypatch.setattr(Trials, "evaluate", mock.Mock(side_effect=OutOfTime))
    result = md.solve(model, time_limit=100, progress=False)
    assert result.status == "time_limit" and np.isfinite(result.bound) and len(built) == 1


def test_a_wrong_solver_only_weakens_the_bound():
    m, rng = dams(3, 3), np.random.default_rng(0)
    optimum, right = solved(m, tol=1e-9).cost, Simplex.solution

    def wrong(self):
        point, duals = right(self)
        return point, duals * rng.uniform(0.98, 1.02, len(duals))

    with mock.patch.object(Simplex, "solution", wrong):
        assert 0.5 * optimum < solved(m, max_iterations=3).bound < optimum


def test_an_infeasible_model_is_diagnosed_without_its_relaxation():
    """Only the driest outcome, three times in a row, leaves too little."""
    m = md.Model(5)
    level, flow = m.state("level", 0, 20, initial=5.9), m.control("flow", 0, 9)
    m.dynamics(level, level + m.noise("rain", md.Discrete(range(1, 31)), observed=True) / 10 - flow)
    m.constraint(flow >= 2.1, name="fish")
    m.constraint(flow <= 8 + level, name="idle")
    m.minimize(flow)
    with (
        mock.patch("momentddp.ddp.diagnosis.Compiler", side_effect=AssertionError),
        pytest.raises(md.InfeasibleError, match="stage 2.* 'fish' and the bounds of 'level' for"),
    ):
        solved(m)


def test_a_model_may_have_no_variables():
    m = md.Model(2)
    m.minimize(3)
    assert solved(m).cost == 6
