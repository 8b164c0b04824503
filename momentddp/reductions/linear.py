"""A linear model whose coefficients are functions of its data, so that forecasts can change.

Every stage has the same variables and rows, of which it uses some. Stage `horizon` is the terminal
one. Variable j of stage t has the key t·width + j, and row i has the key t·height + i.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model import Model
from momentddp.reductions.accepts import UnfitTerm
from momentddp.reductions.affine import evaluator, linear_parts, split_squares
from momentddp.reductions.kinks import Kink
from momentddp.reductions.numeric import boxes
from momentddp.reductions.program.form import DOMINANCE, unit
from momentddp.reductions.rows import SIDES, ModelRow, lifted, nonconvex_kinks, rows_of
from polynomials import Array, Indices


class LinearModel:
    """The variables are the states, the controls, and one for each kink and each square's base.

    The rows are the dynamics, the constraints, those that define the added variables, and last
    the stage cost and the terminal cost, to be minimised. Data is (horizon, noises + parameters).
    The solvers see variable j in multiples of `units[j]`.
    """

    def __init__(self, model: Model, nominal: Array) -> None:
        assert model.horizon is not None
        self.model, self.horizon = model, model.horizon
        self.states, self.declared = len(model.states), len(model.variables)
        self.symbols = list(model.symbols[: self.declared])
        self._kinks: list[Kink] = []
        self._squares: dict[sympy.Symbol, tuple[sympy.Expr, sympy.Expr]] = {}  # weight and base
        self._defining: dict[sympy.Symbol, ModelRow] = {}  # a row for each added variable
        try:
            running, final = self._rows(terminal=False), self._rows(terminal=True)
            self.rows = [*running[1:], *final[1:], running[0], final[0]]
            forms = [linear_parts(row.expression, self.symbols, row.name) for row in self.rows]
        except UnfitTerm as error:
            raise self._unfit(error.term, error.where, error.fault) from None
        self.width, self.height = len(self.symbols), len(self.rows)
        self.curved = bool(self._squares)
        self.active = np.column_stack([self._stages_of(row) for row in self.rows])
        self.equality = np.array([row.role not in (">=", "piece") for row in self.rows])
        places = [(i, j) for i, (_, slopes) in enumerate(forms) for j in slopes]
        self.row_of, self.column_of = np.array(places, int).reshape(-1, 2).T
        self._compile(forms)
        self._describe_variables()
        self._scale(nominal)

    def coefficients(self, data: Array, stages: Indices) -> tuple[Array, Array, Array]:
        """The entries, the rows' constants and the variables' weights as squares, by stage."""
        values = self._evaluate(data[np.minimum(stages, self.horizon - 1)])
        values = np.where(self.active[stages][:, self._owners], values, 0.0)
        if not np.isfinite(values).all():
            at, place = np.argwhere(~np.isfinite(values))[0]
            name, value = self.rows[self._owners[place]].name, values[at, place]
            raise ModelError(f"A coefficient of {name} is {value} at stage {stages[at]}.")
        entries, constants, weights = np.hsplit(values, len(self.row_of) + np.r_[0, self.height])
        self._require_convex(entries, weights, stages)
        return entries, constants, weights

    def _rows(self, terminal: bool) -> list[ModelRow]:
        """The cost, and then the other rows, of the stages or of the end."""
        (cost, *others), kinks = lifted(rows_of(self.model, terminal), set(self.symbols))
        for kink in kinks:
            if kink.shape == "cases":
                raise self._unfit(kink.term, "the model", "may jump")
        self._kinks += kinks
        self.symbols += [kink.symbol for kink in kinks]
        rest, squares = split_squares(self.model.sense * cost.expression, self.symbols, cost.name)
        rows = [replace(cost, expression=rest), *(row for row in others if row.defines is None)]
        for kink in kinks:
            for row in others:
                if row.defines == kink.symbol and row.role == "piece":
                    beyond = SIDES[kink.shape] * (kink.symbol - row.expression)
                    rows.append(replace(row, expression=beyond))
                    self._defining[kink.symbol] = rows[-1]
        for weight, base in squares:
            symbol = sympy.Dummy("base")
            rows.append(ModelRow(base - symbol, "==", f"a square in {cost.name}", terminal))
            self.symbols.append(symbol)
            self._squares[symbol], self._defining[symbol] = (weight, base), rows[-1]
        return rows

    def _stages_of(self, row: ModelRow) -> Indices:
        stages = np.arange(self.horizon + 1)
        if row.stages is not None:
            return np.isin(stages, list(row.stages))
        return (stages == self.horizon) == row.terminal

    def _compile(self, forms: list[tuple[sympy.Expr, dict[int, sympy.Expr]]]) -> None:
        """Lay all coefficients out in one vector: entries, constants, and weights."""
        listed = [slope for _, slopes in forms for slope in slopes.values()]
        listed += [constant for constant, _ in forms]
        listed += [self._squares.get(symbol, [sympy.S.Zero])[0] for symbol in self.symbols]
        self._evaluate = evaluator(listed, self.model.symbols[self.declared :])
        owners = [self.rows.index(self._defining.get(s, self.rows[0])) for s in self.symbols]
        self._owners = np.concatenate([self.row_of, np.arange(self.height), owners]).astype(int)

        places = {kink.symbol: place for place, kink in enumerate(self._kinks)}
        self._uses: dict[int, tuple[int, ModelRow, int]] = {}  # by entry, if that is positive
        for entry, (i, j) in enumerate(zip(self.row_of, self.column_of, strict=True)):
            row, symbol = self.rows[i], self.symbols[j]
            if symbol in places and symbol != row.defines:
                piece = row.defines is not None  # its row holds the piece with the other sign
                sign = -SIDES[self._kinks[places[row.defines]].shape] if piece else 1
                self._uses[entry] = places[symbol], row, sign
        self._cleared = np.zeros((2, len(self._uses)), bool)  # positive and negative entries

    def _describe_variables(self) -> None:
        added = ((0, 1), (0, self.width - self.declared))
        lower, upper = (ends[:, : self.declared] for ends in boxes(self.model))
        self.lower = np.pad(lower, added, constant_values=-np.inf)
        self.upper = np.pad(upper, added, constant_values=np.inf)
        self.lower[-1], self.upper[-1] = self.lower[-2], self.upper[-2]
        self.integer = np.zeros(self.width, bool)
        self.integer[: self.declared] = [part.integer for part in self.model.variables]
        self.used = np.ones((self.horizon + 1, self.width), bool)
        self.used[-1, self.states :] = False
        for symbol, row in self._defining.items():
            self.used[:, self.symbols.index(symbol)] = self._stages_of(row)

    def _require_convex(self, entries: Array, weights: Array, stages: Indices) -> None:
        """Data decides the signs, and so each new forecast may bring one that is refused."""
        if (weights < 0).any():
            at, j = np.argwhere(weights < 0)[0]
            symbol, fault = self.symbols[j], f"makes stage {stages[at]} non-convex"
            raise self._unfit(self._squares[symbol][1] ** 2, self._defining[symbol].name, fault)
        slopes = entries[:, list(self._uses)]
        signs = np.stack([slopes > 0, slopes < 0], axis=1)
        for at in np.flatnonzero((signs & ~self._cleared).any(axis=(1, 2))):
            if not (signs[at] & ~self._cleared).any():
                continue
            uses = [
                (place, row, sign * slope)
                for slope, present in zip((1, -1), signs[at] | self._cleared, strict=True)
                for (place, row, sign), used in zip(self._uses.values(), present, strict=True)
                if used
            ]
            for place, row in nonconvex_kinks(self._kinks, uses).items():
                fault = f"makes stage {stages[at]} non-convex"
                raise self._unfit(self._kinks[place].term, row.name, fault)
            self._cleared |= signs[at]

    def _unfit(self, term: sympy.Expr, where: str, fault: str) -> UnfitTerm:
        written = term.xreplace({kink.symbol: kink.term for kink in self._kinks})
        return UnfitTerm("linear", written, where, fault)

    def _scale(self, nominal: Array) -> None:
        entries, constants, _ = self.coefficients(nominal, np.arange(self.horizon + 1))
        sizes, constants = np.abs(entries).max(axis=0), np.abs(constants).max(axis=0)
        reach = self._working_reach(self._reach(sizes, constants), sizes, constants)
        self.units = np.where(self.integer, 1.0, unit(reach, 1e3))
        largest = np.zeros(self.height)
        np.maximum.at(largest, self.row_of, sizes * self.units[self.column_of])
        self.state_units = self.units[: self.states]
        self.row_units = unit(largest, 1e3)
        self.row_units[: self.states], self.row_units[-2:] = self.state_units, 1

    def _reach(self, sizes: Array, constants: Array) -> Array:
        """How large each variable can be: by its bounds, or by the rows that define it."""
        reach = np.maximum(-self.lower, self.upper).max(axis=0)
        reach[self.declared :] = 0
        for j, symbol in enumerate(self.symbols[self.declared :], start=self.declared):
            for i, row in enumerate(self.rows):
                if row.defines == symbol or row is self._defining[symbol]:
                    others = (self.row_of == i) & (self.column_of != j)
                    size = sizes[others] @ reach[self.column_of[others]] + constants[i]
                    reach[j] = max(reach[j], size)
        return reach

    def _working_reach(self, reach: Array, sizes: Array, constants: Array) -> Array:
        """A bound that dwarfs the other terms of a row stands for "none", and says nothing."""
        least = np.where(constants > 0, constants, np.inf)
        live = (sizes * reach[self.column_of] > 0) & (self.row_of < self.height - 2)
        i, j = self.row_of[live], self.column_of[live]
        np.minimum.at(least, i, sizes[live] * reach[j])
        np.minimum.at(reach, j, DOMINANCE * np.maximum(least[i] / sizes[live], 1))
        return reach
