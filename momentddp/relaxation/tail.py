"""The risk of the unobserved noise, as linear constraints on a branch's moments.

With a loss Z_d for each draw, and after Rockafellar and Uryasev, "Optimization of Conditional
Value-at-Risk", the mean of the worst share α exceeds the plain mean by the least of

    Σ_d p_d ((1/α - 1) above_d + below_d),   where   Z_d - level = above_d - below_d.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from momentddp.model import AVaR
from momentddp.relaxation.assembly import Assembly, Entries
from momentddp.relaxation.blocks import Loss
from polynomials import Array


def add_tail(
    assembly: Assembly, risk: AVaR, mass: int, chances: Array, losses: Sequence[Sequence[Loss]]
) -> tuple[slice, Array]:
    """The new columns, which lie between 0 and the `mass`, and their costs.

    Each draw has some alternative `losses`, whose masses add up to that one.
    """
    ranges = np.array([loss.range() for alternatives in losses for loss in alternatives])
    least, most = ranges[:, 0].min(), ranges[:, 1].max()
    width = 1.01 * (most - least) + 1e-9 * np.abs(ranges).max() + 1e-300
    least -= 0.4 * (width - (most - least))
    count = len(chances)
    level, first = assembly.nonnegative(1 + 2 * count), assembly.equal.reserve(count)
    for row, alternatives in enumerate(losses, start=first):
        for column, coefficients in (term for loss in alternatives for term in loss.terms):
            assembly.equal.place(Entries.of(coefficients[None]), row, column, 1 / width)
    ones = np.ones((count, 1))
    assembly.equal.place(Entries.of(ones), first, mass, -least / width)
    assembly.equal.place(
        Entries.of(np.hstack([-ones, -np.eye(count), np.eye(count)])), first, level
    )
    # The errors of the probabilities can only have made the tail seem thinner by this much.
    above = max(1 / risk.share(chances) * (1 - 1e-12) - 1, 0)
    costs = risk.weight * width * np.r_[0, above * chances, chances]
    return slice(level, assembly.width), costs
