"""Value functions, stage by stage."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momentddp.errors import ModelError
from momentddp.model import Model, checks
from momentddp.plots import style
from momentddp.reductions.numeric import by_name
from polynomials import Array

Evaluate = Callable[[int, Array], Array]
"""From a stage and states of shape (points, states) to values in the user's units and sense."""

MAX_PANELS = 12


def plot_values(
    model: Model,
    value: Evaluate,
    name: str,
    *,
    cuts: Evaluate | None = None,
    grid: Any = None,
    stages: int | Iterable[int] | Mapping[int, str] | None = None,
    state: Any = None,
    at: Any = None,
) -> Figure:
    """A panel a stage, along `state`, with the other states held `at` values or at their start.

    `cuts` returns a column for each cut. `grid` is another result to lay over them. `stages`
    may be a dict that gives each panel's title.
    """
    if not model.states:
        raise ModelError("The model has no state, so it has no value function to plot.")
    titles = _titles(model, stages)
    axis, points = _slice(model, state, at)
    along, x = model.states[axis], points[:, axis]
    line: dict[str, Any] = {"marker": "o", "markersize": 3} if along.integer else {}
    count = len(titles)
    columns = 4 if count > 6 else 3 if count != 4 else 2
    figure, axes = style.panels(count, columns, (2.5, 1.9) if count > 2 else (4.4, 3.2))
    named = {s.name: points[:, i] for i, s in enumerate(model.states)}
    for panel, (stage, title) in zip(axes, titles.items(), strict=True):
        curves = [value(stage, points)]
        panel.plot(x, _finite(curves[0]), color=style.BLUE, linewidth=1.8, label=name, **line)
        if grid is not None:
            curves.append(grid.value(stage, named))
            panel.plot(x, _finite(curves[1]), "--", color=style.RED, linewidth=1.2, label="grid DP")
        if cuts is not None:
            lines = panel.plot(x, cuts(stage, points), color=style.GREY, linewidth=0.5, zorder=1)
            lines[0].set_label("single cuts")
            _frame(panel, np.concatenate(curves), model.sense)
        panel.set_title(style.plain(title), fontsize=9)
    others = [f"{s.name} = {points[0, i]:g}" for i, s in enumerate(model.states) if i != axis]
    held = f", with {', '.join(others[:4] + ['…'] * (len(others) > 4))}" if others else ""
    figure.supxlabel(style.label(along.name, along.unit) + style.plain(held), fontsize=10)
    figure.supylabel("cost-to-go" if model.sense > 0 else "reward-to-go", fontsize=10)
    handles, names = axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside upper right", ncols=3, frameon=False, fontsize=9)
    return figure


def _titles(model: Model, stages: Any) -> dict[int, str]:
    if stages is None:
        last = (model.horizon or 1) - 1
        stages = np.unique(np.linspace(0, last, MAX_PANELS).round().astype(int)).tolist()
    listed = list(stages) if isinstance(stages, Iterable) else [stages]
    if not listed:
        raise ModelError("`stages` is empty, so there is nothing to plot.")
    titles = stages if isinstance(stages, Mapping) else {}
    default = "every stage" if model.horizon is None else "stage {}"
    return {checks.stage(t, model.horizon): titles.get(t, default.format(t)) for t in listed}


def _slice(model: Model, state: Any, at: Any) -> tuple[int, Array]:
    names = [s.name for s in model.states]
    chosen = names[0] if state is None else getattr(state, "name", state)
    axis = names.index(checks.choice(chosen, "`state`", names))
    held = by_name({} if at is None else at, names, "state")
    middle = [s.initial.quantile(np.array(0.5)) for s in model.states]
    base = [
        checks.number(held.get(n, m), f"State '{n}'") for n, m in zip(names, middle, strict=True)
    ]
    along = model.states[axis]
    x = np.linspace(along.lower, along.upper, 241)
    x = np.unique(x.round()) if along.integer else x
    points = np.tile(base, (len(x), 1))
    points[:, axis] = x
    return axis, points


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _frame(panel: Axes, values: Array, sense: int) -> None:
    """Frame the value function: far from where they were made, single cuts fall steeply."""
    finite = values[np.isfinite(values)]
    if len(finite):
        height = max(np.ptp(finite), 1e-3 * np.abs(finite).max()) or 1.0
        below, above = (0.25, 0.08)[::sense]
        panel.set_ylim(finite.min() - below * height, finite.max() + above * height)
