"""The pseudo-moments of one measure, and the constraints that its support puts on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import numpy as np
from scipy.linalg import qr

from momentddp.conic.assembly import Assembly, Entries
from momentddp.model.stages.region import Rule
from polynomials import Array, Basis, Indices, Polynomial
from polynomials.localising import localising_map, multiples_map
from polynomials.sparsity import Clique


@dataclass(frozen=True, eq=False)
class Moments:
    """A vector with the moments of each clique in turn, up to degree 2 `order`.

    A moment that cliques share is repeated, so that each clique is a block of its own for the
    solver. For a measure of mass 1 on [-1, 1]^n, every entry lies in [-1, 1].
    """

    order: int
    cliques: tuple[Clique, ...]
    bases: tuple[Basis, ...]
    starts: tuple[int, ...]
    terms: Basis  # each moment once
    owners: Indices  # where each of those sits in the vector
    places: Indices  # which of those each entry of the vector is

    @staticmethod
    @lru_cache(maxsize=256)
    def of(variables: int, cliques: tuple[Clique, ...], order: int, chebyshev: bool) -> Moments:
        bases = tuple(Basis.full(len(clique), 2 * order, chebyshev) for clique in cliques)
        terms = (
            bases[0]
            if len(bases) == 1
            else Basis.on_cliques(variables, cliques, 2 * order, chebyshev)
        )
        embedded = (
            b.polynomial(np.zeros(0)).embedded(c, variables)
            for b, c in zip(bases, cliques, strict=True)
        )
        places = np.concatenate([terms.index(p.exponents) for p in embedded])
        starts = (0, *accumulate(map(len, bases)))
        return Moments(
            order, cliques, bases, starts, terms, np.unique(places, return_index=True)[1], places
        )

    def __len__(self) -> int:
        return self.starts[-1]

    def expectation(self, polynomials: Polynomial) -> Array:
        """The matrix that takes the vector to L(p), for each row p."""
        own = polynomials.pruned()
        matrix = np.zeros((len(own), len(self)))
        matrix[:, self.owners[self.terms.index(own.exponents)]] = own.coefficients
        return matrix


@dataclass(frozen=True, eq=False)
class Cone:
    """Constraints with these `names`: L(g b b') ⪰ 0, or L(g b) = 0, for each one's g.

    b is the basis of clique `clique` at the positions `half`, and starts with 1.
    """

    names: Sequence[str]
    clique: int
    half: Indices
    entries: Entries
    equality: bool = False


CONSTANT = np.zeros(1, int)


class Measure:
    """Moments, with the cones that make them those of a measure on a set, up to the order."""

    def __init__(self, moments: Moments, cones: Sequence[Cone]) -> None:
        self.moments = moments
        self.equalities = [cone for cone in cones if cone.equality]
        self.numbers = [cone for cone in cones if not cone.equality and len(cone.half) == 1]
        self.matrices = [cone for cone in cones if not cone.equality and len(cone.half) > 1]
        self._rows = [
            Entries.stack([c.entries for c in part])
            for part in (self.equalities, self.numbers, self.matrices)
        ]
        self.blocks = [len(cone.half) for cone in self.matrices for _ in cone.names]
        self._groups = [len(basis) for basis in moments.bases]

    def add_to(self, assembly: Assembly) -> int:
        """Returns the column of its mass."""
        column = assembly.variables(self._groups)
        for rows, entries in zip(
            (assembly.equal, assembly.linear, assembly.matrices), self._rows, strict=True
        ):
            if entries.height:
                rows.append(entries, column)
        assembly.blocks += self.blocks
        return column


def support(moments: Moments, rows: Polynomial, rules: Sequence[Rule]) -> list[Cone]:
    """The cones for {z in [-1, 1]^n: the rows hold}.

    A row that spans several cliques keeps only its mean, L(g) >= 0. One whose terms are not all
    among the moments is left out, which only relaxes the set.
    """
    chebyshev = moments.terms.chebyshev
    converted = rows.in_basis(chebyshev)
    fits = ~(converted.coefficients[:, moments.terms.find(converted.exponents) < 0]).any(axis=1)
    equality = np.array([rule.kind == "==" for rule in rules], bool)
    names = np.array([rule.name for rule in rules], object)
    outside = np.ones((rows.variables, len(moments.cliques)))
    for index, clique in enumerate(moments.cliques):
        outside[list(clique), index] = 0
    inside = (rows.uses @ outside == 0) & fits[:, None]
    cones = [_copies(moments)] if len(moments.cliques) > 1 else []
    for index, clique in enumerate(moments.cliques):
        own = np.flatnonzero(inside[:, index])
        cones += _clique(
            moments, index, converted[own].restricted(clique), names[own], equality[own]
        )
    for kind in (False, True):
        if len(chosen := np.flatnonzero(fits & ~inside.any(axis=1) & (equality == kind))):
            entries = Entries.of(moments.expectation(converted[chosen]))
            cones.append(Cone(list(names[chosen]), 0, CONSTANT, entries, kind))
    return cones


def localised(
    moments: Moments,
    clique: int,
    g: Polynomial,
    names: Sequence[str],
    usable: Indices | None = None,
) -> list[Cone]:
    """A localising matrix for each row of g, as large as the order allows."""
    basis, cones = moments.bases[clique], []
    room = moments.order - (g.degrees + 1) // 2
    for degree in np.unique(room):
        chosen = np.flatnonzero(room == degree)
        half = np.flatnonzero((basis.degrees <= degree) & (True if usable is None else usable))
        rows, columns, values = localising_map(
            basis, half, g if len(chosen) == len(g) else g[chosen]
        )
        height = len(chosen) * len(half) * (len(half) + 1) // 2
        entries = Entries(height, rows, columns + moments.starts[clique], values)
        cones.append(Cone([names[i] for i in chosen], clique, half, entries))
    return cones


def _clique(
    moments: Moments, index: int, g: Polynomial, names: Indices, equality: Indices
) -> list[Cone]:
    basis, start = moments.bases[index], moments.starts[index]
    cones, usable = [], None
    for row in np.flatnonzero(equality):
        count = int(np.sum(basis.degrees <= basis.degree - g.degrees[row]))
        rows, columns, values = multiples_map(basis, count, g[[row]])
        cones.append(
            Cone(
                [names[row]],
                index,
                np.arange(count),
                Entries(count, rows, columns + start, values),
                True,
            )
        )
    if equality.any():
        usable = _independent(basis, moments.order, g[equality])
        g, names = g[~equality], names[~equality]
    if usable is None or usable.all():
        cones += _box(moments, index)
    else:
        # Smaller matrices miss some moments, and the solver needs every one of them bounded.
        cones += [*_box_cones(moments, index, usable), _limits(len(basis), index, start)]
    cones += localised(moments, index, g, list(names), usable) if len(g) else []
    if moments.order == 1 and basis.variables:
        cones.append(_products(basis, index, start, g[g.degrees == 1], names[g.degrees == 1]))
    return cones


@lru_cache(maxsize=1024)
def _box(moments: Moments, index: int) -> list[Cone]:
    return _box_cones(moments, index, None)


def _box_cones(moments: Moments, index: int, usable: Indices | None) -> list[Cone]:
    """The moment matrix, and 1 - z² >= 0, which implies 1 ± z >= 0 at the same order."""
    basis = moments.bases[index]
    z = Polynomial.identity(basis.variables, basis.chebyshev)
    one = Polynomial.constant(np.ones(1), basis.variables, basis.chebyshev)
    names = ["positivity"] + ["bounds"] * basis.variables
    return localised(moments, index, Polynomial.stack([one, 1.0 - z * z]), names, usable)


def _products(basis: Basis, index: int, start: int, g: Polynomial, names: Indices) -> Cone:
    """At order 1, the products of pairs of linear constraints, the box's among them."""
    count = basis.variables
    box = np.c_[np.ones(2 * count), np.vstack([np.eye(count), -np.eye(count)])]
    factors = np.vstack([box, basis.coefficients(g)[:, : count + 1]])
    labels = ["bounds"] * len(box) + list(names)
    first, second = np.triu_indices(len(factors), 1)
    new = (second >= len(box)) | (second - first != count)  # 1 - z² is there already
    first, second = first[new], second[new]
    pair = np.full((len(factors),) * 2, -1)
    pair[first, second] = np.arange(len(first))
    row, term = factors.nonzero()
    a, b = (pair[np.ix_(row, row)] >= 0).nonzero()
    columns = basis.index(basis.exponents[term[a]] + basis.exponents[term[b]])
    values = factors[row[a], term[a]] * factors[row[b], term[b]]
    entries = Entries(len(first), pair[row[a], row[b]], columns + start, values)
    return Cone(
        [f"{labels[i]} × {labels[j]}" for i, j in zip(first, second, strict=True)],
        index,
        CONSTANT,
        entries,
    )


def _independent(basis: Basis, order: int, h: Polynomial) -> Indices:
    """Which basis functions to keep in the matrices, given that the multiples of h vanish.

    With the others in, the matrices would be singular for every measure, and have no interior.
    """
    size, vanishing = int(np.sum(basis.degrees <= order)), []
    usable = np.ones(len(basis), bool)
    for row in np.flatnonzero(h.degrees <= order):
        count = int(np.sum(basis.degrees <= order - h.degrees[row]))
        rows, columns, values = multiples_map(basis, count, h[[row]])
        vanishing.append(np.zeros((count, size)))
        np.add.at(vanishing[-1], (rows, columns), values)
    if vanishing:
        # Pivot on high degrees first, so that the smaller matrices keep their low ones.
        weights = 10.0 ** basis.degrees[1:size]
        triangle, pivots = qr(np.vstack(vanishing)[:, 1:] * weights, mode="r", pivoting=True)
        pivot_sizes = np.abs(np.diagonal(triangle))
        usable[1 + pivots[: np.sum(pivot_sizes > 1e-9 * pivot_sizes.max())]] = False
    return usable


def _limits(size: int, index: int, start: int) -> Cone:
    others = np.arange(1, size)
    rows = np.tile(np.arange(2 * (size - 1)), 2)
    columns = np.concatenate([np.zeros(2 * (size - 1), int), others, others]) + start
    values = np.repeat([2.0, 2.0, 1.0, -1.0], size - 1)
    return Cone(
        ["bounds"] * 2 * (size - 1), index, CONSTANT, Entries(2 * (size - 1), rows, columns, values)
    )


@lru_cache(maxsize=256)
def _copies(moments: Moments) -> Cone:
    """Each repeat of a moment equals the one before it, which keeps the solver's band narrow."""
    order = np.argsort(moments.places, kind="stable")
    repeats = np.flatnonzero(np.diff(moments.places[order]) == 0)
    rows, values = np.tile(np.arange(len(repeats)), 2), np.repeat([1.0, -1.0], len(repeats))
    entries = Entries(
        len(repeats), rows, np.concatenate([order[repeats], order[repeats + 1]]), values
    )
    return Cone(["overlap"] * len(repeats), 0, CONSTANT, entries, True)
