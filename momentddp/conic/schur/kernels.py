"""The compiled loops of the Newton system. Ragged data lies flat, with arrays of starts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from momentddp.conic.problem import Array, Integers
from momentddp.conic.schur import lapack
from momentddp.conic.schur.workers import kernel


class Groups(NamedTuple):
    starts: Integers  # of each group's variables
    squares: Integers  # of its block of H


class Numbers(NamedTuple):
    """The scalar inequalities inside each group, as `rows` of a CSR matrix."""

    starts: Integers
    rows: Integers
    pointers: Integers
    columns: Any
    values: Array


class Matrices(NamedTuple):
    """Each block is Σ x_k F_k, and each F_k is Σ value (e_i e_j' + e_j e_i') over its entries."""

    starts: Integers  # of each group's `blocks`
    blocks: Integers
    sizes: Integers
    terms: Integers  # where each block's F_k start
    variables: Any  # k, within the group
    entries: Any  # where each F_k's entries start
    places: Any  # in the packed triangle
    i: Any
    j: Any
    values: Array


class Links(NamedTuple):
    starts: Integers  # of each group's `rows`
    rows: Integers
    areas: Integers  # where its part of `values`, and of B, starts
    values: Array


class Band(NamedTuple):
    """Row i of the lower triangle is stored from column `leftmost[i]` to the diagonal."""

    leftmost: Integers
    starts: Integers


class Scaling(NamedTuple):
    weights: Array
    factors: Array
    squares: Integers


@kernel
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def _subtract(target: Array, factor: float, source: Array) -> None:
    for k in range(len(target)):
        target[k] -= factor * source[k]


@kernel
def _add_block(hessian: Array, w: Array, block: int, m: Matrices) -> None:
    """H[k, l] += trace(F_k W F_l W) for l <= k, from the few entries that each F has."""
    size = np.uint64(len(w))
    first, last = m.terms[block], m.terms[block + 1]
    variables, entries, places, values = m.variables, m.entries, m.places, m.values
    image = np.empty(len(w) * (len(w) + 1) // 2)  # W F_k W
    for term in range(first, last):
        image[:] = 0.0
        for entry in range(entries[term], entries[term + 1]):
            i, j, start = m.i[entry], m.j[entry], np.uint64(0)
            for a in range(size):
                left, right = values[entry] * w[i, a], values[entry] * w[j, a]
                for b in range(a + np.uint64(1)):
                    image[start + b] += left * w[j, b] + right * w[i, b]
                start += a + np.uint64(1)
        row = variables[term]
        for other in range(np.uint64(first), np.uint64(term + 1)):
            at, stop, total = np.uint64(entries[other]), entries[other + np.uint64(1)], 0.0
            while at < stop:  # a `for` would be vectorised, which is slower on so few
                total += values[at] * image[places[at]]
                at += np.uint64(1)
            hessian[row, variables[other]] += 2 * total


@kernel
def _form(
    hessian: Array, group: int, offset: int, numbers: Numbers, matrices: Matrices, scaling: Scaling
) -> None:
    for i in range(len(hessian)):
        hessian[i, : i + 1] = 0.0
    columns, values = numbers.columns, numbers.values
    for row in numbers.rows[numbers.starts[group] : numbers.starts[group + 1]]:
        for a in range(numbers.pointers[row], numbers.pointers[row + 1]):
            weight = scaling.weights[row] * values[a]
            for b in range(numbers.pointers[row], a + 1):
                hessian[columns[a] - offset, columns[b] - offset] += weight * values[b]
    for block in matrices.blocks[matrices.starts[group] : matrices.starts[group + 1]]:
        size, start = matrices.sizes[block], scaling.squares[block]
        q = scaling.factors[start : start + size * size].reshape((size, size))
        _add_block(hessian, q.T @ q, block, matrices)


@kernel
def factor_groups(
    first: int,
    last: int,
    groups: Groups,
    numbers: Numbers,
    matrices: Matrices,
    links: Links,
    scaling: Scaling,
    damping: Array,
    hessians: Array,
    reduced: Array,
) -> bool:
    """L and B of each group. Where rounding makes H indefinite, its diagonal is raised."""
    room = np.zeros(2, np.int32)
    for group in range(first, last):
        offset = groups.starts[group]
        size = groups.starts[group + 1] - offset
        hessian = hessians[groups.squares[group] : groups.squares[group + 1]].reshape((size, size))
        while True:
            _form(hessian, group, offset, numbers, matrices, scaling)
            for i in range(size):
                hessian[i, i] = hessian[i, i] * (1 + damping[group]) + 1e-30
            if lapack.cholesky(hessian, room):
                break
            damping[group] = max(10 * damping[group], 1e-15)
            if damping[group] > 1e-6:
                return False
        start, stop = links.areas[group], links.areas[group + 1]
        for k in range(start, stop):
            reduced[k] = links.values[k]
        if stop > start:
            lapack.solve_rows(hessian, reduced[start:stop].reshape((-1, size)), room)
    return True


@kernel
def factor_band(
    groups: Groups, links: Links, band: Band, reduced: Array, diagonal: Array, envelope: Array
) -> None:
    """Form B B' + diagonal, and factor it. A row that depends on earlier ones is left out."""
    leftmost, starts = band
    envelope[:] = 0.0
    for group in range(len(groups.starts) - 1):
        size = groups.starts[group + 1] - groups.starts[group]
        rows = links.rows[links.starts[group] : links.starts[group + 1]]
        own = reduced[links.areas[group] : links.areas[group + 1]].reshape((len(rows), size))
        for a, row in enumerate(rows):
            for b in range(a + 1):
                envelope[starts[row] + rows[b] - leftmost[row]] += _dot(own[a], own[b])
    for i in range(len(leftmost)):
        here = starts[i] - leftmost[i]
        for j in range(leftmost[i], i):
            there, left = starts[j] - leftmost[j], max(leftmost[i], leftmost[j])
            known = _dot(envelope[here + left : here + j], envelope[there + left : there + j])
            envelope[here + j] = (envelope[here + j] - known) / envelope[there + j]
        whole, row = envelope[here + i] + diagonal[i], envelope[starts[i] : here + i]
        pivot = whole * (1 + 1e-15) - _dot(row, row)
        envelope[here + i] = np.sqrt(pivot) if pivot > 1e-16 * whole else 1e64


@kernel
def solve_band(
    groups: Groups, links: Links, band: Band, reduced: Array, envelope: Array, t: Array, p: Array
) -> None:
    """Overwrite p with dy = (B B')⁻¹ (p - B t), and t with t + B'dy."""
    leftmost, starts = band
    for group in range(len(groups.starts) - 1):
        own, at = t[groups.starts[group] : groups.starts[group + 1]], links.areas[group]
        for row in links.rows[links.starts[group] : links.starts[group + 1]]:
            p[row] -= _dot(own, reduced[at : at + len(own)])
            at += len(own)
    for i in range(len(p)):
        end = starts[i + 1] - 1
        p[i] = (p[i] - _dot(envelope[starts[i] : end], p[leftmost[i] : i])) / envelope[end]
    for i in range(len(p) - 1, -1, -1):
        end = starts[i + 1] - 1
        p[i] /= envelope[end]
        _subtract(p[leftmost[i] : i], p[i], envelope[starts[i] : end])
    for group in range(len(groups.starts) - 1):
        own, at = t[groups.starts[group] : groups.starts[group + 1]], links.areas[group]
        for row in links.rows[links.starts[group] : links.starts[group + 1]]:
            _subtract(own, -p[row], reduced[at : at + len(own)])
            at += len(own)


@kernel
def forward(first: int, last: int, groups: Groups, factors: Array, r: Array) -> None:
    """Overwrite r with L⁻¹ r."""
    for group in range(first, last):
        own = r[groups.starts[group] : groups.starts[group + 1]]
        for i in range(len(own)):
            row = groups.squares[group] + i * len(own)
            own[i] = (own[i] - _dot(factors[row : row + i], own[:i])) / factors[row + i]


@kernel
def backward(first: int, last: int, groups: Groups, factors: Array, r: Array) -> None:
    """Overwrite r with L⁻ᵀ r."""
    for group in range(first, last):
        own = r[groups.starts[group] : groups.starts[group + 1]]
        for i in range(len(own) - 1, -1, -1):
            row = groups.squares[group] + i * len(own)
            own[i] /= factors[row + i]
            _subtract(own[:i], own[i], factors[row : row + i])
