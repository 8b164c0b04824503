"""One table's polynomials and kinks as linear rows, over columns for their monomials."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentddp.reductions.program.form import DOMINANCE, Call, Draft, Terms
from momentddp.reductions.rows import SIDES
from momentddp.reductions.scaled import Scaled
from polynomials import Array, Indices


class StageRows:
    """Adds `stages` of a table to a draft, with columns for controls, noise, kinks and monomials.

    `labels` are the stages that these columns belong to, and `states` the states' columns.
    A row is multiplied by a factor that is the same at every stage, so that subproblems of a model
    with constant coefficients share one matrix.
    """

    def __init__(
        self, draft: Draft, scaled: Scaled, stages: Indices, labels: Indices, states: Indices
    ) -> None:
        self.draft, self.scaled, self.stages, self.labels = draft, scaled, stages, labels
        self.entries, count = scaled.entries[stages], states.shape[1]
        self.box = scaled.box(self.stages, draft.box(states))
        box = self.box[:, count:]
        others = draft.columns(
            box.lower, box.upper, labels[:, None], integer=scaled.table.integer[count:]
        )
        self.variables = np.hstack([states, others])
        live = np.concatenate(scaled.owned)
        columns = draft.monomials(self.variables, scaled.exponents[live])
        self.monomials = dict(zip(live.tolist(), columns, strict=True))

    def terms(self, row: int) -> tuple[list[tuple[Indices, Array]], Array]:
        """A row as a sum over columns, and its constant."""
        terms, constant = [], np.zeros(len(self.stages))
        for entry in self.scaled.owned[row]:
            if (columns := self.monomials[entry]) is None:
                constant += self.entries[:, entry]
            else:
                terms.append((columns, self.entries[:, entry]))
        return terms, constant

    def linear(self, row: int, minus: Terms = ()) -> tuple[list[tuple[Indices, Any]], Array]:
        """`terms` less a sum with fixed coefficients, scaled to a typical coefficient of 1."""
        terms, constant = self.terms(row)
        sizes = np.append(self.scaled.sizes[self.scaled.owned[row]], [size for _, size in minus])
        sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
        # Dividing by the largest would let tolerances swallow the others, as in u <= 1e6 * on.
        typical = max(np.sqrt(sizes.min() * sizes.max()), sizes.max() / DOMINANCE)
        factor = np.exp2(-np.round(np.log2(typical)))
        both = [*terms, *((columns, -size) for columns, size in minus)]
        return [(columns, factor * weights) for columns, weights in both], factor * constant

    def add_dynamics(self, following: Indices) -> Indices:
        rows = np.empty(following.shape, int)
        for i, row in enumerate(self.scaled.table.next_rows):
            terms, constant = self.linear(row, [(following[:, i], self.scaled.radius[i])])
            rows[:, i] = self.draft.rows(terms, -constant, -constant)
        return rows

    def add_constraints(self, enforced: bool = True) -> Indices:
        """A constraint has a row at every stage, which is free where it does not hold."""
        table = self.scaled.table
        rows = np.empty((len(self.stages), len(table.constraints)), int)
        for i, constraint in enumerate(table.constraints):
            terms, constant = self.linear(table.constraint_rows[i])
            holds = np.full(len(self.stages), enforced)
            if constraint.stages is not None:
                holds &= np.isin(self.stages, list(constraint.stages))
            rows[:, i] = self.draft.rows(
                terms,
                np.where(holds, -constant, -np.inf),
                np.where(holds & constraint.equality, -constant, np.inf),
            )
        return rows

    def add_cost(self, margins: tuple[float, float]) -> Array:
        """Adds the kinks and the cost, and returns the cost's constant at each stage.

        Conditions are closed, unless `margins` gives the share of its range by which a strict
        one, and any other, must hold.
        """
        self._add_kinks(margins)
        terms, constant = self.terms(0)
        for columns, weights in terms:
            self.draft.cost[columns] += weights
        return constant

    def _add_kinks(self, margins: tuple[float, float]) -> None:
        """A binary for each piece, except where a kink is convex as it stands."""
        scaled, table = self.scaled, self.scaled.table
        for k, (kink, pieces) in enumerate(zip(table.kinks, table.pieces, strict=True)):
            if kink.function:
                self._add_call(k)
                continue
            i, side = scaled.first_kink + k, SIDES[kink.shape]
            own = [(self.variables[:, i], scaled.radius[i])]
            gaps = [self.linear(piece.value, minus=own) for piece in pieces]
            if side:
                for terms, constant in gaps:
                    self.draft.rows(_times(terms, -side), side * constant)
                if k not in scaled.nonconvex_kinks:
                    continue
            shape = (len(pieces), len(self.stages))
            chosen = self.draft.columns(np.zeros(shape), 1, self.labels, integer=True)
            self.draft.rows([(binary, 1) for binary in chosen], 1, 1)
            for piece, gap, binary in zip(pieces, gaps, chosen, strict=True):
                self._require(binary, *gap, side or 1)
                if not side:
                    self._require(binary, *gap, -1)
                    for row, kind in piece.conditions:
                        self._add_condition(binary, row, kind, margins[kind != ">"])

    def _add_call(self, kink: int) -> None:
        """A column for its argument, of which its own column is then a function."""
        scaled, draft = self.scaled, self.draft
        ends = scaled.argument(kink, self.stages, self.box)
        arguments = draft.columns(ends.lower, ends.upper, self.labels)
        terms, constant = self.linear(scaled.table.pieces[kink][0].value, minus=[(arguments, 1.0)])
        draft.rows(terms, -constant, -constant)
        values = self.variables[:, scaled.first_kink + kink]
        for curve, own in scaled.curves(kink, self.stages).items():
            draft.calls += (Call(curve, values[own], arguments[own]),)

    def _add_condition(self, binary: Indices, row: int, kind: str, share: float) -> None:
        terms, constant = self.linear(row)
        if kind == "==":
            self._require(binary, terms, constant, -1)
        elif kind == ">" and self._whole(row):
            terms, constant = self.terms(row)
            constant -= 1
        else:
            reach = self.draft.range_of(terms)
            margin, most = share * reach.width, reach.upper + constant
            if kind == ">":  # closed, it would let in a piece that applies nowhere
                self.draft.upper[binary[most <= 0]] = 0
            constant -= margin * ((kind == ">") | (most > margin))
        self._require(binary, terms, constant, 1)

    def _require(self, binary: Indices, terms: Terms, constant: Array, sign: int) -> None:
        """sign × (terms + constant) >= 0 where the binary is 1, with the least big M."""
        terms, constant = _times(terms, sign), sign * constant
        least = np.minimum(self.draft.range_of(terms).lower + constant, 0)
        self.draft.rows([*terms, (binary, least)], least - constant)

    def _whole(self, row: int) -> bool:
        own = self.scaled.owned[row]
        used = self.scaled.exponents[own].any(axis=0)
        return bool(self.scaled.table.integer[used].all() and not (self.entries[:, own] % 1).any())


def _times(terms: Terms, sign: int) -> Terms:
    return [(columns, sign * weights) for columns, weights in terms]
