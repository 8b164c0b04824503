"""A table, prepared so that stages which differ only in their costs look alike."""

from __future__ import annotations

import numpy as np

from momentddp.model.model import Model
from momentddp.reductions.numeric import unobserved
from momentddp.reductions.stages.cases import Layout
from momentddp.reductions.stages.region import Rule
from momentddp.reductions.table import Table, tabulate
from polynomials import Array, Polynomial
from polynomials.symbolic import EPSILON


class Source:
    """A table, with the cost's terms that change from stage to stage moved to rows of their own."""

    def __init__(self, model: Model, terminal: bool) -> None:
        self.table: Table = tabulate(model, terminal=terminal)
        table = self.table
        self.varying = (table.places[0] == 0) & (table.entries != table.entries[0]).any(axis=0)
        self.shared = ~self.varying
        self.prices = np.c_[np.ones(len(table.entries)), table.entries[:, self.varying]]
        rows = np.r_[0, len(table.names) + np.arange(self.varying.sum())]
        first_noise = len(model.variables)
        columns = first_noise + np.flatnonzero([] if terminal else unobserved(model))
        self.layout = Layout(table, rows, len(model.states), first_noise, columns, _slacks(table))

    def system(self, stage: int) -> Polynomial:
        whole, terms = self.table.at(stage), self.table.places[1][self.varying]
        own = np.zeros((len(terms), len(whole.exponents)))
        own[np.arange(len(terms)), terms] = 1
        whole.coefficients[0, terms] = 0
        return whole.with_coefficients(np.vstack([whole.coefficients, own]))

    def smooth_constraints(self) -> tuple[Polynomial, list[Rule]]:
        """A terminal table's constraints that have no kink, in the states alone."""
        table, whole = self.table, self.table.at(0)
        rows = [
            i for i in table.constraint_rows if not whole.uses[i, self.layout.first_kink :].any()
        ]
        kinds = ["==" if table.constraints[i - 1].equality else ">=" for i in rows]
        rules = [
            Rule(table.names[i], kind, self.layout.slacks[i], optional=True)
            for i, kind in zip(rows, kinds, strict=True)
        ]
        return whole[rows].restricted(range(self.layout.states)), rules


def _slacks(table: Table) -> Array:
    """How far rounding may have moved each row, before any of its constants cancelled."""
    reach = np.maximum(-table.lower, table.upper).max(axis=0) + np.abs(table.anchor)
    largest = np.zeros((len(table.names), len(table.exponents)))
    largest[table.places] = np.abs(table.entries).max(axis=0)
    sizes = Polynomial(table.exponents, largest)(reach)
    return 4 * table.errors(reach).max(axis=0) + 256 * EPSILON * sizes
