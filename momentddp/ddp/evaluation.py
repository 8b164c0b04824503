"""The policy's cost on the true model: exact on a small scenario tree, or an unbiased estimate.

With V the largest cut, and the true terminal cost at the end, a policy's expected cost is

    E V_0 + Σ γ^t E δ_t,        δ_t = E[cost + γ V_{t+1}(next state) | state] - V_t(state).

Sampling the Bellman residuals δ_t, and not the costs, uses V as a control variate at every stage.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from momentddp.ddp.bound import estimated_mean
from momentddp.ddp.run import Run
from momentddp.ddp.stage_solver import OutOfTime
from momentddp.model import Law
from momentddp.parallel import spread
from momentddp.policy.lookahead import LookAhead
from momentddp.policy.rollout import Scenarios, Trajectories, rollout
from momentddp.policy.scenarios import whole_tree
from momentddp.policy.variates import Effort, surprise
from polynomials import Array

SMALL_TREE = 400  # decisions that an exact cost is always worth


@dataclass(frozen=True)
class Sample:
    """Scenarios with their likelihood ratios, and a seed each for the control variates."""

    scenarios: Scenarios
    ratios: Array
    seeds: Array

    def __getitem__(self, paths: slice) -> Sample:
        return Sample(self.scenarios[paths], self.ratios[paths], self.seeds[paths])


@dataclass(frozen=True)
class Evaluation:
    """In the minimising sense. `weights` are probabilities if `exact`, else likelihood ratios."""

    paths: Trajectories
    weights: Array
    residuals: Array  # (paths, stages), discounted; infinite from a state without a move on
    costs: Array  # each path's own if `exact`, and else its estimate of the policy's
    exact: bool

    @property
    def cost(self) -> float:
        return float(self.weights @ self.costs if self.exact else self.costs.mean())

    @property
    def stderr(self) -> float:
        if self.exact or np.isinf(self.cost):
            return 0.0
        return float(np.std(self.costs, ddof=1) / np.sqrt(len(self.costs)))

    @property
    def dead_ends(self) -> Array:
        """For each path, the stage at which it, or another outcome there, has no move; or -1."""
        stuck = np.isinf(self.residuals)
        return np.where(stuck.any(axis=1), stuck.argmax(axis=1), -1)

    @staticmethod
    def pooled(parts: Sequence[Evaluation]) -> Evaluation:
        if parts[-1].exact:
            return parts[-1]
        weights, residuals, costs = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("weights", "residuals", "costs")
        )
        paths = Trajectories.join([part.paths for part in parts])
        return Evaluation(paths, weights, residuals, costs, False)


def policy_cost(
    run: Run,
    policy: LookAhead,
    starts: Sequence[Law],
    sample: Sample,
    effort: Effort | None,
    decisions: int,
) -> Evaluation:
    """Over the whole tree if that needs at most so many `decisions`, and else over the sample.

    Without `effort`, only the start has a control variate.
    """
    deadline, model = run.budget.deadline, run.model
    if decisions and (tree := whole_tree(model, starts, decisions)) is not None:
        weights, count = tree[1], len(tree[1])
        paths, residuals = _follow(policy, Sample(*tree, np.zeros(count, int)), None, deadline)
        for t in range(residuals.shape[1]):
            residuals[:, t] = _means_by_state(paths.states[:, t], weights, residuals[:, t])
        return Evaluation(paths, weights, residuals, model.sense * paths.totals(model), True)
    count = len(sample.ratios)
    size = count if run.budget.executor is None else 1 + count // 16
    tasks = [(policy, sample[i : i + size], effort, deadline) for i in range(0, count, size)]
    parts = spread(run.budget.executor, _follow, tasks)
    paths, residuals = Trajectories.join([p for p, _ in parts]), np.vstack([r for _, r in parts])
    costs = estimated_mean(policy.values[0], starts) + sample.ratios * residuals.sum(axis=1)
    return Evaluation(paths, sample.ratios, residuals, costs, False)


def _follow(
    policy: LookAhead, sample: Sample, effort: Effort | None, deadline: float
) -> tuple[Trajectories, Array]:
    """The policy's paths, and their discounted residuals."""
    model = policy.model

    def in_time() -> None:
        if time.time() > deadline:
            raise OutOfTime

    def decide(t: int, states: Array, noise: Array) -> Array:
        rows = []
        for state, seen in zip(states, noise, strict=True):
            in_time()
            rows.append(policy.decide(t, state, seen).controls)
        return np.array(rows)

    paths = rollout(policy.numeric, decide, sample.scenarios)
    costs, stages = model.sense * paths.costs, paths.controls.shape[1]
    values = np.column_stack(
        [*(policy.values[t](paths.states[:, t]) for t in range(stages)), costs[:, -1]]
    )
    residuals = costs[:, :-1] + model.discount * values[:, 1:] - values[:, :-1]
    for i, (failed, seed) in enumerate(zip(paths.failed_at, sample.seeds, strict=True)):
        end = stages if failed < 0 else min(failed, stages - 1)
        if effort is not None and model.noises:
            rng = np.random.default_rng(seed)
            for t in range(end):
                in_time()
                move = paths.states[i, t], paths.controls[i, t], paths.noise[i, t]
                residuals[i, t] -= surprise(policy, t, *move, effort, rng)
        residuals[i, end:] = np.inf
    np.multiply(residuals, model.discount ** np.arange(stages), residuals, where=residuals < np.inf)
    return paths, residuals


def _means_by_state(states: Array, weights: Array, values: Array) -> Array:
    """Each path's value, averaged over the paths that share its state."""
    group = np.unique(np.nan_to_num(states, nan=np.inf), axis=0, return_inverse=True)[1].ravel()
    weights = np.maximum(weights, 1e-300)
    return np.asarray((np.bincount(group, weights * values) / np.bincount(group, weights))[group])
