"""Stages that span several time steps, with one polynomial V(x, τ) in state and time.

Steps with equal data share one measure on (x, u, τ), whose image at τ + 1 flows back into it. The
flow enters at τ = 0, and leaves at τ = n through a measure on the states. So the SDP has the size
of one step with one more variable, however many steps it covers, and each V(·, τ) is a cut.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from momentddp.model.model import MAX_HORIZON
from momentddp.reductions.stages import Branch, Outcome
from momentddp.reductions.stages.stage import Shape
from momentddp.relaxation.measure import Measure, Moments, support
from momentddp.relaxation.moment_map import MomentMap
from momentddp.relaxation.piece import Frame, Piece, build_piece
from momentddp.relaxation.placed import Junction, Placed
from momentddp.relaxation.relaxation import Relaxation
from momentddp.relaxation.window import Window, priced
from polynomials import Array, Ball, Enclosure, Interval
from polynomials.rounding import EPSILON

LEAST_WEIGHT = 1e-4  # a stage discounted by more is lost in the solver's tolerance


def visible_stages(discount: float) -> int:
    """How many stages one SDP can hold before the discount hides the last."""
    return MAX_HORIZON + 1 if discount == 1 else 1 + int(np.log(LEAST_WEIGHT) / np.log(discount))


def runs(relaxation: Relaxation, start: int, stop: int, span: int) -> Iterator[tuple[int, int]]:
    """The stages start..stop as runs of at most `span` steps with equal data."""
    stages, able = relaxation.stages, relaxation.plan.states and not relaxation.plan.sparse
    span = min(span, visible_stages(relaxation.model.discount))
    while start < stop:
        first, end = stages[start], start + 1
        if (
            span > 1
            and able
            and all(
                o.branches and not any(b.forks for b in o.branches) for o in first.shape.outcomes
            )
        ):
            while (
                end < min(stop, start + span)
                and stages[end].shape is first.shape
                and np.array_equal(stages[end].prices.mid, first.prices.mid)
                and np.array_equal(stages[end].prices.radius, first.prices.radius)
            ):
                end += 1
        end = end if end - start > 2 else start + 1  # two steps are smaller apart
        yield start, end
        start = end


@dataclass(frozen=True, eq=False)
class _Loop:
    pieces: list[list[Piece]]  # by outcome
    clock: Array  # (steps + 1, terms in x and τ, terms in x): the basis at each τ
    clock_errors: Array  # of each term in x and τ
    exit: Measure


class SpannedWindow(Window):
    """The last step of each run stays a stage of its own, which meets whatever comes next."""

    def __init__(self, *arguments: object, span: int, **options: object) -> None:
        self.span = span
        super().__init__(*arguments, **options)  # type: ignore[arg-type]

    def _add_stages(self, start: int, degree: int | None, outcome: int | None) -> None:
        discount = self.relaxation.model.discount
        for first, end in runs(self.relaxation, start, self.stop, self.span):
            if end - first > 1:
                self._add_loop(first, end - 1 - first, discount ** (first - start))
            self._add_stage(
                end - 1, discount ** (end - 1 - start), self.relaxation.degree(end - 1), None
            )

    def _add_loop(self, t: int, steps: int, weight: float) -> None:
        relaxation, assembly = self.relaxation, self.assembly
        stage, discount = relaxation.stages[t], relaxation.model.discount
        loop = _loop(relaxation, stage.shape, steps)
        count = loop.clock.shape[1]
        junction = Junction(
            t, weight, assembly.equal.reserve(count), count, assembly.nonnegative(2 * count)
        )
        junction.clock, junction.discounts = loop.clock[:-1], discount ** np.arange(steps)
        junction.clock_errors = loop.clock_errors + count * EPSILON
        self.junctions.append(junction)
        for column, pushed, share in self._leaving:
            entering = pushed.combined(loop.clock[0], loop.clock_errors)
            assembly.equal.place(entering.entries(), junction.row, column, -share)

        rows = [junction.row, *(assembly.equal.reserve(count) for _ in loop.pieces[1:])]
        for index, (outcome, pieces) in enumerate(
            zip(stage.shape.outcomes, loop.pieces, strict=True)
        ):
            placed = []
            for piece in pieces:
                column = piece.measure.add_to(assembly)
                placed.append(Placed(column, assembly.width, piece))
                self._running.append((column, weight * outcome.weight * priced(stage, piece)))
                assembly.equal.place(
                    piece.pushed.entries(), junction.row, column, -discount * outcome.weight
                )
            self._link(placed, rows[index : index + 2], count)
            junction.outcomes.append(placed)

        column = loop.exit.add_to(assembly)
        basis = relaxation.plan.basis
        own = loop.exit.moments.expectation(basis.polynomial(np.eye(len(basis))))
        states = MomentMap(own, np.zeros(len(basis)))
        leaving = states.combined(loop.clock[-1], loop.clock_errors)
        assembly.equal.place(leaving.entries(), junction.row, column, discount**steps)
        junction.exit, self._leaving = [Placed(column, assembly.width)], [(column, states, 1.0)]


@lru_cache(maxsize=16)
def _loop(relaxation: Relaxation, shape: Shape, steps: int) -> _Loop:
    own, states = relaxation.plan, relaxation.plan.states
    degree = own.cut_degree
    plan = replace(
        own,
        states=states + 1,
        cliques=((*own.cliques[0], states),),
        final_degree=degree,
        link_degree=degree,
    )
    state = relaxation.frame
    frame = Frame(
        np.r_[:states, -1],
        np.append(state.anchor, 0),
        np.append(state.center, steps / 2),
        np.append(state.radius, steps / 2),
        plan.basis,
    )

    def pieces(outcome: Outcome) -> list[Piece]:
        return [
            build_piece(plan, shape.layout, _clocked(b, steps), frame, outcome.cells, frame)
            for b in outcome.branches
        ]

    times = Enclosure.constant((Ball.of(np.arange(steps + 1)) - steps / 2) / (steps / 2), states)
    x = Enclosure.identity(states)
    images = [plan.basis.enclosed(Enclosure.stack([x, times[[i]]])) for i in range(steps + 1)]
    clock = np.array([own.basis.coefficients(image) for image, _ in images])
    moments = Moments.of(
        states, (tuple(range(states)),), (own.final_degree + 1) // 2, plan.chebyshev
    )
    box = Measure(moments, support(moments, x[:0], ()))
    return _Loop(
        [pieces(outcome) for outcome in shape.outcomes],
        clock,
        np.max([errors for _, errors in images], axis=0),
        box,
    )


def _clocked(branch: Branch, steps: int) -> Branch:
    """With one more variable, the step τ in [0, steps - 1], as one more value and next state."""
    count = len(branch.columns)

    def wider(p: Enclosure) -> Enclosure:
        return p.embedded(np.r_[:count, count + 1 : p.variables + 1], p.variables + 1)

    def with_time(p: Enclosure, ahead: int) -> Enclosure:
        time = (Enclosure.identity(p.variables + 1)[count] + 1.0) * ((steps - 1) / 2)
        return Enclosure.stack([wider(p), time + ahead])

    moves = tuple(
        replace(
            m,
            target=with_time(m.target, 1),
            box=Interval.join([m.box, Interval(np.array([1.0]), np.array([float(steps)]))]),
            pinned=np.append(m.pinned, False),
        )
        for m in branch.moves
    )
    return replace(
        branch,
        columns=np.append(branch.columns, -1),
        values=with_time(branch.values, 0),
        rows=wider(branch.rows),
        cost=wider(branch.cost),
        moves=moves,
    )
