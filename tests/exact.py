"""A reference in exact fractions, which shares no arithmetic with the package.

A `Problem` holds only rational numbers. `spelled` writes it as a `Model`, with some of them rounded
to floats, and `Reference` finds its best policy among finitely many decisions. That policy is
exactly feasible, so no bound may pass its cost, by however little.
"""

import math
import operator
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache
from itertools import product

import numpy as np
import sympy

import momentddp as md

EPSILON = 2.0**-52
# The closed Newton-Cotes rule: its nodes are rational, and it is exact up to degree 7.
NEWTON_COTES = [Fraction(weight, 840) for weight in (41, 216, 27, 272, 27, 216, 41)]
RELATIONS = {
    "<=": operator.le,
    "<": operator.lt,
    ">=": operator.ge,
    ">": operator.gt,
    "==": operator.eq,
    "!=": operator.ne,
}
OPERATIONS = {
    sympy.Add: sum,
    sympy.Mul: math.prod,
    sympy.Max: max,
    sympy.Min: min,
    sympy.And: all,
    sympy.Or: any,
    sympy.Abs: lambda values: abs(values[0]),
}


@dataclass(frozen=True)
class Variable:
    """`points` are a state's equally likely starts, or a control's candidates."""

    lower: Fraction
    upper: Fraction
    integer: bool
    points: list

    def holds(self, value):
        return self.lower <= value <= self.upper and (not self.integer or value.denominator == 1)


@dataclass(frozen=True)
class Noise:
    values: list
    probabilities: list
    observed: bool
    uniform: bool = False


@dataclass
class Problem:
    """A minimisation. It is `tight` if the relaxation should come near the reference."""

    horizon: int
    discount: Fraction = Fraction(1)
    tight: bool = True
    states: dict = field(default_factory=dict)
    controls: dict = field(default_factory=dict)
    parameters: dict = field(default_factory=dict)
    noises: dict = field(default_factory=dict)
    dynamics: dict = field(default_factory=dict)
    constraints: list = field(default_factory=list)
    terminal_constraints: list = field(default_factory=list)
    cost: sympy.Expr = sympy.S.Zero
    terminal_cost: sympy.Expr = sympy.S.Zero
    options: dict = field(default_factory=dict)

    def state(self, lower, upper, *starts, integer=False):
        starts = list(map(Fraction, starts))
        return _named("x", self.states, Variable(Fraction(lower), Fraction(upper), integer, starts))

    def control(self, lower, upper, *candidates, integer=False):
        """Candidates may use the states, parameters, observed noise and earlier controls."""
        points = range(lower, upper + 1) if integer else (lower, upper, *candidates)
        points = list(map(sympy.sympify, points))
        return _named(
            "u", self.controls, Variable(Fraction(lower), Fraction(upper), integer, points)
        )

    def parameter(self, *values):
        """One value, or one a stage."""
        repeats = self.horizon // len(values)
        return _named("p", self.parameters, list(map(Fraction, values)) * repeats)

    def noise(self, values, weights=None, *, observed):
        weights = weights or [1] * len(values)
        probabilities = [Fraction(weight, sum(weights)) for weight in weights]
        return _named("w", self.noises, Noise(list(map(Fraction, values)), probabilities, observed))

    def uniform(self, lower, upper, *, observed):
        """The cost from here on must be a polynomial in it of degree <= 7, and constraints affine.

        The reference's policy never looks at it, so the rule's nodes can stand for its outcomes.
        """
        nodes = [lower + (upper - lower) * Fraction(k, 6) for k in range(7)]
        return _named("w", self.noises, Noise(nodes, NEWTON_COTES, observed, uniform=True))


def _named(letter, group, part):
    symbol = sympy.Symbol(f"{letter}{len(group)}")
    group[symbol] = part
    return symbol


def relation(left, kind, right):
    """Unevaluated, so that two equal sides can still be spelled differently."""
    return sympy.Rel(sympy.sympify(left), sympy.sympify(right), kind, evaluate=False)


def evaluate(node, point):
    """An expression as a Fraction, or a condition as a bool."""
    if node.is_Symbol:
        return point[node]
    if node.is_Rational:
        return Fraction(node.p, node.q)
    if node in (sympy.true, sympy.false):
        return bool(node)
    if node.func in OPERATIONS:
        return OPERATIONS[node.func]([evaluate(argument, point) for argument in node.args])
    if node.is_Relational:
        return RELATIONS[node.rel_op](evaluate(node.lhs, point), evaluate(node.rhs, point))
    if node.is_Pow and node.exp.is_Integer:
        return evaluate(node.base, point) ** int(node.exp)
    if node.is_Piecewise:
        return next(evaluate(value, point) for value, test in node.args if evaluate(test, point))
    value = node.xreplace({symbol: sympy.Rational(point[symbol]) for symbol in node.free_symbols})
    assert value.is_Rational, f"{node} is {value}, which is not rational"
    return Fraction(value.p, value.q)


class Reference:
    """Dynamic programming over the candidates. `values` has each (stage, state) that it met.

    A value is infinite where no candidate is feasible.
    """

    def __init__(self, problem):
        self.problem, self.values = problem, {}
        starts = list(product(*(state.points for state in problem.states.values())))
        self.cost = sum(self.value(0, start) for start in starts) / len(starts)

    def value(self, stage, state):
        if (stage, state) not in self.values:
            self.values[stage, state] = self._best(stage, state)
        return self.values[stage, state]

    def _best(self, stage, state):
        problem = self.problem
        point = dict(zip(problem.states, state, strict=True))
        if not all(problem.states[symbol].holds(value) for symbol, value in point.items()):
            return math.inf
        for symbol, values in problem.parameters.items():
            point[symbol] = values[min(stage, problem.horizon - 1)]
        if stage == problem.horizon:
            feasible = all(evaluate(each, point) for each in problem.terminal_constraints)
            return evaluate(problem.terminal_cost, point) if feasible else math.inf
        return sum(
            weight * min(self._expected(stage, chosen) for chosen in self._decisions(seen))
            for weight, seen in self._outcomes(point, before=True)
        )

    def _outcomes(self, point, before):
        outcomes = [(Fraction(1), point)]
        for symbol, noise in self.problem.noises.items():
            if before == (noise.observed and not noise.uniform):
                outcomes = [
                    (weight * probability, known | {symbol: value})
                    for weight, known in outcomes
                    for probability, value in zip(noise.probabilities, noise.values, strict=True)
                ]
        return outcomes

    def _decisions(self, point):
        points = [point]
        for symbol, control in self.problem.controls.items():
            points = [
                known | {symbol: value}
                for known in points
                for value in {evaluate(candidate, known) for candidate in control.points}
                if control.holds(value)
            ]
        return points

    def _expected(self, stage, chosen):
        problem, total = self.problem, Fraction(0)
        for weight, point in self._outcomes(chosen, before=False):
            if not all(evaluate(each, point) for each in problem.constraints):
                return math.inf
            state = tuple(evaluate(problem.dynamics[symbol], point) for symbol in problem.states)
            future = problem.discount * self.value(stage + 1, state)
            total += weight * (evaluate(problem.cost, point) + future)
        return total


class Spelling:
    """Writes each number as a float with probability `share`, and exactly otherwise."""

    def __init__(self, rng, share):
        self.rng, self.share, self.floats = rng, share, set()

    def number(self, value):
        if self.rng.random() < self.share:
            self.floats.add(abs(float(value)))
            return float(value)
        return int(value) if value.denominator == 1 else sympy.Rational(value)

    def numbers(self, values):
        return [self.number(value) for value in values]

    def expression(self, node):
        """Sympy has folded the exact numbers already, so each float is rounded just once."""
        rounded = self._rounded(node)
        untouched = {abs(float(atom)) for atom in rounded.atoms(sympy.Float)} <= self.floats
        # A float that sympy has computed from ours no longer stands for the exact number.
        return rounded if untouched else node

    def _rounded(self, node):
        if node.is_Rational and abs(node) not in (0, 1):
            return sympy.sympify(self.number(Fraction(node.p, node.q)))
        if node.is_Atom:
            return node
        if node.is_Pow:
            return self._rounded(node.base) ** node.exp
        return node.func(*map(self._rounded, node.args))


def spelled(problem, spelling, sense=1):
    """The `Model`. With a `sense` of -1, it maximises the negated cost."""
    number, numbers, expression = spelling.number, spelling.numbers, spelling.expression
    m = md.Model(problem.horizon, discount=number(problem.discount))
    for symbol, state in problem.states.items():
        starts = numbers(state.points)
        initial = md.Discrete(starts) if starts[1:] else starts[0]
        m.state(
            symbol, *numbers([state.lower, state.upper]), initial=initial, integer=state.integer
        )
    for symbol, control in problem.controls.items():
        m.control(symbol, *numbers([control.lower, control.upper]), integer=control.integer)
    for symbol, values in problem.parameters.items():
        m.parameter(symbol, numbers(values))
    for symbol, noise in problem.noises.items():
        values = numbers(noise.values)
        if noise.uniform:
            law = md.Uniform(values[0], values[-1])
        else:
            law = md.Discrete(values, numbers(noise.probabilities))
        m.noise(symbol, law, observed=noise.observed)
    for symbol, following in problem.dynamics.items():
        m.dynamics(symbol, expression(following))
    for constraint in problem.constraints:
        m.constraint(expression(constraint))
    for constraint in problem.terminal_constraints:
        m.terminal_constraint(expression(constraint))
    objective = m.minimize if sense == 1 else m.maximize
    objective(expression(sense * problem.cost), terminal=expression(sense * problem.terminal_cost))
    return m


def findings(problem, model, near=None):
    """What `solve` gets wrong, in words. A tight problem's bound must also be within `near`."""
    reference, sense = Reference(problem), model.sense
    assert reference.cost < math.inf, "the candidates hold no feasible policy"
    policy = f"a feasible policy's {float(sense * reference.cost)!r}"
    try:
        result = md.solve(model, progress=False, **problem.options)
    except md.InfeasibleError:
        return [f"called infeasible, against {policy}"]
    except Exception as error:
        return [f"raised {type(error).__name__}: {error}"]
    bound = sense * result.bound
    if not bound <= reference.cost:  # Python compares a float with a Fraction exactly
        excess = float(Fraction(bound) - reference.cost) if math.isfinite(bound) else bound
        return [f"false bound {result.bound!r}, {excess:.2g} beyond {policy}"]
    if near and problem.tight and bound < reference.cost - near * (1 + abs(reference.cost)):
        return [f"weak bound {result.bound!r}, far from {policy}"]
    return list(_false_values(reference, result))[:1]


def _false_values(reference, result):
    """The values at the states that the reference met, but for the rounding of their evaluation.

    That is judged by their size on the box, and by how far rounding the state can move them.
    """
    states, sense = reference.problem.states, result.model.sense
    if not states:
        return
    lower, upper = np.array([[s.lower, s.upper] for s in states.values()], float).T
    step = 8 * EPSILON * np.diag(np.maximum(-lower, upper))

    def values(stage, points):
        return sense * result.value(stage, dict(zip(states, np.transpose(points), strict=True)))

    @cache
    def size(stage):
        return np.abs(values(stage, list(product(*zip(lower, upper, strict=True))))).max()

    for (stage, state), cost in reference.values.items():
        if cost == math.inf:
            continue
        point = np.array(state, float)
        nearby = values(stage, np.clip([point, *(point + step), *(point - step)], lower, upper))
        rounding = np.ptp(nearby) + 64 * EPSILON * (size(stage) + abs(nearby[0]))
        if not float(nearby[0] - rounding) <= cost:
            yield (
                f"false value {float(sense * nearby[0])!r} at stage {stage} and state "
                f"{point.tolist()}, beyond a feasible policy's {float(sense * cost)!r}"
            )
