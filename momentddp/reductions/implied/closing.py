"""The open bounds of a model, closed: first the states', and then the controls' on all states.

A state gets a range that no feasible move leaves, if there is one. Over a finite horizon it may
instead get the range that it can reach from the start.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from momentddp.errors import ModelError
from momentddp.model.model import Model
from momentddp.model.parts import Control, State
from momentddp.reductions.implied.polytope import Row, within_polytope
from momentddp.reductions.implied.ranges import ANYTHING, NONNEGATIVE, Box, Ranges, only, union
from momentddp.reductions.numbers import Numbers
from momentddp.reductions.numeric import boxes, parameter_table
from momentddp.reductions.unroll import unrolled
from polynomials import Array, Ball, Indices, Interval

DOUBLINGS = 30  # of a range that moves keep leaving, before it counts as unbounded
ROUNDS = 30  # of narrowing a range that no move leaves
WIDER = 10  # how much wider than what can be reached such a range may be, and still be preferred


def closed(model: Model) -> Model:
    """The same problem with finite bounds, or a `ModelError` that names one that stays open."""
    if all(np.isfinite(np.r_[part.lower, part.upper]).all() for part in model.variables):
        return model
    moves, result = Moves(unrolled(model)), copy.copy(model)
    states = moves.declared
    if np.isinf(states.magnitude).any():
        reach = _reach(moves)
        result.states = tuple(
            _closed_state(model, state, reach[:, i].hull()) for i, state in enumerate(model.states)
        )
        states = _data(*np.transpose([(state.lower, state.upper) for state in result.states]))
        after = moves.after(states)
        if (after.lower < states.lower).any() or (after.upper > states.upper).any():
            result.reach = np.stack([reach.lower, reach.upper], axis=1)
    box = moves.together(states)
    result.controls = tuple(_closed_control(model, c, box[c.symbol]) for c in model.controls)
    return result


def check_reach(model: Model, stage: int, states: Array) -> None:
    """Refuse states (..., states) from which an implied bound might cut off a feasible path."""
    lower, upper = reach_at(model, stage)
    room = 1e-8 * (upper - lower) + 1e-14 * np.abs(upper)
    for *place, i in np.argwhere((states < lower - room) | (states > upper + room))[:1]:
        name, value = model.states[i].name, states[(*place, i)]
        if model.reach is None or not model.states[i].lower <= value <= model.states[i].upper:
            raise ModelError(
                f"{name} = {value:g} is outside its bounds [{model.states[i].lower:g}, "
                f"{model.states[i].upper:g}], where the cuts prove nothing."
            )
        raise ModelError(
            f"{name} = {value:g} cannot be reached at stage {stage}, where it lies in "
            f"[{lower[i]:g}, {upper[i]:g}]. The bounds that the model leaves open were found from "
            "its start, and need not hold from elsewhere. Give the states finite bounds."
        )


def reach_at(model: Model, stage: int) -> Array:
    """(2, states): the box on which a stage's value function is that of the model as written."""
    if model.reach is None:
        return np.reshape([(state.lower, state.upper) for state in model.states], (-1, 2)).T
    return np.asarray(model.reach[min(stage, len(model.reach) - 1)])


class Moves:
    """What the constraints leave of the moves of an unrolled model, from a box of states."""

    def __init__(self, model: Model) -> None:
        self.model, self.nodes = model, np.arange(model.rows)
        self._numbers = Numbers([p.symbol for p in model.parameters], parameter_table(model))
        ends, count = _data(*boxes(model)), len(model.states)
        self._box = {s: ends[:, i] for i, s in enumerate(model.symbols[: ends.lower.shape[1]])}
        self._hard = np.array([state.outside == "forbid" for state in model.states], bool)
        self._confined = np.array([state.outside != "extrapolate" for state in model.states], bool)
        self._constraints = [
            (c.expression, only(np.vectorize(c.holds_at)(self.nodes), _sign(c.equality)))
            for c in model.constraints
        ]
        self.declared = ends[0, :count]
        self.start = _data(*np.reshape([s.initial.support for s in model.states], (count, 2)).T)
        self._box = self.together(self.declared)

    def together(self, states: Interval) -> Box:
        """The box of each node, for moves within `states`, by every means."""
        box = self._narrowed(self.nodes, states, states).box
        box = within_polytope(self._numbers, self._rows(self.nodes, states), box)
        return self._narrowed(self.nodes, states, states, box).box

    def after(self, states: Interval, stage: int | None = None) -> Interval:
        """Where moves from these states lead, at one stage or at any."""
        ranges = self._narrowed(self._at(stage), states, self.declared)
        ahead = self._joined([ranges(move) for move in self.model.transitions.values()])
        return self.declared & only(self._hard, ahead)

    def before(self, states: Interval, ahead: Interval, stage: int) -> Interval:
        """Which of these states can have a move that leads `ahead`."""
        ranges = self._narrowed(self._at(stage), states, ahead)
        return states & self._joined([ranges(state.symbol) for state in self.model.states])

    def final(self, states: Interval) -> Interval:
        """Which of these states can meet the terminal constraints."""
        box = {state.symbol: states[i] for i, state in enumerate(self.model.states)}
        ranges = Ranges(self._numbers, self.nodes[-1:], box)
        for constraint in self.model.terminal_constraints:
            ranges.require(constraint.expression, _sign(constraint.equality))
        return self._joined(list(ranges.box.values()))

    def _at(self, stage: int | None) -> Indices:
        return self.nodes if stage is None else np.array(self.model.graph.at(stage))

    def _joined(self, parts: list[Interval]) -> Interval:
        """A range for each state, over all the nodes."""
        return Interval(
            np.array([part.lower.min() for part in parts]),
            np.array([part.upper.max() for part in parts]),
        )

    def _rows(self, nodes: Indices, ahead: Interval) -> list[Row]:
        rows = [(expression, allowed[nodes]) for expression, allowed in self._constraints]
        for i, move in enumerate(self.model.transitions.values()):
            if self._hard[i] and np.isfinite([ahead.lower[i], ahead.upper[i]]).any():
                rows.append((move, only(np.ones(len(nodes), bool), ahead[i])))
        return rows

    def _narrowed(
        self, nodes: Indices, states: Interval, ahead: Interval, box: Box | None = None
    ) -> Ranges:
        """Each row is applied in turn, for as long as that closes another end."""
        box = {symbol: values[nodes] for symbol, values in (box or self._box).items()}
        for i, state in enumerate(self.model.states):
            anywhere = only(np.zeros(len(nodes), bool), ANYTHING)
            box[state.symbol] = box[state.symbol] & states[i] if self._confined[i] else anywhere
        ranges, rows, before = Ranges(self._numbers, nodes, box), self._rows(nodes, ahead), -1
        while (finite := sum(map(_finite_ends, ranges.box.values()))) > before:
            before = finite
            for expression, allowed in rows:
                ranges.require(expression, allowed)
        return ranges


def _reach(moves: Moves) -> Interval:
    """Ranges that hold the states of every feasible path: (stages + 1, states), or one for all."""
    lasting, horizon = _invariant(moves), moves.model.graph.horizon
    if horizon is None or not (tracked := _tracked(moves, lasting, horizon)).any():
        return lasting[None]
    stages = [only(tracked, moves.start) & lasting]  # the others may start anywhere
    for stage in range(horizon):
        stages.append(only(tracked, moves.after(stages[-1], stage)) & lasting)
    if np.isinf(union(*stages).width).any():  # later stages may limit what earlier ones leave open
        stages[-1] = moves.final(stages[-1])
        for stage in range(horizon - 1, 0, -1):
            stages[stage] = moves.before(stages[stage], stages[stage + 1], stage)
    return Interval.join(stages, np.stack)


def _tracked(moves: Moves, lasting: Interval, horizon: int) -> Indices:
    """The states to follow from their start, because their lasting range is far too wide."""
    endless, states, met = np.isinf(lasting.width), moves.start, moves.start
    wide = np.isinf(moves.declared.width) & ~endless
    for stage in range(horizon):
        if wide.any():
            states = moves.after(states, stage) & lasting
            met = union(met, states)
            wide &= lasting.width > WIDER * met.width
    return wide | endless


def _invariant(moves: Moves) -> Interval:
    """A box that holds the start, and that no feasible move leaves. Its ends may be infinite."""
    declared = moves.declared
    box = Interval(
        np.where(np.isinf(declared.lower), moves.start.lower, declared.lower),
        np.where(np.isinf(declared.upper), moves.start.upper, declared.upper),
    )
    for doubling in range(DOUBLINGS + 2 * len(box.lower)):
        wider = union(box, moves.after(box))
        below, above = wider.lower < box.lower, wider.upper > box.upper
        if not (below | above).any():
            break
        step = wider.width if doubling < DOUBLINGS else np.inf
        box = Interval(box.lower - np.where(below, step, 0), box.upper + np.where(above, step, 0))
    for _ in range(ROUNDS):
        ahead = union(moves.start, moves.after(box))
        narrower = box & Interval(
            np.where(np.isinf(declared.lower), ahead.lower, -np.inf),
            np.where(np.isinf(declared.upper), ahead.upper, np.inf),
        )
        settled = np.all(narrower.width >= 0.99 * box.width)
        if settled and _finite_ends(narrower) == _finite_ends(box):
            return narrower
        box = narrower
    return box


def _closed_state(model: Model, state: State, values: Interval) -> State:
    values = union(values, _data(*state.initial.support))  # an infeasible model reaches nothing
    lower, upper = _ends(state, values[None], "state", model)
    return replace(state, lower=float(lower[0]), upper=float(upper[0]))


def _closed_control(model: Model, control: Control, values: Interval) -> Control:
    shape = (model.rows, model.graph.regimes)
    by_stage = Interval(values.lower.reshape(shape), values.upper.reshape(shape)).hull(axis=1)
    lower, upper = _ends(control, by_stage, "control", model)
    return replace(control, lower=lower, upper=upper)


def _ends(part: State | Control, values: Interval, kind: str, model: Model) -> tuple[Array, Array]:
    """The bounds by stage. The open ones of a side all get one value, so that stages stay alike.

    That is a round number just beyond the implied one. It then never binds, and so takes no share
    of the price of the constraint that implies it.
    """
    lower, upper = np.atleast_1d(part.lower, part.upper)
    for side, given, found in (("lower", lower, values.lower), ("upper", upper, values.upper)):
        if (endless := np.isinf(given) & np.isinf(found)).any():
            where = "" if endless.all() else f" at stage {endless.argmax()}"
            lasting = " that lasts for ever" * (kind == "state" and model.horizon is None)
            raise ModelError(
                f"The {side} bound of {kind} '{part.name}' is open{where}, and no finite one"
                f"{lasting} was found to follow from the constraints and the dynamics. Give one "
                "that no good policy would pass: the cost alone is not taken to limit a variable."
            )
    ends = np.r_[
        np.where(np.isinf(lower), values.lower, lower),
        np.where(np.isinf(upper), values.upper, upper),
    ]
    ends = ends[np.isfinite(ends)]
    least, most = ends.min(), ends.max()  # these cover the open sides, even of an empty range
    if part.integer:
        least, most = sorted([np.ceil(least) + 0.0, np.floor(most) + 0.0])
    else:
        size = max(most - least, 1e-6 * abs(most))
        digits = 2 - int(np.floor(np.log10(size))) if size > 1e-100 else 2
        step = 10.0**-digits
        least, most = round(least - step, digits), round(most + step, digits)
    return np.where(np.isinf(lower), least, lower), np.where(np.isinf(upper), most, upper)


def _data(lower: Array, upper: Array) -> Interval:
    """What the user's ends may stand for."""
    return Interval(Ball.of_data(lower).interval.lower, Ball.of_data(upper).interval.upper)


def _sign(equality: bool) -> Interval:
    return Interval.of(0.0) if equality else NONNEGATIVE


def _finite_ends(values: Interval) -> int:
    return int(np.isfinite(values.lower).sum() + np.isfinite(values.upper).sum())
