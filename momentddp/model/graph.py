"""The policy graph: which value function follows which (after Dowson, "The policy graph
decomposition of multistage stochastic programming problems")."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

Edges = tuple[tuple[int, float], ...]  # nodes, each with a probability


@dataclass(frozen=True, eq=False)
class PolicyGraph:
    """Each node has a value function, and so cuts. A finite horizon is a chain.

    A node up to `final` has a subproblem: it sees its noise, decides and pays, and is followed by
    the value of the node `after` it, times the `discount`. The `final` one pays the terminal cost.
    """

    stages: int
    discount: float

    @property
    def final(self) -> int:
        return self.stages

    @property
    def root(self) -> int:
        """The node whose value, under the initial law, is the objective."""
        return 0

    def __len__(self) -> int:
        return self.final + 1

    def stage(self, node: int) -> int:
        return node

    def at(self, stage: int) -> range:
        """The nodes that have a subproblem at a stage."""
        return range(stage, stage + 1)

    def during(self, stages: Iterable[int]) -> list[int]:
        return [node for stage in stages for node in self.at(stage)]

    def after(self, node: int) -> int | None:
        return None if node == self.final else node + 1

    def subproblems(self, node: int) -> Edges:
        """The nodes of whose outcomes a node's value is the mean."""
        return ((node, 1.0),)

    def successors(self, node: int) -> Edges:
        """The subproblems that can come next."""
        after = self.after(node)
        return () if after is None else self.subproblems(after)
