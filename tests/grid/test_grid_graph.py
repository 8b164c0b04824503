"""Regimes, risk measures and periodic data, against known optima and a brute force."""

import pickle
from itertools import product

import numpy as np
import pytest
import sympy
from cases import dam, endless_dam

import momentddp as md

METHODS = ["policy", "value"]


@pytest.mark.parametrize(
    ("risk", "climate", "optimum"),
    [
        (md.AVaR(0.5, 0.5), False, 11458.333),
        (md.AVaR(0.5), False, 15000),
        (md.AVaR(2 / 3), False, 12500),
        (md.AVaR(0.1, 0.5), False, 13750),
        (md.AVaR(0), False, 17500),
        (None, True, 8072.9167),
        (md.AVaR(0.25, 0.5), True, 16884.766),
    ],
)
def test_the_dam(risk, climate, optimum):
    result = md.solve_grid(dam(risk, climate), states=5, controls=7)
    assert result.cost == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("risk", "optimum"),
    [(None, 119.16667), (md.AVaR(0.5, 0.5), 255.65652), (md.AVaR(0.5), 452.38095)],
)
def test_the_endless_dam(risk, optimum, method):
    result = md.solve_grid(endless_dam(risk), states=5, controls={"q": 4, "s": 9}, method=method)
    assert result.cost == pytest.approx(optimum, rel=2e-6)


def test_the_certified_bound_of_a_nonconvex_model_with_all_three():
    m = md.Model(None, discount=0.5, period=2)
    x, u = m.state("x", 0, 1, initial=0.5), m.control("u", 0, 1)
    m.regime("cold", [[0.8, 0.2], [0.4, 0.6]], initial=0)
    laws = md.ByRegime([md.Discrete([0.1, 0.4]), md.Discrete([0.4, 0.9], [0.7, 0.3])])
    need, price = m.noise("need", laws, observed=True), m.parameter("price", [2, 3])
    m.dynamics(x, u)
    cost = price * u * (1.1 - u) + 2 * (x - need) ** 2 - 2 * x * u * need
    m.minimize(cost, risk=md.AVaR(0.3, 0.5))
    result, grid = md.solve(m), md.solve_grid(m, tol=1e-9)
    assert grid.cost * (1 - 2e-4) < result.bound < grid.cost + 1e-8
    # Every move goes to a node, so that the grid's values there are those of a true policy.
    at = {"x": grid.axes["x"], "cold": [[0], [1]]}
    assert all((result.value(t, at) < grid.value(t, at) + 1e-8).all() for t in (0, 1))


def avar(measure, chances, losses):
    """Rockafellar and Uryasev: the least z + E (loss - z)+ / tail, which is met at an outcome."""
    losses, chances = np.ravel(losses)[np.ravel(chances) > 0], chances[chances > 0]
    if np.isinf(losses).any():
        return np.inf
    worst = losses.max()
    if measure.tail:
        worst = min(z + chances @ np.maximum(losses - z, 0) / measure.tail for z in losses)
    return (1 - measure.weight) * chances @ losses + measure.weight * worst


class Shop:
    """A random stock of 0..3 with a nonconvex cost. All seeds have the same expressions."""

    def __init__(self, seed, horizon, discount, outside):
        rng = np.random.default_rng(seed)
        self.horizon, self.discount, self.outside = horizon, discount, outside
        self.stages, self.regimes = horizon or rng.integers(1, 4), rng.integers(1, 4)
        shape = (self.stages, self.regimes)
        self.steps = rng.dirichlet(np.ones(self.regimes), shape)
        self.steps[self.steps < 0.25] = 0 if discount < 1 else 0.25
        self.steps /= self.steps.sum(axis=-1, keepdims=True)
        self.initial = rng.dirichlet(np.ones(self.regimes))
        self.price, self.target = rng.uniform(-2, 2, shape), rng.uniform(0, 3, shape)
        self.least = rng.choice([0, 0, 0, 1], shape)
        self.seen, self.unseen = rng.dirichlet([2, 2], shape), rng.dirichlet([2, 2, 2], shape)
        measures = [md.Expectation(), md.AVaR(0.4), md.AVaR(0.15, 0.6), md.AVaR(0, 0.5)]
        self.risks = [measures[i] for i in rng.integers(4 if seed % 4 else 1, size=self.stages)]

    def model(self):
        period = 1 if self.horizon else self.stages
        m = md.Model(self.horizon, discount=self.discount, period=period)
        start = md.Discrete([2, 3], [0.3, 0.7])
        x = m.state("x", 0, 3, initial=start, integer=True, outside=self.outside)
        u = m.control("u", 0, 2, integer=True)
        m.regime("mood", self.steps, initial=self.initial)
        price, target, least = (
            m.parameter(name, md.ByRegime(getattr(self, name).T))
            for name in ("price", "target", "least")
        )

        def laws(values, table):
            return md.PerStage([md.ByRegime([md.Discrete(values, p) for p in t]) for t in table])

        d = m.noise("d", laws([0, 1], self.seen), observed=True)
        w = m.noise("w", laws([0, 1, 2], self.unseen), observed=False)
        m.dynamics(x, x + u - d - sympy.Min(w, 1))
        m.constraint(x >= least)
        loss = price * u * (1 + d) + (x - target) ** 2 * (w - 0.5) + sympy.Min(u, 1)
        final = -x if self.horizon else 0
        m.maximize(-loss, terminal=-final, risk=md.PerStage(self.risks))
        return m

    def move(self, t, r, x, d, u, future):
        losses = []
        for w in range(3):
            y = x + u - d - min(w, 1)
            if x < self.least[t, r] or (self.outside == "forbid" and not 0 <= y <= 3):
                return np.inf
            paid = self.price[t, r] * u * (1 + d) + (x - self.target[t, r]) ** 2 * (w - 0.5)
            losses.append(paid + min(u, 1) + self.discount * future[min(max(y, 0), 3)])
        return avar(self.risks[t], self.unseen[t, r], losses)

    def ahead(self, t, chances, best):
        joint = chances[:, None] * self.seen[t]
        return np.array([avar(self.risks[t], joint, best[:, x]) for x in range(4)])

    def sweep(self, futures):
        """Each stage's least losses by regime, state and demand; and the futures before them."""
        stages = []
        for t in reversed(range(self.stages)):
            best = np.empty((self.regimes, 4, 2))
            for r, x, d in product(range(self.regimes), range(4), range(2)):
                best[r, x, d] = min(self.move(t, r, x, d, u, futures[r]) for u in range(3))
            stages.insert(0, (best, futures))
            futures = np.array([self.ahead(t, row, best) for row in self.steps[t - 1]])
        return stages, futures

    def solve(self):
        futures = np.tile(-np.arange(4.0), (self.regimes, 1))
        for _ in range(1 if self.horizon else 1000):
            before, (stages, futures) = futures, self.sweep(futures)
            finite = np.isfinite(futures)
            change = futures[finite] - before[finite]
            if self.discount == 1 and not self.horizon and np.ptp(change) < 1e-8:
                return change.mean() / self.stages, stages
            if np.abs(change).max() < 1e-8:
                break
        return self.ahead(0, self.initial, stages[0][0])[2:] @ [0.3, 0.7], stages


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("horizon", "discount", "outside"),
    [(3, 0.9, "forbid"), (None, 0.6, "forbid"), (None, 0.6, "clamp"), (None, 1, "forbid")],
)
def test_against_a_brute_force(seed, horizon, discount, outside):
    shop = Shop(seed, horizon, discount, outside)
    (optimum, stages), model = shop.solve(), shop.model()
    for method in ["auto"] if horizon else METHODS:
        result = md.solve_grid(model, method=method, tol=1e-9)
        assert result.status == "converged"
        assert -result.cost == pytest.approx(optimum, abs=1e-6)
    offsets = []
    for t, r in product(range(shop.stages), range(shop.regimes)):
        best, futures = stages[t]
        asked = t if horizon else t + 2 * shop.stages
        own = shop.ahead(t, np.eye(shop.regimes)[r], best)
        values = -result.value(asked, {"x": range(4), "mood": r})
        assert np.array_equal(np.isinf(values), np.isinf(own))
        earned = (discount == 1) * (shop.stages - t) * optimum
        offsets += list(values[np.isfinite(own)] - own[np.isfinite(own)] + earned)
        moves = result.decide(asked, {"x": np.c_[:4], "d": [0, 1], "mood": r})["u"]
        assert np.array_equal(np.isnan(moves), np.isinf(best[r]))
        for x, d in np.argwhere(np.isfinite(moves)):
            loss = shop.move(t, r, x, d, int(moves[x, d]), futures[r])
            assert loss == pytest.approx(best[r, x, d], abs=1e-6)
    assert offsets == pytest.approx([offsets[0] if discount == 1 else 0] * len(offsets), abs=1e-6)


@pytest.mark.parametrize(("horizon", "discount"), [(3, 0.9), (None, 0.6), (None, 1)])
def test_a_simulation_estimates_the_cost_from_any_regime(horizon, discount):
    result = md.solve_grid(Shop(0, horizon, discount, "forbid").model())
    size = {"n": 1000} if horizon else {"n": 1000, "stages": 2} if discount < 1 else {"n": 10}
    for initial in (None, {"x": 2, "mood": 1}):
        run = result.simulate(initial=initial, **size | ({"stages": 150} if discount == 1 else {}))
        expected = result.value(0, initial) if initial and discount < 1 else result.cost
        assert run.bound == pytest.approx(expected)
        assert run.mean == pytest.approx(expected, abs=4 * run.stderr)


def test_a_plain_mean_under_risk_has_no_gap():
    result = md.solve_grid(dam(md.AVaR(0.25, 0.5), climate=True), states=5, controls=7)
    run = result.simulate(200)
    assert np.isnan(run.gap) and "no gap" in repr(run)
    assert 8072 - 4 * run.stderr < run.mean < result.cost
    assert result.simulate(1, noise={"climate": [0, 1, 1]}).paths.climate[:3].tolist() == [0, 1, 1]


@pytest.mark.parametrize("observed", [True, False])
@pytest.mark.parametrize(("tail", "risk", "error"), [(0, 1, 1e-12), (0.3, 0.85, 1e-4)])
def test_the_tail_of_continuous_noise(observed, tail, risk, error):
    m = md.Model(1)
    m.minimize(m.noise("w", md.Uniform(0, 1), observed=observed), risk=md.AVaR(tail))
    assert md.solve_grid(m, noise=101).cost == pytest.approx(risk, abs=error)


def test_the_noise_of_an_exogenous_state_is_a_risk_too():
    m = md.Model(3)
    price = m.state("price", -3, 3, initial=0, outside="clamp")
    m.dynamics(price, price + m.noise("w", md.Discrete([-1, 1]), observed=False))
    m.minimize(price, risk=md.AVaR(0.5, 0.5))
    assert md.solve_grid(m, states=7).cost == pytest.approx(0 + 0.5 + 1)


def seasons(horizon=None, risk=None):
    """A store that must cover a need of 0.73 in regime 1, which only an odd stage can have."""
    m = md.Model(horizon, discount=0.9, period=1 if horizon else 2)
    x, u = m.state("x", 0, 2, initial=1), m.control("u", 0, 1)
    steps = [[[0.5, 0.5], [0.5, 0.5]], [[1, 0], [1, 0]]]
    cold = m.regime("cold", steps * (m.rows // 2), initial=0)
    m.dynamics(x, x + u - 0.73 * cold)
    m.constraint(x >= 0.73 * cold, name="need")
    m.minimize(m.parameter("price", [1, 3] * (m.rows // 2)) * u, risk=risk)
    return m


@pytest.mark.parametrize("horizon", [4, None])
def test_each_regime_has_its_own_feasible_states(horizon):
    result = md.solve_grid(seasons(horizon), states=11, controls=11)
    values = result.value(1, {"x": [0.729, 0.731], "cold": [[0], [1]]})
    assert np.isinf(values).tolist() == [[False, False], [True, False]]
    assert result.decide(2, {"x": 0.3, "cold": 0})["u"] == pytest.approx(0.43, abs=1e-5)
    slopes = result.slope(1, {"x": [0.2, 0.8], "cold": 1})["x"]
    assert np.isnan(slopes[0]) and slopes[1] == pytest.approx(-0.9, abs=1e-4)
    with pytest.raises(md.ModelError, match="each regime of 'cold'"):
        result.value(1, {"x": 1})


def test_water_values():
    result = md.solve_grid(dam(), states=5, controls=7)
    assert result.slope(2, [0, 25, 50, 75, 200])["v"] == pytest.approx([-150, -150, -125, -100, 0])
    assert result.slope(2, 25) == {"v": pytest.approx(-150)}


def test_a_given_policy_sees_the_stage_of_the_period_and_the_regime():
    m, cold = seasons(), sympy.Symbol("cold")
    result = md.solve_grid(m, policy=lambda t, known: 0.73 * known["cold"] * (t == 1), states=5)
    assert result.cost == pytest.approx(0.9 * 0.5 * 3 * 0.73 / (1 - 0.81), rel=1e-5)
    written = md.solve_grid(m, policy={"u": 0.73 * cold}, states=5)
    assert written.cost == pytest.approx(result.cost, rel=1e-5)


@pytest.mark.parametrize("horizon", [4, None])
def test_a_loaded_result_is_the_same(horizon, tmp_path):
    result = md.solve_grid(seasons(horizon, md.AVaR(0.6)), states=11, controls=11)
    result.save(tmp_path / "result")
    at = {"x": np.linspace(0, 2, 9), "cold": [[0], [1]]}
    for copy in (md.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert repr(copy) == repr(result)
        assert all(np.array_equal(copy.value(t, at), result.value(t, at)) for t in range(5))
        assert copy.simulate(5, stages=4).paths.equals(result.simulate(5, stages=4).paths)


def chain(transitions, initial, discount=1, most=(3, 3, 3)):
    """A stage costs at least the number of its regime, and must store as much."""
    m = md.Model(None, discount=discount)
    x, u = m.state("x", 0, 3, initial=0), m.control("u", 0, 3)
    r = m.regime("r", transitions, initial=initial)
    m.dynamics(x, u)
    m.constraint(u >= r, name="need")
    m.constraint(u <= m.parameter("most", md.ByRegime(most)), name="room")
    m.minimize(x)
    return m


SWAP = [[0, 1, 0], [1, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("most", [(3, 3, 3), (3, 3, 1)])
@pytest.mark.parametrize(("discount", "cost"), [(1, 0.5), (0.5, 1 / 3)])
def test_a_regime_that_cannot_be_reached_may_be_dearer_or_infeasible(method, most, discount, cost):
    result = md.solve_grid(chain(SWAP, 0, discount, most), states=4, controls=4, method=method)
    assert (result.status, result.cost) == ("converged", pytest.approx(cost, rel=1e-5))
    move = result.decide(1, {"x": 0, "r": 2})["u"]
    assert move == 2 if most[2] == 3 else np.isnan(move)


@pytest.mark.parametrize("method", METHODS)
def test_an_average_cost_that_depends_on_the_start_says_so(method):
    with pytest.warns(UserWarning, match=r"depends on the start: it is 0.5 from .* 2 from .*r = 2"):
        result = md.solve_grid(chain(SWAP, [0.5, 0, 0.5]), states=4, controls=4, method=method)
    assert (result.status, result.cost) == ("stalled", pytest.approx(1.25))
    assert np.isnan(result.simulate(2, initial={"r": 2}, stages=3).gap)


@pytest.mark.parametrize("method", METHODS)
def test_a_move_that_pays_off_late_is_no_dependence_on_the_start(method):
    m = md.Model(None)
    x, u = m.state("x", 0, 1, initial=0, integer=True), m.control("u", 0, 1, integer=True)
    m.dynamics(x, x + u)
    m.minimize(2 - x + 300 * u)
    result = md.solve_grid(m, method=method)
    assert (result.status, result.cost) == ("converged", pytest.approx(1))


def test_an_infeasible_regime_is_named():
    m = chain([[0, 1, 0], [0.5, 0, 0.5], [0, 0, 1]], 0, most=(3, 3, 1))
    blame = r"at stage 2.*'need' and constraint 'room'.*'r' runs through 0, 1, 2"
    with pytest.raises(md.InfeasibleError, match=blame):
        md.solve_grid(m, states=4, controls=4)


def test_a_failure_that_takes_a_change_of_regime_is_traced():
    m = md.Model(3)
    x, r = m.state("x", 0, 1, initial=0), m.regime("r", [[0.5, 0.5]] * 2, initial=0)
    m.dynamics(x, r)
    m.constraint(x <= r, name="ratchet")
    m.minimize(x)
    with pytest.raises(md.InfeasibleError, match=r"stage 2 with r = 0 \(x = 1\).*'ratchet'"):
        md.solve_grid(m, states=3)
