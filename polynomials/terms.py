"""Tables of exponents, one row a term, read as monomials z^a or Chebyshev products T_a(z)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from polynomials.memo import by_content

Array = NDArray[Any]  # of floats
Indices = NDArray[Any]  # of integers or booleans

EXPONENT = np.int16


def keys(exponents: Indices) -> Indices:
    """One sortable value a row, equal exactly when the rows are. The constant sorts first."""
    if exponents.shape[1] == 0:
        return np.zeros(len(exponents), dtype="V1")
    rows = np.ascontiguousarray(exponents, dtype=EXPONENT)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()


@by_content
def runs(exponents: Indices) -> tuple[Indices, Indices]:
    """An order of the rows that brings equal ones together, and where each run of them starts."""
    key = keys(exponents)
    order = key.argsort(kind="stable")
    key = key[order]
    return order, np.concatenate([[len(key) > 0], key[1:] != key[:-1]]).nonzero()[0]


@by_content
def union(exponents: Indices) -> tuple[Indices, Indices]:
    """The distinct rows, and which of them each row is."""
    _, first, places = np.unique(keys(exponents), return_index=True, return_inverse=True)
    return exponents[first], places


class Facts(NamedTuple):
    """Of each term. On [-1, 1]^n it lies within `reach` of `middle`."""

    degrees: Indices
    holds: Array  # 1 for each of its variables
    constant: Array
    middle: Array
    reach: Array


@by_content
def facts(exponents: Indices, chebyshev: bool) -> Facts:
    varies = np.asarray(exponents.any(axis=1))
    half = (varies & ~(exponents % 2).any(axis=1) & (not chebyshev)) / 2
    constant = 1.0 - varies
    return Facts(
        exponents.sum(axis=1), 1.0 * (exponents > 0), constant, constant + half, varies - half
    )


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
    for variable, power in zip(*factors(exponents), strict=True):
        values *= table[..., variable, power]
    return values


@by_content
def factors(exponents: Indices) -> tuple[Indices, Indices]:
    """The variables and the powers of the terms' factors, both as (factors, terms).

    Terms have few factors, so a loop over these is shorter than one over the variables.
    """
    rows, columns = exponents.nonzero()
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    variables, powers = np.zeros((2, rank.max(initial=-1) + 1, len(exponents)), int)
    variables[rank, rows], powers[rank, rows] = columns, exponents[rows, columns]
    return variables, powers


@by_content
def spelled(exponents: Indices) -> Indices:
    """Each monomial as the list of its variables, with repeats, in columns padded with -1."""
    rows, columns = exponents.nonzero()
    rows, columns = np.repeat([rows, columns], exponents[rows, columns], axis=1)
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    variables = np.full((rank.max(initial=-1) + 1, len(exponents)), -1)
    variables[rank, rows] = columns
    return variables


def evaluate(exponents: Indices, points: Array, chebyshev: bool) -> Array:
    """The terms at points of shape (..., variables), as (..., terms)."""
    points = np.asarray(points, dtype=float)
    if points.ndim == 1 and not chebyshev:
        return np.multiply.reduce(np.concatenate([points, [1.0]])[spelled(exponents)])
    return combine(exponents, powers(points, int(exponents.max(initial=0)), chebyshev))
