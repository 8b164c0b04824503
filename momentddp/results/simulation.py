"""What a policy costs on the true model. Every method's `simulate` returns this."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from momentddp.model import Model
from momentddp.results.paths import paths_frame
from momentddp.policy.rollout import Trajectories
from polynomials import Array

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def relative_gap(cost: float, bound: float, sense: int, floor: float = 0.0) -> float:
    """How much worse `cost` is than `bound`, as a share of the larger of them, or of `floor`."""
    if np.isinf(cost) or np.isinf(bound):
        return np.inf
    size = max(abs(cost), abs(bound), floor)
    return float(sense * (cost - bound) / size) if size else 0.0


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """Paths of a policy. Its figures are statistical unless nothing in the model is random.

    `luck` is how much dearer than average each path's start is, by the first stage's value
    function. It has mean zero, so taking it off the costs removes noise and adds no bias.
    """

    model: Model
    trajectories: Trajectories
    bound: float = np.nan
    luck: Array | float = 0.0
    floor: float = 0.0

    @cached_property
    def costs(self) -> Array:
        """Each path's total discounted cost; infinite where the policy found no feasible move."""
        return self.trajectories.totals(self.model)

    @property
    def infeasible(self) -> int:
        """The number of paths on which the policy found no feasible move."""
        return int((self.trajectories.failed_at >= 0).sum())

    @property
    def mean(self) -> float:
        """The estimate of the policy's expected cost."""
        return float(np.mean(self.costs - self.luck))

    @property
    def stderr(self) -> float:
        """The standard error of `mean`."""
        if self.exact:
            return 0.0
        if self.infeasible or len(self.costs) < 2:
            return np.nan
        return float(np.std(self.costs - self.luck, ddof=1) / np.sqrt(len(self.costs)))

    @property
    def exact(self) -> bool:
        """Whether every path is the same one, so that `mean` is no estimate."""
        starts = self.trajectories.states[:, 0]
        fixed = all(
            np.all(state.initial.support[0] == state.initial.support[1])
            for state in self.model.states
        )
        same = fixed if len(starts) == 1 else not np.ptp(starts, axis=0).any()
        return same and not self.model.noises

    @property
    def gap(self) -> float:
        """How far `mean` is from `bound`, relatively: 0.001 is 0.1%."""
        return relative_gap(self.mean, self.bound, self.model.sense, self.floor)

    @cached_property
    def paths(self) -> pd.DataFrame:
        """A row for each path and stage; a path's last has the final state and terminal cost."""
        return paths_frame(self.model, self.trajectories)

    def plot(self) -> Figure:
        """Each state, control and noise against the stage."""
        from momentddp.plots.paths import plot_paths

        return plot_paths(self.model, self.paths)

    def __repr__(self) -> str:
        count = len(self.costs)
        if self.infeasible:
            first = self.trajectories.failed_at[self.trajectories.failed_at >= 0].min()
            return (
                f"Simulation: no feasible move on {self.infeasible} of {count} paths, "
                f"first at stage {first}"
            )
        kind = "exact" if self.exact else f"± {self.stderr:.2g}, statistical, {count} paths"
        gap = "" if np.isnan(self.bound) else f"; gap {100 * self.gap:.3g}%"
        return f"Simulation: policy cost {self.mean:.8g} ({kind}){gap}"
