"""Trajectories as the table that users see."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from momentddp.model import Model
from momentddp.model.model import own_column
from momentddp.policy.rollout import Trajectories
from momentddp.reductions.unroll import unrolled

if TYPE_CHECKING:
    import pandas as pd


def paths_frame(model: Model, trajectories: Trajectories) -> pd.DataFrame:
    """A row for each path and stage: `path`, `stage`, the variables by name, and `cost`.

    A path's last row holds the final state and the terminal cost. Costs are undiscounted.
    """
    import pandas as pd

    model, (count, rows) = unrolled(model), trajectories.costs.shape
    during = np.concatenate([trajectories.controls, trajectories.noise], axis=2)
    during = np.pad(during, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    values = np.concatenate([trajectories.states, during], axis=2)
    return pd.DataFrame(
        {
            own_column(model, "path"): np.repeat(np.arange(count), rows),
            own_column(model, "stage"): np.tile(np.arange(rows), count),
            **{model.symbols[i].name: values[..., i].ravel() for i in range(values.shape[2])},
            own_column(model, "cost"): trajectories.costs.ravel(),
        }
    )
