"""A policy of the user's own, as expressions or as a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.grid.bellman import Rule
from momentddp.grid.stage import GridStage, symbols_of
from momentddp.model import Model, checks
from momentddp.model.parts import Constraint
from momentddp.reductions.numeric import by_name
from polynomials import Array


def constrained(model: Model, policy: Any) -> Model:
    """The model with each control in the dict `policy` held to its expression."""
    controls = {control.name: control for control in model.controls}
    known = {part.symbol for part in (*model.states, *model.parameters)}
    known |= set(symbols_of([noise for noise in model.noises if noise.observed]))
    if len(controls) == 1 and not hasattr(policy, "items"):
        policy = dict.fromkeys(controls, policy)
    result = model.checked()
    for name, value in by_name(policy, list(controls), "control").items():
        expression = checks.expression(value, f"The policy for '{name}'")
        for symbol in sorted(expression.free_symbols - known, key=str):
            raise ModelError(
                f"The policy for '{name}' uses '{symbol}', which is not a state, a parameter or "
                "observed noise of the model."
            )
        equality = sympy.Add(controls[name].symbol, -expression)
        # First, so that it decides the control before any other equality does.
        result.constraints = (Constraint(equality, True, f"policy for {name}"), *result.constraints)
    return result


def as_rule(stage: GridStage, policy: Callable[[int, dict[str, Array]], Any]) -> Rule:
    """The user's function of dicts, as one of arrays."""
    known = [state.name for state in stage.states] + [w.name for w in symbols_of(stage.observed)]
    names, graph = [control.name for control in stage.model.controls], stage.model.graph

    def rule(t: int, rows: Array) -> Array:
        answer = policy(graph.stage(t), dict(zip(known, rows.T.copy(), strict=True)))
        if len(names) == 1 and not hasattr(answer, "items"):
            answer = {names[0]: answer}
        given, controls = by_name(answer, names, "control"), np.empty((len(rows), len(names)))
        for j, name in enumerate(names):
            if name not in given:
                raise ModelError(f"The policy returned no value for control '{name}'.")
            try:
                controls[:, j] = given[name]
            except (TypeError, ValueError):
                raise ModelError(
                    f"The policy is called with arrays of {len(rows)} states, and must return as "
                    f"many numbers for '{name}', or one; it returned {given[name]!r:.60}."
                ) from None
        return controls

    return rule


def unsaved(t: int, rows: Array) -> Array:
    raise ModelError(
        "This result evaluated a Python function, which a file cannot hold, so only its values "
        "were saved. Call solve_grid again, or give the policy as sympy expressions."
    )
