"""Bounds against the iteration."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from momentddp.plots import style


def plot_convergence(history: pd.DataFrame, curves: Mapping[str, str], gap: str) -> Figure:
    """The columns of `history` that `curves` gives labels for, above the size of its `gap`."""
    figure, (top, bottom) = style.panels(2, size=(6.0, 2.3))
    table = history.replace([np.inf, -np.inf], np.nan).set_index("iteration")
    looks = zip((style.BLUE, style.ORANGE, style.GREEN), ("o-", "s--", "^:"), strict=True)
    for (column, name), (colour, line) in zip(curves.items(), looks, strict=False):
        if table[column].notna().any():
            top.plot(table[column].dropna(), line, color=colour, markersize=3.5, label=name)
    top.set_ylabel("objective")
    top.legend(frameon=False, fontsize=9)
    sizes = table["gap"].abs()
    bottom.plot(sizes[sizes > 0], "o-", color=style.BLACK, markersize=3.5)
    if (sizes > 0).any():
        bottom.set_yscale("log")
    bottom.set(xlabel="iteration", ylabel=gap)
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure
