"""A model's stage, rearranged for the search over its controls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from momentddp.grid import conditions as rules
from momentddp.model import Model
from momentddp.model.parts import Constraint, Control, Noise, State
from momentddp.reductions.numeric import Numeric
from momentddp.reductions.rows import rows_of
from polynomials import Array


@dataclass(frozen=True, eq=False)
class GridStage:
    """Minimise `cost` plus the value of the next state over `searched`, under `conditions`.

    The `exogenous` states move by themselves, under the noise `drivers`, so the mean of the next
    value over them is taken once, before the search. The last stage pays the terminal cost and
    obeys the terminal constraints itself, which spares them any interpolation.

    The `model` is unrolled: with regimes, its "stages" are the subproblems of its graph.
    """

    model: Model
    exogenous: tuple[State, ...]
    steered: tuple[State, ...]
    drivers: tuple[Noise, ...]
    observed: tuple[Noise, ...]
    unobserved: tuple[Noise, ...]
    given: tuple[Control, ...]  # by a policy that is a function
    searched: tuple[Control, ...]
    controls: tuple[sympy.Expr, ...]  # the model's, some of them solved from equalities
    cost: sympy.Expr
    drift: tuple[sympy.Expr, ...]  # the next value of each exogenous state
    moves: tuple[sympy.Expr, ...]  # and of each steered one
    conditions: tuple[Constraint, ...]  # scaled to a range of about 1
    curved: Constraint | None  # the equality that needs a root finder
    bounds: rules.Bounds
    flags: dict[frozenset[int], sympy.Symbol]  # 1 at these stages and 0 at the others
    data: dict[sympy.Symbol, Array]  # parameters, control bounds and flags, by stage

    @property
    def states(self) -> tuple[State, ...]:
        """In the order of the grid's axes."""
        return self.exogenous + self.steered

    @property
    def inputs(self) -> list[sympy.Symbol]:
        """What is known when the search begins."""
        states, given = [s.symbol for s in self.states], [c.symbol for c in self.given]
        return states + symbols_of(self.observed) + given

    @property
    def symbols(self) -> list[sympy.Symbol]:
        """The order of every numeric form."""
        searched = [control.symbol for control in self.searched]
        return self.inputs + searched + symbols_of(self.unobserved) + list(self.data)


def symbols_of(noises: Sequence[Noise]) -> list[sympy.Symbol]:
    return [symbol for noise in noises for symbol in noise.symbols]


def describe(states: Sequence[State], point: Array) -> str:
    return ", ".join(f"{state.name} = {x:g}" for state, x in zip(states, point, strict=True))


def arrange(numeric: Numeric, given: bool) -> GridStage:
    """With `given`, the controls are inputs, and nothing is left to search."""
    model = numeric.model
    last = frozenset(model.graph.at(model.graph.stages - 1))
    bounds = {c.symbol: (sympy.Dummy(), sympy.Dummy()) for c in model.controls}
    conditions = _conditions(numeric, last)
    unseen = [noise for noise in model.noises if not noise.observed]
    free = () if given else model.controls
    solved, conditions = rules.eliminate(conditions, free, set(symbols_of(unseen)))
    for control in model.controls:
        if given or control.symbol in solved:
            conditions += rules.substituted(_own_conditions(control, bounds), solved)
    searched, curved = rules.search_order(conditions, [c for c in free if c.symbol not in solved])
    # The search needs an innermost loop, if only over one value.
    zero = np.zeros(model.rows)
    idle = Control(sympy.Dummy(), zero, zero, True, None)

    flags, data = _data(model, bounds, [last, *(c.stages for c in conditions)])
    final = model.discount * model.terminal_cost.xreplace(_landings(model))
    cost = model.stage_cost + sympy.Piecewise((final, flags[last] > 0), (0, True))
    cost = model.sense * cost.xreplace(solved)
    moves = {state: _move(model, state).xreplace(solved) for state in model.states}
    exogenous = _exogenous(model, moves)
    steered = tuple(state for state in model.states if state not in exogenous)
    used = [cost, *(moves[state] for state in steered), *(c.expression for c in conditions)]
    return GridStage(
        model=model,
        exogenous=exogenous,
        steered=steered,
        drivers=_appearing(unseen, [moves[state] for state in exogenous]),
        observed=tuple(noise for noise in model.noises if noise.observed),
        unobserved=_appearing(unseen, used),
        given=model.controls if given else (),
        searched=tuple(searched) or (idle,),
        controls=tuple(solved.get(c.symbol, c.symbol) for c in model.controls),
        cost=cost,
        drift=tuple(moves[state] for state in exogenous),
        moves=tuple(moves[state] for state in steered),
        conditions=tuple(conditions),
        curved=curved,
        bounds=bounds,
        flags=flags,
        data=data,
    )


def _data(
    model: Model, bounds: rules.Bounds, sets: Sequence[frozenset[int] | None]
) -> tuple[dict[frozenset[int], sympy.Symbol], dict[sympy.Symbol, Array]]:
    """A flag for each set of stages; and the values of parameters, bounds and flags by stage."""
    flags = {stages: sympy.Dummy() for stages in dict.fromkeys(sets) if stages is not None}
    data = {parameter.symbol: parameter.values for parameter in model.parameters}
    for control in model.controls:
        data |= zip(bounds[control.symbol], (control.lower, control.upper), strict=True)
    for stages, flag in flags.items():
        data[flag] = np.isin(np.arange(model.rows), list(stages)).astype(float)
    return flags, data


def _conditions(numeric: Numeric, last: frozenset[int]) -> list[Constraint]:
    model = numeric.model
    # Powers of two, so that models that differ only in their data share compiled code.
    running, final = (2 ** np.round(np.log2(scales)) for scales in numeric.scales)
    rows = rows_of(model, terminal=False) + rows_of(model, terminal=True)
    conditions = []
    for row, scale in zip(rows, np.concatenate([running, final]), strict=True):
        if row.role in (">=", "=="):
            written = row.expression.xreplace(_landings(model)) if row.terminal else row.expression
            stages = last if row.terminal else row.stages
            conditions.append(Constraint(written / scale, row.role == "==", row.name, stages))
    for state in model.states:
        if state.outside == "forbid":
            move, name = model.transitions[state.symbol], f"state '{state.name}'"
            width = state.upper - state.lower or max(abs(state.upper), 1)
            conditions += rules.between(move, state.lower, state.upper, width, name)
            conditions += [_whole(move, name)] if state.integer else []
    return conditions


def _own_conditions(control: Control, bounds: rules.Bounds) -> list[Constraint]:
    """What the search would have seen to, for a control that is not searched."""
    name = f"control '{control.name}'"
    width = control.upper.max() - control.lower.min() or max(abs(control.upper.max()), 1)
    within = rules.between(control.symbol, *bounds[control.symbol], width, name)
    return within + ([_whole(control.symbol, name)] if control.integer else [])


def _nearest_integer(value: sympy.Expr) -> sympy.Expr:
    return sympy.floor(value + sympy.S.Half, evaluate=False)


def _whole(value: sympy.Expr, name: str) -> Constraint:
    distance = sympy.Abs(value - _nearest_integer(value), evaluate=False)
    return Constraint(-distance, False, f"the integrality of {name}")


def _move(model: Model, state: State) -> sympy.Expr:
    move = model.transitions[state.symbol]
    return _nearest_integer(move) if state.integer and state.outside != "forbid" else move


def _landings(model: Model) -> dict[sympy.Symbol, sympy.Expr]:
    """Each next state, once it is clamped."""
    landings = {}
    for state in model.states:
        move = _move(model, state)
        if state.outside == "clamp":
            raised = sympy.Max(move, state.lower, evaluate=False)
            move = sympy.Min(raised, state.upper, evaluate=False)
        landings[state.symbol] = move
    return landings


def _appearing(noises: Sequence[Noise], expressions: Sequence[sympy.Expr]) -> tuple[Noise, ...]:
    used = set().union(*(expression.free_symbols for expression in expressions))
    return tuple(noise for noise in noises if used.intersection(noise.symbols))


def _exogenous(model: Model, moves: dict[State, sympy.Expr]) -> tuple[State, ...]:
    """The largest set of unconstrained states that depend on nothing that the others do.

    A risk measure weighs all the noise together, so that none can be averaged beforehand.
    """
    chosen = [state for state in model.states if state.outside != "forbid"]
    while True:
        shared = _appearing(model.noises, [moves[s] for s in model.states if s not in chosen])
        private = [noise for noise in model.noises if not noise.observed and noise not in shared]
        private = [] if model.risks else private
        allowed = {part.symbol for part in (*chosen, *model.parameters)} | {*symbols_of(private)}
        kept = [state for state in chosen if moves[state].free_symbols <= allowed]
        if kept == chosen:
            return tuple(chosen)
        chosen = kept
