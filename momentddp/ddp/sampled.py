"""The horizon's cuts, then passes from sampled states, until the evidence says to stop.

The evidence is the Bellman residual along the policy's own paths,

    δ_t = E[cost + γ V_{t+1}(next state)] - V_t(state) >= 0,

where V is the largest cut. Its discounted sum has the gap between the policy and the bound as its
mean, and none of the noise of the costs themselves. Cuts are made where it is large.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from itertools import count

import numpy as np

from momentddp.ddp.bound import estimated_mean
from momentddp.ddp.horizon import relax_horizon
from momentddp.ddp.refine import refine_branches, refine_noise
from momentddp.ddp.run import Iterations, OutOfTime, Progress, Run
from momentddp.parallel import spread
from momentddp.policy.lookahead import LookAhead
from momentddp.policy.rollout import Scenarios, draw, rollout
from polynomials import Array

BATCH = 4  # paths in an iteration; fixed, so that results do not depend on the workers
EVIDENCE = 32  # paths that must agree before a random problem is called converged
SURVEY = 200  # stage solves that may be spent away from the policy's paths
MIXINGS = (1e-3, 1e-5)  # broad cuts and sharp ones, in turn


@dataclass(frozen=True)
class Path:
    """`targets[t]` is the policy's value at `states[t]`; `dead_end` is the stage without a move."""

    states: Array
    targets: Array
    dead_end: int | None


def sampled_ddp(run: Run, seed: int) -> Iterations:
    model, history = run.model, run.known.history
    relaxed = run.known.latest.relaxed_cost
    if np.isnan(relaxed) or np.isnan(run.known.moments[0, 0]):
        relaxed = relax_horizon(run)
        yield Progress(np.nan, relaxed)
        survey(run)
    random = bool(model.noises) or any(law.support[0] < law.support[1] for law in run.laws)
    evidence = Evidence(run, random)
    for iteration in count(len(history)):
        # Consecutive iterations take their paths from one Latin hypercube.
        block, part = divmod(iteration, EVIDENCE // BATCH)
        scenarios = draw(model, EVIDENCE, np.random.default_rng([seed, block]))
        policy = LookAhead(run.plant, list(run.known.values))
        chosen = range(part * BATCH, (part + 1) * BATCH) if random else [0]
        quick = run.relaxation.linear or not evidence.loose
        tasks = [(policy, scenarios[[i]], quick, run.solver.deadline) for i in chosen]
        paths = spread(run.executor, follow, tasks)
        residuals = np.array([_residuals(run, path) for path in paths])
        cost = evidence.weigh(residuals.sum(axis=1))
        if evidence.converged:
            yield Progress(run.gap(cost), relaxed, cost, "converged")
        fenced = [run.fence_path(p.states, p.dead_end) for p in paths if p.dead_end is not None]
        gain = backward(run, paths, residuals, MIXINGS[iteration % 2], evidence.loose)
        run.update_bound()
        evidence.record(gain, any(fenced))
        if evidence.loose and refine_noise(run):
            evidence.forget()
        yield Progress(run.gap(cost), relaxed, cost, evidence.verdict())


def survey(run: Run) -> None:
    """Cut under uniform laws, so that the values are also good where no path will go."""
    relaxation, states = run.relaxation, len(run.laws)
    parts = min(4 if states == 1 else states > 0, SURVEY // relaxation.horizon)
    for t in range(relaxation.last, -1, -1) if parts else ():
        incoming = [relaxation.uniform(t, part, parts) for part in range(parts)]
        for solved in run.solve_stage(run.stage_windows(t), incoming, MIXINGS[1]):
            run.add_average(t, solved)
    run.update_bound()


def follow(policy: LookAhead, scenario: Scenarios, quick: bool, deadline: float) -> Path:
    """Run the policy along one scenario, valuing every observed outcome on the way."""
    targets = np.full(len(policy.values), np.nan)

    def decide(t: int, states: Array, noise: Array) -> Array:
        if time.time() > deadline:
            raise OutOfTime
        weights, outcomes = policy.plant.nodes(t, True)
        controls, rule = (
            policy.responses(t, states[0], outcomes, quick),
            policy.plant.nodes(t, False),
        )
        targets[t] = (
            np.inf
            if controls is None
            else weights @ policy.mean_cost(t, states[0], controls, outcomes, rule)
        )
        return policy(t, states, noise)

    numeric = policy.plant.numeric
    trajectory = rollout(numeric, decide, scenario)
    targets[-1] = numeric.model.sense * trajectory.costs[0, -1]
    ends = [*np.flatnonzero(np.isinf(targets)), *trajectory.failed_at[trajectory.failed_at >= 0]]
    return Path(trajectory.states[0], targets, int(min(ends)) if ends else None)


def _residuals(run: Run, path: Path) -> Array:
    """The discounted δ_t. The last decision sees the true terminal cost, and leaves none."""
    values = run.known.values[:-1]
    if path.dead_end is not None:
        return np.full(len(values), np.inf)
    below = [value(state) for value, state in zip(values, path.states, strict=False)]
    return (path.targets[:-1] - below) * run.model.discount ** np.arange(len(values))


def backward(run: Run, paths: list[Path], residuals: Array, mixing: float, refine: bool) -> float:
    """Cut at the paths' states, where enough residual lies ahead. Returns the mean gain there."""
    known, relaxation = run.known, run.relaxation
    small = 0.1 * run.tol * max(abs(run.bound), run.floor)
    ahead = np.cumsum(np.maximum(residuals, 0)[:, ::-1], axis=1)[:, ::-1]
    gains = np.zeros(len(paths))
    degree = 1 if relaxation.linear else None  # this is then SDDP, whose affine cuts are exact
    for t in range(relaxation.last, -1, -1):
        weight = run.model.discount**t
        wanted = {
            path.states[t].tobytes(): i
            for i, path in enumerate(paths)
            if ahead[i, min(t, ahead.shape[1] - 1)] > small
            and (path.dead_end is None or t < path.dead_end)
        }
        if not wanted:
            continue
        chosen = list(wanted.values())
        states = np.array([paths[i].states[t] for i in chosen])
        before = known.values[t](states)
        windows = run.stage_windows(t, degree=degree)
        solved = run.solve_stage(windows, list(relaxation.moments_at(states)), mixing)
        for each in solved:
            run.add_average(t, each)
        after = known.values[t](states)
        gains[chosen] = np.maximum(gains[chosen], weight * (after - before))
        left = weight * (np.array([paths[i].targets[t] for i in chosen]) - after)
        if (
            refine
            and not relaxation.linear
            and left.max() > max(small, 0.5 * ahead[chosen, 0].min()) / relaxation.horizon
        ):
            refine_branches(run, t, solved[int(left.argmax())])
        if t:  # the bound rests on all of the first stage's cuts
            known.select(t, states, 0.01 * small / (relaxation.horizon * max(weight, 1e-12)))
    return float(gains.mean())


class Evidence:
    """What the iterations so far say of the gap, and of the chance of closing it."""

    def __init__(self, run: Run, random: bool) -> None:
        self.run, self.random = run, random
        self.span = EVIDENCE // BATCH if random else 1
        self.costs: list[float] = []  # each iteration's estimate of the policy's cost
        self.gaps: list[float] = []  # and of its distance from the cuts
        self.gains: list[float] = []
        self.bounds: list[float] = []
        self.mean = -np.inf

    def weigh(self, residuals: Array) -> float:
        """Take in an iteration's paths, and return the estimate of the policy's cost."""
        self.mean = estimated_mean(self.run.known.values[0], self.run.laws)
        self.gaps.append(float(residuals.mean()))
        self.costs.append(self.mean + self.gaps[-1])
        return self.costs[-1]

    def record(self, gain: float, fenced: bool) -> None:
        self.gains.append(np.inf if fenced else gain)
        self.bounds.append(self.run.bound)

    def forget(self) -> None:
        self.gains.clear()
        self.bounds.clear()

    @property
    def resolution(self) -> float:
        """A gap that the solver's own errors, over all the stages, would explain."""
        losses = self.run.losses
        return 4 * self.run.relaxation.horizon * float(np.nanmedian(losses)) if losses else 0.0

    @property
    def converged(self) -> bool:
        recent = self.gaps[-self.span :]
        margin = np.std(recent) / np.sqrt(self.span) if np.isfinite(recent).all() else np.inf
        return (
            len(recent) == self.span
            and self.run.gap(float(self.mean + np.mean(recent) + margin)) <= self.run.tol
        )

    @property
    def loose(self) -> bool:
        """Whether new cuts lately removed little of the residual, so the relaxation is to blame."""
        if len(self.gains) < 2:
            return False
        gap = float(np.mean(self.gaps[-2:]))
        wide = self.run.gap(self.run.bound + gap) > self.run.tol and self.resolution < gap < np.inf
        return bool(wide and np.mean(self.gains[-2:]) < 0.3 * gap)

    def verdict(self) -> str | None:
        """Stalled, once many iterations have closed a negligible share of the gap."""
        cost = float(np.mean(self.costs[-self.span :])) if self.random else min(self.costs)
        gap, status = cost - self.run.bound, "stalled"
        if not self.random and self.run.gap(cost) <= self.run.tol:
            status = "converged"  # an earlier plan proves the bound, though the policy has left it
        idle, slow = (8, 12) if self.random else (6, 20)
        if self.random and self.run.relaxation.plan.sparse:
            slow = 4  # it has many states, where single points teach little, and is not refined
        if not np.isfinite(gap):
            return status if len(self.gains) >= idle and max(self.gains[-idle:]) <= 0 else None
        if len(self.gains) >= idle and (
            np.mean(self.gains[-idle:]) < 1e-3 * gap or gap < self.resolution
        ):
            return status
        return (
            status
            if len(self.bounds) > slow and self.bounds[-1] - self.bounds[-1 - slow] < 0.05 * gap
            else None
        )
