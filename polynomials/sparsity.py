"""Correlative sparsity: small sets of variables that hold every product a problem needs.

After Waki, Kim, Kojima and Muramatsu, "Sums of Squares and Semidefinite Program Relaxations for
Polynomial Optimization Problems with Structured Sparsity".
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from polynomials.terms import Indices

Clique = tuple[int, ...]


def sets(masks: Indices) -> frozenset[Clique]:
    """The distinct sets of several variables among the rows of a boolean table."""
    rows, columns = masks[masks.sum(axis=1) > 1].nonzero()
    found: dict[int, list[int]] = {}
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        found.setdefault(row, []).append(column)
    return frozenset(map(tuple, found.values()))


@lru_cache(maxsize=256)
def cliques(variables: int, together: frozenset[Clique]) -> tuple[Clique, ...]:
    """The maximal cliques of a chordal graph in which each set of `together` is a clique.

    Variables are eliminated by least degree, which keeps the cliques small.
    """
    neighbours: list[set[int]] = [set() for _ in range(variables)]
    for group in together:
        for variable in group:
            neighbours[variable].update(group)
    degrees = np.array([max(len(around), 1) for around in neighbours], float)
    found: list[set[int]] = []
    for _ in range(variables):
        variable = int(degrees.argmin())
        clique, degrees[variable] = neighbours[variable] | {variable}, np.inf
        for other in clique - {variable}:
            neighbours[other] = (neighbours[other] | clique) - {variable}
            degrees[other] = len(neighbours[other])
        if not any(clique <= earlier for earlier in reversed(found)):
            found.append(clique)
    return tuple(sorted(tuple(sorted(clique)) for clique in found)) or ((),)


@lru_cache(maxsize=256)
def widened(base: tuple[Clique, ...], wanted: frozenset[Clique], limit: int) -> tuple[Clique, ...]:
    """Also make a clique of each wanted set that leaves no clique above `limit` variables."""
    variables = len(set().union(*base))
    for group in sorted(wanted, key=lambda group: (len(group), group)):
        if len(group) <= limit and not any(map(set(group).issubset, base)):
            merged = cliques(variables, frozenset([*base, group]))
            if max(map(len, merged)) <= limit:
                base = merged
    return base
