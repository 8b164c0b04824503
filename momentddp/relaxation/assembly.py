"""Put a conic problem together from pieces that are built once and used many times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from momentddp.solvers.conic import Array, ConicProblem, Integers


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix of `height` rows as triplets, whose repeats add up.

    Making one costs a fraction of a scipy array, which matters for thousands of small ones.
    """

    height: int
    rows: Integers
    columns: Integers
    values: Array

    @staticmethod
    def of(matrix: Array) -> Entries:
        rows, columns = matrix.nonzero()
        return Entries(len(matrix), rows, columns, matrix[rows, columns])

    @staticmethod
    @lru_cache(maxsize=64)
    def identity(count: int) -> Entries:
        return Entries(count, np.arange(count), np.arange(count), np.ones(count))

    @staticmethod
    def stack(parts: Sequence[Entries]) -> Entries:
        if len(parts) == 1:
            return parts[0]
        rows = Rows()
        for part in parts:
            rows.append(part, 0)
        return rows.entries()


class Rows:
    """A sparse matrix that grows."""

    def __init__(self) -> None:
        self.height = 0
        self._placed: list[tuple[Entries, int, int, float]] = []

    def reserve(self, count: int) -> int:
        """Add empty rows, and return the first."""
        self.height += count
        return self.height - count

    def place(self, entries: Entries, row: int, column: int, factor: float = 1.0) -> None:
        self._placed.append((entries, row, column, factor))

    def append(self, entries: Entries, column: int) -> int:
        row = self.reserve(entries.height)
        self.place(entries, row, column)
        return row

    def entries(self) -> Entries:
        if not self._placed:
            return Entries(self.height, np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        parts, rows, columns, factors = zip(*self._placed, strict=True)
        shifts = np.array([rows, columns]).repeat([len(part.values) for part in parts], axis=1)
        values = [p.values if f == 1 else f * p.values for p, f in zip(parts, factors, strict=True)]
        return Entries(
            self.height,
            np.concatenate([part.rows for part in parts]) + shifts[0],
            np.concatenate([part.columns for part in parts]) + shifts[1],
            np.concatenate(values),
        )


class Assembly:
    """Variables are added in groups, and then rows that use them."""

    def __init__(self) -> None:
        self.width = 0
        self.equal, self.linear, self.matrices = Rows(), Rows(), Rows()
        self.blocks: list[int] = []
        self._groups: list[int] = []

    @property
    def heights(self) -> tuple[int, int, int]:
        return self.equal.height, self.linear.height, self.matrices.height

    def variables(self, groups: Sequence[int]) -> int:
        """Add groups of these sizes, and return their first column."""
        first = self.width
        self._groups += groups
        self.width += sum(groups)
        return first

    def widen(self, count: int) -> int:
        """Add variables to the latest group, and return their first column."""
        self._groups[-1] += count
        self.width += count
        return self.width - count

    def nonnegative(self, count: int) -> int:
        """Add that many variables >= 0, each a group, and return their first column."""
        first = self.variables([1] * count)
        self.linear.append(Entries.identity(count), first)
        return first

    def problem(self, c: Array, b: Array) -> ConicProblem:
        cones = Entries.stack([self.linear.entries(), self.matrices.entries()])
        return ConicProblem(
            c=c,
            A=self._sparse(self.equal.entries()),
            b=b,
            G=self._sparse(cones),
            linear=self.linear.height,
            blocks=np.array(self.blocks, int),
            groups=np.cumsum([0, *self._groups]),
        )

    def _sparse(self, entries: Entries) -> Any:
        order = entries.rows.argsort(kind="stable")  # scipy's own way checks its input three times
        pointers = entries.rows[order].searchsorted(np.arange(entries.height + 1))
        index = np.int32 if max(len(order), self.width) < 2**31 else np.int64
        parts = entries.values[order], entries.columns.astype(index)[order], pointers.astype(index)
        matrix = csr_array(parts, (entries.height, self.width))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
