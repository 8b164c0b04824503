"""Prove that the constraints keep the argument of a call inside its domain."""

from __future__ import annotations

import numpy as np

from momentddp.reductions.calls import ROUNDING
from momentddp.reductions.stages.region import Region
from polynomials import Ball, Enclosure, Interval
from polynomials.curves import Curve

MAX_BOXES = 96  # that a proof may look at; each can cost two small LPs


def argument_ranges(
    region: Region, argument: Enclosure, known: Interval, curve: Curve
) -> list[Interval] | None:
    """Ranges in the domain that hold the argument on all of a region; None without a proof.

    There are two where it may lie on either side of a pole. It is `known` to lie in some range.
    """
    size = max(argument.range(region.box).magnitude, np.nan_to_num(known.magnitude, posinf=0.0))
    slack, found, parts = ROUNDING * size + 4 * argument.error, [], [region]
    for _ in range(MAX_BOXES):
        part = parts.pop()
        values = plain_range(part, argument) & known
        if not curve.admits(values, slack):
            values &= Interval(_least(part, argument), -_least(part, -argument))
        if values.empty or curve.admits(values, slack):
            found += [] if values.empty else [curve.clipped(values)]
        elif (argument.uses & ~part.pinned).any():
            parts += _halves(part, argument, region.box)
        else:
            return None
        if not parts:
            pole = curve.function.domain == "non-zero"
            sides = ([v for v in found if (pole and v.upper < 0) == below] for below in (0, 1))
            return [Interval.join(side, np.array).hull() for side in sides if side]
    return None


def plain_range(region: Region, argument: Enclosure) -> Interval:
    """On the box, term by term: about the origin, and about its centre."""
    return argument.range(region.box) & _centred(argument, region).range()


def _centred(p: Enclosure, region: Region) -> Enclosure:
    box = region.box.ball
    return p.shifted(Ball.of(box.mid), Ball.of(box.radius))


def _least(region: Region, p: Enclosure) -> np.ndarray:
    """p >= p - Σ λ g where the constraints g hold. An LP finds λ, and intervals judge it."""
    from scipy.optimize import linprog  # slow to load, and seldom needed

    both = _centred(Enclosure.stack([p, region.rows]), region)
    own, equal = both.coefficients.mid, np.flatnonzero([r.kind == "==" for r in region.rules])
    rows = np.r_[np.arange(len(region.rules)), equal] + 1
    if not len(rows) or not own[0].any():
        return np.array(-np.inf)
    sizes, scale = np.abs(own[rows]).max(axis=1), np.abs(own[0]).max()
    factors = np.r_[np.ones(len(region.rules)), -np.ones(len(equal))] / np.where(sizes, sizes, 1)
    lowest = np.where((both.exponents % 2).any(axis=1), -1.0, 1.0 * ~both.exponents.any(axis=1))
    bounds = np.c_[lowest, np.ones(len(lowest))]
    solved = linprog(own[0] / scale, -factors[:, None] * own[rows], 0.0 * rows, bounds=bounds)
    if solved.status:
        return np.array(-np.inf)
    weights = np.maximum(-solved.ineqlin.marginals, 0) * factors * scale
    used = [both[row] * -weight for row, weight in zip(rows, weights, strict=True) if weight]
    return Enclosure.sum([both[0], *used]).range().lower


def _halves(region: Region, argument: Enclosure, whole: Interval) -> list[Region]:
    """Across the variable of the argument that has been halved least."""
    columns = np.flatnonzero(argument.uses & ~region.pinned)
    column = int(columns[(region.box.width[columns] / whole.width[columns]).argmax()])
    ends, integer = region.box[column], region.integer[column]
    middle = np.floor(ends.ball.mid) if integer else ends.ball.mid
    sides = Interval(ends.lower, middle), Interval(middle + integer, ends.upper)
    return [half for side in sides if (half := region.within(column, side).narrowed())]
