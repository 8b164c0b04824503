"""The one form that HiGHS, SCIP and IPOPT take: linear rows over columns and their products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from polynomials import Array, Indices, Interval
from polynomials.curves import Curve

DOMINANCE = 1e3  # the most by which one term of a row is taken to exceed another


class Call(NamedTuple):
    """z[values] = curve(z[arguments]). The arguments are plain columns, bounded in its domain."""

    curve: Curve
    values: Indices
    arguments: Indices


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise cost·z + offset, with row_lower <= matrix z <= row_upper and lower <= z <= upper.

    All that is nonlinear sits in `calls` and two tables: z[w] = z[a] z[b] for each row (w, a, b) of
    `products`, and z[w] = z[a]^k for each row (w, a, k) of `powers`. A factor comes before its
    product, and has finite bounds. Without all these, the program is an LP or a MILP.
    """

    cost: Array
    offset: float
    lower: Array
    upper: Array
    integer: Indices
    stage: Indices  # of each column
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    products: Indices
    powers: Indices
    calls: tuple[Call, ...] = ()

    @property
    def linear(self) -> bool:
        return not (len(self.products) or len(self.powers) or self.calls)

    @property
    def defined(self) -> Indices:
        """Which columns are products, powers or functions of others."""
        mask = np.zeros(len(self.cost), bool)
        mask[self.products[:, 0]] = mask[self.powers[:, 0]] = True
        for call in self.calls:
            mask[call.values] = True
        return mask

    @property
    def cost_unit(self) -> float:
        """What solvers divide the cost by, so that their absolute tolerances suit it."""
        reach = np.maximum(np.abs(self.lower), np.abs(self.upper))
        sizes = np.abs(self.cost) * np.where(np.isfinite(reach), np.minimum(reach, 1e4), 1)
        sizes = sizes[sizes > 1e-6 * sizes.max(initial=0)]
        return float(unit(np.median(sizes), 1e4)) if len(sizes) else 1.0

    def bounded(self, columns: Indices, lower: Any, upper: Any) -> Program:
        """With new bounds on some columns; equal ones fix them."""
        low, high = self.lower.copy(), self.upper.copy()
        low[columns], high[columns] = lower, upper
        return replace(self, lower=low, upper=high)

    def without(self, rows: Indices) -> Program:
        """With the rows in a mask left free, so that all keep their places."""
        lower = np.where(rows, -np.inf, self.row_lower)
        return replace(self, row_lower=lower, row_upper=np.where(rows, np.inf, self.row_upper))

    def costless(self) -> Program:
        return replace(self, cost=0 * self.cost, offset=0.0)

    def layers(self) -> list[Indices]:
        """`products` in groups, each of which needs only the powers and the groups before it."""
        pending, groups = self.products, []
        while len(pending):
            waits = np.isin(pending[:, 1:], pending[:, 0]).any(axis=1)
            groups.append(pending[~waits])
            pending = pending[waits]
        return groups

    def completed(self, values: Array) -> Array:
        """A point moved onto its bounds and integers, with all that is nonlinear made exact."""
        values = np.clip(np.where(self.integer, values.round(), values), self.lower, self.upper)
        for call in self.calls:
            values[call.values] = call.curve(values[call.arguments])
        w, a, k = self.powers.T
        values[w] = values[a] ** k
        for w, a, b in (group.T for group in self.layers()):
            values[w] = values[a] * values[b]
        return values


def unit(size: Any, most: float) -> Array:
    """A power of two that brings `size` to about [1, most]. Sizes that lie there are left alone."""
    size = np.where(size > 0, size, 1.0)
    return np.exp2(np.round(np.log2(size / np.clip(size, 1, most))))


Terms = Sequence[tuple[Indices, Any]]
"""A sum of coefficient × column, for many rows at once: (columns, coefficients) that broadcast."""


class Draft:
    """A `Program` under construction. Each call adds a whole array of columns or rows."""

    def __init__(self, base: Program | None = None) -> None:
        none, table = np.empty(0), np.empty((0, 3), int)
        base = base or Program(
            none, 0.0, none, none, none > 0, table[:, 0], sparse.csr_array((0, 0)), none, none,
            table, table,
        )  # fmt: skip
        self.cost, self.offset = base.cost.copy(), base.offset
        self.lower, self.upper = base.lower.copy(), base.upper.copy()
        self.integer, self.stage = base.integer.copy(), base.stage
        self.products, self.powers, self.calls = base.products, base.powers, base.calls
        entries = base.matrix.tocoo()
        self._entries = [(entries.data, entries.row, entries.col)]
        self._sides = [(base.row_lower, base.row_upper)]
        self._height = len(base.row_lower)

    def columns(
        self, lower: Any, upper: Any, stage: Any = 0, *, cost: Any = 0.0, integer: Any = False
    ) -> Indices:
        """New columns, in the shape to which the arguments broadcast."""
        parts = np.broadcast_arrays(lower, upper, stage, cost, integer)
        indices = len(self.cost) + np.arange(parts[0].size).reshape(parts[0].shape)
        for name, part in zip(("lower", "upper", "stage", "cost", "integer"), parts, strict=True):
            setattr(self, name, np.append(getattr(self, name), part))
        return indices

    def rows(self, terms: Terms, lower: Any = -np.inf, upper: Any = np.inf) -> Indices:
        """New rows lower <= Σ coefficient × column <= upper, in the shape of all that broadcast."""
        shapes = [np.shape(part) for term in (*terms, (lower, upper)) for part in term]
        shape = np.broadcast_shapes(*shapes)
        indices = self._height + np.arange(np.prod(shape, dtype=int))

        def flat(part: Any) -> Any:
            return np.broadcast_to(part, shape).ravel()

        self._entries += [(flat(weights), indices, flat(columns)) for columns, weights in terms]
        self._sides.append((flat(lower), flat(upper)))
        self._height += len(indices)
        return indices.reshape(shape)

    def box(self, columns: Indices) -> Interval:
        return Interval(self.lower[columns], self.upper[columns])

    def product(self, a: Indices, b: Indices) -> Indices:
        ends = self.box(a) * self.box(b)
        result = self.columns(ends.lower, ends.upper, self.stage[a])
        self.products = np.vstack([self.products, np.column_stack([result, a, b])])
        return result

    def power(self, a: Indices, power: int) -> Indices:
        ends = self.box(a) ** power
        result = self.columns(ends.lower, ends.upper, self.stage[a])
        self.powers = np.vstack([self.powers, np.column_stack([result, a, np.full(len(a), power)])])
        return result

    def monomials(self, variables: Indices, exponents: Indices) -> list[Indices | None]:
        """The columns of each term in `variables` (stages, variables); None for the constant."""
        known: dict[tuple[tuple[int, int], ...], Indices] = {}

        def column(factors: tuple[tuple[int, int], ...]) -> Indices:
            if factors not in known:
                i, power = factors[0]
                if len(factors) > 1:
                    known[factors] = self.product(column(factors[:-1]), column(factors[-1:]))
                else:
                    own = variables[:, i]
                    known[factors] = own if power == 1 else self.power(own, power)
            return known[factors]

        listed = (tuple((int(i), int(row[i])) for i in row.nonzero()[0]) for row in exponents)
        return [column(factors) if factors else None for factors in listed]

    def range_of(self, terms: Terms) -> Interval:
        """That of a sum, on the columns' bounds."""
        if not terms:
            return Interval.of(0.0)
        parts = np.broadcast_arrays(*(part for term in terms for part in term))
        return (self.box(np.stack(parts[::2], axis=-1)) * np.stack(parts[1::2], axis=-1)).sum()

    def program(self) -> Program:
        data, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((data, (rows, columns)), (self._height, len(self.cost)), float)
        matrix.eliminate_zeros()
        row_lower, row_upper = map(np.concatenate, zip(*self._sides, strict=True))
        return Program(
            cost=self.cost.copy(),
            offset=self.offset,
            lower=self.lower.copy(),
            upper=self.upper.copy(),
            integer=self.integer.copy(),
            stage=self.stage,
            matrix=matrix,
            row_lower=row_lower,
            row_upper=row_upper,
            products=self.products,
            powers=self.powers,
            calls=self.calls,
        )
