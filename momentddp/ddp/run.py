"""The state of a run, and the steps that all three methods are made of."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import comb
from typing import Any

import numpy as np

from momentddp.ddp.bound import certified_mean, excludes
from momentddp.ddp.knowledge import Knowledge, Split
from momentddp.ddp.options import Options
from momentddp.errors import MomentDDPError, SolverError
from momentddp.model import Discrete
from momentddp.parallel import spread
from momentddp.reductions.numeric import Numeric
from momentddp.reductions.stages.branch import halves
from momentddp.reductions.stages.region import thin
from momentddp.relaxation import Relaxation, Window
from momentddp.relaxation.putinar import certified_cuts
from momentddp.relaxation.span import SpannedWindow
from momentddp.results.simulation import relative_gap
from momentddp.solvers import ConicProblem, Solution, Solver
from momentddp.solvers.choice import Answer
from polynomials import Array
from polynomials.rounding import EPSILON

TINY = 100  # moments; below this, setting an SDP up takes longer than solving it
NEGLIGIBLE = 0.01  # the share of its terms below which a cost's tolerance stops shrinking


@dataclass(frozen=True)
class Progress:
    """What a method reports after an iteration; with a `status`, it has finished."""

    gap: float
    relaxed_cost: float = np.nan
    policy_cost: float = np.nan
    status: str | None = None


Iterations = Generator[Progress, None, None]
Windows = list[tuple[float, Window]]  # with each outcome's probability
Solved = list[tuple[float, Window, Solution]]  # empty on failure


class OutOfTime(MomentDDPError):
    """Unwinds a run, also from a worker, to the driver."""


class Infeasible(Exception):
    """Certified, from the true start or from `start`, one of its points. `diagnosis` finds why."""

    def __init__(self, start: Array | None = None) -> None:
        self.start = start


class Run:
    """If it `adapts`, the solver's tolerance follows the run's."""

    def __init__(
        self,
        relaxation: Relaxation,
        known: Knowledge,
        options: Options,
        solver: Solver,
        executor: Any = None,
        adapts: bool = True,
    ) -> None:
        self.relaxation, self.known, self.options, self.solver = relaxation, known, options, solver
        self.model, self.tol, self.span = relaxation.model, options.tol, options.span
        self.executor, self.adapts = executor, adapts
        self.laws = [state.initial for state in self.model.states]
        self.start = relaxation.moments_of(self.laws)
        self.failure = ""  # the solvers' latest
        self.losses: deque[float] = deque(maxlen=50)  # from the latest SDPs' values to their cuts'
        self.checked = False  # whether the costless relaxation has been tried
        self.size = 0.0  # of the cost's terms along the policy's paths, once that is known

    @cached_property
    def plant(self) -> Any:
        from momentddp.policy.plant import Plant

        compiler, known = self.relaxation.compiler, len(self.model.variables)
        ends = {}
        for shape in {stage.shape for stage in self.relaxation.stages}:
            box = shape.boxes.hull()[:known].with_entry(slice(len(self.laws)), shape.viable)
            pinned = thin(box, shape.layout.resolution[:known])
            ends[shape] = np.where(pinned, box.ball.cancelled().mid, [box.lower, box.upper])
        lower, upper = np.stack([ends[stage.shape] for stage in self.relaxation.stages], axis=1)
        table, anchor = compiler.running.table, compiler.running.table.anchor[:known]
        declared = table.lower[:, :known], table.upper[:, :known]
        for end in (lower, upper):  # narrowing rounds outward
            end[:-1] = np.clip(end[:-1], *declared)
            end[-1] = np.clip(end[-1], declared[0][-1], declared[1][-1])
        numeric = Numeric(self.model, (lower + anchor, upper + anchor))
        return Plant(numeric, table, compiler.final.table, lower, upper)

    @property
    def bound(self) -> float:
        return self.known.bound

    @property
    def atol(self) -> float:
        given = self.options.atol
        return NEGLIGIBLE * self.tol * self.size if given is None else given

    def closes(self, cost: float, margin: float = 0.0) -> bool:
        """Whether a cost, give or take a margin, is within `tol` or `atol` of the bound."""
        allowed = max(self.tol * max(abs(cost), abs(self.bound)), self.atol)
        return bool(np.isfinite(cost) and abs(cost - self.bound) + margin <= allowed)

    def floor(self, cost: float) -> float:
        """What a gap is relative to, if the cost and the bound are both zero beside its terms."""
        floor = NEGLIGIBLE * self.size
        return floor if max(abs(cost), abs(self.bound)) <= max(self.tol, 1e-4) * floor else 0.0

    def gap(self, cost: float) -> float:
        """The distance from a cost to the bound, relatively."""
        return abs(relative_gap(cost, self.bound, 1, self.floor(cost)))

    @property
    def allowed(self) -> float:
        """The absolute gap that solvers and passes aim at. It steers the work, and no status."""
        size, spread = abs(self.bound), self.relaxation.spread
        if size < 1e-6 * spread:
            size = max(size, NEGLIGIBLE * self.size) if self.size else 1e-3 * spread
        return max(self.tol * size, self.options.atol or 0.0)

    @property
    def resolution(self) -> float:
        """A gap that the solver's own errors, over all the stages, would explain."""
        loss = float(np.nanmedian(self.losses)) if self.losses else 0.0
        return 4 * self.relaxation.horizon * loss

    def update_bound(self) -> None:
        split = self.options.method == "auto"  # the others report the best single cut, as published
        self.known.bound = max(self.bound, certified_mean(self.known.values[0], self.laws, split))
        most = self.relaxation.ceilings[0]  # that any feasible plan can cost
        if self.bound > most + 1e-9 * (abs(most) + self.relaxation.spread):
            raise Infeasible

    def window(self, start: int, stop: int, incoming: Array, **options: Any) -> Window:
        future = self.known.values[stop] if stop <= self.relaxation.horizon else None
        if self.span > 1 and stop - start > 1 and not options.get("costless"):
            return SpannedWindow(
                self.relaxation, start, stop, incoming, future, span=self.span, **options
            )
        return Window(self.relaxation, start, stop, incoming, future, **options)

    def solver_for(self, window: Window) -> Solver:
        """On a box far larger than the optimum needs, the usual tolerance costs more than `tol`."""
        if not self.adapts or window.costless:
            return self.solver
        allowed = 0.02 * self.allowed / self.relaxation.horizon
        tolerance = np.clip(allowed / window.scale, 1e-12, self.solver.tolerance)
        return replace(self.solver, tolerance=float(tolerance))

    def solve(self, windows: Sequence[Window]) -> list[Solution | None]:
        """None where every solver failed."""
        if time.time() > self.solver.deadline:
            raise OutOfTime
        answers = spread(
            self.executor, _attempt, [(self.solver_for(w), w.problem) for w in windows]
        )
        for answer in answers:
            self.known.counts["solves"] += 1
            if isinstance(answer, str):
                self.known.counts["failures"] += 1
                self.failure = answer
            else:
                self.known.counts[answer.solver] += 1
                self.known.counts["retries"] += answer.attempts > 1
        return [None if isinstance(answer, str) else answer.solution for answer in answers]

    def stage_windows(self, t: int, steps: int = 1, **options: Any) -> Windows:
        """The SDP of each outcome under the latest cuts; tiny ones are solved as one."""
        shape, order = self.relaxation.stages[t].shape, self.relaxation.plan.order
        outcomes = shape.outcomes + shape.guards * bool(options.get("costless"))
        moments = sum(comb(len(b.columns) + 2 * order, 2 * order) for b in outcomes[0].branches)
        parts: list[tuple[float, int | None]] = [(1.0, None)]
        if steps == 1 and (moments > TINY or options.get("costless")):
            parts = [(outcome.weight, index) for index, outcome in enumerate(outcomes)]
        return [(p, self.window(t, t + steps, self.start, outcome=o, **options)) for p, o in parts]

    def solve_stage(
        self, parts: Windows, incoming: Sequence[Array], mixing: float = 0.0
    ) -> list[Solved]:
        """A stage's windows, from each of the incoming moments."""
        windows = [window.entered(m, mixing) for m in incoming for _, window in parts]
        pairs = zip(windows, self.solve(windows), strict=True)
        groups = [[(weight, *next(pairs)) for weight, _ in parts] for _ in incoming]
        whole = [[(p, w, s) for p, w, s in group if s is not None] for group in groups]
        return [group if len(group) == len(parts) else [] for group in whole]

    def add_average(self, t: int, solved: Solved) -> None:
        """The mean of the outcomes' cuts is a cut."""
        if solved:
            parts = np.array(
                [p * certified_cuts(window, solution) for p, window, solution in solved]
            )
            cuts = parts.sum(axis=0)
            cuts[:, 0] -= (len(parts) * EPSILON + self.relaxation.rounding) * np.abs(parts).sum(
                axis=(0, 2)
            )
            for step, cut in enumerate(cuts):
                self.known.add_cut(t + step, cut)
            relaxed = sum(p * window.objective(solution) for p, window, solution in solved)
            self.losses.append(abs(relaxed - cuts[0] @ solved[0][1].incoming))

    def fence_off(self, t: int, state: Array) -> bool:
        """Add a certified feasibility cut that excludes a state, if one can be found."""
        incoming = self.relaxation.moments_at(state)
        for degree in dict.fromkeys((1, self.relaxation.degree(t))):
            windows = self.stage_windows(t, costless=True, degree=degree)
            (solved,) = self.solve_stage(windows, [incoming])
            cuts = np.array([certified_cuts(window, solution)[0] for _, window, solution in solved])
            if not solved:
                continue
            deepest = cuts[[np.nan_to_num(cuts @ incoming).argmax()]]
            if excludes(self.relaxation.cost_to_go(deepest), [Discrete([x]) for x in state]):
                self.known.add_fence(t, -deepest[0] / np.abs(deepest).max())
                return True
        return False

    def fence_path(self, states: Array, last: int) -> bool:
        """Fence off a path's dead end at stage `last`, and the states that had to lead there."""
        for t in range(last, -1, -1):
            if not self.fence_off(t, states[t]):
                return t < last
        raise Infeasible(states[0])

    def repeat_splits(self) -> None:
        """Refine a fresh relaxation as an earlier run refined its own."""
        for split in self.known.splits:
            self.split(split)

    def split(self, split: Split) -> None:
        shape = self.relaxation.stages[split.stage].shape
        branch = shape.outcomes[split.outcome].branches[split.branch]
        parts = halves(shape.layout, branch, split.along, split.at, split.ahead)
        self.relaxation.replace_branch(split.stage, split.outcome, branch, parts)


def _attempt(solver: Solver, problem: ConicProblem) -> Answer | str:
    try:
        return solver.solve(problem)
    except SolverError as error:
        return str(error)
