"""A model's LPs, each built when first needed; and the change between their terms and the cuts'."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentddp.ddp.linear.program import StageLP, stage_lp
from momentddp.ddp.linear.tables import LinearTables
from momentddp.relaxation.cuts import CostToGo
from polynomials import Array, Ball, Indices
from polynomials.rounding import EPSILON, PADDING

KEPT = 4e6  # entries of the LPs that are kept, at some 60 bytes each


class Subproblems:
    """With the continuous noise cut into `cells`. Noise is given as the table's offsets."""

    def __init__(self, tables: LinearTables, cells: int) -> None:
        self.tables, self.cells = tables, cells
        self._built: dict[tuple[int, int, bytes], StageLP] = {}
        self._entries = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Subproblems, (self.tables, self.cells)

    def key(self, noise: Ball) -> bytes:
        """Outcomes with one key share an LP."""
        factors = self.tables.factors
        return noise.mid[factors].tobytes() + noise.radius[factors].tobytes()

    def sharing(self, noise: Ball) -> list[Indices]:
        """The rows of noise, in groups that share an LP."""
        if not len(self.tables.factors):
            return [np.arange(len(noise.mid))]
        groups: dict[bytes, list[int]] = {}
        for row in range(len(noise.mid)):
            groups.setdefault(self.key(noise[row]), []).append(row)
        return [np.array(rows) for rows in groups.values()]

    def lp(self, node: int, noise: Ball, depth: int = 1) -> StageLP:
        key = node, depth, self.key(noise)
        if (lp := self._built.get(key)) is None:
            lp = stage_lp(self.tables, node, noise, self.cells, depth)
            if self._entries < KEPT:
                self._built[key], self._entries = lp, self._entries + len(lp.rows) + 100
        return lp

    def parameters(self, states: Array, noise: Array) -> Array:
        """From rows of states, in the user's units, and of noise."""
        offsets = states - self.tables.frame.anchor
        return np.hstack([np.ones((len(states), 1)), offsets, noise[:, self.tables.shifts]])

    def future(self, lp: StageLP, values: Sequence[CostToGo]) -> Array:
        """The cuts that an LP needs, lowered by what it costs to write them in its terms."""
        frame, free = self.tables.frame, self.tables.free
        middle, radius = frame.middle[free], frame.radius[free]
        errors = 4 * (len(free) + 1) * EPSILON * (1 + np.abs(middle.mid) / radius)
        errors = np.r_[4 * (len(free) + 1) * EPSILON, errors + PADDING * middle.radius / radius]
        limits, cuts = values[lp.after].feasibility_cuts, values[lp.after].cuts
        given = np.concatenate([-cuts, limits])
        rows = np.zeros((len(given), len(frame.radius) + 2))
        rows[:, 1 + free] = slopes = given[:, 1:] / radius
        rows[:, 0] = given[:, 0] - slopes @ middle.mid + np.abs(given) @ errors
        rows[: len(cuts), -1] = 1
        return rows

    def scaled(self, planes: Array, noise: Ball) -> Array:
        """Planes in the parameters, as lower ones in the cuts' basis and the `shifts`.

        They allow for the errors of these rows of noise, and for the rounding when one is put in.
        """
        tables, frame = self.tables, self.tables.frame
        slopes, prices = np.hsplit(planes[:, 1:], [tables.states])
        reach, shifts = tables.bounds.magnitude, noise[:, tables.shifts]
        middle, errors = np.zeros(tables.states), reach.copy()  # a fixed state may be anywhere
        middle[tables.free] = frame.middle.mid[tables.free]
        errors[tables.free] = frame.middle.radius[tables.free]
        sizes = np.r_[1, reach + np.abs(middle), shifts.magnitude.max(axis=0)]
        errors = (
            np.r_[0, errors, shifts.radius.max(axis=0)] + 2 * (len(sizes) + 1) * EPSILON * sizes
        )
        constants = planes[:, 0] + slopes @ middle - PADDING * (np.abs(planes) @ errors)
        return np.column_stack([constants, (slopes * frame.radius)[:, tables.free], prices])
