"""The Bellman operator of a model on its grid. All costs are to be minimised.

    (T V)(x) = E_observed min_u E_unobserved [cost(x, u, w) + discount V(f(x, u, w))]

A risk measure takes the place of each E. `t` is a subproblem of the policy graph: a stage, and a
regime if there are any. States are in the order of `GridStage.states`, exogenous first.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np
from scipy import sparse

from momentddp.errors import ModelError
from momentddp.grid import kernel
from momentddp.grid.axes import cartesian, rows_matrix
from momentddp.grid.codegen import Compiled, compile_stage
from momentddp.grid.frontier import ValueTable
from momentddp.grid.resolution import Resolution
from momentddp.grid.stage import GridStage, describe, symbols_of
from momentddp.model.parts import Noise
from momentddp.reductions.numeric import vectorised
from polynomials import Array, Indices

BATCH_EVALUATIONS, BATCH_ROWS = 4_000_000, 50_000  # a thread's share, between looks for Ctrl-C
FAR = 1e15  # cells beyond its range that an axis extrapolates to

Rule = Callable[[int, Array], Array]
"""A given policy: from a subproblem and rows of states and observed noise to rows of controls."""


@dataclass(frozen=True)
class Sites:
    """States, of which many share their exogenous part: `points[i]` has `sources[source[i]]`."""

    points: Array
    sources: Array
    source: Indices


@dataclass(frozen=True)
class Backup:
    """The least `losses` from some states, as (states, outcomes of these `chances`).

    Without a risk measure, their mean over the observed noise stands for all, as one outcome.
    `controls` is (states, observed outcomes, searched), if asked for.
    """

    losses: Array
    chances: Array
    excess: Array
    controls: Array


class Bellman:
    def __init__(self, stage: GridStage, resolution: Resolution, rule: Rule | None = None) -> None:
        self.stage, self.resolution, self.rule = stage, resolution, rule
        self.graph, self.grid = stage.model.graph, resolution.grid(stage.states)
        self.exogenous, self.steered = map(resolution.grid, (stage.exogenous, stage.steered))
        self.order = [stage.model.states.index(state) for state in stage.states]
        self.data = np.column_stack(list(stage.data.values()))
        self.lattice = np.array(resolution.lattice(stage))
        self._moves_tried = resolution.moves(stage)
        self._outcomes: dict[tuple[tuple[Noise, ...], int], tuple[list, tuple[Array, Array]]] = {}

    def outcomes(self, noises: tuple[Noise, ...], t: int) -> tuple[Array, Array]:
        """`Resolution.outcomes`, kept for as long as the stages have the same laws."""
        laws = [noise.laws[t] for noise in noises]
        key = noises, t if self.graph.cyclic else t % self.graph.regimes
        if key not in self._outcomes or self._outcomes[key][0] != laws:
            self._outcomes[key] = laws, self.resolution.outcomes(noises, t, bool(self.graph.risks))
        return self._outcomes[key][1]

    def sites(self, points: Array) -> Sites:
        count = len(self.stage.exogenous)
        if points is self.grid.nodes:
            return Sites(points, self.exogenous.nodes, np.arange(len(points)) // self.steered.size)
        if not count or len(points) == 1:
            return Sites(points, points[:1, :count], np.zeros(len(points), np.intp))
        sources, source = np.unique(points[:, :count], axis=0, return_inverse=True)
        return Sites(points, sources, source.ravel())

    def __call__(
        self, t: int, sites: Sites, future: ValueTable, keep_controls: bool = False
    ) -> Backup:
        task = self._task(t, sites, future)
        seen, chances = self.outcomes(self.stage.observed, t)
        count = len(sites.points)
        kept = (count * keep_controls, len(seen), len(self.lattice))
        apart = chances if self.graph.risks else np.ones(1)
        backup = Backup(np.empty((count, len(apart))), apart, np.empty(count), np.empty(kept))

        def work(part: slice) -> None:
            inputs = self.inputs(t, cartesian([sites.points[part], seen]))
            best = self._search(t, task, inputs, np.repeat(sites.source[part], len(seen)))
            best = best.reshape(-1, len(seen), best.shape[1])
            losses, backup.excess[part] = best[..., 0], best[..., 1].max(axis=1)
            backup.losses[part] = losses if self.graph.risks else (losses @ chances)[:, None]
            if keep_controls:
                backup.controls[part] = best[..., 2:]

        self._in_batches(work, count, len(seen), len(task.outcomes))
        return backup

    def decide(self, t: int, known: Array, future: ValueTable) -> tuple[Array, Array]:
        """For rows of states and observed noise: the inputs with the best move, and its excess."""
        sites = self.sites(known[:, : len(self.order)])
        task, inputs = self._task(t, sites, future), self.inputs(t, known)
        best = np.empty((len(known), 2 + len(self.lattice)))

        def work(part: slice) -> None:
            best[part] = self._search(t, task, inputs[part], sites.source[part])

        self._in_batches(work, len(known), 1, len(task.outcomes))
        return np.concatenate([inputs, best[:, 2:]], axis=1), best[:, 1]

    def inputs(self, t: int, known: Array) -> Array:
        return known if self.rule is None else np.hstack([known, self.rule(t, known)])

    def completed(self, t: int, decided: Array) -> Array:
        """(rows × unobserved outcomes, `GridStage.symbols`) from rows of inputs and moves."""
        return cartesian([decided, self.outcomes(self.stage.unobserved, t)[0], self.data[t, None]])

    def controls(self, t: int, decided: Array) -> Array:
        """The model's controls, those that equalities fix included."""
        data = np.broadcast_to(self.data[t], (len(decided), self.data.shape[1]))
        return self._controls(np.concatenate([decided, data], axis=1))

    def drift(self, t: int, sources: Array) -> Array:
        """The next exogenous states, as (sources × outcomes of their noise, exogenous)."""
        outcomes = self.outcomes(self.stage.drivers, t)[0]
        ends = self._drift(cartesian([sources, outcomes, self.data[t, None]]))
        if not np.isfinite(ends).all():
            row, column = np.argwhere(~np.isfinite(ends))[0]
            states = self.stage.exogenous
            place = describe(states, sources[row // len(outcomes)])
            raise ModelError(
                f"The dynamics of '{states[column].name}' are undefined at {place}, "
                f"{self.graph.describe(t)}."
            )
        return ends

    @cached_property
    def moves(self) -> Callable[[Array], Array]:
        return vectorised(self.stage.moves, self.stage.symbols)

    @cached_property
    def cost(self) -> Callable[[Array], Array]:
        return vectorised([self.stage.cost], self.stage.symbols)

    @cached_property
    def _controls(self) -> Callable[[Array], Array]:
        unseen = symbols_of(self.stage.unobserved)
        return vectorised(self.stage.controls, [s for s in self.stage.symbols if s not in unseen])

    @cached_property
    def _drift(self) -> Callable[[Array], Array]:
        stage, own = self.stage, [state.symbol for state in self.stage.exogenous]
        return vectorised(stage.drift, [*own, *symbols_of(stage.drivers), *stage.data])

    @cached_property
    def _compiled(self) -> Compiled:
        return compile_stage(self.stage)

    def chain(self, t: int, sources: Array) -> sparse.csr_array:
        chances = self.outcomes(self.stage.drivers, t)[1][:, None]
        index, weight = self.exogenous.corners(self.drift(t, sources))
        shape = (len(sources), len(chances), -1)
        return rows_matrix(
            index.reshape(shape), weight.reshape(shape) * chances, self.exogenous.size
        )

    def averaged(self, t: int, sites: Sites, future: ValueTable) -> ValueTable:
        """For each source, a table over the steered states: the mean value and the worst level."""
        if not self.stage.exogenous:
            return future
        sources, shape = sites.sources, (self.exogenous.size, self.steered.size)
        values = (self.chain(t, sources) @ future.values.reshape(shape)).ravel()
        if future.levels is None:
            return ValueTable(values)
        levels, worst = future.levels.reshape(shape), np.full((len(sources), shape[1]), -np.inf)
        ends = self.drift(t, sources).reshape(len(sources), -1, sources.shape[1])
        for end in ends.transpose(1, 0, 2):
            worst = np.maximum(worst, self.exogenous.matrix(end, extrapolate=False) @ levels)
        return ValueTable(values, worst.ravel())

    def _task(self, t: int, sites: Sites, future: ValueTable) -> kernel.Task:
        future = self.averaged(t, sites, future)
        values, levels = future.values, np.empty(0) if future.levels is None else future.levels
        controls = self._searched[t]
        moving = (controls[:, 3] == 0) & (controls[:, 0] < controls[:, 1])
        outcomes, chances = self.outcomes(self.stage.unobserved, t)
        risk = self.graph.risk(t)
        return kernel.Task(
            controls,
            self.resolution.halvings if moving.any() else 0,
            np.column_stack([chances, outcomes]),
            float(self.stage.model.discount),
            risk.share(chances),
            0.0 if risk.neutral or len(chances) == 1 else float(risk.weight),
            *self._layout,
            values,
            levels,
        )

    @cached_property
    def _searched(self) -> Array:
        """`Task.controls` for each stage."""
        table = np.empty((len(self.data), len(self.lattice), 4))
        for j, c in enumerate(self.stage.searched):
            columns = np.broadcast_arrays(c.lower, c.upper, self.resolution.steps(c), c.integer)
            table[:, j] = np.column_stack(columns)
        return table

    @cached_property
    def _layout(self) -> tuple[Array, Indices]:
        """`Task.axes` and `Task.corners`."""
        axes = []
        for axis, stride in zip(self.steered.axes, self.steered.strides, strict=True):
            reach = FAR * axis.extrapolates if axis.interpolates else -1
            axes.append((axis.state.lower, axis.density, axis.count - 1, stride, reach))
        table = np.array(axes, float).reshape(-1, 5)
        return table, self.steered.corners(table[None, :, 0])[0][0]

    def _search(self, t: int, task: kernel.Task, inputs: Array, source: Indices) -> Array:
        code, count, width = self._compiled, len(self.lattice), self.lattice[-1] + 4
        z = np.zeros(inputs.shape[1] + count + task.outcomes.shape[1] - 1 + self.data.shape[1])
        z[-self.data.shape[1] :] = self.data[t]
        results = np.zeros((len(inputs), 2 + count))
        kernel.search(
            code.line.ctypes,
            code.limits.ctypes,
            task,
            np.ascontiguousarray(inputs),
            source * self.steered.size,
            z,
            np.empty(2 * code.rows),
            np.empty((count, kernel.ANCHOR + 1)),
            kernel.line_buffer(task, width),
            kernel.line_buffer(task, 1),
            np.empty(width, np.uint32),
            np.arange(len(task.outcomes)),
            results,
        )
        return results

    def _in_batches(self, work: Callable[[slice], None], count: int, rows: int, draws: int) -> None:
        """Run `work` over `count` items of `rows` searches each, on every core if that pays."""
        each = rows * draws * (self._moves_tried + 20)
        parts = slices(count, min(BATCH_EVALUATIONS // each, BATCH_ROWS // rows))
        if len(parts) <= 1 or self.rule is not None:  # the user's function may not be thread-safe
            for part in parts:
                work(part)
            return
        _ = self._compiled
        with ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS) as pool:
            list(pool.map(work, parts))


def slices(count: int, size: int) -> list[slice]:
    return [slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1))]
