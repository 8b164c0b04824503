"""Seeded linear models with every feature, and their optima from one LP over the whole tree."""

from dataclasses import dataclass
from itertools import product

import highspy
import numpy as np
import sympy

import momentddp as md


@dataclass
class Stores:
    """Two stores. A price and a yield multiply the controls, and a loss is drawn after them."""

    horizon: int
    discount: float
    sense: int
    unit: float  # of the stores' contents
    risk: md.AVaR
    transitions: np.ndarray
    seen: list  # by regime: rows of (inflow, price, yield)
    hidden: list
    chances: np.ndarray
    tariffs: np.ndarray
    required: float

    @staticmethod
    def of(seed):
        rng = np.random.default_rng(seed)
        regimes, count = rng.integers(1, 3), rng.integers(1, 4)
        varies = [1, *rng.integers(2, size=2)]
        seen = [
            [1.5, 1, 0.8] + varies * rng.uniform(-1, 1, (count, 3)) * [1.5, 0.5, 0.2]
            for _ in range(regimes)
        ]
        risks = [md.Expectation(), md.Expectation(), md.AVaR(0.4, 0.7), md.AVaR(0)]
        horizon = int(rng.integers(1, 4 if regimes * count < 4 else 3))
        return Stores(
            horizon=horizon,
            discount=rng.choice([1, 0.9]),
            sense=rng.choice([1, -1]),
            unit=rng.choice([1, 1, 1e-4, 1e6]),
            risk=risks[rng.integers(4)],
            transitions=rng.dirichlet(np.ones(regimes), regimes),
            seen=seen,
            hidden=[0.3] if rng.random() < 0.5 else [0, rng.uniform(0.2, 1)],
            chances=rng.dirichlet(3 * np.ones(count)),
            tariffs=rng.uniform(0.5, 3, horizon),
            required=rng.uniform(0, 3.5 + 2 * horizon),
        )

    def stage(self, tariff, x, u, seen, lost, largest):
        """The cost, the next states, and what must not be negative."""
        (a, b), (buy, move, use), (inflow, price, share) = x, u, seen
        ahead = a + inflow + buy - move - use, 0.9 * b + share * move - lost
        cost = tariff * price * buy + 4 * largest(2 + lost - use, 0) + 0.1 * largest(a - b, b - a)
        return cost, ahead, 3 + 0.2 * a - move - use

    def final(self, x, largest):
        return largest(1 - x[0], 0.5 * (x[1] - 4)), x[0] + x[1] - self.required

    def model(self):
        m, unit = md.Model(self.horizon, discount=self.discount), self.unit
        states = [m.state(name, 0, 8 * unit, initial=2 * unit) for name in "ab"]
        u = [m.control(name, 0, 3 * unit) / unit for name in ("buy", "move", "use")]
        laws = [md.Discrete(rows, self.chances) for rows in self.seen]
        if laws[1:]:
            m.regime("regime", self.transitions, initial=self.transitions[0])
        seen = m.noise(["w", "p", "y"], md.ByRegime(laws) if laws[1:] else laws[0], observed=True)
        lost = m.noise("lost", md.Discrete(self.hidden), observed=False)
        x = [state / unit for state in states]
        cost, ahead, room = self.stage(m.parameter("t", self.tariffs), x, u, seen, lost, sympy.Max)
        for state, value in zip(states, ahead, strict=True):
            m.dynamics(state, unit * value)
        last, spare = self.final(x, sympy.Max)
        m.constraint(room >= 0)
        m.terminal_constraint(spare >= 0)
        objective = m.minimize if self.sense > 0 else m.maximize
        objective(self.sense * cost, terminal=self.sense * last, risk=self.risk)
        return m

    def optimum(self, start=(2, 2)):
        """Minimising; infinite if there is no feasible policy."""
        lp = highspy.Highs()
        lp.silent()

        def largest(*pieces):
            above = lp.addVariable(-np.inf)
            lp.addConstrs(above >= piece for piece in pieces)
            return above

        def risk(chances, losses):
            level, tail = lp.addVariable(-np.inf), max(self.risk.tail, min(chances))
            weighed = list(zip(map(float, chances), losses, strict=True))
            mean = sum(chance * loss for chance, loss in weighed)
            worst = level + sum(p / float(tail) * largest(loss - level, 0) for p, loss in weighed)
            return largest((1 - self.risk.weight) * mean + self.risk.weight * worst)

        def value(t, x, regime):
            if t == self.horizon:
                cost, spare = self.final(x, largest)
                lp.addConstr(spare >= 0)
                return cost
            outcomes = product(range(len(self.seen)), range(len(self.chances)))
            losses = [decided(t, x, later, self.seen[later][i].tolist()) for later, i in outcomes]
            return risk(np.outer(self.transitions[regime], self.chances).ravel(), losses)

        def decided(t, x, regime, seen):
            u, losses = [lp.addVariable(0, 3) for _ in range(3)], []
            for lost in self.hidden:
                cost, ahead, room = self.stage(float(self.tariffs[t]), x, u, seen, lost, largest)
                y = [lp.addVariable(0, 8) for _ in ahead]
                lp.addConstrs(room >= 0, y[0] == ahead[0], y[1] == ahead[1])
                losses.append(cost + float(self.discount) * value(t + 1, y, regime))
            return risk(np.full(len(losses), 1 / len(losses)), losses)

        lp.minimize(value(0, [lp.addVariable(x, x) for x in start], 0))
        return lp.getObjectiveValue() if lp.getModelStatus().name == "kOptimal" else np.inf
