"""Where the parts of a window sit in its conic problem."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from momentddp.relaxation.epigraph import Payment
from momentddp.relaxation.piece import Piece
from polynomials import Array, Ball

ONCE = np.ones(1)


@dataclass(frozen=True, eq=False)
class Placed:
    """A measure with its epigraphs, or the masses of lattice `points`, in columns start..stop."""

    start: int
    stop: int
    piece: Piece | None = None
    rows: tuple[int, int, int] = (0, 0, 0)  # its first equality, number and matrix entry
    payments: list[Payment] = field(default_factory=list)
    forks: list[list[Placed]] = field(default_factory=list)
    points: Ball | None = None


@dataclass(eq=False)
class Junction:
    """Where a stage takes in the state's moments: `count` equalities from `row` on.

    A stage that spans several steps has a `clock`, a discount for each, and an `exit` (span.py).
    """

    stage: int
    weight: float  # the discount since the window's start
    row: int
    count: int
    slack: int  # the first of its 2 `count` elastic variables
    hessian: range = range(0)
    outcomes: list[list[Placed]] = field(default_factory=list)
    level: float = 0.0  # a constant that is left out of the costs
    size: float = 0.0  # of the numbers that were summed into it
    clock: Array | None = None
    clock_errors: Array | float = 0.0  # of each of its polynomials
    discounts: Array = field(default_factory=lambda: ONCE)
    exit: list[Placed] = field(default_factory=list)

    def sides(self, moments: Array) -> Array:
        """The equalities' right sides for state moments that enter at each step."""
        return moments[None, : self.count] if self.clock is None else self.clock @ moments

    def polynomials(self, multipliers: Array, terms: int) -> Array:
        """From the dual solution, a polynomial in the states for each step."""
        own = multipliers[self.row : self.row + self.count]
        if self.clock is not None:
            return own @ self.clock
        return np.concatenate([own, np.zeros(terms - self.count)])[None]
