"""A compiled stage."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentddp.reductions.stages.branch import Branch, Outcome
from momentddp.reductions.stages.cases import Layout
from polynomials import Array

Box = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Shape:
    """All of a stage but the weights of its cost rows.

    `guards` are weightless outcomes at the ends of observed continuous noise. A state needs a
    feasible move there too, which low moments of the noise cannot tell.
    """

    layout: Layout
    outcomes: tuple[Outcome, ...]
    guards: tuple[Outcome, ...] = ()

    @property
    def empty(self) -> bool:
        """Whether some outcome is proven to leave no feasible move from any state."""
        outcomes = self.outcomes + self.guards
        return any(not (o.branches or (o.lattice and len(o.lattice.points))) for o in outcomes)

    def branches(self) -> Iterator[Branch]:
        for outcome in self.outcomes + self.guards:
            for branch in outcome.branches:
                yield from branch.family()

    @cached_property
    def boxes(self) -> Box:
        """For each outcome, the hull of its branches in the table's variables."""
        count = len(self.layout.table.symbols)
        hulls = [
            o.lattice.points
            if o.lattice
            else np.array(
                [
                    end[:count]
                    for b in o.branches
                    for end in (b.case.region.lower, b.case.region.upper)
                ]
            )
            for o in self.outcomes + self.guards
        ]
        return np.array([h.min(axis=0) for h in hulls]), np.array([h.max(axis=0) for h in hulls])

    @cached_property
    def viable(self) -> Box:
        """A box outside which some outcome leaves no feasible move."""
        states = self.layout.states
        return self.boxes[0][:, :states].max(axis=0), self.boxes[1][:, :states].min(axis=0)

    @cached_property
    def cost_range(self) -> Box:
        """Limits on the expectation of each cost row."""
        low, high = np.sum([o.weight * _cost_range(o) for o in self.outcomes], axis=0)
        return low, high


def _cost_range(outcome: Outcome) -> Array:
    ends = [outcome.lattice.cost.T] if outcome.lattice else []
    for branch in outcome.branches:
        later = sum(fork.weight * _cost_range(fork) for fork in branch.forks if fork.branches)
        ends.append(np.array(branch.cost.range()) + later)
    both = np.concatenate(ends)
    return np.array([both.min(axis=0), both.max(axis=0)])


@dataclass(frozen=True, eq=False)
class Stage:
    shape: Shape
    prices: Array  # the weight of each cost row
