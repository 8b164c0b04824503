"""A model's stages in the solvers' units, and the ranges that their variables can reach."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momentddp.model import Model
from momentddp.reductions.kinks import Kink
from momentddp.reductions.program.form import DOMINANCE, unit
from momentddp.reductions.rows import nonconvex_kinks
from momentddp.reductions.stages.domains import guarded_arguments
from momentddp.reductions.table import Table, tabulate
from polynomials import Array, Indices, Interval, terms
from polynomials.curves import Curve


@dataclass(frozen=True, eq=False)
class Scaled:
    """A `Table` in the variables z = (v - anchor) / radius. Integers and calls keep their unit.

    At every feasible point, the calls' arguments lie in `guarded`, which is inside their domains.
    """

    table: Table
    radius: Array
    guarded: Interval  # (stages, kinks)

    @staticmethod
    def of(table: Table, shared: Array | None = None) -> Scaled:
        """`shared` gives the radii of the first variables."""
        degree = max(2, table.exponents.sum(axis=1).max(initial=0))
        reach = np.maximum(-table.lower, table.upper).max(axis=0)
        radius = unit(_working_reach(table, reach), 1e4 ** (1 / degree))
        radius[table.integer] = radius[len(radius) - len(table.kinks) :][table.calls] = 1
        if shared is not None:
            radius[: len(shared)] = shared
        return Scaled(table, radius, guarded_arguments(table))

    @cached_property
    def entries(self) -> Array:
        """(stages, entries); the rows keep their units."""
        weights = terms.evaluate(self.table.exponents, self.radius, False)
        return self.table.entries * weights[self.table.places[1]]

    @cached_property
    def owned(self) -> list[Indices]:
        """The entries of each row that are not zero throughout."""
        live = self.entries.any(axis=0)
        rows = self.table.places[0]
        return [np.flatnonzero(live & (rows == row)) for row in range(len(self.table.names))]

    @cached_property
    def exponents(self) -> Indices:
        """(entries, variables). A binary is its own square."""
        table = self.table
        binary = table.integer & (table.lower >= 0).all(axis=0) & (table.upper <= 1).all(axis=0)
        return np.where(binary, table.exponents > 0, table.exponents)[table.places[1]]

    @cached_property
    def sizes(self) -> Array:
        """The largest size of each entry that is not a constant."""
        return np.abs(self.entries).max(axis=0) * self.exponents.any(axis=1)

    @property
    def first_kink(self) -> int:
        return len(self.radius) - len(self.table.kinks)

    @cached_property
    def nonconvex_kinks(self) -> set[int]:
        """By their places among the table's kinks, and at any stage."""
        uses = []
        for row, own in zip(self.table.rows, self.owned, strict=True):
            for i, k in np.argwhere(self.exponents[own, self.first_kink :]).tolist():
                values, alone = self.entries[:, own[i]], self.exponents[own[i]].sum() == 1
                uses += [(k, row, s) for s in (1, -1) if not alone or (s * values > 0).any()]
        return set(nonconvex_kinks(self.table.kinks, uses))

    def box(self, stages: Any, states: Interval) -> Interval:
        """The range of each variable at `stages`, given those of the states."""
        table = self.table
        box = Interval(table.lower[stages] / self.radius, table.upper[stages] / self.radius)
        box = box.with_entry((..., slice(states.lower.shape[-1])), states)
        for i, (kink, pieces) in enumerate(zip(table.kinks, table.pieces, strict=True)):
            if kink.function:
                value = self._image(i, stages, self.argument(i, stages, box))
            else:
                ranges = [self._range(piece.value, stages, box) for piece in pieces]
                value = kink.among(Interval.join(ranges, np.stack))
            column = self.first_kink + i
            box = box.with_entry((..., column), value * (1 / self.radius[column]))
        return box

    def argument(self, kink: int, stages: Any, box: Interval) -> Interval:
        """The range of a call's argument on the variables' box, within its domain."""
        values = self._range(self.table.pieces[kink][0].value, stages, box)
        guarded = self.guarded[stages, kink]
        return Interval(*np.clip([values.lower, values.upper], guarded.lower, guarded.upper))

    def curves(self, kink: int, stages: Any) -> dict[Curve, Indices]:
        """The functions that a call has at some stages, each with a mask of its stages."""
        curves, which = self._curves[kink]
        return {curves[i]: which[stages] == i for i in np.unique(which[stages]).tolist()}

    @cached_property
    def _curves(self) -> dict[int, tuple[list[Curve], Indices]]:
        return {k: self.table.curves(k) for k in np.flatnonzero(self.table.calls).tolist()}

    def _image(self, kink: int, stages: Any, arguments: Interval) -> Interval:
        values = Interval.of(np.zeros(np.shape(arguments.lower)))
        for curve, own in self.curves(kink, stages).items():
            values = values.with_entry(own, curve.image(arguments[own]))
        return values

    def next_states(self, stage: int, states: Interval) -> Interval:
        """Where the states can be a stage later, before their bounds are imposed."""
        exponents, coefficients = self._moves
        box = self.box(stage, states) if exponents.shape[1] > self.table.moves else states
        return (coefficients[stage] * box.monomials(exponents)).sum()

    def _range(self, row: int, stages: Any, box: Interval) -> Interval:
        own = self.owned[row]
        return (box.monomials(self.exponents[own]) * self.entries[stages][..., own]).sum()

    @cached_property
    def _moves(self) -> tuple[Indices, Interval]:
        """The dynamics as polynomials in the states, and in the kinks if they have any.

        All else is in the coefficients, (stages, states, terms), which are worked out only once.
        """
        table, count = self.table, self.table.moves
        own = np.flatnonzero(np.isin(table.places[0], table.next_rows) & self.entries.any(axis=0))
        rows, kept = table.places[0][own] - 1, self.exponents[own].copy()
        kept[:, count : self.first_kink] = 0
        box = Interval(table.lower / self.radius, table.upper / self.radius)
        parts = box.monomials(self.exponents[own] - kept) * (
            self.entries[:, own] / self.radius[rows]
        )
        kept = kept if kept[:, self.first_kink :].any() else kept[:, :count]
        exponents, columns = np.unique(kept, axis=0, return_inverse=True)
        coefficients = Interval(*np.zeros((2, len(self.entries), count, len(exponents))))
        for i, (row, column) in enumerate(zip(rows, columns.ravel(), strict=True)):
            total = coefficients[:, row, column] + parts[:, i]
            coefficients.lower[:, row, column] = total.lower
            coefficients.upper[:, row, column] = total.upper
        return exponents, coefficients


def _working_reach(table: Table, reach: Array) -> Array:
    """`reach`, cut down where a bound such as 1e9 only stands for none.

    Scaled by such a bound, a variable would push the other terms of its rows under the solvers'
    tolerances. So no variable is scaled down further than the smallest of those terms allows.
    """
    rows, exponents = table.places[0], table.exponents[table.places[1]]
    weights = np.abs(table.entries).max(axis=0)
    linear = np.flatnonzero((exponents.sum(axis=1) == 1) & (weights > 0) & (rows > 0))
    columns, reach = exponents[linear].nonzero()[1], reach.copy()
    for _ in range(3):  # from row to row
        sizes = weights * terms.evaluate(exponents, reach, False)
        smallest = np.full(len(table.names), np.inf)
        np.minimum.at(smallest, rows[sizes > 0], sizes[sizes > 0])
        allowed = np.maximum(DOMINANCE * smallest[rows[linear]] / weights[linear], 100)
        np.minimum.at(reach, columns, allowed)
    return reach


@dataclass(frozen=True, eq=False)
class Expanded:
    """A checked model, expanded once: subproblems are cut from it without sympy."""

    model: Model
    running: Scaled
    final: Scaled

    @staticmethod
    def of(model: Model) -> Expanded:
        running = Scaled.of(tabulate(model))
        shared = running.radius[: running.first_kink]
        return Expanded(model, running, Scaled.of(tabulate(model, terminal=True), shared))

    @property
    def horizon(self) -> int:
        return len(self.running.entries)

    @cached_property
    def state_units(self) -> tuple[Array, Array]:
        """The anchor and the radius of each state."""
        count = len(self.model.states)
        return self.running.table.anchor[:count], self.running.radius[:count]

    @cached_property
    def state_box(self) -> Interval:
        ends = np.array([(state.lower, state.upper) for state in self.model.states]).reshape(-1, 2)
        return Interval(*self.scaled(ends.T))

    @cached_property
    def curved_states(self) -> bool:
        """Whether a state is a factor of a product or power."""
        count = len(self.model.states)
        tables = [part.table.exponents for part in (self.running, self.final)]
        return any(table[table.sum(axis=1) > 1, :count].any() for table in tables)

    @cached_property
    def kinks(self) -> tuple[Kink, ...]:
        return self.running.table.kinks + self.final.table.kinks

    @cached_property
    def widths(self) -> Array:
        """The working range of each state and control, to which tolerances are relative."""
        table, known = self.running.table, len(self.model.variables)
        widths = np.minimum(
            table.upper.max(axis=0) - table.lower.min(axis=0), 256 * self.running.radius
        )
        return np.where(widths > 0, widths, self.running.radius)[:known]

    @property
    def state_widths(self) -> Array:
        return self.widths[: len(self.model.states)]

    def scaled(self, states: Array) -> Array:
        anchor, radius = self.state_units
        return (states - anchor) / radius

    def reachable(self, start: Array, first: int, last: int) -> Interval:
        """Scaled boxes (stages first..last, states) that hold every feasible path from `start`."""
        least, most = self.state_box.lower, self.state_box.upper
        lower, upper = (np.tile(ends, (last - first + 1, 1)) for ends in (least, most))
        lower[0] = upper[0] = self.scaled(start)
        rounding = 1e-12 * self.state_widths / self.state_units[1]  # of the data, and of a rollout
        for i in range(last - first if len(start) else 0):
            reached = self.running.next_states(first + i, Interval(lower[i], upper[i]))
            lower[i + 1] = np.clip(reached.lower - rounding, least, most)
            upper[i + 1] = np.clip(reached.upper + rounding, least, most)
            if (lower[i + 1] == least).all() and (upper[i + 1] == most).all():
                break
        return Interval(lower, upper)
