"""`decide`: from the user's states and observed noise to controls by name, for any policy."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from momentddp.errors import ModelError, SolverError
from momentddp.model import Model, checks
from momentddp.reductions.numeric import by_name, unobserved
from polynomials import Array, Indices

Choose = Callable[[Array, Array], tuple[Array, Indices]]
"""From rows of states and of noise (NaN if unobserved) to controls, and which are feasible."""


def decisions(
    model: Model, stage: Any, at: Any, choose: Choose, errors: str | None, single: str
) -> dict[str, Any]:
    """`errors` is "raise" or "nan", for where no move is feasible.

    Without it, arrays get NaN there, and a lone state gets the method's own `single`.
    """
    points = situations(model, stage, at)
    shape, count = points.shape[:-1], len(model.states)
    errors = ("nan" if shape else single) if errors is None else errors
    checks.choice(errors, "`errors`", ("raise", "nan"))
    rows = points.reshape(prod(shape), points.shape[-1])
    controls, feasible = choose(rows[:, :count], rows[:, count:])
    if errors == "raise" and not feasible.all():
        values = zip(_names(model), rows[feasible.argmin()], strict=True)
        place = ", ".join(f"{name} = {x:g}" for name, x in values if not np.isnan(x))
        raise SolverError(
            f"The policy found no feasible move at stage {stage} from {place or 'the start'}; "
            "there may be none."
        )
    columns = np.where(feasible[:, None], controls, np.nan).T
    return {
        control.name: column.reshape(shape) if shape else float(column[0])
        for control, column in zip(model.controls, columns, strict=True)
    }


def situations(model: Model, stage: Any, at: Any) -> Array:
    """(..., states + noises) from the user's dict. What can have only one value may be left out."""
    if checks.stage(stage, model.horizon) == model.horizon:
        raise ModelError(
            f"Nothing is decided at stage {stage}, which is the final state. "
            f"The last decision is made at stage {stage - 1}."
        )
    names = _names(model)
    hidden = np.pad(unobserved(model), (len(model.states), 0))
    seen = [name for name, unseen in zip(names, hidden, strict=True) if not unseen]
    if len(seen) == 1 and at is not None and not hasattr(at, "items"):
        at = {seen[0]: at}
    given = _certain(model, stage) | by_name(
        {} if at is None else at, seen, "state or observed noise"
    )
    for name in seen:
        if name not in given:
            raise ModelError(
                f"The decision at stage {stage} depends on '{name}', which is missing. "
                "Give its value in `at`."
            )
    columns = [checks.numbers(given[n], f"'{n}'") if n in seen else np.nan for n in names]
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.empty(0)
    except ValueError:
        raise ModelError(f"The shapes of {', '.join(seen)} do not match.") from None


def _names(model: Model) -> list[str]:
    return [state.name for state in model.states] + [w.name for w in model.noise_symbols]


def _certain(model: Model, stage: int) -> dict[str, float]:
    laws = [(noise.symbols, noise.laws[stage if model.horizon else 0]) for noise in model.noises]
    if stage == 0:
        laws += [((state.symbol,), state.initial) for state in model.states]
    return {
        symbol.name: least
        for symbols, law in laws
        for symbol, least, most in zip(symbols, *map(np.ravel, law.support), strict=True)
        if least == most
    }
