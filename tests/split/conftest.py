"""Small models, with optima found by methods that share nothing with the package's."""

from itertools import product

import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

import momentddp as md


class Referee:
    """Evaluates a model's sympy expressions in plain Python."""

    def __init__(self, model):
        self.model = model
        stage = [model.stage_cost, *(model.transitions[s.symbol] for s in model.states)]
        self.stage = sympy.lambdify(
            model.symbols, stage + [c.expression for c in model.constraints], "math"
        )
        self.final = sympy.lambdify(
            [part.symbol for part in (*model.states, *model.parameters)],
            [model.terminal_cost, *(c.expression for c in model.terminal_constraints)],
            "math",
        )

    def cost(self, controls, tol=1e-9):
        """The objective of a sequence of controls, or None if it is infeasible."""
        m, total = self.model, 0.0
        state = [s.initial.support[0] for s in m.states]

        def broken(constraints, values, t):
            return any(
                c.holds_at(t) and (v < -tol or (c.equality and v > tol))
                for c, v in zip(constraints, values, strict=True)
            )

        for t, control in enumerate(controls):
            data = [p.values[t] for p in m.parameters]
            cost, *rest = self.stage(*state, *control, *data)
            state, total = rest[: len(state)], total + m.discount**t * cost
            boxed = [(s, s.lower, s.upper) for s in m.states]
            boxed += [(c, c.lower[t], c.upper[t]) for c in m.controls]
            if broken(m.constraints, rest[len(state) :], t) or any(
                not low - tol <= v <= high + tol or (part.integer and abs(v - round(v)) > tol)
                for (part, low, high), v in zip(boxed, [*state, *control], strict=True)
            ):
                return None
        cost, *rest = self.final(*state, *data)
        if broken(m.terminal_constraints, rest, 0):
            return None
        return total + m.discount**m.horizon * cost

    def cost_of(self, result, tol=1e-5):
        return self.cost(result.paths[[c.name for c in self.model.controls]].to_numpy()[:-1], tol)

    def optimum(self):
        """By trying every sequence of the integer controls; None if none is feasible."""
        m = self.model
        moves = list(product(*(range(int(c.lower[0]), int(c.upper[0]) + 1) for c in m.controls)))
        costs = [
            c for plan in product(moves, repeat=m.horizon) if (c := self.cost(plan)) is not None
        ]
        return (min if m.sense > 0 else max)(costs, default=None)


@pytest.fixture
def referee():
    return Referee


@pytest.fixture
def random_model():
    """Integer controls, with a draw of every feature that a model can have."""

    def build(seed):
        rng = np.random.default_rng(seed)

        def number():
            return round(float(rng.uniform(-1, 1)), 3)

        def one_of(*options):
            return options[rng.integers(len(options))]

        m = md.Model(4, discount=one_of(1, 0.8))
        shift = one_of(0, 0, 50)
        state = m.state("x", shift - 2, shift + 3, initial=shift + number())
        x, n = state - shift, m.state("n", 0, 3, initial=1, integer=True)
        u, on = m.control("u", -1, 1, integer=True), m.control("on", 0, 1, integer=True)
        p = m.parameter("p", rng.uniform(-1, 1, 4))
        jump = sympy.Piecewise((number(), x > number()), (x * u, n > 1), (number() * on, True))
        kinks = [abs(x - p), sympy.Max(x, u, p), sympy.Min(x * u, n), jump, abs(abs(x) - 1)]
        smooth = [x * u, x**2, x**3 / 4, x * u * n, on**2 * x, p * u]
        m.dynamics(state, shift + 0.8 * x + u + 0.3 * number() * one_of(*smooth, *kinks))
        m.dynamics(n, one_of(n + u, n + on - 1, sympy.Max(n - on, 0)))
        m.constraint(one_of(*smooth, *kinks) <= 1 + number(), stages=one_of(None, [1, 3]))
        if rng.random() < 0.3:
            m.constraint(sympy.Eq(u * u, on), stages=[0, 2])
        if rng.random() < 0.5:
            m.terminal_constraint(one_of(x >= 1 + number(), x**2 >= 1.3, sympy.Eq(n, 2)))
        cost = number() * one_of(*smooth) + p * one_of(*kinks) + number() * one_of(*kinks) + p * on
        terminal = number() * one_of(x**2, abs(x), x * n) + p
        one_of(m.minimize, m.maximize)(cost + 1, terminal=terminal)
        return m

    return build


@pytest.fixture
def battery():
    """A linear store that must end at `final`, and its cost-to-go by scipy."""

    def build(prices, final=0.0, discount=1.0):
        m = md.Model(len(prices), discount=discount)
        x, p = m.state("x", 0, 10, initial=2), m.parameter("p", prices)
        buy, sell = m.control("buy", 0, 2), m.control("sell", 0, 3)
        m.dynamics(x, x + 0.9 * buy - sell)
        m.terminal_constraint(x >= final, name="reserve")
        m.minimize(p * (buy - sell) + 1)

        def value(stage, level):
            rest = np.asarray(prices[stage:], float)
            weights, sums = discount ** np.arange(len(rest)), np.tri(len(rest))
            change = np.hstack([0.9 * sums, -sums])
            found = linprog(
                np.r_[weights * rest, -weights * rest],
                np.vstack([change, -change, -change[-1]]),
                np.r_[np.full(len(rest), 10 - level), np.full(len(rest), level), level - final],
                bounds=[(0, 2)] * len(rest) + [(0, 3)] * len(rest),
            )
            return found.fun + weights.sum() if found.success else np.inf

        return m, value

    return build
