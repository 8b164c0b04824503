"""Value functions, stage by stage and regime by regime."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from momentddp.errors import ModelError
from momentddp.model import Model, checks
from momentddp.plots import style
from momentddp.reductions.implied import reach_at
from momentddp.reductions.numeric import by_name
from momentddp.reductions.unroll import regimes_in
from polynomials import Array

Cuts = Callable[[int, int | None, Array], Array]
"""From a stage, a regime and states (points, states) to a column for each cut, as the user's."""

MAX_PANELS = 12


class Valued(Protocol):
    @property
    def model(self) -> Model: ...
    def value(self, stage: int, states: Any = None) -> Any: ...


def plot_values(
    result: Valued,
    name: str,
    *,
    cuts: Cuts | None = None,
    grid: Valued | None = None,
    stages: int | Iterable[int] | Mapping[int, str] | None = None,
    state: Any = None,
    at: Any = None,
) -> Figure:
    """A panel a stage, along `state`, with the other states held `at` values or at their start.

    Each regime that can occur has a curve, unless `at` picks one; a lone curve comes with its
    `cuts`. `grid` is another result to lay over them. `stages` may be a dict of titles.
    """
    model = result.model
    view, titles = Slice(model, state, at), _titles(model, stages)
    figure, axes = _panels(titles)
    for panel, stage in zip(axes, titles, strict=True):
        points, curves = view.points(stage), []
        x, regimes = points[:, view.axis], view.regimes(stage)
        for regime in regimes:
            own, look = view.named(points, regime), view.look(regime, name, len(x))
            curves.append(result.value(stage, own))
            panel.plot(x, _finite(curves[-1]), linewidth=1.8, **look)
            if grid is not None:
                curves.append(grid.value(stage, own))
                colour = style.BLACK if view.several else style.RED
                panel.plot(x, _finite(curves[-1]), "--", color=colour, linewidth=1, label="grid DP")
        if cuts is not None and not view.several:
            single = cuts(stage, regimes[0], points)
            lines = panel.plot(x, single, color=style.GREY, linewidth=0.5, zorder=1)
            lines[0].set_label("single cuts")
            _frame(panel, np.concatenate(curves), model.sense)
    kind = "cost-to-go" if model.sense > 0 else "reward-to-go"
    kind = f"relative {kind}" if model.graph.average else kind
    return _labelled(figure, view, f"{kind}\n{name}" if view.several else kind)


def plot_shapes(results: Mapping[str, Valued], stages: Mapping[int, str]) -> Figure:
    """The value functions of like models along their first state, each less its mean there."""
    figure, axes = _panels(stages)
    view = Slice(next(iter(results.values())).model, None, None)
    for panel, stage in zip(axes, stages, strict=True):
        points = view.points(stage)
        own = view.named(points, view.regimes(stage)[0])
        for (name, result), colour in zip(results.items(), style.COLOURS, strict=False):
            values = result.value(stage, own)
            panel.plot(points[:, view.axis], values - values.mean(), color=colour, label=name)
    return _labelled(figure, view, "cost-to-go, less its mean")


class Slice:
    """The states along one of them, with the others held."""

    def __init__(self, model: Model, state: Any, at: Any) -> None:
        if not model.states:
            raise ModelError("The model has no state, so it has no value function to plot.")
        self.model, self.names = model, [s.name for s in model.states]
        chosen = self.names[0] if state is None else getattr(state, "name", state)
        self.axis = self.names.index(checks.choice(chosen, "`state`", self.names))
        self.chain = [model.chain.name] if model.chain else []
        given = by_name({} if at is None else at, self.names + self.chain, "state")
        self.held = {name: checks.number(value, f"State '{name}'") for name, value in given.items()}
        self.several = any(name not in given for name in self.chain)
        middle = {s.name: s.initial.quantile(np.array(0.5)) for s in model.states}
        self.base = np.array([self.held.get(name, x) for name, x in middle.items()])

    def points(self, stage: int) -> Array:
        lower, upper = reach_at(self.model, stage)
        x = np.linspace(lower[self.axis], upper[self.axis], 241)
        if self.model.states[self.axis].integer:
            x = np.clip(x.round(), np.ceil(x[0]), np.floor(x[-1]))
        x = np.unique(x)
        given = [name in self.held for name in self.names]
        points = np.tile(np.where(given, self.base, np.clip(self.base, lower, upper)), (len(x), 1))
        points[:, self.axis] = x
        return points

    def regimes(self, stage: int) -> list[int | None]:
        graph = self.model.graph
        if not self.chain or stage == graph.horizon:
            return [None]
        if not self.several:
            return [int(regimes_in(self.model, self.held[self.chain[0]]))]
        return [r for r in range(graph.regimes) if graph.node(stage, r) in graph.reachable]

    def named(self, points: Array, regime: int | None) -> dict[str, Any]:
        states = dict(zip(self.names, points.T, strict=True))
        return states if regime is None else {**states, self.chain[0]: regime}

    def look(self, regime: int | None, name: str, count: int) -> dict[str, Any]:
        dotted = self.model.states[self.axis].integer or count < 10
        look: dict[str, Any] = {"marker": "o", "markersize": 3} if dotted else {}
        if not self.several:
            return look | {"color": style.BLUE, "label": name}
        if regime is None:
            return look | {"color": style.GREY, "label": "at the end"}
        colour = style.colour(regime, self.model.graph.regimes)
        return look | {"color": colour, "label": style.plain(f"{self.chain[0]} = {regime}")}

    @property
    def label(self) -> str:
        along, held = self.model.states[self.axis], dict(zip(self.names, self.base, strict=True))
        others = [f"{name} = {x:g}" for name, x in (held | self.held).items() if name != along.name]
        text = f", with {', '.join(others[:4] + ['…'] * (len(others) > 4))}" if others else ""
        if others and self.model.reach is not None:
            text += " or the nearest that can be reached"
        return style.label(along.name, along.unit) + style.plain(text)


def _titles(model: Model, stages: Any) -> dict[int, str]:
    if stages is None:
        stages = np.unique(np.linspace(0, model.rows - 1, MAX_PANELS).round().astype(int)).tolist()
    listed = list(stages) if isinstance(stages, Iterable) else [stages]
    if not listed:
        raise ModelError("`stages` is empty, so there is nothing to plot.")
    titles, default = stages if isinstance(stages, Mapping) else {}, "stage {}"
    if model.horizon is None:
        default = "every stage" if model.period == 1 else "stage {} of every cycle"
    return {checks.stage(t, model.horizon): titles.get(t, default.format(t)) for t in listed}


def _panels(titles: Mapping[int, str]) -> tuple[Figure, list[Axes]]:
    count = len(titles)
    columns = 4 if count > 6 else 3 if count != 4 else 2
    figure, axes = style.panels(count, columns, (2.5, 1.9) if count > 2 else (4.4, 3.2))
    for panel, title in zip(axes, titles.values(), strict=True):
        panel.set_title(style.plain(title), fontsize=9)
    return figure, axes


def _labelled(figure: Figure, view: Slice, values: str) -> Figure:
    figure.supxlabel(view.label, fontsize=10)
    figure.supylabel(values, fontsize=10, multialignment="center")
    lines = {line.get_label(): line for panel in figure.axes for line in panel.lines}
    names = [name for name in map(str, lines) if not name.startswith("_child")]
    names.sort(key=lambda name: " = " not in name)
    handles = [lines[name] for name in names]
    figure.legend(handles, names, loc="outside upper right", ncols=5, frameon=False, fontsize=9)
    return figure


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _frame(panel: Axes, values: Array, sense: int) -> None:
    """Frame the value function: far from where they were made, single cuts fall steeply."""
    finite = values[np.isfinite(values)]
    if len(finite):
        height = max(np.ptp(finite), 1e-3 * np.abs(finite).max()) or 1.0
        below, above = (0.25, 0.08)[::sense]
        panel.set_ylim(finite.min() - below * height, finite.max() + above * height)
