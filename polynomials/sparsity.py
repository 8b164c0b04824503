"""Correlative sparsity: small sets of variables that hold every product a problem needs.

After Waki, Kim, Kojima and Muramatsu, "Sums of Squares and Semidefinite Program Relaxations for
Polynomial Optimization Problems with Structured Sparsity".
"""

from __future__ import annotations

from collections.abc import Iterable

Clique = tuple[int, ...]


def cliques(variables: int, together: Iterable[Iterable[int]]) -> list[Clique]:
    """The maximal cliques of a chordal graph in which each set of `together` is a clique.

    Variables are eliminated by least degree, which keeps the cliques small.
    """
    neighbours: dict[int, set[int]] = {variable: set() for variable in range(variables)}
    for group in {frozenset(map(int, group)) for group in together}:
        for variable in group:
            neighbours[variable] |= group - {variable}
    found: list[set[int]] = []
    while neighbours:
        variable = min(neighbours, key=lambda v: len(neighbours[v]))
        around = neighbours.pop(variable)
        for other in around:
            neighbours[other] = (neighbours[other] | around) - {other, variable}
        if not any(around | {variable} <= clique for clique in found):
            found.append(around | {variable})
    return sorted(tuple(sorted(clique)) for clique in found) or [()]


def widened(base: list[Clique], wanted: Iterable[Iterable[int]], limit: int) -> list[Clique]:
    """Also make a clique of each wanted set that leaves no clique above `limit` variables."""
    variables = len(set().union(*base))
    for group in sorted(
        {tuple(sorted(map(int, group))) for group in wanted}, key=lambda g: (len(g), g)
    ):
        if len(group) <= limit and not any(set(group) <= set(clique) for clique in base):
            merged = cliques(variables, [*base, group])
            if max(map(len, merged)) <= limit:
                base = merged
    return base
