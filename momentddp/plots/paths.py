"""Trajectories against the stage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from momentddp.model import Model
from momentddp.model.model import own_column
from momentddp.plots import style

MAX_PANELS, MAX_PATHS = 12, 40


def plot_paths(model: Model, paths: pd.DataFrame, prices: Sequence[str] = ()) -> Figure:
    """A panel for each variable, with single paths in a light shade and their mean in full."""
    series = [(s.name, s.unit, style.BLUE, "default") for s in model.states]
    series += [(c.name, c.unit, style.RED, "steps-post") for c in model.controls]
    series += [(w.name, None, style.GREEN, "steps-post") for w in model.noise_symbols]
    regime = model.chain.name if model.chain else None
    series += [(regime, None, style.GREY, "steps-post")] if regime else []
    series += [(name, None, style.PURPLE, "steps-post") for name in prices]
    total = len(series)
    if total > MAX_PANELS:  # keep some of each kind
        series = [series[i * total // MAX_PANELS] for i in range(MAX_PANELS)]
    series = series or [(own_column(model, "cost"), None, style.BLACK, "steps-post")]
    columns = 1 + (len(series) - 1) // 4
    figure, axes = style.panels(len(series), columns, (6.4 if columns == 1 else 3.8, 1.7))
    indexed = paths.set_index([own_column(model, "stage"), own_column(model, "path")])
    for panel, (name, unit, colour, drawstyle) in zip(axes, series, strict=True):
        table = indexed[name].unstack()  # noqa: PD010
        if drawstyle != "default":  # the last decision lasts until the final state
            table.iloc[-1] = table.iloc[-1].fillna(table.iloc[-2])
        several = table.nunique(axis=1).max() > 1
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        if several and name == regime:
            _shares(panel, table, name, model.graph.regimes)
            continue
        if name in prices and table.isna().all(axis=1).any():  # a price of only some stages
            panel.plot(table.mean(axis=1), "o", color=colour, markersize=3)
        if several:
            some = table.iloc[:, :MAX_PATHS]
            lines = panel.plot(some, color=colour, alpha=0.2, linewidth=0.7, drawstyle=drawstyle)
            lines[0].set_label("single paths")
        width = 1.8 if len(table) < 200 else 0.7
        (mean,) = panel.plot(
            table.mean(axis=1), color=colour, linewidth=width, drawstyle=drawstyle, label="mean"
        )
        panel.set_ylabel(style.label(name, unit), fontsize=9)
        if several and not figure.legends:
            figure.legend(
                handles=[lines[0], mean],
                loc="outside upper right",
                ncols=2,
                frameon=False,
                fontsize=9,
            )
    shown = f" ({len(series)} of {total} variables shown)" if total > len(series) else ""
    figure.supxlabel(f"stage{shown}", fontsize=10)
    return figure


def _shares(panel: Axes, table: pd.DataFrame, name: str, count: int) -> None:
    """Of the paths that are in each regime, stacked. A mean of regimes would say nothing."""
    shares = np.array([(table == regime).mean(axis=1) for regime in range(count)])
    colours, labels = [style.colour(r, count) for r in range(count)], list(map(str, range(count)))
    panel.stackplot(table.index, shares, colors=colours, labels=labels, step="post", alpha=0.7)
    panel.set_ylim(0, 1)
    panel.set_ylabel(style.plain(f"{name}\n(share of paths)"), fontsize=9)
    panel.legend(loc="lower right", ncols=6, fontsize=8, edgecolor="none", handlelength=1)
