"""A smooth case, scaled to its own box."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from momentddp.reductions.outcomes import Cell
from momentddp.reductions.stages.cases import Case, Draw, Layout, settled, split_kinks
from momentddp.reductions.stages.lattice import Lattice
from momentddp.reductions.stages.region import SLACK, Region, Rule
from polynomials import Array, Indices, Polynomial
from polynomials.symbolic import EPSILON

MAX_GAPS = 16  # between the values of a relaxed integer, each of which a constraint excludes


@dataclass(frozen=True, eq=False)
class Move:
    """With probability `weight`, the next state is `target`, and lies in [lower, upper].

    `target` is in the branch's variables, followed by one on [-1, 1] for each of `cells`.
    """

    weight: float
    target: Polynomial
    cells: tuple[Cell, ...]
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Outcome:
    """With probability `weight`, one of `branches` or of the `lattice` points is taken.

    The continuous noise lies in `cells`, and is among the branches' variables.
    """

    weight: float
    cells: tuple[Cell, ...]
    branches: tuple[Branch, ...] = ()
    lattice: Lattice | None = None


@dataclass(frozen=True, eq=False)
class Branch:
    """Polynomials in z on [-1, 1]^n, where z_i is the table's variable `columns[i]`, scaled.

    `values` gives every variable of the table. `cost` has the layout's cost rows. Where a kink
    holds unobserved noise of many values, `forks` replace the cost and the moves: each is an
    outcome of that noise, whose branches have this one's variables and the noise's.
    """

    case: Case
    columns: Indices
    values: Polynomial
    rows: Polynomial
    rules: tuple[Rule, ...]
    cost: Polynomial
    moves: tuple[Move, ...]
    forks: tuple[Outcome, ...]

    def family(self) -> Iterator[Branch]:
        yield self
        for fork in self.forks:
            yield from fork.branches


def scaled(layout: Layout, case: Case, kept: Sequence[int] = ()) -> list[Branch]:
    """The branch of a case, or none if its next state cannot be in bounds.

    The states, the noise and the columns `kept` stay variables unless they are pinned.
    """
    region, count = _with_integrality(case.region), len(case.region.lower)
    draws = [draw for draw in case.draws if draw.weight]
    kinks = slice(layout.first_kink, len(layout.table.symbols))
    forked = any(draw.needs(layout)[kinks].any() for draw in draws)
    parts = [] if forked else [_outputs(layout, draw) for draw in draws]
    costs = len(layout.cost_rows)
    cost = Polynomial.sum([p[0] for p in parts] or [Polynomial.constant(np.zeros(costs), count)])

    # One stack, so that each substitution reaches all of it.
    whole = Polynomial.stack(
        [Polynomial.identity(count), cost, *(p[1] for p in parts), region.rows]
    )
    noise = [layout.first_noise + cell.index for draw in draws for cell in draw.cells]
    center, radius = (region.upper + region.lower) / 2, (region.upper - region.lower) / 2
    fixed = np.zeros(count, bool)
    fixed[: layout.states] = fixed[layout.first_noise : layout.first_kink] = True
    fixed[list(kept)] = True
    used = whole.uses[count:].any(axis=0) | fixed
    if forked:
        used |= np.any([draw.needs(layout) for draw in draws], axis=0)
        used[kinks] = False
    center, radius = np.where(used, center, region.lower), radius * used
    center[noise], radius[noise] = 0, 1  # each draw has scaled its own cell
    whole = whole.shifted(center, radius)
    first_row = len(whole) - len(region.rules)
    free = np.flatnonzero((radius > 0) & ~fixed & ~region.integer & (not forked))
    names = [f"bounds of '{symbol.name}'" for symbol in layout.table.symbols]
    whole, rules, gone = _eliminated(whole, region.rules, free, count + costs, names)
    columns = np.array([i for i in (radius > 0).nonzero()[0] if i not in (*gone, *noise)], int)

    moves: dict[bytes, Move] = {}
    for index, draw in enumerate(draws if parts and layout.table.moves else []):
        start = count + costs + index * layout.table.moves
        move = _move(layout, draw, whole[start : start + layout.table.moves], columns)
        if move is None:
            return []
        key = move.target.exponents.tobytes() + move.target.coefficients.tobytes()
        key += repr(move.cells).encode()
        moves[key] = replace(move, weight=move.weight + moves[key].weight) if key in moves else move

    rows = whole[first_row:].restricted(columns)
    for i in (rows.degrees == 0).nonzero()[0]:
        missed = abs(rows.offset[i]) if rules[i].kind == "==" else -rows.offset[i]
        if missed > 1e3 * (region.slacks[i] if i < len(region.rules) else SLACK):
            return []
    varies = np.flatnonzero(rows.degrees > 0)
    rows = rows[varies] * (1 / np.abs(rows.coefficients[varies]).max(axis=1, initial=0))
    values = whole.coefficients[:count].copy()
    values[noise] = 0
    forks = tuple(_fork(layout, case, draw, columns) for draw in draws) if forked else ()
    own_cost = whole[count : count + costs].restricted(columns)
    kept_rules = tuple(rules[i] for i in varies)
    known = whole.with_coefficients(values).restricted(columns)
    return [Branch(case, columns, known, rows, kept_rules, own_cost, tuple(moves.values()), forks)]


def halves(layout: Layout, branch: Branch, along: int, at: float, ahead: bool) -> list[Branch]:
    """Split a branch where the table's variable `along` is `at`, or the next state if `ahead`."""
    whole = bool(layout.table.integer[along]) if along < layout.first_kink else False
    below, above = (np.floor(at), np.floor(at) + 1) if whole else (at, at)
    case, parts = branch.case, []
    for low, high in ((-np.inf, below), (above, np.inf)):
        if ahead:
            draw = case.draws[0]
            lower, upper = draw.lower.copy(), draw.upper.copy()
            lower[along], upper[along] = max(lower[along], low), min(upper[along], high)
            target = draw.system[[layout.table.next_rows[along]]]
            row = below - target if low < high == below else target - above
            half = case.with_draw(0, replace(draw, lower=lower, upper=upper))
            parts += settled(layout, half, row, [Rule("a cell of the next state")])
        else:
            low, high = max(case.region.lower[along], low), min(case.region.upper[along], high)
            region = case.region.within(along, low, high).narrowed() if low <= high else None
            parts += [replace(case, region=region)] if region else []
    return [half for part in parts for half in scaled(layout, part)]


def _outputs(layout: Layout, draw: Draw) -> tuple[Polynomial, Polynomial]:
    """A draw's share of the expected cost, and its next state with its cells scaled to [-1, 1]."""
    system = draw.system[[*layout.cost_rows, *layout.table.next_rows]]
    columns = [layout.first_noise + cell.index for cell in draw.cells]
    if columns:
        center, radius = np.zeros(system.variables), np.ones(system.variables)
        for column, cell in zip(columns, draw.cells, strict=True):
            center[column] = (cell.upper + cell.lower) / 2 - layout.table.anchor[column]
            radius[column] = (cell.upper - cell.lower) / 2
        system = system.shifted(center, radius)
    cost = system[: len(layout.cost_rows)] * draw.weight
    for column, cell in zip(columns, draw.cells, strict=True):
        cost = cost.averaged(column, cell.moments(cost.degree, False))
    return cost, system[len(layout.cost_rows) :]


def _move(layout: Layout, draw: Draw, target: Polynomial, columns: Indices) -> Move | None:
    uses = np.asarray(target.uses.any(axis=0))
    cells = tuple(cell for cell in draw.cells if uses[layout.first_noise + cell.index])
    target = target.restricted([*columns, *(layout.first_noise + cell.index for cell in cells)])
    low, high = target.range()
    size = np.maximum(np.abs(low), np.abs(high))
    blur = (4 + len(target.exponents)) * EPSILON * size * (target.degrees > 0)
    low, high = np.maximum(low - blur, draw.lower), np.minimum(high + blur, draw.upper)
    integer = layout.table.integer[: len(low)]
    if integer.any():
        low = np.where(integer, np.ceil(low - 1e-6), low)
        high = np.where(integer, np.floor(high + 1e-6), high)
    if (low <= high).all():
        return Move(draw.weight, target, cells, low, high)
    table = layout.table
    room = (
        SLACK * (size + (table.upper - table.lower)[0, : len(low)]) + layout.slacks[table.next_rows]
    )
    if np.any(low - high > room):
        return None
    crossed = np.clip(low, draw.lower, draw.upper)
    return Move(
        draw.weight,
        target,
        cells,
        np.where(low > high, crossed, low),
        np.where(low > high, crossed, high),
    )


def _fork(layout: Layout, case: Case, draw: Draw, columns: Indices) -> Outcome:
    """After the decision, the draw's noise is a variable like any other."""
    region = case.region
    for cell in draw.cells:
        column = layout.first_noise + cell.index
        region = region.within(
            column, *(np.array([cell.lower, cell.upper]) - layout.table.anchor[column])
        )
    layout = replace(layout, hidden=layout.hidden[:0])
    seen = settled(layout, Case(region, (replace(draw, weight=1.0, cells=()),)))
    cases = split_kinks(layout, seen)
    branches = [branch for each in cases for branch in scaled(layout, each, columns.tolist())]
    return Outcome(draw.weight, draw.cells, tuple(branches))


def _with_integrality(region: Region) -> Region:
    """u² = u for the binaries that are left, and (u - k)(u - k - 1) >= 0 for other integers."""
    rows, rules = [region.rows], list(region.rules)
    for column in np.flatnonzero(region.integer & (region.upper > region.lower)):
        lower, upper = region.lower[column], region.upper[column]
        gaps = np.unique(np.linspace(lower, upper - 1, MAX_GAPS).round())
        variable = Polynomial.identity(len(region.lower))[column]
        rows.append((variable - gaps) * (variable - gaps - 1))
        rules += [Rule("integrality", "==" if len(gaps) == 1 else ">=")] * len(gaps)
    return replace(region, rows=Polynomial.stack(rows), rules=tuple(rules)) if rows[1:] else region


def _eliminated(
    whole: Polynomial, rules: Sequence[Rule], free: Indices, first_move: int, names: Sequence[str]
) -> tuple[Polynomial, list[Rule], list[int]]:
    """Solve each equality for a control that it holds linearly, unless that raises the degree.

    The last rows of `whole` are the constraints. The control's bounds become constraints.
    """
    rules, gone = list(rules), []
    first_row = len(whole) - len(rules)
    for index in [i for i, rule in enumerate(rules) if rule.kind == "=="]:
        row = whole[first_row + index]
        alone = row.exponents[row.exponents.sum(axis=1) == 1].argmax(axis=1) if row.degree else []
        slopes = dict(zip(alone, row.coefficients[row.exponents.sum(axis=1) == 1], strict=True))
        largest = np.abs(row.coefficients).max(initial=0)
        for column in sorted(set(slopes) & set(free), key=lambda c: -abs(slopes[c])):
            if (
                np.count_nonzero(row.exponents[:, column]) > 1
                or abs(slopes[column]) < 1e-4 * largest
            ):
                continue
            others = row.coefficients * (row.exponents[:, column] == 0)
            value = row.with_coefficients(-others / slopes[column]).pruned()
            trial = whole.substituted(column, value)
            moves = slice(first_move, first_row)
            if trial.degree <= whole.degree and trial[moves].degree <= max(whole[moves].degree, 1):
                # What is left of this row, and of any that repeats it, is rounding.
                blur = 1e-13 * abs(whole).substituted(column, abs(value)).coefficients.sum(axis=1)
                blur[first_row:] += [rule.slack for rule in rules]
                real = np.abs(trial.coefficients).sum(axis=1) > blur
                trial = trial * (real | (np.arange(len(trial)) < first_row))
                whole = Polynomial.stack([trial, 1.0 - value, 1.0 + value])
                rules += [Rule(names[column] if column < len(names) else "a kink's range")] * 2
                gone.append(column)
                break
    return whole, rules, gone
