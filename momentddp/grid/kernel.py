"""The search for the best move from each state, in machine code that all models share.

The model enters through the two functions of `codegen.Compiled`. The controls are nested loops.
Each runs over its lattice within the interval that the conditions leave it, and over that
interval's ends, where optima tend to lie. The innermost is priced a whole line at a time.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numba
import numpy as np

from momentddp.grid.conditions import TOLERANCE
from momentddp.solvers.jit import cached_jit
from polynomials import Array, Indices

EDGE_STEPS, ROOT_STEPS = 20, 45  # bisections of one lattice step

# Nothing here allocates, and counting references would cost more than a short line does.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_inner = numba.njit(no_cpython_wrapper=True, **_OPTIONS)
_finite = numba.njit(no_cpython_wrapper=True, fastmath=True, **_OPTIONS)  # sees no NaN or inf


class Task(NamedTuple):
    """One stage's numbers."""

    controls: Array  # (searched, 4): lower bound, upper bound, lattice step, whether integer
    halvings: int  # of the step, around the lattice's best move
    outcomes: Array  # (outcomes, 1 + unobserved noises): the probability, then the values
    discount: float
    tail: float  # of the risk measure, above 0
    weight: float  # of that tail, or 0 for the plain mean
    axes: Array  # (steered states, 5): origin, density, top, stride, reach beyond the ends or -1
    corners: Indices  # the offsets of a cell's corners; the last axis is the highest bit
    values: Array  # the next stage's tables, one after another
    levels: Array  # their `frontier` levels, or empty where every state is feasible


# The rows of a line, whose columns are values of the innermost control. `Compiled.line` writes
# those from COST on. After the next states come their shares of a cell, then its corners.
# Under a risk measure, the last rows have the loss of each outcome.
CONTROL, VALUE, EXCESS, COST, BROKEN, RESIDUAL, STATES = range(7)
# The entries of a loop. It runs from LOW to HIGH, within the interval from FLOOR to CEILING.
LOW, HIGH, ORIGIN, STEP, COUNT, POSITION, FLOOR, CEILING, ANCHOR = range(9)


def line_buffer(task: Task, width: int) -> Array:
    losses = len(task.outcomes) if task.weight else 0
    return np.empty((STATES + 2 * len(task.axes) + len(task.corners) + losses, width))


@_finite
def _locate(axes: Array, start: int, line: Array, cells: Indices, n: int) -> int:
    """Find each next state's cell and its shares; returns the number of interpolated axes."""
    for i in range(n):
        cells[i] = start
    row = STATES + len(axes)
    for a in range(len(axes)):
        origin, density, top, reach = axes[a, 0], axes[a, 1], axes[a, 2], axes[a, 4]
        stride, rounded = np.uint32(axes[a, 3]), reach < 0
        shift, last, reach = 0.5 * rounded, top - 1 + rounded, max(reach, 0.0)
        state, shares = line[STATES + a], line[row]
        for i in range(n):
            place = min(max((state[i] - origin) * density + shift, -reach), top + reach)
            below = np.floor(min(max(place, 0.0), last))
            shares[i] = place - below
            cells[i] += np.uint32(np.int32(below)) * stride
        row += not rounded
    return row - STATES - len(axes)


@_finite
def _blend(table: Array, offsets: Indices, rows: Array, depth: int, cells: Indices, n: int) -> None:
    """Interpolate a table into `rows[depth]`, halving the corners along each row of shares."""
    half = len(offsets) // 2
    for c in range(max(half, 1)):
        corner, shares = rows[depth + c], rows[max(depth - 1, 0)]
        low, high = table[offsets[c] :], table[offsets[c + half] :]
        if depth:
            for i in range(n):
                corner[i] = low[cells[i]] + shares[i] * (high[cells[i]] - low[cells[i]])
        else:
            for i in range(n):
                corner[i] = low[cells[i]]
    for a in range(depth - 2, -1, -1):
        half //= 2
        for c in range(half):
            shares, low, high = rows[a], rows[depth + c], rows[depth + c + half]
            for i in range(n):
                low[i] += shares[i] * (high[i] - low[i])


@_finite
def _price(
    model: Any, task: Task, z: Array, slot: int, start: int, line: Array, cells: Indices, n: int
) -> None:
    """The mean of cost + discounted next value, and the worst excess, over unobserved noise."""
    value, excess, cost, broken = line[VALUE], line[EXCESS], line[COST], line[BROKEN]
    rows, discount = line[STATES + len(task.axes) :], task.discount
    for i in range(n):
        value[i], excess[i] = 0.0, 0.0
    for k, outcome in enumerate(task.outcomes):
        for w in range(1, len(outcome)):
            z[slot + w - 1] = outcome[w]
        model(z.ctypes, line.ctypes, n, len(value), cost.ctypes)
        depth = _locate(task.axes, start, line, cells, n)
        _blend(task.values, task.corners, rows, depth, cells, n)
        chance, blended = outcome[0], rows[depth]
        for i in range(n):
            value[i] += chance * (cost[i] + discount * blended[i])
            excess[i] = max(excess[i], broken[i])
        if task.weight:
            loss = line[len(line) - len(task.outcomes) + k]
            for i in range(n):
                loss[i] = cost[i] + discount * blended[i]
        if len(task.levels):
            for a in range(depth):  # feasibility is never extrapolated
                for i in range(n):
                    rows[a, i] = min(max(rows[a, i], 0.0), 1.0)
            _blend(task.levels, task.corners, rows, depth, cells, n)
            for i in range(n):
                excess[i] = max(excess[i], blended[i])


@_inner
def _weigh_tail(task: Task, line: Array, ranks: Indices, n: int) -> None:
    """Turn each mean that `_price` left into the risk.

    `ranks` lists the outcomes from the worst down. It changes little from one move to the next, so
    insertion sorts it in about one pass.
    """
    losses = line[len(line) - len(ranks) :]
    for i in range(n):
        for k in range(1, len(ranks)):
            outcome, place = ranks[k], k
            while place and losses[ranks[place - 1], i] < losses[outcome, i]:
                ranks[place] = ranks[place - 1]
                place -= 1
            ranks[place] = outcome
        left, total = task.tail, 0.0
        for outcome in ranks:
            taken = min(task.outcomes[outcome, 0], left)
            left, total = left - taken, total + taken * losses[outcome, i]
        line[VALUE, i] += task.weight * (total / task.tail - line[VALUE, i])


@_inner
def _interval(
    limits: Any, outcomes: Array, z: Array, slot: int, j: int, control: Array, rows: Array
) -> tuple[float, float]:
    """What the affine conditions leave to control j, given those before it.

    An empty interval keeps its crossed ends, which measure how far from feasible the state is.
    """
    lower, upper = control[0], control[1]
    low, high = lower, upper
    for outcome in outcomes:
        for w in range(1, len(outcome)):
            z[slot + w - 1] = outcome[w]
        for r in range(limits(z.ctypes, j, rows.ctypes)):
            slope, rest = rows[2 * r], rows[2 * r + 1]
            if abs(slope) * (upper - lower) > TOLERANCE and abs(slope) + abs(rest) < np.inf:
                if slope > 0:
                    low = max(low, min(-rest / slope, upper))
                else:
                    high = min(high, max(-rest / slope, lower))
    if control[3]:
        low, high = np.ceil(low - 1e-7), np.floor(high + 1e-7)
    return low + 0.0, high + 0.0


@_inner
def _open(loop: Array, low: float, high: float, origin: float, step: float) -> None:
    """Start a loop over `low`, the points origin + k step between, and `high`."""
    first = np.floor((low - origin) / step + 1e-6)
    between = max(np.ceil((high - origin) / step - 1e-6) - first - 1, 0.0)
    loop[LOW], loop[HIGH], loop[ORIGIN], loop[STEP] = low, high, origin + first * step, step
    loop[COUNT], loop[POSITION] = (between + 2 if abs(high - low) > 1e-12 * step else 1.0), 0.0


@_inner
def _keep(line: Array, i: int, outer: Array, loops: Array, best: Array) -> None:
    """Feasible moves rank by value, and the others after them, by excess.

    A control at an end of its interval is anchored to that end, which moves with the outer ones.
    """
    value, excess = line[VALUE, i], line[EXCESS, i]
    if (best[1] > TOLERANCE or value < best[0]) if excess <= TOLERANCE else excess < best[1]:
        best[0], best[1] = value, excess
        for j in range(len(loops)):
            u = best[2 + j] = outer[j] if j < len(outer) else line[CONTROL, i]
            loop = loops[j]
            loop[ANCHOR] = -np.inf if u == loop[FLOOR] else np.inf if u == loop[CEILING] else u


@_inner
def _cheapest(line: Array, n: int) -> int:
    """The column of least value, or -1 if any column is infeasible."""
    value, excess = line[VALUE], line[EXCESS]
    least, chosen, blocked = value[0], 0, 0
    for i in range(n):
        blocked += excess[i] > TOLERANCE
    for i in range(n):
        least = min(least, value[i])
    while chosen < n - 1 and value[chosen] != least:
        chosen += 1
    return -1 if blocked else chosen


@cached_jit(nogil=True, **_OPTIONS)
def search(
    model: Any, limits: Any, task: Task, inputs: Array, starts: Indices, z: Array, rows: Array,
    loops: Array, line: Array, one: Array, cells: Indices, ranks: Indices, results: Array,
) -> None:  # fmt: skip
    """For each row of `inputs`, write the best value, its excess and its controls to `results`.

    `starts` says where each row's table begins in `task.values`. `z` ends with the stage's data.
    The other arrays are room to work in; `one` is a line of one column.
    """
    known, inner = inputs.shape[1], len(task.controls) - 1
    slot, outer, control = known + inner + 1, z[known : known + inner], line[CONTROL]
    zero, single = np.int64(0), np.int64(1)  # as literals, they would compile everything twice
    for q in range(len(inputs)):
        best, start = results[q], starts[q]
        best[0], best[1] = 0.0, np.inf
        for i in range(known):
            z[i] = inputs[q, i]
        j, entering, halving = zero, True, 0
        while halving <= task.halvings:
            loop, bounds = loops[j], task.controls[j]
            if entering:
                low, high = _interval(limits, task.outcomes, z, slot, j, bounds, rows)
                loop[FLOOR], loop[CEILING] = low, high
                origin, step = bounds[0], bounds[2]
                if halving and low <= high:  # just the best move, and half a step to each side
                    origin, step = min(max(loop[ANCHOR], low), high), step / (1 << halving)
                    reach = 0.0 if bounds[3] else step
                    low, high = max(origin - reach, low), min(origin + reach, high)
                _open(loop, low, high, origin, step)
            origin, step, n = loop[ORIGIN], loop[STEP], np.int64(loop[COUNT])
            if j == inner:
                for i in range(n):
                    control[i] = origin + np.int32(i) * step
                control[0], control[n - 1] = loop[LOW], loop[HIGH]
                _price(model, task, z, slot, start, line, cells, n)
                if task.weight:
                    _weigh_tail(task, line, ranks, n)
                chosen = _cheapest(line, n)
                _keep(line, max(chosen, zero), outer, loops, best)
                # Where the line crosses an equality, or the edge of what is feasible, bisect.
                for i in range(1, n if chosen < 0 else 0):
                    _keep(line, i, outer, loops, best)
                    root = line[RESIDUAL, i - 1] * line[RESIDUAL, i] < 0
                    row, level = (RESIDUAL, 0.0) if root else (EXCESS, TOLERANCE)
                    side = line[row, i] > level
                    if side == (line[row, i - 1] > level) or bounds[3]:
                        continue
                    left, right = control[i - 1], control[i]
                    for _ in range(ROOT_STEPS if root else EDGE_STEPS):
                        middle = one[CONTROL, 0] = (left + right) / 2
                        _price(model, task, z, slot, start, one, cells, single)
                        if task.weight:
                            _weigh_tail(task, one, ranks, single)
                        _keep(one, zero, outer, loops, best)
                        same = side == (one[row, 0] > level)
                        left, right = (left, middle) if same else (middle, right)
            at = loop[POSITION]
            entering = bool(j < inner and at < n)
            if entering:
                outer[j] = (
                    loop[LOW] if at == 0 else loop[HIGH] if at == n - 1 else origin + at * step
                )
                loop[POSITION] += 1
                j += 1
            elif j:
                j -= 1
            else:
                entering, halving = True, halving + 1
