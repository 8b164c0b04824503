"""`decide`: from the user's states and observed noise to controls by name, for any policy."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from momentddp.errors import ModelError, SolverError
from momentddp.model import Model, checks
from momentddp.reductions.numeric import by_name, state_array, unobserved
from momentddp.reductions.unroll import regimes_in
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
    if checks.stage(stage, model.graph.horizon) == model.graph.horizon:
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
    if model.chain:
        regimes_in(model, given[model.chain.name])
    columns = [checks.numbers(given[n], f"'{n}'") if n in seen else np.nan for n in names]
    try:
        return np.stack(np.broadcast_arrays(*columns), axis=-1) if columns else np.empty(0)
    except ValueError:
        raise ModelError(f"The shapes of {', '.join(seen)} do not match.") from None


def _names(model: Model) -> list[str]:
    return [state.name for state in model.states] + [w.name for w in model.noise_symbols]


def _certain(model: Model, stage: int) -> dict[str, float]:
    nodes = model.graph.at(stage % model.graph.stages)
    laws = [(noise.symbols, [noise.laws[node] for node in nodes]) for noise in model.noises]
    if stage == 0:
        laws += [((state.symbol,), [state.initial]) for state in model.states]
    certain: dict[str, float] = {}
    for symbols, own in laws:
        ends = np.reshape([law.support for law in own], (-1, len(symbols)))
        certain |= {s.name: x[0] for s, x in zip(symbols, ends.T, strict=True) if not np.ptp(x)}
    if stage == 0 and model.chain and model.chain.initial.max() == 1:
        certain[model.chain.name] = int(model.chain.initial.argmax())
    return certain


def node_of(model: Model, stage: Any, regime: Any) -> Indices:
    """The subproblem of the user's stage in each given regime. The final state has no regime."""
    graph, stage = model.graph, checks.stage(stage, model.graph.horizon)
    if model.chain is None and regime is not None:
        raise ModelError(f"The model has no regimes, so leave out regime={regime!r}.")
    if model.chain is None or stage == graph.horizon:
        return np.array(graph.node(stage))
    if regime is None and (regime := _certain(model, stage).get(model.chain.name)) is None:
        raise ModelError(
            f"Stage {stage} has a value function for each regime of '{model.chain.name}'. "
            f"Say which, from 0..{graph.regimes - 1}."
        )
    return graph.node(stage) + regimes_in(model, regime)


def nodes_and_states(model: Model, stage: Any, at: Any) -> tuple[Indices, Array]:
    """(...) and (..., states), from the user's dict of the states and the regime."""
    regime = None
    if model.chain is not None and hasattr(at, "items"):
        at = by_name(at, [*(s.name for s in model.states), model.chain.name], "state or regime")
        regime = at.pop(model.chain.name, None)
    nodes, states = node_of(model, stage, regime), state_array(model, at)
    try:
        shape = np.broadcast_shapes(nodes.shape, states.shape[:-1])
    except ValueError:
        raise ModelError("The shapes of the states and of the regime do not match.") from None
    return np.broadcast_to(nodes, shape), np.broadcast_to(states, (*shape, len(model.states)))
