"""Quotients, powers and elementary functions of variables: their curves, ranges and domains.

A call is lifted like a kink, to a symbol. Its first piece is its argument, and a power's second is
its exponent.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model.model import Model
from momentddp.reductions.implied.ranges import Ranges
from momentddp.reductions.kinks import Kink
from momentddp.reductions.numbers import Numbers
from momentddp.reductions.rows import ModelRow
from polynomials import Array, Ball, Interval
from polynomials.curves import Curve

ROUNDING = 1e-11  # the share of its size by which a root's argument may seem to pass zero
LARGEST = 1e30  # value of a call, whose powers must not overflow


class OutsideDomain(ModelError):
    """A call whose argument is not proven to stay where the call has a finite value."""

    @staticmethod
    def of(kink: Kink, curve: Curve, values: Interval, rows: Sequence[ModelRow]) -> OutsideDomain:
        domain, argument = curve.function.domain, written_argument(kink)
        if curve.admits(values):
            fault = "for the term not to overflow, that range must be narrower"
        else:
            fault = "it must not vanish" if domain == "non-zero" else f"it must be {domain}"
        return OutsideDomain(
            f"In the term {kink.term!s:.200} in {_place(kink.symbol, rows)}, {argument!s:.200} may "
            f"range over [{values.lower + 0.0:.6g}, {values.upper + 0.0:.6g}], but {fault}. "
            "Narrow the bounds of its variables, add a constraint on it, or clamp it with Max."
        )


def written_argument(kink: Kink) -> sympy.Expr:
    if kink.term.is_Pow and kink.function == "exp":
        return kink.term.exp * sympy.log(kink.term.base)
    return kink.term.args[0]


def _place(symbol: sympy.Symbol, rows: Sequence[ModelRow]) -> str:
    row = next((row for row in rows if row.expression.has(symbol)), rows[0])
    return row.name if row.defines is None else _place(row.defines, rows)


def power_curve(kink: Kink, exponent: Ball) -> Curve:
    """Given the value that its exponent has at a stage."""
    written, ratio = kink.pieces[1].value, None
    if written.is_Rational:
        exponent = Ball.of_fraction(ratio := Fraction(written.p, written.q))
    elif not exponent.radius:
        ratio = Fraction(float(exponent.mid))
    ends = exponent.interval
    return Curve("power", (float(ends.lower), float(ends.upper)), ratio)


def written_ranges(
    model: Model, data: Array, kinks: Sequence[Kink], lower: Array, upper: Array
) -> tuple[Interval, dict[sympy.Symbol, float]]:
    """A range for each call's argument, as (stages, kinks); and a typical size of each call.

    The expressions are taken as written, which knows that (x - y)² is not negative.
    """
    arguments = Interval(*np.multiply.outer([-np.inf, np.inf], np.ones((len(data), len(kinks)))))
    sizes: dict[sympy.Symbol, float] = {}
    if not any(kink.function for kink in kinks):
        return arguments, sizes
    numbers = Numbers([parameter.symbol for parameter in model.parameters], data)
    box = Interval(Ball.of_data(lower).interval.lower, Ball.of_data(upper).interval.upper)
    # A law's ends may be computed from larger numbers.
    doubt = 1e-14 * box.magnitude * (np.arange(lower.shape[1]) >= len(model.variables))
    box = box + Interval(-doubt, doubt)
    known = {symbol: box[:, i] for i, symbol in enumerate(model.symbols[: lower.shape[1]])}
    ranges = Ranges(numbers, np.arange(len(data)), known)
    for index, kink in enumerate(kinks):
        if kink.function:
            arguments = arguments.with_entry((slice(None), index), ranges(written_argument(kink)))
            curve = Curve(kink.function)
            if kink.function == "power":
                curve = power_curve(kink, numbers(kink.pieces[1].value).arranged(np.ravel)[0])
            sizes[kink.symbol] = _size(curve, arguments[:, index].hull())
    return arguments, sizes


def _size(curve: Curve, values: Interval) -> float:
    """For scaling alone. The ends of the range are left out, since a pole may be near."""
    lower, upper = np.nan_to_num([values.lower, values.upper], posinf=1e3, neginf=-1e3)
    samples = np.abs(curve(lower + (upper - lower) * np.linspace(0.013, 0.983, 16)))
    return float(samples[samples < 1e100].max(initial=0)) or 1.0
