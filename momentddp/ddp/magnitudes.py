"""How large the cost's terms and the variables are along paths, whatever the boxes allow."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import sympy

from momentddp.policy.rollout import Trajectories
from momentddp.reductions.kinks import lift_kinks
from momentddp.reductions.numeric import Numeric, side_by_side, vectorised
from momentddp.reductions.unroll import nodes_of
from polynomials import Array

WIDE = 100  # times what the paths use, from which a box costs the solver digits
DUST = 1e-7  # of a unit's cost: less is a solver's way of saying zero
NUDGE = 1e-2  # of a unit: a whole one may reach a pole, or far up an exponential


def cost_size(numeric: Numeric, paths: Trajectories, weights: Array, first: int = 0) -> float:
    """The mean discounted sum of the cost's terms, each in size: what cancels in a cost near 0.

    A term counts only as far as the continuous variables move it, so no constant or big M does.
    Where every term vanishes, the size is what one unit of a typical variable would cost.
    The paths begin `first` nodes further on.
    """
    model, stages = numeric.model, paths.controls.shape[1]
    padded = (np.pad(a, ((0, 0), (0, 1), (0, 0))) for a in (paths.controls, paths.noise))
    graph = numeric.graph
    nodes = first + np.pad(
        nodes_of(model, paths.noise), ((0, 0), (0, 1)), constant_values=graph.final
    )
    data = numeric.parameters[np.minimum(nodes, len(numeric.parameters) - 1)]
    points, count = side_by_side(paths.states, *padded, data), len(numeric.integer)
    running, final = (_terms(e, model.symbols) for e in (model.stage_cost, model.terminal_cost))

    def terms(at: Array) -> Array:
        parts = running(at[:, :-1]) * model.discount ** np.arange(stages)[:, None]
        end = final(at[:, -1]) * model.discount**stages
        return np.hstack([parts.reshape(len(at), stages * parts.shape[-1]), end])

    origin = points.copy()
    origin[..., :count] = np.where(numeric.integer, points[..., :count], numeric.origin)
    here, shares = terms(points), weights / weights.sum()
    size = shares @ np.nansum(np.fmin(np.abs(here), np.abs(here - terms(origin))), axis=1)
    paid = shares @ np.nansum(np.abs(paths.costs), axis=1)
    units = np.minimum((numeric.upper - numeric.lower).max(axis=0)[:count], 1)
    steps = (np.eye(count, points.shape[-1]) * units[:, None])[:, None]

    def change(share: float) -> Array:
        moved = (terms(points[0] + sign * share * steps) - here[0] for sign in (1, -1))
        return np.maximum(*(np.nansum(np.abs(own), axis=1) for own in moved)) / share

    slopes = change(1.0)
    if _has_calls(model.stage_cost + model.terminal_cost, model.symbols[:count]):
        slopes = np.minimum(slopes, change(NUDGE))
    slopes = np.sort(slopes)
    slopes = slopes[slopes > 0]
    unit = slopes[(len(slopes) - 1) // 2] if len(slopes) else float(paid == 0)
    return float(max(size, unit) if paid <= DUST * unit else size) / (
        stages if graph.average else 1
    )


@lru_cache(maxsize=16)
def _terms(cost: sympy.Expr, symbols: tuple[sympy.Symbol, ...]) -> Callable[[Array], Array]:
    return vectorised(sympy.Add.make_args(cost), symbols)


@lru_cache(maxsize=16)
def _has_calls(cost: sympy.Expr, variables: tuple[sympy.Symbol, ...]) -> bool:
    return any(kink.function for kink in lift_kinks([cost], set(variables), calls=True)[1])


def wide_variables(numeric: Numeric, paths: Trajectories) -> list[str]:
    """The variables whose bounds are far wider than the paths need, the worst first."""
    columns = [*np.moveaxis(paths.states, -1, 0), *np.moveaxis(paths.controls, -1, 0)]
    pairs = zip(columns, numeric.origin, strict=True)
    used = np.array([np.nan_to_num(np.abs(values - origin)).max() for values, origin in pairs])
    widths = (numeric.upper - numeric.lower).max(axis=0)[: len(used)]
    idle = used <= 1e-6 * used.max(initial=0)  # these are compared with the others
    ratios = widths / np.where(idle, used.max(initial=0) or 1, used)
    return [
        numeric.model.variables[i].name
        for i in np.argsort(-ratios, kind="stable")
        if ratios[i] > WIDE
    ]
