"""The memory that a model's numeric forms take, from counts that cost little to make.

The constants are bytes, measured on small and large stages and rounded down.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy

from momentddp.model.model import Model

SCRATCH = 10  # stages' worth of polynomials, for the tables and for the stage that is being built


@dataclass(frozen=True)
class Footprint:
    """The counts are those of one stage. `distinct` stages differ in more than their costs."""

    stages: int
    variables: int
    rows: int
    terms: int
    distinct: int

    @staticmethod
    def of(model: Model) -> Footprint:
        variables = {*(part.symbol for part in model.variables), *model.noise_symbols}
        rows = [*model.transitions.values(), *(c.expression for c in model.constraints)]
        terms = len(variables) + _products([model.stage_cost, *rows], variables)
        return Footprint(model.rows, len(variables), 1 + len(rows), terms, _distinct(model, rows))

    @property
    def tables(self) -> float:
        """Each stage's bounds and coefficients, and the exponents of every variable and term."""
        return 100.0 * (self.stages + self.terms) * self.variables

    @property
    def program(self) -> float:
        """The tables, and all stages in one LP or NLP with its solver."""
        return self.tables + 800.0 * self.stages * (self.variables + self.rows)

    @property
    def schedule(self) -> float:
        """A linear model's numbers and paths, which are sparse and solved a window at a time."""
        return 200.0 * self.stages * (self.variables + self.rows)

    @property
    def compiled(self) -> float:
        """The stages of a moment relaxation, whose polynomials are dense in their terms."""
        dense = self.terms * (24 * self.variables + 140 * self.rows)
        own = 10e3 + 2 * dense  # a distinct stage's polynomials, and then its maps of moments
        return self.stages * (700 + 100 * self.variables) + self.distinct * own + SCRATCH * dense

    def __str__(self) -> str:
        return f"A model of {self.stages:,} stage(s) with {self.variables:,} variable(s) each"


def _products(expressions: list[sympy.Expr], variables: set[sympy.Symbol]) -> int:
    """The terms of higher degree, but for those that only expanding would show."""
    found = set()
    for node in set().union(*(e.atoms(sympy.Mul, sympy.Pow) for e in expressions)):
        factors = [own for part in node.args if (own := part.free_symbols & variables)]
        if len(factors) > 1 or (factors and node.is_Pow):
            found.add(frozenset().union(*factors))
    return len(found)


def _distinct(model: Model, rows: list[sympy.Expr]) -> int:
    """At least as many as the values of any one series in the rows or the bounds."""
    used = set().union(*(row.free_symbols for row in rows))
    series = [p.values for p in model.parameters if p.symbol in used]
    series += [end for control in model.controls for end in (control.lower, control.upper)]
    return max((len(np.unique(own)) for own in series if np.ptp(own)), default=1)
