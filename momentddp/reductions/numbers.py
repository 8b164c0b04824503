"""Expressions of constants and parameters, as numbers with their errors."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from operator import add, mul

import numpy as np
import sympy

from momentddp.reductions.kinks import Condition, cases, possible
from momentddp.reductions.numeric import vectorised
from polynomials import Array, Ball, Indices, Interval
from polynomials.functions import FUNCTIONS, image
from polynomials.interval import COMPUTED_ULPS
from polynomials.rounding import UNDERFLOW

STEPS = {sympy.floor: np.floor, sympy.ceiling: np.ceil, sympy.sign: np.sign}  # none of them falls


class NotFinite(ValueError):
    def __init__(self, term: sympy.Expr, stage: int) -> None:
        self.term, self.stage = term, stage


class Numbers:
    """Encloses an expression at each stage, or once if it has no parameter.

    So sin(pi p) at p = 1 is 0 ± 1e-15, and not 1.2e-16. Where rounding decides a jump, the midpoint
    is what floating point gives, and the radius covers the other side. With `whole`, and in
    deciding a jump, large whole numbers such as time stamps are exact.
    """

    def __init__(
        self, parameters: Sequence[sympy.Symbol], data: Array, whole: bool = False
    ) -> None:
        self._parameters, self._data, self._whole = list(parameters), data, whole
        self._steps = self if whole else Numbers(parameters, data, True)
        self._known: dict[sympy.Expr, Ball] = {}

    def __call__(self, expression: sympy.Expr) -> Ball:
        with np.errstate(all="ignore"):
            value = self._value(expression)
            undefined = np.flatnonzero(~np.isfinite(value.mid + value.radius))
        if len(undefined):
            raise NotFinite(expression, int(undefined[0]))
        return value

    def _value(self, node: sympy.Expr) -> Ball:
        if node not in self._known:
            value = self._leaf(node) if node.is_Atom else self._operation(node)
            finite = np.isfinite(value.mid + value.radius)
            if not (node.is_Atom or finite.all()):  # as in exp(-1/p) at 0, a part may be infinite
                value = value.where(finite, self._rounded(node))
            self._known[node] = value
        return self._known[node]

    def _leaf(self, node: sympy.Expr) -> Ball:
        if node.is_Symbol:
            return Ball.of_data(self._data[:, self._parameters.index(node)], self._whole)
        if node.is_Rational and np.isfinite(float(node)):
            return Ball.of_fraction(Fraction(node.p, node.q))
        return Ball.of_data(float(node), self._whole).widened(
            UNDERFLOW * (float(node) == 0 and not node.is_zero)
        )

    def _operation(self, node: sympy.Expr) -> Ball:
        if node.is_Add:
            parts = [self._value(part) for part in node.args]
            return reduce(add, parts).cancelled(sum(np.abs(part.mid) for part in parts))
        if node.is_Mul or (node.is_Pow and node.exp.is_Integer and abs(node.exp) <= 64):
            return self._product(node)
        if isinstance(node, sympy.Heaviside | sympy.KroneckerDelta | sympy.frac):
            return self._value(_as_steps(node))
        if isinstance(node, sympy.Piecewise):
            return self._chosen(node)
        if isinstance(node, sympy.Mod):
            a, b = map(self._steps._value, node.args)
            whole = (a / b).interval
            steps = Interval(np.floor(whole.lower), np.floor(whole.upper))
            return self._around(node, a.interval - steps * b.interval)
        if type(node) in STEPS:
            step, inner = STEPS[type(node)], self._steps._value(node.args[0]).interval
            return self._around(node, Interval(step(inner.lower), step(inner.upper)))
        if type(node) in (*FUNCTIONS, sympy.Abs, sympy.Max, sympy.Min):
            parts = [self._value(part) for part in node.args]
            values = _range(type(node), [part.interval for part in parts])
            return values.ball.cancelled(1 + sum(np.abs(part.mid) for part in parts))
        return self._special(node)

    def _product(self, node: sympy.Expr) -> Ball:
        """With one division at the end, so that t/24 is exact where it is whole."""
        above, below = [Ball.of(1.0)], []
        for factor in sympy.Mul.make_args(node):
            base, power = factor.args if factor.is_Pow else (factor, sympy.S.One)
            if factor.is_Rational and max(abs(factor.p), factor.q) < 2**53:
                above.append(Ball.of(factor.p))
                below.append(Ball.of(factor.q))
            elif power.is_Integer and abs(power) <= 64:
                (above if power > 0 else below).extend([self._value(base)] * abs(int(power)))
            else:
                above.append(self._value(factor))
        return reduce(mul, above) / reduce(mul, below) if below else reduce(mul, above)

    def _chosen(self, node: sympy.Piecewise) -> Ball:
        lower, upper = np.full((2, len(self._data)), np.nan)
        for value, conditions in cases(node, nested=False):
            applies = np.all([self._steps._may_hold(condition) for condition in conditions], axis=0)
            own = self._value(value).interval
            lower = np.where(applies, np.fmin(lower, own.lower), lower)
            upper = np.where(applies, np.fmax(upper, own.upper), upper)
        return self._around(node, Interval(lower, upper))

    def _may_hold(self, condition: Condition) -> Indices:
        value = self._value(condition.expression)
        if pair := condition.compared:
            value = value.where(self._value(pair[0]).mid != self._value(pair[1]).mid, 0.0)
        values = value.interval
        return np.broadcast_to(possible(values, np.array(condition.kind)), len(self._data))

    def _special(self, node: sympy.Expr) -> Ball:
        """A function without an interval form, from its values at the ends of its arguments."""
        value = self._rounded(node)
        if not all(isinstance(part, sympy.Expr) for part in node.args) or not node.is_Function:
            return value
        symbols = [sympy.Dummy() for _ in node.args]
        function = vectorised([node.func(*symbols)], symbols)
        arguments = Ball.join(
            [self._value(part) + 0 * value.mid for part in node.args], np.column_stack
        )
        for own in np.eye(len(symbols), dtype=bool):
            ends = (
                np.where(own, end, arguments.mid)
                for end in (arguments.interval.lower, arguments.interval.upper)
            )
            value = value.widened(
                np.fmax(*(np.abs(function(end)[:, 0] - value.mid) for end in ends))
            )
        return value.cancelled(1 + np.abs(arguments.mid).sum(axis=1))

    def _around(self, node: sympy.Expr, values: Interval) -> Ball:
        mid = np.clip(self._computed(node), values.lower, values.upper)
        return Ball(mid, (values - mid).magnitude + 0.0)

    def _rounded(self, node: sympy.Expr) -> Ball:
        """tanh(20) is not exactly 1, though it rounds to that."""
        mid = self._computed(node)
        return Ball(mid, COMPUTED_ULPS * np.spacing(np.abs(mid)) + UNDERFLOW)

    def _computed(self, node: sympy.Expr) -> Array:
        return vectorised([node], self._parameters)(self._data)[:, 0]


def _as_steps(node: sympy.Expr) -> sympy.Expr:
    if isinstance(node, sympy.frac):
        return sympy.Mod(node.args[0], 1, evaluate=False)
    if isinstance(node, sympy.KroneckerDelta):
        return sympy.Piecewise((1, sympy.Eq(*node.args[:2])), (0, True))
    inner, middle = node.args
    return sympy.Piecewise((1, inner > 0), (0, inner < 0), (middle, True))


def _range(function: type, arguments: Sequence[Interval]) -> Interval:
    if function in FUNCTIONS:
        return image(function, *arguments)
    if function is sympy.Abs:
        return abs(arguments[0])
    together = Interval.join(arguments, lambda ends: np.array(np.broadcast_arrays(*ends)))
    return together.max() if function is sympy.Max else together.min()
