"""Linear outer approximations of a program's products, powers and calls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from momentddp.reductions.program.form import Call, Draft, Program, Terms
from polynomials import Array, Indices, Interval
from polynomials.curves import Arc, Curve


@dataclass(frozen=True)
class Envelopes:
    """Each factor's range is cut into `cells`, and a power gets `tangents` in each.

    With `perspective`, the tangents of a variable that a binary switches off shrink with it.
    """

    tangents: int = 5
    cells: int = 1
    perspective: bool = True
    keep_integers: bool = False


def relax(program: Program, envelopes: Envelopes, first: int = 0) -> Program:
    """The program with its stages from `first` on made linear. It keeps every feasible point.

    The old columns keep their places. More than one cell adds a binary for each factor and cell.
    """
    late = program.stage >= first
    products, powers = late[program.products[:, 0]], late[program.powers[:, 0]]
    draft = Draft(
        replace(
            program,
            integer=program.integer & (~late | envelopes.keep_integers),
            products=program.products[~products],
            powers=program.powers[~powers],
            calls=_among(program.calls, ~late),
        )
    )
    for call in _among(program.calls, late):
        _call_lines(draft, call, envelopes)
    (w, a, b), (v, x, k) = program.products[products].T, program.powers[powers].T
    if envelopes.cells == 1:
        _mccormick(draft, w, a, b, _pressure(program)[w])
        switch = _switches(program)[x] if envelopes.perspective else np.full(len(x), -1)
        _tangents(draft, v, x, k, switch, envelopes.tangents)
    else:
        factors, place = np.unique(np.concatenate([a, b, x]), return_inverse=True)
        edges, chosen = _cells(draft, factors, envelopes.cells)
        of_a, of_b, of_x = (
            (edges[:, i], chosen[:, i]) for i in np.split(place, [len(a), 2 * len(a)])
        )
        _product_cells(draft, w, a, b, of_a, of_b)
        _power_cells(draft, v, x, k, *of_x, envelopes.tangents)
    return draft.program()


def worst_errors(program: Program, envelopes: Envelopes) -> Array:
    """For each column, the most by which its envelope lets it differ from its true value.

    For a product ab that is Δa Δb / 4 on a cell, plus what its factors inherit. A power lies
    within e = Δx² max|f''| / 8 of its secant, and its envelope within e too, or 2e where the
    curvature changes sign.
    """
    width = (program.upper - program.lower) / envelopes.cells
    size = np.maximum(np.abs(program.lower), np.abs(program.upper))
    errors = np.zeros(len(width))
    w, a, k = program.powers.T
    inflects = (k % 2 == 1) & (program.lower[a] < 0) & (program.upper[a] > 0)
    errors[w] = (1 + inflects) * width[a] ** 2 * k * (k - 1) * size[a] ** (k - 2) / 8
    for w, a, b in (group.T for group in program.layers()):
        errors[w] = width[a] * width[b] / 4 + errors[a] * size[b] + errors[b] * size[a]
    return errors


def _among(calls: tuple[Call, ...], columns: Indices) -> tuple[Call, ...]:
    """The calls whose values are in a mask."""
    own = ((call, columns[call.values]) for call in calls)
    return tuple(Call(c.curve, c.values[kept], c.arguments[kept]) for c, kept in own if kept.any())


def _call_lines(draft: Draft, call: Call, envelopes: Envelopes) -> None:
    """In its argument's cell, f(x) - slope x lies between two intercepts."""
    w, x = call.values, call.arguments
    edges, chosen = np.array([draft.lower[x], draft.upper[x]]), None
    if envelopes.cells > 1:
        edges, chosen = _cells(draft, x, envelopes.cells)
    lines = [_lines(call.curve, tuple(own), envelopes.tangents) for own in edges.T.tolist()]
    slopes, least, most = (np.stack(part, axis=-1) for part in zip(*lines, strict=True))
    if chosen is None:
        draft.rows([(w, 1), (x, -slopes)], least[0], most[0])
        return
    for sign, ends in ((1, least), (-1, most)):
        intercepts = [(binary, -sign * end) for binary, end in zip(chosen, ends, strict=True)]
        draft.rows([(w, sign), (x, -sign * slopes), *intercepts], lower=0)


@lru_cache(maxsize=4096)
def _lines(curve: Curve, edges: tuple[float, ...], tangents: int) -> tuple[Array, Array, Array]:
    """The slopes of each cell's tangents and secant; and their intercepts, as (cells, slopes)."""
    slopes, intercepts = [], []
    for lower, upper in pairwise(edges):
        points = np.linspace(lower, upper, tangents)
        step = 1e-2 * (upper - lower) / tangents  # not so short that a root's foot is vertical
        left, right = np.r_[points - step, lower], np.r_[points + step, upper]
        left, right = np.maximum(left, lower), np.minimum(right, upper)
        slopes += list((curve(right) - curve(left)) / np.where(right > left, right - left, 1))
    kept = np.where(np.abs(slopes) > 1e-9, slopes, 0)
    for lower, upper in pairwise(edges):
        if upper - lower > 1e-9 * abs(upper):
            intercepts.append(Arc.of(curve, lower, upper, 2).intercepts(kept))
        else:
            cell = Interval(np.array([lower]), np.array([upper]))
            intercepts.append(curve.image(cell) - cell * kept)
    ranges = Interval.join(intercepts, np.array)
    return kept, ranges.lower, ranges.upper


def _mccormick(draft: Draft, w: Indices, a: Indices, b: Indices, pressure: Array) -> None:
    """(a - ā)(b - b̄) has a known sign at each corner (ā, b̄) of the box."""
    ends = np.array([draft.lower, draft.upper])
    for i, j in ((0, 0), (1, 1), (0, 1), (1, 0)):
        sign = 1 if i == j else -1
        w_, a_, b_ = (columns[pressure != -sign] for columns in (w, a, b))
        terms = [(w_, sign), (a_, -sign * ends[j, b_]), (b_, -sign * ends[i, a_])]
        draft.rows(terms, -sign * ends[i, a_] * ends[j, b_])


def _pressure(program: Program) -> Array:
    """The sign of the cost of each column that nothing else uses: one side of it cannot bind."""
    pressure = np.sign(program.cost)
    pressure[program.matrix.indices] = pressure[program.products[:, 1:]] = 0
    return pressure


def _tangents(
    draft: Draft, w: Indices, x: Indices, k: Indices, switch: Indices, tangents: int
) -> None:
    """least <= x^k - slope x <= most. Where a switch at 0 forces x to 0, `least` is times it.

    That is the perspective cut of Frangioni and Gentile. There x >= 0, so x^k is convex, and its
    last row, the secant, is the only one needed from above.
    """
    slopes = _slopes(draft.lower[x], draft.upper[x], k, tangents)
    least, most = _intercepts(draft.lower[x], draft.upper[x], k, slopes)
    scaled = (switch >= 0) & (np.arange(tangents + 1) < tangents)[:, None]
    terms: Terms = [(w, 1), (x, -slopes), (np.maximum(switch, 0), np.where(scaled, -least, 0))]
    rows = slopes != 0  # the column's own bounds say the rest
    draft.rows(
        [
            (np.broadcast_to(c, rows.shape)[rows], np.broadcast_to(v, rows.shape)[rows])
            for c, v in terms
        ],
        np.where(scaled, 0, least)[rows],
        np.where(scaled, np.inf, most)[rows],
    )


def _switches(program: Program) -> Indices:
    """For each column x >= 0, a binary b with a row x <= M b, or else -1."""
    matrix, switch = program.matrix, np.full(len(program.cost), -1)
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    pairs = np.flatnonzero(np.diff(matrix.indptr) == 2)
    for sign, side in ((1, program.row_upper), (-1, program.row_lower)):
        starts = matrix.indptr[pairs[side[pairs] == 0]]
        for own, other in ((starts, starts + 1), (starts + 1, starts)):
            x, b = matrix.indices[own], matrix.indices[other]
            found = (sign * matrix.data[own] > 0) & binary[b] & (program.lower[x] == 0)
            found &= program.stage[x] == program.stage[b]
            switch[x[found]] = b[found]
    return switch


def _slopes(lower: Array, upper: Array, k: Indices, tangents: int) -> Array:
    """(tangents + 1, ...): the slopes of x^k at even steps, and of its secant."""
    points = np.linspace(lower, upper, tangents)
    secant = (upper**k - lower**k) / np.where(upper > lower, upper - lower, 1)
    slopes = np.concatenate([k * points ** (k - 1), [secant]])
    return np.where(np.abs(slopes) > 1e-9, slopes, 0)


def _intercepts(lower: Array, upper: Array, k: Indices, slopes: Array) -> tuple[Array, Array]:
    """The range of x^k - slope x on an interval, from its ends and its stationary points.

    This makes every slope a valid pair of lines, whether or not the power is convex there.
    """
    root = (np.abs(slopes) / k) ** (1 / (k - 1))
    points = np.clip(np.broadcast_arrays(lower, upper, root, -root), lower, upper)
    values = points**k - slopes * points
    return values.min(axis=0), values.max(axis=0)


def _cells(draft: Draft, factors: Indices, cells: int) -> tuple[Array, Indices]:
    """Edges (cells + 1, factors), and binaries (cells, factors) that say where each factor lies."""
    edges = np.linspace(draft.lower[factors], draft.upper[factors], cells + 1)
    chosen = draft.columns(np.zeros_like(edges[1:]), 1, draft.stage[factors], integer=True)
    draft.rows([(binary, 1) for binary in chosen], 1, 1)
    draft.rows([(factors, 1), *zip(chosen, -edges[:-1], strict=True)], lower=0)
    draft.rows([(factors, 1), *zip(chosen, -edges[1:], strict=True)], upper=0)
    return edges, chosen


def _product_cells(
    draft: Draft,
    w: Indices,
    a: Indices,
    b: Indices,
    of_a: tuple[Array, Indices],
    of_b: tuple[Array, Indices],
) -> None:
    """A cell's McCormick envelope is the hull of its four corners, so weigh the grid's points."""
    along, across = np.broadcast_arrays(of_a[0][:, None], of_b[0][None])
    weights = draft.columns(np.zeros(along.shape), 1, draft.stage[w])
    points = list(np.ndindex(weights.shape[:2]))
    draft.rows([(weights[p], 1) for p in points], 1, 1)
    for column, values in ((a, along), (b, across), (w, along * across)):
        draft.rows([(column, -1), *((weights[p], values[p]) for p in points)], 0, 0)
    for lines, chosen in ((weights, of_a[1]), (weights.swapaxes(0, 1), of_b[1])):
        for i, line in enumerate(lines):
            beside: Terms = [(binary, -1) for binary in chosen[max(i - 1, 0) : i + 1]]
            draft.rows([*((weight, 1) for weight in line), *beside], upper=0)


def _power_cells(
    draft: Draft, w: Indices, x: Indices, k: Indices, edges: Array, chosen: Indices, tangents: int
) -> None:
    slopes = np.concatenate(_slopes(edges[:-1], edges[1:], k, tangents))
    ends = [_intercepts(edges[i], edges[i + 1], k, slopes) for i in range(len(chosen))]
    for side, sign in enumerate((1, -1)):
        intercepts = [(binary, -sign * end[side]) for binary, end in zip(chosen, ends, strict=True)]
        draft.rows([(w, sign), (x, -sign * slopes), *intercepts], lower=0)
