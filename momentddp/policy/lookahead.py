"""The policy: minimise the next stages' cost plus the largest cut after them."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from momentddp.policy.tree import Form, Tree
from momentddp.policy.tree_search import TOLERANCE, Instance, Point, Search
from momentddp.reductions.numeric import Numeric, unobserved
from momentddp.reductions.outcomes import nodes, probes, stage_laws
from momentddp.reductions.table import Table
from momentddp.relaxation.cuts import CostToGo
from polynomials import Array

CELLS = 8  # of continuous noise, each with two nodes
MAX_LEAVES = 64  # beyond this, later noise is replaced by its most central outcome

_lock = threading.RLock()  # casadi's expressions are not safe in threads
_trees: dict[tuple[str, int, Form], Tree] = {}


@dataclass(frozen=True, eq=False)
class Plant:
    """What a policy knows of the model. No feasible move leaves the box of its stage.

    `lower` and `upper` are (horizon + 1, states + controls), as the tables' offsets. The `token`
    lets a worker process keep its compiled trees from one task to the next.
    """

    numeric: Numeric
    running: Table
    final: Table
    lower: Array
    upper: Array
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Decision:
    """`value` is the minimised objective, in the minimising sense; infinite without a move."""

    controls: Array
    value: float
    violation: float


class LookAhead:
    """Decides by looking `depth` stages ahead, with `values[t]` as the cost from stage t on."""

    def __init__(self, plant: Plant, values: Sequence[CostToGo], depth: int = 1) -> None:
        self.plant, self.values, self.depth = plant, values, depth
        self.model = plant.numeric.model
        self._known: dict[tuple[int, bytes], Decision] = {}
        self._nodes: dict[tuple[Any, ...], tuple[Array, Array]] = {}
        self._noise: dict[tuple[Any, ...], tuple[Array, Array, int]] = {}

    def __call__(self, stage: int, states: Array, noise: Array) -> Array:
        controls = [self.decide(stage, *seen).controls for seen in zip(states, noise, strict=True)]
        return np.reshape(controls, (len(states), len(self.model.controls)))

    def decide(self, stage: int, state: Array, noise: Array) -> Decision:
        key = (stage, state.tobytes() + np.nan_to_num(noise).tobytes())
        if key not in self._known:
            with _lock:
                for depth in dict.fromkeys((self.depth, 1)):  # the longer view is only a forecast
                    instance, reading = self._instance(stage, state, noise, depth)
                    self._known[key] = reading.decision(Search(instance).minimum())
                    if np.isfinite(self._known[key].value):
                        break
        return self._known[key]

    def expected(self, stage: int, state: Array, quick: bool = False) -> float:
        """The value of deciding from a state, before the observed noise is seen.

        If `quick`, a smooth stage's outcomes share one run of IPOPT from one start. That is several
        times faster, and can only err upward.
        """
        weights, points = self._observed(stage)
        tables = (self.plant.running, self.plant.final)
        smooth = not any(table.kinks or table.integer.any() for table in tables)
        if quick and smooth and 2 < len(weights) <= MAX_LEAVES:
            with _lock:
                instance, reading = self._instance(stage, state, None, 1)
                value = reading.decision(Search(instance).polished(None)).value
            if np.isfinite(value):
                return value
        return float(weights @ [self.decide(stage, state, point).value for point in points])

    def polish(self, stage: int, state: Array, noise: Array, controls: Array) -> Decision:
        """The locally best decision next to `controls`."""
        with _lock:
            instance, reading = self._instance(stage, state, noise, 1)
            start = (controls - reading.center) / np.where(reading.radius > 0, reading.radius, 1)
            return reading.decision(Search(instance).polished(start))

    def _observed(self, stage: int) -> tuple[Array, Array]:
        if (key := stage_laws(self.model, stage)) not in self._nodes:
            self._nodes[key] = nodes(self.model, stage, True, CELLS)
        return self._nodes[key]

    def _outcomes(self, stage: int) -> tuple[Array, Array, int]:
        """Rows of a weight and the noise's offsets: observed, and unobserved; and the probes."""
        if (key := stage_laws(self.model, stage)) not in self._noise:
            anchor = self._noise_anchor()
            seen, drawn = (
                np.c_[w, np.nan_to_num(p - anchor)]
                for w, p in (self._observed(stage), nodes(self.model, stage, False, CELLS))
            )
            tests = np.nan_to_num(probes(self.model, stage, 9 if len(anchor) < 3 else 3) - anchor)
            tests = tests[:0] if np.array_equal(tests, drawn[:, 1:]) else tests
            self._noise[key] = (
                seen,
                np.vstack([drawn, np.c_[np.zeros(len(tests)), tests]]),
                len(tests),
            )
        return self._noise[key]

    def _noise_anchor(self) -> Array:
        return self.plant.running.anchor[len(self.model.variables) :][
            : len(self.model.noise_symbols)
        ]

    def _instance(
        self, stage: int, state: Array, noise: Array | None, depth: int
    ) -> tuple[Instance, _Reading]:
        plant, model, table = self.plant, self.model, self.plant.running
        states, known = len(model.states), len(model.variables)
        stop = min(stage + depth, len(table.entries))
        numbers: dict[Any, Any] = {
            "state": state - table.anchor[:states],
            "discount": model.discount,
        }
        levels, limits, leaves = [], [], 1
        for level, t in enumerate(range(stage, stop)):
            seen, drawn, tests = self._outcomes(t)
            if not level and noise is not None:
                seen = np.r_[1, np.nan_to_num(noise - self._noise_anchor())][None]
            elif level and leaves * len(seen) * (len(drawn) - tests) > MAX_LEAVES:
                seen, drawn, tests = _central(seen), _central(drawn), 0
            leaves *= len(seen) * (len(drawn) - tests)
            levels.append((len(seen), len(drawn) - tests, tests))
            low, high = plant.lower[t, states:], plant.upper[t, states:]
            numbers["observed", level], numbers["drawn", level] = seen, drawn
            numbers["box", level] = np.array([high + low, high - low]) / 2
            numbers["entries", level] = table.entries[t]
            numbers["scales", level], limit = self._limits(table, t)
            limits.append(limit)

        future, level_cost = self.values[stop], 0.0
        scale = plant.numeric.scales[0][0]
        if stop == model.horizon:
            form = Form(tuple(levels), True, 0, 0)
            numbers["entries", len(levels)] = plant.final.entries[0]
            numbers["scales", len(levels)], limit = self._limits(plant.final, stop)
        else:
            # Few sizes, so that few programs are compiled. The spare rows repeat, and bind nothing.
            sizes = [
                0
                if not len(rows)
                else 4 ** int(np.ceil(np.log2(len(rows)) / 2))
                if len(rows) < 16
                else -(-len(rows) // 16) * 16
                for rows in (future.cuts, future.fences)
            ]
            form, level_cost = Form(tuple(levels), False, *sizes), float(future(state))
            cuts = future.cuts - level_cost * (np.arange(len(future.basis)) == 0)
            numbers["cuts"] = np.vstack(
                [
                    np.resize(rows, (size, len(future.basis)))
                    for rows, size in zip((cuts, future.fences), sizes, strict=True)
                ]
            )
            numbers["frame"] = np.array([future.center - table.anchor[:states], future.radius])
            used = np.r_[np.arange(sizes[0]) < len(cuts), np.arange(sizes[1]) < len(future.fences)]
            limit = np.array(
                [np.where(used, 0, -np.inf), np.full(len(used), np.inf), np.zeros(len(used))]
            )
        numbers["scale"] = scale
        tree = self._tree(form)

        radii = np.concatenate([numbers["box", level][1] for level in tree.levels])
        integer = np.tile(table.integer[states:known], len(tree.levels)) & (radii > 0)
        lower, upper, step = np.hstack([*limits, limit])[:, tree.sources]
        instance = Instance(
            tree,
            np.concatenate([np.ravel(numbers[name]) for name in tree.slots]).astype(float),
            lower=np.r_[-1.0 * (radii > 0), lower],
            upper=np.r_[1.0 * (radii > 0), upper],
            origin=np.r_[-np.ones(len(radii)), np.zeros(len(step))],
            step=np.r_[integer / np.where(integer, radii, 1), step],
        )
        center, radius = numbers["box", 0]
        offset = model.discount ** (stop - stage) * level_cost
        return instance, _Reading(
            center + table.anchor[states:known], radius, table.integer[states:known], scale, offset
        )

    def _limits(self, table: Table, stage: int) -> tuple[Array, Array]:
        """A scale for each row of a table; and its scaled lower limit, upper limit and step."""
        plant, moves, final = self.plant, table.moves, table is self.plant.final
        reach = np.maximum(-table.lower, table.upper)[0 if final else stage]
        scales = (
            abs(table.at(0 if final else stage))(reach)
            if table.kinks
            else np.ones(len(table.names))
        )
        scales[table.next_rows] = np.where(
            table.integer[:moves], 1, (table.upper - table.lower)[0, :moves]
        )
        scales[table.constraint_rows] = plant.numeric.scales[final][1 + moves :]
        scales[scales == 0] = 1
        limits = np.tile([[-np.inf], [np.inf], [0]], len(scales))
        if moves:
            # Where the future narrows a state's range, stay just inside: it may jump at the edge.
            lower, upper = plant.lower[stage + 1, :moves], plant.upper[stage + 1, :moves]
            inset = 1e-9 * (upper - lower) * ~table.integer[:moves]
            lower = lower + inset * (lower > table.lower[0, :moves])
            upper = upper - inset * (upper < table.upper[0, :moves])
            limits[:, table.next_rows] = lower, upper, table.integer[:moves]
        for row, constraint in zip(table.constraint_rows, table.constraints, strict=True):
            if constraint.holds_at(stage):
                limits[:2, row] = 0, 0 if constraint.equality else np.inf
        return scales, limits / scales

    def _tree(self, form: Form) -> Tree:
        plant, basis = self.plant, self.values[0].basis
        key = (plant.token, len(basis), form)
        if key not in _trees:
            if len(_trees) >= 64:
                del _trees[next(iter(_trees))]
            hidden = unobserved(self.model)
            _trees[key] = Tree(
                form, plant.running, plant.final, basis, len(self.model.controls), hidden
            )
        return _trees[key]


@dataclass(frozen=True)
class _Reading:
    """Takes a tree's solution back to the user's units."""

    center: Array
    radius: Array
    integer: Array
    scale: float
    offset: float

    def decision(self, point: Point) -> Decision:
        controls = self.center + self.radius * point.controls[: len(self.center)]
        if point.violation > TOLERANCE:
            return Decision(np.full_like(controls, np.nan), np.inf, point.violation)
        controls = np.where(self.integer, controls.round() + 0.0, controls)
        return Decision(controls, self.scale * point.objective + self.offset, point.violation)


def _central(outcomes: Array) -> Array:
    """The outcome nearest to the mean, with all the weight."""
    weights, points = outcomes[:, 0], outcomes[:, 1:]
    distance = np.square((points - weights @ points) / (np.ptp(points, axis=0) + 1e-300)).sum(
        axis=1
    )
    return np.r_[1, points[np.where(weights > 0, distance, np.inf).argmin()]][None]
