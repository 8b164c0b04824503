"""The figures of what `solve` returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from momentddp.ddp import wording
from momentddp.results.base import BaseResult
from polynomials import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PlottedResult(BaseResult):
    method: str
    history: Any
    value: Any
    cost_to_go: Any

    def plot_values(
        self, stages: Any = None, *, state: Any = None, at: Any = None, grid: Any = None
    ) -> Figure:
        """The value functions with their cuts, along `state` and with the others `at` given values.

        Each regime has a curve, unless `at` picks one. `stages` may be a dict of titles. `grid` is
        a result of `solve_grid` to lay over them.
        """
        from momentddp.plots.values import plot_values

        def cuts(stage: int, regime: int | None, points: Array) -> Array:
            value = self.cost_to_go(stage, regime)
            return self.model.sense * value.terms(points) @ value.cuts.T

        proven = f"certified {wording.side(self.model)} bound"
        name = "best cut (no bound)" if self.model.graph.average else proven
        return plot_values(self, name, cuts=cuts, grid=grid, stages=stages, state=state, at=at)

    def plot_convergence(self) -> Figure:
        from momentddp.plots.convergence import plot_convergence

        policy = "policy's nested risk" if self.model.risks else "policy cost (estimate)"
        curves = {
            "bound": f"certified {wording.side(self.model)} bound",
            "relaxed_cost": "relaxed cost (bounds the relaxation only)",
            "policy_cost": policy,
        }
        other = "policy cost" if self.method == "auto" else "relaxed cost"
        return plot_convergence(self.history, curves, f"relative gap to {other}")

    def figures(self) -> dict[str, Callable[[], Figure]]:
        """Each figure of this result by name, not yet drawn."""
        values = {"values": self.plot_values} if self.model.states else {}
        return {**values, "convergence": self.plot_convergence}
