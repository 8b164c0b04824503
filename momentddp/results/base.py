"""What the results of all five methods have in common."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from momentddp.model import Model
from momentddp.policy.rollout import Trajectories
from momentddp.results.paths import paths_frame
from momentddp.results.simulation import relative_gap

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

STATUSES = ("converged", "stalled", "iteration_limit", "time_limit", "interrupted", "infeasible")


class BaseResult:
    """Figures are in the user's units and sense, and a method may work them out on demand.

    No policy does better than `bound`, whatever the status; it is None if none was proven. `cost`
    is that of the method's own plan or policy. `status` is one of `STATUSES`, where "converged"
    says that the method met its own test to the end: only `gap` says how near the optimum is.
    """

    model: Any
    bound: Any
    cost: Any
    status: Any
    seconds: Any

    @property
    def gap(self) -> float | None:
        """How far `cost` is from `bound`, relatively: 0.001 is 0.1%."""
        return None if self.bound is None else relative_gap(self.cost, self.bound, self.model.sense)


@dataclass(frozen=True, eq=False, repr=False)
class PathResult(BaseResult):
    """A result that is one path through the stages."""

    model: Model
    bound: float | None
    cost: float
    status: str
    seconds: float
    _path: Trajectories

    @cached_property
    def paths(self) -> pd.DataFrame:
        """A row for each stage; the last has the final state and the terminal cost."""
        return paths_frame(self.model, self._path)

    def plot(self) -> Figure:
        """Each state, control and noise against the stage."""
        from momentddp.plots.paths import plot_paths

        return plot_paths(self.model, self.paths)

    def figures(self) -> dict[str, Callable[[], Figure]]:
        """Each figure of this result by name, not yet drawn."""
        return {"paths": self.plot}
