"""Tables of exponents, one row a term, read as monomials z^a or Chebyshev products T_a(z)."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of floats
Indices = NDArray[Any]  # of integers or booleans

EXPONENT = np.int16


def keys(exponents: Indices) -> Indices:
    """One sortable value a row, equal exactly when the rows are. The constant sorts first."""
    if exponents.shape[1] == 0:
        return np.zeros(len(exponents), dtype="V1")
    rows = np.ascontiguousarray(exponents, dtype=np.uint8)
    return rows.view(f"V{rows.shape[1]}").ravel()


def runs(exponents: Indices) -> tuple[Indices, Indices]:
    """An order of the rows that brings equal ones together, and where each run of them starts."""
    key = keys(exponents)
    order = key.argsort(kind="stable")
    key = key[order]
    return order, np.concatenate([[True], key[1:] != key[:-1]]).nonzero()[0]


def multiply(left: Indices, right: Indices, chebyshev: bool) -> tuple[Indices, Indices, Array]:
    """Expand the products of row i of `left` and row i of `right`.

    Returns `(source, exponents, weights)`: product i is the weighted sum of the terms whose
    source is i. A product of monomials is one term, while T_a T_b = (T_{a+b} + T_{|a-b|}) / 2.
    """
    source, exponents, weights = np.arange(len(left)), left + right, np.ones(len(left))
    if chebyshev:
        shared = (left > 0) & (right > 0)
        for i in np.flatnonzero(shared.any(axis=0)):
            split = shared[source, i]
            weights[split] /= 2
            lower = exponents[split]
            lower[:, i] = np.abs(left[source[split], i] - right[source[split], i])
            exponents = np.concatenate([exponents, lower])
            weights = np.concatenate([weights, weights[split]])
            source = np.concatenate([source, source[split]])
    return source, exponents, weights


def powers(points: Array, degree: int, chebyshev: bool) -> Array:
    """z^j or T_j(z) for j = 0..degree, along a new last axis."""
    table = np.ones((*points.shape, degree + 1))
    for j in range(1, degree + 1):
        table[..., j] = points * table[..., j - 1]
        if chebyshev and j > 1:
            table[..., j] = 2 * table[..., j] - table[..., j - 2]
    return table


def combine(exponents: Indices, table: Array) -> Array:
    """The product over i of `table[..., i, a_i]` for each row a; `table[..., 0]` must be 1.

    With a table of powers this evaluates the terms. With the moments of independent variables
    it gives their joint moments.
    """
    values = np.ones((*table.shape[:-2], len(exponents)))
    for variable, power in factors(exponents):
        values *= table[..., variable, power]
    return values


def factors(exponents: Indices) -> list[tuple[Indices, Indices]]:
    """The variable and the power of each term's first factor, then its second, and so on.

    Terms have few factors, so a loop over these is shorter than one over the variables.
    """
    return _factors(exponents.astype(np.uint8).tobytes(), exponents.shape)


@lru_cache(maxsize=1024)
def _factors(table: bytes, shape: tuple[int, int]) -> list[tuple[Indices, Indices]]:
    exponents = np.frombuffer(table, np.uint8).reshape(shape)
    rows, columns = exponents.nonzero()
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    variables, powers = np.zeros((2, rank.max(initial=-1) + 1, len(exponents)), int)
    variables[rank, rows], powers[rank, rows] = columns, exponents[rows, columns]
    return list(zip(variables, powers, strict=True))


def evaluate(exponents: Indices, points: Array, chebyshev: bool) -> Array:
    """The terms at points of shape (..., variables), as (..., terms)."""
    degree = int(exponents.max(initial=0))
    return combine(exponents, powers(np.asarray(points, dtype=float), degree, chebyshev))
