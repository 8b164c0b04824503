"""A table, prepared so that stages which differ only in their costs look alike."""

from __future__ import annotations

import numpy as np

from momentddp.model.model import Model
from momentddp.reductions.numeric import unobserved
from momentddp.reductions.outcomes import probability_error
from momentddp.reductions.stages.disjunctions import Layout
from momentddp.reductions.stages.region import THIN, Rule
from momentddp.reductions.stages.ties import Ties
from momentddp.reductions.table import Table, tabulate
from polynomials import Array, Ball, Enclosure, Interval
from polynomials.interval import COMPUTED_ULPS


class StageTemplate:
    """A table, with the cost's terms that change from stage to stage moved to rows of their own."""

    def __init__(self, model: Model, terminal: bool) -> None:
        self.table = table = tabulate(model, terminal=terminal)
        self.ties = Ties(model, table)
        changes = (table.entries != table.entries[0]) | (table.errors != table.errors[0])
        self._varying = (table.places[0] == 0) & changes.any(axis=0)
        varying = Ball(table.entries[:, self._varying], table.errors[:, self._varying])
        self.prices = Ball.join([Ball.of(np.ones((len(table.entries), 1))), varying], np.hstack)
        first_noise = len(model.variables)
        self.layout = Layout(
            table,
            cost_rows=np.r_[0, len(table.names) + np.arange(self._varying.sum())],
            states=len(model.states),
            first_noise=first_noise,
            hidden=first_noise + np.flatnonzero([] if terminal else unobserved(model)),
            resolution=_resolution(table),
            probability_error=probability_error(model),
            averse=bool(model.risks),
        )

    def numbers(self, row: int) -> bytes:
        """All that `system` and the box depend on."""
        table, shared = self.table, ~self._varying
        parts = table.entries[row, shared], table.errors[row, shared]
        ranges = Interval.join([table.box[row], table.arguments[row]])
        return np.concatenate([*parts, ranges.lower, ranges.upper]).tobytes()

    def system(self, row: int) -> Enclosure:
        whole, terms = self.table.enclosure(row), self.table.places[1][self._varying]
        whole.coefficients.mid[0, terms] = whole.coefficients.radius[0, terms] = 0
        own = Ball.of(terms[:, None] == np.arange(len(whole.exponents)))
        return Enclosure(whole.exponents, Ball.join([whole.coefficients, own]))

    def smooth_constraints(self) -> tuple[Enclosure, list[Rule]]:
        """A terminal table's constraints that have no kink, in the states alone."""
        table, whole = self.table, self.table.enclosure(0)
        rows = [
            i for i in table.constraint_rows if not whole.uses[i, self.layout.first_kink :].any()
        ]
        rules = [self.layout.rule(row)._replace(optional=True) for row in rows]
        return whole[rows].restricted(range(self.layout.states)), rules


def _resolution(table: Table) -> Array:
    """The widths that rounding alone can leave of a point. A wide box says nothing of those."""
    width = table.box.hull().width
    blur = THIN * np.minimum(width, 1) + 8 * COMPUTED_ULPS * np.spacing(np.abs(table.anchor))
    return np.where(table.integer, 0, np.where(width > 0, blur, 0))
