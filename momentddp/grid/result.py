"""What grid DP returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from momentddp.errors import ModelError
from momentddp.grid import policies
from momentddp.grid.bellman import Bellman
from momentddp.grid.frontier import ValueTable
from momentddp.grid.resolution import refuse_if_too_large, resolve
from momentddp.grid.solution import ValueFunctions, worst_start
from momentddp.grid.stage import arrange
from momentddp.io import archive
from momentddp.model import Model, checks
from momentddp.policy.feasibility import FEASIBILITY, finish, repaired
from momentddp.policy.rollout import rollout
from momentddp.policy.sampling import draw, start_laws
from momentddp.reductions.numeric import Numeric, by_name, state_array, unobserved
from momentddp.results.base import STATUSES, BaseResult
from momentddp.results.decisions import decisions
from momentddp.results.simulation import Simulation
from polynomials import Array, Indices

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from momentddp.io.atomic import PathLike

STAGES = 1000  # that a simulation of an infinite horizon runs for, unless told


@dataclass(frozen=True, eq=False, repr=False)
class GridResult(BaseResult):
    """Value functions on a grid, and the policy that they give.

    `cost` is the expected objective from the start, on the grid: an estimate, so there is no
    `bound`. For an infinite horizon without discount, it is the average over the stages.
    """

    _numeric: Numeric
    _bellman: Bellman
    _solution: ValueFunctions
    seconds: float

    bound = None

    @property
    def model(self) -> Model:
        return self._numeric.model

    @property
    def cost(self) -> float:
        return self.model.sense * float(self._solution.history[-1, 0]) + 0.0

    @property
    def status(self) -> str:
        return self._solution.status

    @property
    def axes(self) -> dict[str, Array]:
        """Each state's nodes."""
        nodes = {axis.state.name: axis.nodes for axis in self._bellman.grid.axes}
        return {state.name: nodes[state.name] for state in self.model.states}

    @cached_property
    def history(self) -> pd.DataFrame:
        """A row an iteration. The grid's own optimum is within `error` of `cost`."""
        import pandas as pd

        frame = pd.DataFrame(self._solution.history, columns=["cost", "error", "gap", "seconds"])
        frame["cost"] *= self.model.sense
        frame.insert(0, "iteration", frame.index + 1)
        return frame

    def value(self, stage: int, states: Any = None) -> Any:
        """The cost-to-go from a dict of states, or of arrays; infinitely bad where infeasible.

        For an average cost it is the differential value, whose mean over the start is 0.
        """
        points = state_array(self.model, states)
        rows = points.reshape(int(np.prod(points.shape[:-1])), points.shape[-1])
        values = self._value(checks.stage(stage, self.model.horizon), rows)
        return values.reshape(points.shape[:-1]) if points.ndim > 1 else float(values[0])

    def decide(self, stage: int, at: Any = None, *, errors: str | None = None) -> dict[str, Any]:
        """The controls by name, for a dict of states and observed noise, as numbers or arrays.

        Where no move is feasible they are NaN, unless `errors` is "raise".
        """
        return decisions(self.model, stage, at, partial(self._decide, stage), errors, "nan")

    def simulate(
        self,
        n: int = 100,
        *,
        seed: int = 0,
        initial: Any = None,
        noise: Any = None,
        stages: int | None = None,
    ) -> Simulation:
        """Run the policy on the true model. Its `gap` is measured from the grid's own estimate.

        `noise` maps names of noise to series that replace its draws. An infinite horizon runs
        for `stages`, or as long as those series; if discounted, it ends on the grid's value.
        """
        model, grid = self.model, self._bellman.grid
        if stages is not None and checks.count(stages, "`stages`") != (model.horizon or stages):
            raise ModelError(f"`stages` is for an infinite horizon; this one is {model.horizon}.")
        names = [symbol.name for symbol in model.noise_symbols]
        replayed = tuple(by_name({} if noise is None else noise, names, "noise"))
        if model.horizon is None and stages is None and not replayed:
            stages = STAGES
            if model.discount < 1:
                stages = min(STAGES, int(np.log(1e-6) / np.log(model.discount)) + 1)
        rng = np.random.default_rng(checks.count(seed, "The seed", 0))
        scenarios = draw(model, n, rng, initial=initial, stages=stages, recorded=noise)

        def act(t: int, states: Array, draws: Array) -> Array:
            return repaired(self._numeric, t, states, self._decide(t, states, draws)[0], draws)

        paths = rollout(self._numeric, act, scenarios)
        if model.horizon is None and model.discount == 1:
            return Simulation(model, paths, np.nan if replayed else self.cost, replayed=replayed)
        if model.horizon is None:
            ended, costs = paths.failed_at < 0, paths.costs.copy()
            last = paths.states[ended, -1][:, self._bellman.order]
            costs[ended, -1] = model.sense * grid.interpolate(self._solution.table(0).values, last)
            paths = replace(paths, costs=costs)
        every, table = start_laws(model, initial), self._solution.table(0)
        laws = [every[i] for i in self._bellman.order]
        if replayed or worst_start(grid, table, laws) is not None:
            return Simulation(model, paths, replayed=replayed)
        expected = model.sense * float(grid.masses(laws) @ table.values)
        return Simulation(model, paths, expected, self._value(0, scenarios.starts) - expected)

    def plot_values(
        self, stages: Any = None, *, state: Any = None, at: Any = None, grid: Any = None
    ) -> Figure:
        """A panel a stage, along `state`, with the others held `at` values; `grid` is laid over."""
        from momentddp.plots.values import plot_values

        name = "grid DP" if grid is None else f"{self._shape} nodes"
        return plot_values(
            self.model, self._value, name, grid=grid, stages=stages, state=state, at=at
        )

    def plot_convergence(self) -> Figure:
        """The cost and its relative error against the iteration."""
        from momentddp.plots.convergence import plot_convergence

        return plot_convergence(self.history, {"cost": "cost on the grid"}, "relative error")

    def figures(self) -> dict[str, Callable[[], Figure]]:
        figures: dict[str, Callable[[], Figure]] = {}
        if self.model.states:
            figures["values"] = self.plot_values
        if self.model.horizon is None:
            figures["convergence"] = self.plot_convergence
        if self._bellman.rule is not policies.unsaved:
            figures["paths"] = lambda: self.simulate(20).plot()
        return figures

    def save(self, path: PathLike) -> None:
        """Write one file, which `momentddp.load` reads."""
        solution, bellman = self._solution, self._bellman
        edged = [t for t, table in enumerate(solution.tables) if table.levels is not None]
        meta = {
            "points": bellman.resolution.options(),
            "axes": [state.name for state in bellman.stage.states],
            "method": solution.method,
            "status": solution.status,
            "seconds": self.seconds,
            "function": bellman.rule is not None,
        }
        arrays = {
            "values": np.array([table.values for table in solution.tables]),
            "levels": np.reshape(
                [solution.tables[t].levels for t in edged], (-1, bellman.grid.size)
            ),
            "level_stages": np.array(edged, int),
            "history": solution.history,
        }
        archive.write(path, "grid", self.model, meta, arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        rule = None if self._bellman.rule is None else policies.unsaved
        points = self._bellman.resolution.options()
        return _rebuilt, (self.model, points, rule, self._solution, self.seconds)

    def __repr__(self) -> str:
        model, solution = self.model, self._solution
        what = "cost" if model.sense > 0 else "reward"
        what = f"average {what}" if model.horizon is None and model.discount == 1 else what
        how = f"{model.horizon} stages"
        if model.horizon is None:
            how = f"{solution.method} iteration, {self.status} after {len(solution.history)}"
        return f"GridResult: {what} {self.cost:.8g} (an estimate, on {self._shape} nodes; {how})"

    @property
    def _shape(self) -> str:
        return " × ".join(str(len(nodes)) for nodes in self.axes.values()) or "1"

    def _value(self, t: int, points: Array) -> Array:
        model = self.model
        if t == model.horizon:
            end = finish(self._numeric, points)
            values = np.where(end.feasible, model.sense * end.cost, np.inf)
        else:
            values = self._solution.table(t).at(self._bellman.grid, points[:, self._bellman.order])
        for state, x in zip(model.states, points.T, strict=True):
            if state.outside == "forbid":
                beyond = np.maximum(state.lower - x, x - state.upper)
                values[beyond > np.maximum(FEASIBILITY * np.abs(x), 1e-9)] = np.inf
        return model.sense * values + 0.0

    def _decide(self, stage: int, states: Array, noise: Array) -> tuple[Array, Indices]:
        model, bellman, t = self.model, self._bellman, stage if self.model.horizon else 0
        known = np.hstack([states[:, bellman.order], noise[:, ~unobserved(model)]])
        decided, excess = bellman.decide(t, known, self._solution.future(t, model.horizon))
        return bellman.controls(t, decided), excess <= FEASIBILITY


def _rebuilt(
    model: Model, points: dict[str, Any], rule: Any, solution: ValueFunctions, seconds: float
) -> GridResult:
    numeric = Numeric(model)
    stage = arrange(numeric, given=rule is not None)
    return GridResult(numeric, Bellman(stage, resolve(stage, **points), rule), solution, seconds)


def restore(saved: archive.Archive) -> GridResult:
    """The result that `GridResult.save` wrote. The search trusts its shapes, so check them."""
    meta, arrays = saved.meta, {name: a.astype(float) for name, a in saved.arrays.items()}
    levels = dict(zip(arrays["level_stages"].tolist(), arrays["levels"], strict=True))
    tables = [ValueTable(values, levels.get(t)) for t, values in enumerate(arrays["values"])]
    solution = ValueFunctions(tables, arrays["history"], str(meta["method"]), str(meta["status"]))
    rule = policies.unsaved if meta["function"] else None
    seconds = float(meta.get("seconds", solution.history[-1, -1]))
    result = _rebuilt(saved.model, meta["points"], rule, solution, seconds)
    stage, size = result._bellman.stage, result._bellman.grid.size
    if (
        meta["axes"] != [state.name for state in stage.states]
        or arrays["values"].shape != (saved.model.horizon or 1, size)
        or arrays["levels"].shape != (len(levels), size)
        or arrays["history"].shape[1:] != (4,)
        or solution.status not in STATUSES
        or not all(np.isfinite(arrays[name]).all() for name in ("values", "levels"))
    ):
        raise ValueError("its tables do not match its grid")
    refuse_if_too_large(stage, result._bellman.resolution, np.inf, transitions=False)
    return result
