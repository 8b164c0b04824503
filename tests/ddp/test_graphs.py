"""Regimes, nested risk and cycles against brute force, on random models that stay on a lattice.

With integer variables the brute force is the optimum. With continuous ones it is the cost of a
feasible policy, so no bound may pass it either.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest
import sympy

import momentddp as md

LEVELS, MOVES = np.arange(4), np.arange(-2, 3)


def risk_of(measure, chances, losses):
    """By Rockafellar and Uryasev's minimum over a threshold, along the last axis."""
    tail, weight = measure
    chances, losses = chances[chances > 0], losses[..., chances > 0]
    finite = np.where(np.isinf(losses), 0, losses)
    worst = finite.max(axis=-1)
    if tail:
        excess = np.maximum(finite[..., None, :] - finite[..., None], 0) @ chances
        worst = np.min(finite + excess / tail, axis=-1)
    risk = (1 - weight) * (finite @ chances) + weight * worst
    return np.where(np.isinf(losses).any(axis=-1), np.inf, risk)


@dataclass
class Case:
    seed: int
    kind: str  # of the horizon
    regimes: int
    averse: bool
    integer: bool

    def __post_init__(self):
        rng = np.random.default_rng([self.seed, self.regimes, self.averse])
        self.stages, self.sense = int(rng.integers(2, 4)), rng.choice([1, -1])
        self.discount = {"finite": rng.choice([1, 0.83]), "discounted": 0.61, "average": 1}[
            self.kind
        ]
        self.transitions = rng.dirichlet(np.ones(self.regimes), (self.stages, self.regimes))
        self.initial, self.start = rng.dirichlet(np.ones(self.regimes)), int(rng.choice(LEVELS))
        self.prices = rng.normal(size=(self.regimes, self.stages))
        self.seen, self.hidden = rng.dirichlet([2, 2], self.regimes), rng.dirichlet([2, 2])
        self.terms, self.scale = rng.normal(size=6), rng.choice([1e-2, 1.7, 3e3])
        tails, weights = rng.choice([0, 0.13, 0.7], 3), rng.choice([0.37, 1], 3)
        self.risks = list(zip(tails, weights * self.averse, strict=True))[: self.stages]

    def loss(self, x, u, w, e, price):
        a = self.terms
        smooth = (
            price * u + a[0] * x * u / 3 + a[1] * (x - w) ** 2 / 3 + a[2] * e * u + a[3] * w * u
        )
        return self.scale * (smooth + a[4] * abs(x - 1 - e) + 5)

    def model(self):
        finite = self.kind == "finite"
        period = {} if finite else {"period": self.stages}
        m = md.Model(self.stages if finite else None, discount=self.discount, **period)
        x = m.state("x", 0, 3, initial=self.start, integer=self.integer)
        u = m.control("u", -2, 2, integer=self.integer)
        laws, prices = [md.Discrete([0, 1], own) for own in self.seen], list(self.prices)
        if self.regimes > 1:
            m.regime("r", self.transitions[: self.stages - finite], initial=self.initial)
        by_regime = md.ByRegime if self.regimes > 1 else lambda entries: entries[0]
        w = m.noise("w", by_regime(laws), observed=True)
        e = m.noise("e", md.Discrete([0, 1], self.hidden), observed=False)
        m.dynamics(x, x + u + w - e)
        loss = self.loss(x, u, w, e, m.parameter("price", by_regime(prices)))
        final = self.scale * self.terms[5] * x**2 / 3 if finite else sympy.S.Zero
        risk = md.PerStage([md.AVaR(*own) for own in self.risks])
        objective = m.minimize if self.sense > 0 else m.maximize
        objective(self.sense * loss, terminal=self.sense * final, risk=risk)
        return m

    def step(self, t, later):
        """The least loss by level, regime and w, from the values (regimes, levels) after it."""
        x, r, w, u, e = np.meshgrid(
            LEVELS, range(self.regimes), [0, 1], MOVES, [0, 1], indexing="ij"
        )
        ahead = x + u + w - e
        losses = self.loss(x, u, w, e, self.prices[r, t]) + self.discount * later[r, ahead % 4]
        losses = np.where((ahead < 0) | (ahead > 3), np.inf, losses)
        return risk_of(self.risks[t], self.hidden, losses).min(axis=-1)

    def before(self, t, chances, least):
        joint = (chances[:, None] * self.seen).ravel()
        return risk_of(self.risks[t], joint, least.reshape(len(LEVELS), -1))

    def sweep(self, later):
        tables = []
        for t in reversed(range(self.stages)):
            tables.insert(0, self.step(t, later))
            later = np.array([self.before(t, row, tables[0]) for row in self.transitions[t - 1]])
        return later, tables

    def brute_force(self):
        """The least loss, and the table of each stage."""
        later = np.zeros((self.regimes, len(LEVELS)))
        if self.kind == "finite":
            tables = self.sweep(later + self.scale * self.terms[5] * LEVELS**2 / 3)[1]
        for _ in range({"finite": 0, "discounted": 40, "average": 150}[self.kind]):
            new, tables = self.sweep(later)
            rise, later = new - later, (new + later) / 2 if self.kind == "average" else new
        if self.kind == "average":
            return rise.max() / self.stages, None
        return self.before(0, self.initial, tables[0])[self.start], tables


def check(case, **options):
    result = md.solve(case.model(), progress=False, **options)
    (least, tables), slack = case.brute_force(), 1e-12 * case.scale
    assert case.sense * result.bound <= least + slack
    for t, r in product(range(case.stages if tables else 0), range(case.regimes)):
        at = {"x": LEVELS} | ({"r": r} if case.regimes > 1 else {})
        true = case.before(t, np.eye(case.regimes)[r], tables[t])
        assert np.all(case.sense * result.value(t, at) <= true + slack)
    return result, case.sense * least


KINDS = ("finite", "discounted", "average")
SHAPES = [
    (kind, *rest) for kind in KINDS for rest in ((1, False), (1, True), (2, False), (3, True))
]


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES)), ids=str)
def test_integer_models_reach_the_optimum(seed, shape):
    result, optimum = check(Case(seed, *shape, integer=True))
    assert result.status == "converged"
    assert (result.bound, result.cost) == pytest.approx((optimum, optimum), rel=2e-4)


@pytest.mark.parametrize(("seed", "shape"), [(i, SHAPES[i]) for i in (1, 3, 5, 6, 8, 11)], ids=str)
def test_no_cut_of_a_continuous_model_passes_a_feasible_policy(seed, shape):
    check(
        Case(seed, *shape, integer=False), max_iterations=2, solver_tol=(1e-3, 1e-8)[seed % 4 // 2]
    )
