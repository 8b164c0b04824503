"""A call v = f(a) in a branch: two variables, and polynomial constraints that all its points meet.

A rational power has an exact equation. Any other curve lies in a band around a polynomial, which
is fitted to the argument's range in the branch. So halving a branch narrows its bands.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from operator import mul

import numpy as np

from momentddp.reductions.stages.region import Link, Region, Rule
from polynomials import Array, Ball, Enclosure, Interval
from polynomials.curves import Arc
from polynomials.terms import EXPONENT

MAX_DEGREE = 12  # of a band; beyond it, monomials lose more than the degree gains
NARROWEST = 1e-7  # of the value's range; a narrower band would leave the SDP no interior

Rows = Iterator[tuple[Enclosure, Rule]]  # stacks, each with the rule of all its rows


def link_rows(
    region: Region, values: Enclosure, degree: int | None = None
) -> tuple[Enclosure, list[Rule]] | None:
    """The constraints that every order can hold, or else all the others up to a `degree`.

    `values` gives the region's variables.
    """
    found: list[tuple[Enclosure, Rule]] = []
    for link in region.links:
        argument, value = values[[link.argument]], values[[link.value]]
        if argument.mid.degree and (value.mid.degree or region.pinned[link.value]):
            tie = _Tie(link, region.box, argument, value)
            found += tie.basic() if degree is None else tie.further(min(degree, MAX_DEGREE))
    if not found:
        return None
    rules = [rule for rows, rule in found for _ in range(len(rows))]
    return Enclosure.stack([rows for rows, _ in found]), rules


class _Tie:
    def __init__(self, link: Link, box: Interval, argument: Enclosure, value: Enclosure) -> None:
        self.link, self.argument, self.value = link, argument, value
        self.ends = float(box.lower[link.argument]), float(box.upper[link.argument])
        self.room = NARROWEST * box[link.value].width
        self.exact = np.inf  # the degree of its equation
        if link.curve.ratio is not None:
            self.p, self.q = link.curve.ratio.as_integer_ratio()
            self.exact = max(self.p, self.q - min(self.p, 0))

    def basic(self) -> Rows:
        return self._equation() if self.exact <= 2 else self._band(self._arc(2))

    def further(self, degree: int) -> Rows:
        if self.exact <= degree:
            yield from self._equation() if self.exact > 2 else ()
            return
        best = self._arc(2)
        for arc in map(self._arc, range(4, degree + 1, 2)):
            if arc.band[1].width + 2 * self.room < 0.8 * best.band[1].width:
                yield from self._band(best := arc)
        if best.band[1].width > 100 * self.room:
            # They hold the value to the curve where the argument has little spread.
            polynomials, remainders = best.touching
            below, above = np.split(np.arange(len(polynomials)), 2)
            gaps = self._gaps(best, polynomials)
            yield from self._sides(
                gaps[below], remainders[below], gaps[above], remainders[above], True
            )

    def _arc(self, degree: int) -> Arc:
        return Arc.of(self.link.curve, *self.ends, degree)

    def _equation(self) -> Rows:
        """v^q = a^p for the power p/q. The value's range picks the root."""
        left = reduce(mul, [self.value] * self.q + [self.argument] * -self.p)
        right = reduce(mul, [self.argument] * self.p) if self.p > 0 else 1.0
        yield left - right, Rule(self.link.name, "==")

    def _band(self, arc: Arc) -> Rows:
        polynomial, remainder = arc.band
        gap = self._gaps(arc, polynomial)
        return self._sides(gap, remainder, gap, remainder, False)

    def _gaps(self, arc: Arc, polynomials: Array) -> Enclosure:
        """The value less each polynomial."""
        powers = np.arange(arc.degree + 1, dtype=EXPONENT)[:, None]
        scaled = (self.argument - arc.center) / arc.radius
        return self.value - Enclosure(powers, Ball.of(polynomials)).composed(scaled)

    def _sides(
        self, below: Enclosure, least: Interval, above: Enclosure, most: Interval, scalar: bool
    ) -> Rows:
        if np.isfinite(least.lower + most.upper).all():
            name = self.link.name
            yield below - (least.lower - self.room), Rule(f"{name} from below", scalar=scalar)
            yield (most.upper + self.room) - above, Rule(f"{name} from above", scalar=scalar)
