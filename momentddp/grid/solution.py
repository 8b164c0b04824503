"""What the finite and the infinite horizon have in common: their outcome, and the start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from momentddp.errors import InfeasibleError
from momentddp.grid.axes import Grid, cartesian
from momentddp.grid.bellman import Bellman
from momentddp.grid.conditions import TOLERANCE
from momentddp.grid.frontier import ValueTable
from momentddp.grid.graph import Tables, support
from momentddp.grid.stage import describe
from momentddp.model import Law
from momentddp.reductions.numeric import vectorised
from polynomials import Array

MAX_TRACED = 2000  # stages of an infinite horizon that a diagnosis follows
REMEDY = (
    "If the feasible states or moves are only thinner than a cell, use more points. If a state's "
    'bounds are a mere range, declare it with outside="clamp" or "extrapolate".'
)


@dataclass(frozen=True)
class ValueFunctions:
    """The `tables` of the policy graph's nodes. Costs are to be minimised.

    Each row of `history` has the cost from the start, its error on the grid, that error
    relatively, and the seconds so far.
    """

    tables: Tables
    history: Array
    method: str
    status: str = "converged"
    warning: str = ""


class InfeasibleOnGrid(InfeasibleError):
    """The message follows the least infeasible moves from the state `start`."""

    start: Array


def start_of(grid: Grid) -> list[Law]:
    return [axis.state.initial for axis in grid.axes]


def worst_start(grid: Grid, table: ValueTable, laws: Sequence[Law]) -> Array | None:
    """A state that the laws can give and that is infeasible, if there is one."""
    if table.levels is None:
        return None
    marks = [axis.landmarks(law)[:, None] for axis, law in zip(grid.axes, laws, strict=True)]
    starts = cartesian(marks)
    excess = table.excess(grid, starts)
    return starts[excess.argmax()] if excess.max() > TOLERANCE else None


def require_feasible_start(bellman: Bellman, tables: Tables) -> None:
    states = bellman.stage.states
    start = worst_start(bellman.grid, tables[bellman.graph.root], start_of(bellman.grid))
    if start is not None:
        origin = f" from {describe(states, start)}" if states else ""
        cause = _traced(bellman, tables, start)
        error = InfeasibleOnGrid(f"The model is infeasible on this grid{origin}: {cause}. {REMEDY}")
        error.start = start[np.argsort(bellman.order)]
        raise error


def _traced(bellman: Bellman, tables: Tables, state: Array) -> str:
    """Follow the least infeasible moves, under the worst outcomes, to the condition that fails."""
    stage, graph = bellman.stage, bellman.graph
    lower, upper = np.reshape([(s.lower, s.upper) for s in stage.states], (-1, 2)).T

    def worst(t: int) -> tuple[float, int, Array]:
        known = cartesian([state[None], bellman.outcomes(stage.observed, t)[0]])
        decided, excess = bellman.decide(t, known, tables[graph.after(t)])
        return excess.max(), t, decided[[excess.argmax()]]

    node = graph.root
    for step in range(graph.horizon or MAX_TRACED):
        _, t, decided = max(map(worst, support(graph, node)))
        node, rows = graph.after(t), bellman.completed(t, decided)
        if broken := _broken(bellman, t, rows):
            regime = f" with {graph.chain.name} = {t % graph.regimes}" if graph.chain else ""
            place = f" ({describe(stage.states, state)})" if stage.states and step else ""
            return f"at stage {step}{regime}{place}, {broken}"
        drift = bellman.drift(t, state[None, : len(stage.exogenous)])
        ends = cartesian([drift, bellman.moves(rows)])
        state = np.clip(ends[tables[node].excess(bellman.grid, ends).argmax()], lower, upper)
    return "no move stays among the feasible states"


def _broken(bellman: Bellman, t: int, rows: Array) -> str:
    """Which conditions the rows of `GridStage.symbols` break, in words."""
    stage = bellman.stage
    active = [c for c in stage.conditions if c.holds_at(t) and not c.expression.is_zero]
    expressions = [stage.cost, *stage.moves, *(condition.expression for condition in active)]
    values = vectorised(expressions, stage.symbols)(rows)
    if not np.isfinite(values).all():
        return "the cost, the dynamics or a constraint is undefined"
    values = values[:, 1 + len(stage.moves) :]
    slack = np.where([c.equality for c in active], -np.abs(values), values).min(axis=0)
    failing = [c.name for c, s in zip(active, slack, strict=True) if s < -TOLERANCE]
    binding = [c.name for c, s in zip(active, slack, strict=True) if abs(s) <= TOLERANCE]
    binding = [name for name in binding if "integrality" not in name]
    beside = f", beside {' and '.join(binding[:4])}" if binding else ""
    return f"no move meets {' and '.join(failing[:4])}{beside}" if failing else ""
