"""The stage solver for linear programs.

Where the noise only shifts an LP's rows, the duals of one outcome give a plane below the cost of
every outcome, at every state. So these planes are pooled, a few outcomes are solved at each state,
and each of the others takes the pool's highest (Higle and Sen; Philpott and Guan).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from momentddp.ddp.linear.batch import Batch, solve_batch
from momentddp.ddp.linear.policy import LinearPolicy
from momentddp.ddp.linear.program import StageLP
from momentddp.ddp.linear.selection import Selection, highest
from momentddp.ddp.linear.subproblems import Subproblems
from momentddp.ddp.linear.tables import LinearTables, Outcomes
from momentddp.ddp.options import HIGHS
from momentddp.ddp.stage_solver import Budget
from momentddp.parallel import spread
from momentddp.policy.plant import Plant
from momentddp.reductions.numeric import Numeric
from momentddp.relaxation.cuts import CostToGo
from polynomials import Array, Ball, Indices

TASK = 96  # LPs that go to one worker; the first has no basis to start from


class SimplexSolver:
    """`plan` has the cuts' basis at each state of a deterministic model's optimal path."""

    linear = True

    def __init__(self, tables: LinearTables, cells: int, plan: Array | None = None) -> None:
        self.tables, self.graph, self.rounding = tables, tables.graph, tables.rounding
        self.degrees, self.subproblems = tables.degrees, Subproblems(tables, cells)
        self.plan, self.budget = plan, Budget()
        self._pools: dict[tuple[int, bytes], Selection] = {}

    def afresh(self) -> SimplexSolver:
        """For another run, with the LPs that have been built."""
        solver = SimplexSolver(self.tables, self.subproblems.cells, self.plan)
        solver.plant, solver.subproblems = self.plant, self.subproblems
        self._pools.clear()
        return solver

    @cached_property
    def plant(self) -> Plant:
        table, count = self.tables.running.table, len(self.tables.model.variables)
        lower, upper = (np.vstack([end, end[-1]])[:, :count] for end in (table.lower, table.upper))
        return Plant(Numeric(self.tables.model), table, self.tables.final.table, lower, upper)

    @property
    def numeric(self) -> Numeric:
        return self.plant.numeric

    @property
    def spread(self) -> float:
        return self.tables.limits[2]

    @property
    def ceiling(self) -> float:
        return float(self.tables.limits[1][self.graph.root])

    def first_cuts(self) -> list[CostToGo]:
        """What interval arithmetic knows."""
        frame = self.tables.frame
        cuts = self.tables.limits[0][:, None, None] * np.eye(1, len(frame.basis))
        return [CostToGo(frame.basis, frame.center, frame.radius, own, own[:0]) for own in cuts]

    def policy(self, values: Sequence[CostToGo], depth: int = 1) -> LinearPolicy:
        return LinearPolicy(self.plant, self.subproblems, values, depth, self.plan)

    def outcomes(self, node: int, observed: bool = True) -> Outcomes:
        return self.tables.outcomes(node, observed, self.subproblems.cells)

    def terms(self, states: Array) -> Array:
        """The cuts' basis at rows of states."""
        frame = self.tables.frame
        scaled = ((states - frame.center) / frame.radius)[:, self.tables.free]
        return np.hstack([np.ones((len(states), 1)), scaled])

    def moves(
        self, node: int, values: Sequence[CostToGo], states: Array, seen: Indices, drawn: Indices
    ) -> Array:
        """The next states, for an outcome of each kind of noise at each; NaN without a move."""
        noise, ahead = self.outcomes(node).noise[seen], np.full(states.shape, np.nan)
        parameters = self.subproblems.parameters(states, noise.mid)
        for rows in self.subproblems.sharing(noise):
            lp = self.subproblems.lp(node, noise[rows[0]])
            batch = self._solved(lp, values, parameters[rows], certify=False)
            columns = lp.ahead[drawn[rows]]
            offsets = np.take_along_axis(batch.points, columns, axis=1)
            offsets = np.clip(offsets, lp.bounds.lower[columns], lp.bounds.upper[columns])
            ahead[rows[batch.solved]] = offsets[batch.solved] + self.tables.frame.anchor
        return ahead

    def cuts(
        self, node: int, values: Sequence[CostToGo], states: Array, chosen: Indices
    ) -> tuple[Array, list[Array]]:
        """Certified cuts (states, outcomes, terms), and feasibility cuts for the dead ends.

        Only the outcomes that are `chosen` for a state are solved there.
        """
        noise, terms, limits = self.outcomes(node).noise, self.terms(states), []
        shifts, width = noise.mid[:, self.tables.shifts], terms.shape[1]
        cuts = np.empty((*chosen.shape, width))
        for rows in self.subproblems.sharing(noise):
            pool = self._pool(node, noise[rows[0]])
            at, outcomes = chosen[:, rows].nonzero()
            if len(at):
                limits += self._learn(node, values, states[at], rows[outcomes], pool)
            points = np.hstack(
                [terms.repeat(len(rows), axis=0), np.tile(shifts[rows], (len(terms), 1))]
            )
            planes = pool.planes[highest(pool.planes, points)[1]]
            cuts[:, rows] = put_in(planes, points, width).reshape(len(terms), len(rows), width)
        return cuts, limits

    def feasibility_cut(self, node: int, values: Sequence[CostToGo], state: Array) -> Array | None:
        every = np.ones((1, len(self.outcomes(node).probabilities)), bool)
        limits = self.cuts(node, values, state[None], every)[1]
        return next((limit for limit in limits if self.excludes(limit, state)), None)

    def excludes(self, limit: Array, state: Array) -> bool:
        """Whether a feasibility cut is surely negative, even with the state's last digits moved."""
        frame, free = self.tables.frame, self.tables.free
        sizes = np.maximum(np.abs(state - frame.anchor), np.minimum(self.tables.bounds.width, 1))
        near = Ball.of_data(state).widened(1e-8 * sizes + 1e-12 * np.abs(state))
        terms = ((near - frame.center) / frame.radius)[free] * limit[1:]
        return bool((terms.interval.sum() + limit[0]).upper < 0)

    def _pool(self, node: int, noise: Ball) -> Selection:
        key = node, self.subproblems.key(noise)
        if key not in self._pools:
            width = len(self.degrees.basis) + len(self.tables.shifts)
            self._pools[key] = Selection(self.tables.limits[0][node] * np.eye(1, width))
        return self._pools[key]

    def _learn(
        self,
        node: int,
        values: Sequence[CostToGo],
        states: Array,
        outcomes: Indices,
        pool: Selection,
    ) -> list[Array]:
        """Solve outcomes that share an LP, and pool their planes. Returns the feasibility cuts."""
        noise, terms = self.outcomes(node).noise, self.terms(states)
        points = np.hstack([terms, noise.mid[outcomes][:, self.tables.shifts]])
        order = np.argsort(highest(pool.planes, points)[0], kind="stable")  # like follows like
        parameters = self.subproblems.parameters(states[order], noise.mid[outcomes[order]])
        lp, points = self.subproblems.lp(node, noise[outcomes[0]]), points[order]
        batch = self._solved(lp, values, parameters, certify=True)
        planes = self.subproblems.scaled(batch.planes, noise)
        known = np.isfinite(planes).all(axis=1)
        if (optimal := known & batch.solved).any():
            pool.add(planes[optimal], points[optimal])
        if not known.all():
            self.budget.counts["failures"] += int(np.sum(~known))
            self.budget.failure = f"HiGHS failed at {self.graph.describe(node)}."
        stuck = known & ~batch.solved
        limits = -put_in(planes[stuck], points[stuck], terms.shape[1])
        # A power of two scales exactly.
        return [np.ldexp(own, -np.frexp(np.abs(own).max())[1]) for own in limits if own.any()]

    def _solved(
        self, lp: StageLP, values: Sequence[CostToGo], parameters: Array, certify: bool
    ) -> Batch:
        budget, future = self.budget, self.subproblems.future(lp, values)
        parts = np.array_split(parameters, -(-len(parameters) // TASK))
        tasks = [(lp, future, part, budget.deadline, certify) for part in parts]
        batches = spread(budget.executor, solve_batch, tasks)
        budget.counts.update(dict.fromkeys(("solves", HIGHS), len(parameters)))
        return Batch.join(batches)


def put_in(planes: Array, points: Array, width: int) -> Array:
    """Each plane with the noise of its point put in."""
    cuts = planes[:, :width].copy()
    cuts[:, 0] += np.einsum("ij,ij->i", planes[:, width:], points[:, width:])
    return cuts
