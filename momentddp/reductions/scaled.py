"""A model's stages in the solvers' units, with interval arithmetic on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentddp.model import Model
from momentddp.reductions.kinks import Kink
from momentddp.reductions.program.form import DOMINANCE, power_range, product_range, unit
from momentddp.reductions.rows import Row, nonconvex_kinks
from momentddp.reductions.table import Table, tabulate
from polynomials import Array, Indices, terms


@dataclass(frozen=True, eq=False)
class Scaled:
    """A `Table` in the variables z = (v - anchor) / radius. Integers keep their unit."""

    table: Table
    radius: Array

    @staticmethod
    def of(table: Table, shared: Array | None = None) -> Scaled:
        """`shared` gives the radii of the first variables."""
        degree = max(2, table.exponents.sum(axis=1).max(initial=0))
        reach = np.maximum(-table.lower, table.upper).max(axis=0)
        radius = unit(_working_reach(table, reach), 1e4 ** (1 / degree))
        radius[table.integer] = 1
        if shared is not None:
            radius[: len(shared)] = shared
        return Scaled(table, radius)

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
        table, uses = self.table, []
        roles = ["cost", *["next"] * table.moves]
        roles += ["==" if constraint.equality else ">=" for constraint in table.constraints]
        rows = [Row(0, role, "") for role in roles]
        for kink, pieces in zip(table.kinks, table.pieces, strict=True):
            for piece in pieces:
                kinds = ["piece", *(kind for _, kind in piece.conditions)]
                rows += [Row(0, kind, "", defines=kink.symbol) for kind in kinds]
        for row, own in zip(rows, self.owned, strict=True):
            for i, k in np.argwhere(self.exponents[own, self.first_kink :]).tolist():
                values, alone = self.entries[:, own[i]], self.exponents[own[i]].sum() == 1
                uses += [(k, row, s) for s in (1, -1) if not alone or (s * values > 0).any()]
        return set(nonconvex_kinks(self.table.kinks, uses))

    def box(self, stages: Indices, states: tuple[Array, Array]) -> tuple[Array, Array]:
        """The range of each variable at `stages`, given those of the states."""
        lower, upper = (ends[stages] / self.radius for ends in (self.table.lower, self.table.upper))
        count = states[0].shape[-1]
        lower[:, :count], upper[:, :count] = states
        kinks = zip(self.table.kinks, self.table.pieces, strict=True)
        for i, (kink, pieces) in enumerate(kinks, start=self.first_kink):
            ends = np.array([self.range_of(piece.value, stages, lower, upper) for piece in pieces])
            low = ends[:, 0].max(axis=0) if kink.shape == "max" else ends[:, 0].min(axis=0)
            high = ends[:, 1].min(axis=0) if kink.shape == "min" else ends[:, 1].max(axis=0)
            lower[:, i], upper[:, i] = low / self.radius[i], high / self.radius[i]
        return lower, upper

    def range_of(
        self, row: int, stages: Indices, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        """Limits on a row at `stages`, on the boxes (stages, variables)."""
        own = self.owned[row]
        weights, exponents = self.entries[stages][:, own], self.exponents[own]
        low, high = power_range(lower[:, None], upper[:, None], exponents)
        ends = weights, weights
        for i in np.flatnonzero(exponents.any(axis=0)):
            ends = product_range(ends, (low[..., i], high[..., i]))
        return ends[0].sum(axis=1), ends[1].sum(axis=1)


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
    """A checked model, expanded once: windows are cut from it without sympy."""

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
    def state_box(self) -> tuple[Array, Array]:
        ends = np.array([(state.lower, state.upper) for state in self.model.states]).reshape(-1, 2)
        return self.scaled(ends[:, 0]), self.scaled(ends[:, 1])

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

    def reachable(self, start: Array, first: int, last: int) -> tuple[Array, Array]:
        """Scaled boxes (stages first..last, states) that hold every feasible path from `start`."""
        least, most = self.state_box
        lower, upper = (np.tile(ends, (last - first + 1, 1)) for ends in (least, most))
        lower[0] = upper[0] = self.scaled(start)
        rounding = 1e-12 * self.state_widths / self.state_units[1]
        for i in range(last - first if len(start) else 0):
            stage = np.array([first + i])
            box = self.running.box(stage, (lower[i], upper[i]))
            spans = [
                self.running.range_of(row, stage, *box) for row in self.running.table.next_rows
            ]
            low, high = np.array(spans)[..., 0].T / self.state_units[1]
            lower[i + 1] = np.clip(low - rounding, least, most)
            upper[i + 1] = np.clip(high + rounding, least, most)
            if (lower[i + 1] == least).all() and (upper[i + 1] == most).all():
                break
        return lower, upper
