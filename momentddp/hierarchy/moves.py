"""Rates and holds of controls, as ordinary states and constraints that every method honours."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model import Model, checks
from momentddp.model.parts import Control


def change(
    model: Model, control: sympy.Symbol, *, initial: float = 0, limit: Any = None
) -> sympy.Expr:
    """The control less its value a stage earlier, which is `initial` before stage 0.

    `limit` is the most that it may move in a stage: one size, or (least, greatest). Put `Abs` of
    the result in the cost for a 1-norm penalty, and its square for a 2-norm penalty.
    """
    part = _control(model, control)
    initial = checks.number(initial, f"The value of '{part.name}' before the start")
    ends = None if limit is None else _limits(limit, part.name)
    move = control - _previous(model, part, initial)
    if ends is not None:
        model.constraint(move >= ends[0], name=f"rate of {part.name}, downwards")
        model.constraint(move <= ends[1], name=f"rate of {part.name}, upwards")
    return move


def hold(model: Model, control: sympy.Symbol, block: int) -> None:
    """Let a control change only at the stages 0, block, 2 block, ...

    `solve_hierarchy` holds integer controls unasked. This states it for the other methods too.
    """
    part = _control(model, control)
    block = checks.count(block, f"The block of '{part.name}'")
    if model.horizon is None:
        raise ModelError(f"To hold '{part.name}' over blocks, the horizon must be finite.")
    model.constraint(
        sympy.Eq(control, _previous(model, part, None)),
        name=f"hold of {part.name}",
        stages=[t for t in range(model.horizon) if t % block],
    )


def _control(model: Model, symbol: Any) -> Control:
    for part in model.controls:
        if part.symbol == symbol:
            return part
    names = ", ".join(part.name for part in model.controls) or "none yet"
    raise ModelError(f"{symbol!r:.80} is not the symbol of a control ({names}).")


def _limits(limit: Any, name: str) -> tuple[float, float]:
    what = f"The rate limit of '{name}'"
    ends = checks.numbers(limit, what)
    ends = np.array([-ends, ends]) if ends.ndim == 0 else ends
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise ModelError(f"{what} must be a size, or (least, greatest), not {limit!r:.80}.")
    return float(ends[0]), float(ends[1])


def _previous(model: Model, part: Control, initial: float | None) -> sympy.Symbol:
    """The state that remembers a control, added once. With None, any first value will do."""
    name = f"{part.name}_before"
    for state in model.states:
        if state.name == name and model.transitions.get(state.symbol) == part.symbol:
            if initial is not None and state.initial.support != (initial, initial):
                raise ModelError(
                    f"'{name}' already starts at {state.initial.support[0]:g}, not {initial:g}. "
                    "Call change() before hold(), and with one initial value."
                )
            return state.symbol
    first = float(np.clip(0, part.lower[0], part.upper[0])) if initial is None else initial
    lower, upper = min(part.lower.min(), first), max(part.upper.max(), first)
    before = model.state(name, lower, upper, initial=first, integer=part.integer, unit=part.unit)
    model.dynamics(before, part.symbol)
    return before
