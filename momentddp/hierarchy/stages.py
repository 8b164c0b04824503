"""A linear model whose coefficients are functions of its data, so that forecasts can change.

Every stage has the same variables and rows, of which it uses some. Stage `horizon` is the terminal
one. Variable j of stage t has the key t·width + j, and row i has the key t·height + i.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.hierarchy.affine import NotLinear, affine, evaluator, split_squares
from momentddp.model import Model
from momentddp.reductions.kinks import Kink, lift_kinks
from momentddp.reductions.numeric import boxes
from momentddp.reductions.program.form import unit
from polynomials import Array, Indices


@dataclass(frozen=True, eq=False)
class Row:
    """`expression` is >= 0, == 0, the next value of a state, or a cost, at the `active` stages."""

    expression: sympy.Expr
    kind: str
    name: str
    active: Indices
    defines: sympy.Symbol | None = None


class Stages:
    """The variables are the states, the controls, and one for each kink and each square's base.

    The rows are the dynamics, the constraints, those that define the added variables, and last
    the stage cost and the terminal cost. Data is (horizon, noises + parameters). The solvers see
    variable j in multiples of `units[j]`.
    """

    def __init__(self, model: Model, nominal: Array) -> None:
        assert model.horizon is not None
        self.model, self.horizon = model, model.horizon
        self.states, self.declared = len(model.states), len(model.variables)
        self.symbols = list(model.symbols[: self.declared])
        self._kinks: list[Kink] = []
        self._weights: dict[sympy.Symbol, sympy.Expr] = {}
        during = np.arange(self.horizon + 1) < self.horizon
        try:
            running, final = self._lifted(during, False), self._lifted(~during, True)
            self.rows = [*running[1:], *final[1:], running[0], final[0]]
            forms = [affine(row.expression, self.symbols, row.name) for row in self.rows]
        except NotLinear as error:
            terms = {kink.symbol: kink.term for kink in self._kinks}
            raise NotLinear(error.term.xreplace(terms), error.what, error.reason) from None
        self.width, self.height = len(self.symbols), len(self.rows)
        self.curved = bool(self._weights)
        self.active = np.column_stack([row.active for row in self.rows])
        self.equality = np.array([row.kind != ">=" for row in self.rows])
        places = [(i, j) for i, (_, slopes) in enumerate(forms) for j in slopes]
        self.row_of, self.column_of = np.array(places, int).reshape(-1, 2).T
        self._compile(forms)
        self._describe_variables(during)
        self._classify()
        self._forbidden = self._forbidden_signs()
        self._scale(nominal)

    def coefficients(self, data: Array, stages: Indices) -> tuple[Array, Array, Array]:
        """The entries, the rows' constants and the variables' weights as squares, by stage."""
        values = self._evaluate(data[np.minimum(stages, self.horizon - 1)])
        values = np.where(self.active[stages][:, self._owners], values, 0.0)
        bad = ~np.isfinite(values) | (np.sign(values) * self._forbidden > 0)
        for at, i in np.argwhere(bad)[:1]:
            raise self._refusal(int(stages[at]), i, values[at, i])
        entries, rest = np.hsplit(values, [len(self.row_of)])
        return entries, rest[:, : self.height], rest[:, self.height :]

    def _lifted(self, active: Indices, terminal: bool) -> list[Row]:
        """The cost, and then the other rows, of the stages or of the end."""
        model = self.model
        names, written = zip(
            *((what, e) for what, e, last in model.expressions() if last == terminal), strict=True
        )
        lifted, kinks = lift_kinks(written, set(self.symbols))
        self._kinks += kinks
        self.symbols += [kink.symbol for kink in kinks]
        cost, squares = split_squares(model.sense * lifted[0], self.symbols, names[0])
        rows = [Row(cost, "cost", names[0], active)]
        rows += [
            Row(lifted[i], "next", names[i], active)
            for i in range(1, 1 if terminal else 1 + self.states)
        ]
        for constraint in model.terminal_constraints if terminal else model.constraints:
            holds = active.copy()
            if constraint.stages is not None:
                holds &= np.isin(np.arange(len(holds)), list(constraint.stages))
            kind = "==" if constraint.equality else ">="
            rows.append(Row(lifted[len(rows)], kind, names[len(rows)], holds))
        for kink in kinks:
            rows += _epigraph(kink, active)
        for weight, base in squares:
            symbol = sympy.Dummy("base")
            self.symbols.append(symbol)
            self._weights[symbol] = weight
            rows.append(Row(base - symbol, "==", f"a square in {names[0]}", active, symbol))
        return rows

    def _compile(self, forms: Sequence[tuple[sympy.Expr, dict[int, sympy.Expr]]]) -> None:
        """Lay all coefficients out in one vector: entries, constants, and weights."""
        defining = {row.defines: i for i, row in enumerate(self.rows)}
        listed = [slope for _, slopes in forms for slope in slopes.values()]
        listed += [constant for constant, _ in forms]
        listed += [self._weights.get(symbol, sympy.S.Zero) for symbol in self.symbols]
        owners = [defining.get(symbol, 0) for symbol in self.symbols]
        self._owners = np.concatenate([self.row_of, np.arange(self.height), owners]).astype(int)
        self._evaluate = evaluator(listed, self.model.symbols[self.declared :])

    def _describe_variables(self, during: Indices) -> None:
        added = ((0, 1), (0, self.width - self.declared))
        lower, upper = (ends[:, : self.declared] for ends in boxes(self.model))
        self.lower = np.pad(lower, added, constant_values=-np.inf)
        self.upper = np.pad(upper, added, constant_values=np.inf)
        self.lower[-1], self.upper[-1] = self.lower[-2], self.upper[-2]
        self.integer = np.zeros(self.width, bool)
        self.integer[: self.declared] = [part.integer for part in self.model.variables]
        self.used = np.ones((self.horizon + 1, self.width), bool)
        self.used[:, self.states :] = during[:, None]
        for row in self.rows:
            if row.defines is not None:
                self.used[:, self.symbols.index(row.defines)] = row.active

    def _classify(self) -> None:
        """Find the rows and variables that belong to the schedule, and not to the fast plant."""
        touches = np.zeros((self.height, self.width), bool)
        touches[self.row_of, self.column_of] = True
        touches = touches[:-2]
        fast = touches & ~self.integer
        for i in np.flatnonzero(self.integer[: self.states]):
            noise = self.rows[i].expression.free_symbols & set(self.model.noise_symbols)
            for symbol in [*(self.symbols[j] for j in np.flatnonzero(fast[i])), *noise]:
                raise ModelError(
                    f"Integer state '{self.symbols[i]}' depends on '{symbol}', so the schedule "
                    "does not fix it. Drive it by integer states and controls alone, or make it "
                    "continuous."
                )
        moves = np.arange(len(touches)) < self.states
        self.logic = fast.sum(axis=1) == 0  # rows that a schedule settles by itself
        self.logic[moves] = self.integer[: self.states]
        self.steered = fast[:, self.states :].any(axis=1) | moves  # by a continuous control
        self.scheduled = (touches & self.integer)[:, self.states :].any(axis=1)
        # A variable that meets only integers, such as a start-up indicator, is cheap to keep at
        # every stage, and would be miscounted if it were held.
        self.unheld = ~self.integer & ~fast[moves | (fast.sum(axis=1) > 1)].any(axis=0)
        self.unheld[: self.states] = False
        self.unaveraged = ~(fast & ~self.unheld).any(axis=1) | moves

    def _forbidden_signs(self) -> Array:
        """The sign that each coefficient must not have, if the problem is to be convex."""
        sides = {kink.symbol: 1 if kink.shape == "max" else -1 for kink in self._kinks}
        signs = np.zeros(len(self._owners))
        signs[len(signs) - self.width :] = -1
        for entry, (i, j) in enumerate(zip(self.row_of, self.column_of, strict=True)):
            row, symbol = self.rows[i], self.symbols[j]
            if symbol in sides and row.defines != symbol:
                if row.kind in ("==", "next"):
                    raise self._refusal(0, entry, 0.0)
                signs[entry] = sides[symbol] * (-1 if row.kind == "cost" else 1)
        return signs

    def _refusal(self, stage: int, place: int, value: float) -> ModelError:
        row = self.rows[self._owners[place]]
        if not np.isfinite(value):
            return ModelError(f"A coefficient of {row.name} is {value} at stage {stage}.")
        terms = {kink.symbol: kink.term for kink in self._kinks}
        if place < len(self.row_of):
            term = terms[self.symbols[self.column_of[place]]]
        else:
            term = (row.expression + row.defines).xreplace(terms) ** 2
        return NotLinear(term, row.name, f"makes stage {stage} non-convex")

    def _scale(self, nominal: Array) -> None:
        entries, constants, _ = self.coefficients(nominal, np.arange(self.horizon + 1))
        sizes = np.abs(entries).max(axis=0)
        reach = np.maximum(-self.lower, self.upper).max(axis=0)
        reach[self.declared :] = 0
        for i, row in enumerate(self.rows):
            if row.defines is not None:
                j, own = self.symbols.index(row.defines), self.row_of == i
                own &= self.column_of != j
                size = sizes[own] @ reach[self.column_of[own]] + np.abs(constants[:, i]).max()
                reach[j] = max(reach[j], size)
        # A bound that dwarfs the other terms of a row stands for "none", and is no guide to size.
        least = np.abs(constants).max(axis=0)
        least[least == 0], least[-2:] = np.inf, np.inf
        live = (sizes * reach[self.column_of] > 0) & (self.row_of < self.height - 2)
        i, j = self.row_of[live], self.column_of[live]
        np.minimum.at(least, i, sizes[live] * reach[j])
        np.minimum.at(reach, j, 1e3 * np.maximum(least[i] / sizes[live], 1))
        self.units = np.where(self.integer, 1.0, unit(reach, 1e3))
        sizes *= self.units[self.column_of]
        largest = np.zeros(self.height)
        np.maximum.at(largest, self.row_of, sizes)
        self.state_units = self.units[: self.states]
        self.row_units = unit(largest, 1e3)
        self.row_units[: self.states], self.row_units[-2:] = self.state_units, 1


def _epigraph(kink: Kink, active: Indices) -> Iterator[Row]:
    if kink.shape == "cases":
        raise NotLinear(kink.term, "the model", "may jump")
    side = 1 if kink.shape == "max" else -1
    for piece in kink.pieces:
        yield Row(side * (kink.symbol - piece.value), ">=", str(kink.term), active, kink.symbol)
