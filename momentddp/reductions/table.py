"""A polynomial model as numbers: all its expressions at all its stages, expanded once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model.model import Model
from momentddp.model.parts import Constraint
from momentddp.reductions.kinks import Kink, lift_kinks
from momentddp.reductions.numeric import boxes, parameter_table, vectorised
from polynomials import Array, Indices, Polynomial, terms
from polynomials.symbolic import NotPolynomial, Rounded, from_sympy


@dataclass(frozen=True)
class PieceRows:
    """Where a kink's piece sits in a table: its value, and its conditions with their kinds."""

    value: int
    conditions: tuple[tuple[int, str], ...]


@dataclass(frozen=True, eq=False)
class Table:
    """Stacked polynomials in the offsets z = v - anchor of states, controls, noise and kinks.

    The anchor is the point of the box nearest to 0, so that a box far from the origin loses no
    digits. Row 0 is the cost, in the minimising sense. The next states' offsets follow (there are
    none in a terminal table), then the constraints, then the kinks' pieces.
    """

    symbols: tuple[sympy.Symbol, ...]
    anchor: Array
    lower: Array  # (stages, variables), as offsets
    upper: Array
    integer: Indices
    moves: int
    constraints: tuple[Constraint, ...]
    kinks: tuple[Kink, ...]
    pieces: tuple[tuple[PieceRows, ...], ...]
    names: tuple[str, ...]  # of each row, for messages
    exponents: Indices
    places: tuple[Indices, Indices]  # the row and the term of each entry
    entries: Array  # (stages, entries)
    rounding: tuple[Polynomial, ...]  # for each row, a bound on its error, in the |z|

    @property
    def next_rows(self) -> range:
        return range(1, 1 + self.moves)

    @property
    def constraint_rows(self) -> range:
        return range(1 + self.moves, 1 + self.moves + len(self.constraints))

    def at(self, stage: int) -> Polynomial:
        coefficients = np.zeros((len(self.names), len(self.exponents)))
        coefficients[self.places] = self.entries[stage]
        return Polynomial(self.exponents, coefficients)

    def errors(self, reach: Array) -> Array:
        """How far rounding can have moved each row where |z| <= `reach`, as (stages, rows)."""
        return np.column_stack(
            [np.broadcast_to(e(reach), len(self.entries)) for e in self.rounding]
        )


def tabulate(model: Model, *, terminal: bool = False) -> Table:
    """Expand a checked model's stages, or its final one. A `ModelError` names a non-polynomial."""
    listed = [
        (what, expression) for what, expression, last in model.expressions() if last == terminal
    ]
    symbols = list(model.symbols[: len(model.symbols) - len(model.parameters)])
    data = parameter_table(model)
    lower, upper = boxes(model)
    if terminal:
        data, lower, upper = data[-1:], lower[-1:], upper[-1:]
    anchor = np.clip(0.0, lower.min(axis=0), upper.max(axis=0))
    expressions, kinks = lift_kinks([expression for _, expression in listed], set(symbols))
    symbols += [kink.symbol for kink in kinks]
    anchor = np.pad(anchor, (0, len(kinks)))
    lower, upper = (np.pad(ends, ((0, 0), (0, len(kinks)))) - anchor for ends in (lower, upper))
    expand = _Expander(model, symbols, anchor, np.maximum(-lower, upper).max(axis=0), data, kinks)

    moves = 0 if terminal else len(model.states)
    names = [what for what, _ in listed]
    extra: list[Rounded] = []
    pieces = []
    for column, kink in enumerate(kinks, start=len(symbols) - len(kinks)):
        options = []
        for piece in kink.pieces:
            row = len(names)
            for part in (piece.value, *(condition.expression for condition in piece.conditions)):
                extra.append(expand(part, str(kink.term)))
                names.append(str(kink.term))
            kinds = (condition.kind for condition in piece.conditions)
            options.append(PieceRows(row, tuple(enumerate(kinds, start=row + 1))))
        pieces.append(tuple(options))
        reach = expand.define(column, [extra[option.value - len(listed)] for option in options])
        lower[:, column], upper[:, column] = -reach, reach
    rows = [expand(expression, what) for expression, what in zip(expressions, names, strict=False)]
    rows[0] = replace(rows[0], values=model.sense * rows[0].values)
    for i in range(moves):
        if anchor[i]:
            shift = Rounded.of(Polynomial.constant(-anchor[i], len(symbols)))
            rows[1 + i] = Rounded.sum([rows[1 + i], shift])
    rows += extra

    integer = np.zeros(len(symbols), bool)
    declared = [part.integer for part in model.variables]
    integer[: len(declared)] = declared
    constraints = model.terminal_constraints if terminal else model.constraints
    exponents, places, entries = _pack(rows, len(data))
    return Table(
        symbols=tuple(symbols),
        anchor=anchor,
        lower=lower,
        upper=upper,
        integer=integer,
        moves=moves,
        constraints=constraints,
        kinks=tuple(kinks),
        pieces=tuple(pieces),
        names=tuple(names),
        exponents=exponents,
        places=places,
        entries=entries,
        rounding=tuple(row.error for row in rows),
    )


class _Expander:
    """Expands expressions, with the parameters as arrays over the stages."""

    def __init__(
        self,
        model: Model,
        symbols: Sequence[sympy.Symbol],
        anchor: Array,
        reach: Array,
        data: Array,
        kinks: Sequence[Kink],
    ) -> None:
        self.variables = {}
        for i, symbol in enumerate(symbols):
            exponents = np.zeros((2 if anchor[i] else 1, len(symbols)), terms.EXPONENT)
            exponents[0, i] = 1
            own = Polynomial(exponents, np.array([1.0, anchor[i]])[: len(exponents)])
            self.variables[symbol] = Rounded.of(own)
        self.expand, self.what = from_sympy(self.variables, len(symbols), self.number), ""
        self.symbols, self.reach, self.data = symbols, reach, data
        self.parameters = [parameter.symbol for parameter in model.parameters]
        self.terms = {kink.symbol: kink.term for kink in kinks}

    def __call__(self, expression: sympy.Expr, what: str) -> Rounded:
        self.what = what
        try:
            return self.expand(expression)
        except NotPolynomial as error:
            raise ModelError(
                f"The term {error.term.xreplace(self.terms)!s:.200} in {what} {error.reason}. "
                "This method takes polynomials, and Abs, Min, Max and Piecewise of them. Fit a "
                "polynomial, tie a new control to the term by an equality (for 1/x: Eq(v*x, 1)), "
                "or use solve_grid, which takes any expression."
            ) from None

    def define(self, column: int, values: Sequence[Rounded]) -> float:
        """Record how large and how accurate a kink is, from its pieces' values."""
        self.reach[column] = max(np.max(abs(value.polynomial)(self.reach)) for value in values)
        symbol = self.symbols[column]
        doubts = [replace(value, values=0 * value.values) for value in values]
        self.variables[symbol] = Rounded.sum([self.variables[symbol], *doubts])
        return float(self.reach[column])

    def number(self, expression: sympy.Expr) -> Array | float:
        values: Array | float
        if expression.is_Number:
            values = float(expression)
        elif expression.is_Symbol:
            values = self.data[:, self.parameters.index(expression)]
        else:
            values = vectorised([expression], self.parameters)(self.data)[:, 0]
        for stage in np.flatnonzero(~np.isfinite(values)):
            raise ModelError(
                f"{expression} in {self.what} is not a finite real number at stage {stage}. "
                "If it is not used there, compute it beforehand, as a parameter of its own."
            )
        return values


def _pack(rows: Sequence[Rounded], stages: int) -> tuple[Indices, tuple[Indices, Indices], Array]:
    parts = [row.polynomial for row in rows]
    table = np.concatenate([part.exponents for part in parts])
    _, first, columns = np.unique(terms.keys(table), return_index=True, return_inverse=True)
    owners = np.repeat(np.arange(len(parts)), [len(part.exponents) for part in parts])
    entries = np.hstack(
        [np.broadcast_to(p.coefficients, (stages, len(p.exponents))) for p in parts]
    )
    return table[first], (owners, columns), entries
