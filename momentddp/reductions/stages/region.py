"""A set given by a box and polynomial constraints, narrowed by interval arithmetic.

Narrowing finds empty branches and pinned variables, whose sets have no interior, and it gives each
branch a box of its own size, which makes its relaxation tighter and better scaled.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polynomials import Array, Indices, Polynomial, terms
from polynomials.memo import by_content
from polynomials.symbolic import EPSILON

SLACK = 1e-9  # a constraint missed by this share of its terms' size does not prove a set empty
ROUNDS = 12


class Rule(NamedTuple):
    """A row is >= 0, > 0 or == 0. An `optional` one is left out where its degree is too high.

    Missing it by `slack` may be mere rounding, as in 0.1 + 0.2 <= 0.3, and proves nothing.
    """

    name: str
    kind: str = ">="
    slack: float = 0.0
    optional: bool = False


@dataclass(frozen=True, eq=False)
class Region:
    lower: Array
    upper: Array
    integer: Indices
    rows: Polynomial
    rules: tuple[Rule, ...]

    @staticmethod
    def box(lower: Array, upper: Array, integer: Indices) -> Region:
        return Region(lower, upper, integer, Polynomial.identity(len(lower))[:0], ())

    @cached_property
    def slacks(self) -> Array:
        return slacks(self.rows, self.rules, np.maximum(-self.lower, self.upper))

    def where(self, rows: Sequence[Polynomial], rules: Sequence[Rule]) -> Region | None:
        """With more constraints, narrowed; None if that proves it empty."""
        wider = Polynomial.stack([self.rows, *rows])
        return replace(self, rows=wider, rules=(*self.rules, *rules)).narrowed()

    def within(self, column: int, lower: float, upper: float) -> Region:
        """With other bounds on one variable."""
        low, high = self.lower.copy(), self.upper.copy()
        low[column], high[column] = lower, upper
        return replace(self, lower=low, upper=high)

    def narrowed(self) -> Region | None:
        region, moved = self, True
        for _ in range(ROUNDS):
            simpler = _simplified(region)
            if simpler is None or not moved or not simpler.rules:
                return simpler
            narrower = _propagated(simpler)
            if narrower is None:
                return None
            region = narrower
            moved = bool(
                np.any(region.upper - region.lower < 0.99 * (simpler.upper - simpler.lower))
            )
        return _simplified(region)


def slacks(rows: Polynomial, rules: Sequence[Rule], reach: Array) -> Array:
    """By how much each row must be missed, where |z| <= `reach`, to be missed for certain."""
    return SLACK * abs(rows)(reach) + [rule.slack for rule in rules]


def term_ranges(exponents: Indices, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The least and greatest value of each monomial on a box."""
    variables, powers = terms.factors(exponents)
    if not len(variables):
        return np.ones(len(exponents)), np.ones(len(exponents))
    ends = np.array([lower, upper, np.minimum(np.maximum(lower, 0), upper)])
    ends = np.sort(ends.take(variables, axis=1) ** powers, axis=0)[::2]
    both = ends[:, 0]
    for factor in range(1, len(variables)):
        both = np.sort((both[:, None] * ends[:, factor]).reshape(4, -1), axis=0)[::3]
    return both[0], both[1]


def _simplified(region: Region) -> Region | None:
    """Put pinned variables in, and drop the rows that the box or a parallel row implies."""
    rows, pinned = region.rows, region.lower == region.upper
    if not region.rules:
        return region
    if pinned.any() and rows.uses[:, pinned].any():
        rows = rows.shifted(region.lower * pinned, 1.0 * ~pinned)
    low, high = term_ranges(rows.exponents, region.lower, region.upper)
    plus, minus = np.maximum(rows.coefficients, 0), np.minimum(rows.coefficients, 0)
    least, most = plus @ low + minus @ high, plus @ high + minus @ low
    kinds, rules = np.array([rule.kind for rule in region.rules]), list(region.rules)
    strict, equality = kinds == ">", kinds == "=="
    missed = np.maximum(-most, least * equality)
    if (strict & (most == 0)).any() or (missed.max() > 0 and (missed > region.slacks).any()):
        return None
    varying = rows.coefficients * rows.exponents.any(axis=1)
    implied = ~equality & ((least > 0) | ((least == 0) & ~strict))
    needed = np.flatnonzero(varying.any(axis=1) & ~implied)

    # Rows with the same direction d are limits on d·terms: keep the tightest from each side.
    limits: dict[bytes, dict[int, tuple[float, bool, int]]] = {}
    leads = varying[needed, np.abs(varying[needed]).argmax(axis=1)] if len(needed) else np.ones(0)
    directions, levels = varying[needed] / leads[:, None] + 0.0, -rows.offset[needed] / leads
    for i, direction, lead, level in zip(
        needed.tolist(), directions, leads.tolist(), levels.tolist(), strict=True
    ):
        sides = limits.setdefault(direction.tobytes(), {})
        for side in (1, -1) if rules[i].kind == "==" else (1 if lead > 0 else -1,):
            limit = (side * level, rules[i].kind == ">", i)
            sides[side] = max(sides.get(side, limit), limit)
    keep = set()
    for sides in limits.values():
        if len(sides) == 2:
            (floor, open_below, i), (ceiling, open_above, j) = sides[1], sides[-1]
            room = -ceiling - floor
            if room <= 0:
                tolerance = sum(region.slacks[k] / np.abs(varying[k]).max() for k in (i, j))
                if room < -tolerance or (room == 0 and (open_below or open_above)):
                    return None
                rules[i] = rules[i]._replace(
                    kind="==", optional=rules[i].optional and rules[j].optional
                )
                del sides[-1]
        keep |= {i for _, _, i in sides.values()}
    kept = sorted(keep)
    return replace(region, rows=rows[kept], rules=tuple(rules[i] for i in kept))


@by_content
def _cofactors(exponents: Indices) -> tuple[Indices, Indices, Indices, Array]:
    """The terms, then each one over each variable that it is linear in; those pairs; the others."""
    linear = exponents == 1
    term, variable = linear.nonzero()
    cofactors = exponents[term]
    cofactors[np.arange(len(term)), variable] = 0
    return np.vstack([exponents, cofactors]), term, variable, 1.0 - linear


def _propagated(region: Region) -> Region | None:
    """Write each row as a·z_i + b, and where a has one sign, bound z_i by the largest b."""
    exponents, lower, upper = region.rows.exponents, region.lower, region.upper
    kinds = np.array([rule.kind for rule in region.rules])
    rows = np.vstack([region.rows.coefficients, -region.rows.coefficients[kinds == "=="]])
    plus, minus = np.maximum(rows, 0), np.minimum(rows, 0)
    extended, term, variable, others = _cofactors(exponents)
    ranges = np.array(term_ranges(extended, lower, upper))
    factors = np.zeros((2, *exponents.shape))
    factors[:, term, variable] = ranges[:, len(exponents) :]
    (low, high), (factor_low, factor_high) = ranges[:, : len(exponents)], factors
    a_low, a_high = plus @ factor_low + minus @ factor_high, plus @ factor_high + minus @ factor_low
    peaks = plus * high + minus * low
    rounding = EPSILON * (4 + (rows != 0).sum(axis=1))[:, None]
    blur = rounding * (np.abs(rows) @ np.maximum(-factor_low, factor_high))
    b, b_error = peaks @ others, rounding * (np.abs(peaks) @ others)
    rising, falling = a_low > blur, a_high < -blur

    with np.errstate(all="ignore"):
        plain = -b / np.array([a_low, a_high])
        safe = -(b + b_error) / np.array([a_low - blur, a_high + blur])
        floors = np.where(rising, safe.min(axis=0), -np.inf)
        ceilings = np.where(falling, safe.max(axis=0), np.inf)
        own = np.array([rule.slack for rule in region.rules])
        own = np.concatenate([own, own[kinds == "=="]])
        doubts = own[:, None] / np.minimum(np.abs(a_low), np.abs(a_high))
        errors = np.where(rising, plain.min(axis=0) - floors, ceilings - plain.max(axis=0))
    new_lower, new_upper = (
        np.maximum(lower, floors.max(axis=0)),
        np.minimum(upper, ceilings.min(axis=0)),
    )
    binding = (floors >= new_lower) | (ceilings <= new_upper)
    error, doubt = (
        4 * np.where(binding, errors, 0).max(axis=0),
        np.where(binding, doubts, 0).sum(axis=0),
    )

    if region.integer.any():
        # With room for rounding, except that z > k is z >= k + 1 where that is exact.
        strict = np.pad(kinds == ">", (0, len(rows) - len(kinds)))[:, None] & region.integer
        exact = np.where(strict & (a_low == a_high) & (rising | falling), plain[0], np.nan)
        whole = np.abs(exact - np.round(exact)) <= 4 * EPSILON * np.abs(exact)
        above = np.where(whole & rising, np.round(exact) + 1, -np.inf).max(axis=0)
        below = np.where(whole & falling, np.round(exact) - 1, np.inf).min(axis=0)
        new_lower = np.where(
            region.integer, np.maximum(np.ceil(new_lower - 1e-6), above), new_lower
        )
        new_upper = np.where(
            region.integer, np.minimum(np.floor(new_upper + 1e-6), below), new_upper
        )

    size = np.maximum(np.abs(lower), np.abs(upper))
    if np.any(new_lower - new_upper > np.where(region.integer, 0, SLACK * size + error + doubt)):
        return None
    pinned = new_upper - new_lower <= error
    value = np.where(
        new_lower == lower, lower, np.where(new_upper == upper, upper, (new_lower + new_upper) / 2)
    )
    value = np.clip(value, lower, upper)
    return replace(
        region, lower=np.where(pinned, value, new_lower), upper=np.where(pinned, value, new_upper)
    )
