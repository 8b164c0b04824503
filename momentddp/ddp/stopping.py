"""When a run has converged or stalled, and what keeps its gap open."""

from __future__ import annotations

import numpy as np

from momentddp.ddp.evaluation import SMALL_TREE, Evaluation, Sample, policy_cost
from momentddp.ddp.knowledge import Estimate, Obstacle
from momentddp.ddp.magnitudes import cost_size, wide_variables
from momentddp.ddp.run import Run
from momentddp.policy.lookahead import LookAhead
from momentddp.policy.rollout import Trajectories, draw, rollout
from momentddp.policy.scenarios import with_rare_outcomes
from momentddp.policy.variates import Effort
from momentddp.results.simulation import beats

BATCH = 4  # paths in an iteration; fixed, so that results do not depend on the workers
EVIDENCE = 32  # paths of one policy that must agree before a random problem has converged
MARGIN = 2  # standard errors that must fit within the tolerance too
OUTCOMES = 4096  # of finite observed noise, up to which all are decided at each visited state
GLIMPSE = 48  # stages of the policy that show the size of a cost's terms


class Trials:
    """Evaluates the run's present policy, each time on fresh paths."""

    def __init__(self, run: Run, seed: int) -> None:
        self.run, self.rng = run, np.random.default_rng([seed, len(run.known.history)])
        self._left: list[Sample] = []

    def evaluate(self, paths: int, quick: bool = True) -> Evaluation:
        """On a number of paths; or exactly, if that is about as cheap."""
        policy = LookAhead(self.run.plant, list(self.run.known.values))
        parts = [self._batch(policy, quick, self._affordable(paths))]
        while not parts[-1].exact and len(parts) * BATCH < paths:
            parts.append(self._batch(policy, quick, 0))
        return Evaluation.pooled(parts)

    def test(self, most: int, quick: bool) -> Evaluation:
        """One batch; and while the gap looks closed, more, until that is sure or `most` paths."""
        run = self.run
        policy = LookAhead(run.plant, list(run.known.values))
        whole = self._batch(policy, quick, self._affordable(BATCH))
        run.size = cost_size(run.plant.numeric, whole.paths, whole.weights)
        while not whole.exact and len(whole.costs) < most and not converged(run, whole):
            if not run.closes(whole.cost, -whole.stderr * (most > 2 * EVIDENCE)):
                break
            more = self._batch(policy, quick, self._affordable(EVIDENCE))
            whole = Evaluation.pooled([whole, more])
        return whole

    def _affordable(self, paths: int) -> int:
        """Decisions; a sampled stage takes about two."""
        least = SMALL_TREE if paths > BATCH else SMALL_TREE // 10
        return max(least, 2 * paths * self.run.relaxation.horizon)

    def _batch(self, policy: LookAhead, quick: bool, decisions: int) -> Evaluation:
        if not self._left:  # consecutive batches share one Latin hypercube
            drawn = with_rare_outcomes(self.run.model, EVIDENCE, self.rng)
            sample = Sample(*drawn, self.rng.integers(2**62, size=EVIDENCE))
            self._left = [sample[i : i + BATCH] for i in range(0, EVIDENCE, BATCH)]
        effort = Effort(OUTCOMES, quick)
        return policy_cost(self.run, policy, self.run.laws, self._left.pop(), effort, decisions)


def converged(run: Run, evaluation: Evaluation) -> bool:
    """An estimate below the bound counts against itself, as much as one above."""
    enough = evaluation.exact or len(evaluation.costs) >= EVIDENCE
    closed = run.closes(evaluation.cost, MARGIN * evaluation.stderr)
    return enough and closed and not contradicted(run, evaluation)


def contradicted(run: Run, evaluation: Evaluation) -> bool:
    size = max(run.size, float(np.nansum(np.abs(evaluation.paths.costs), axis=1).max()))
    return evaluation.exact and beats(evaluation.cost, run.bound, 1, size)


def record(run: Run, evaluation: Evaluation) -> None:
    """Make an evaluation the run's estimate, with what it shows of the gap's cause."""
    numeric, cost, paths = run.plant.numeric, evaluation.cost, evaluation.paths
    run.size = cost_size(numeric, paths, evaluation.weights)
    count = 0 if evaluation.exact else len(evaluation.costs)
    run.known.estimate = Estimate(cost, evaluation.stderr, count, run.floor(cost))
    if contradicted(run, evaluation):
        run.known.obstacle = Obstacle("contradiction")
    elif np.isinf(cost):
        run.known.obstacle = Obstacle("dead end")
    elif not evaluation.exact and cost - MARGIN * evaluation.stderr < run.bound:
        run.known.obstacle = Obstacle("sample")
    else:
        run.known.obstacle = _obstacle(run, cost, paths)


def measure(run: Run, relaxed: float) -> None:
    """For the methods that follow no policy, glimpse it: for `atol`, and for wide variables."""
    policy = LookAhead(run.plant, run.known.values)
    stages = min(run.relaxation.horizon, GLIMPSE)
    scenarios = draw(run.model, BATCH, np.random.default_rng(0), stages=stages)
    paths = rollout(run.plant.numeric, policy, scenarios)
    run.size = cost_size(run.plant.numeric, paths, np.ones(BATCH))
    run.known.obstacle = _obstacle(run, relaxed, paths)


def _obstacle(run: Run, cost: float, paths: Trajectories) -> Obstacle:
    relaxation, gap = run.relaxation, abs(cost - run.bound)
    precision = max(run.resolution, 1e-7 * relaxation.horizon * relaxation.spread)
    if gap <= precision or abs(run.gap(cost)) < 1e-5:
        return Obstacle("accuracy", tuple(wide_variables(run.plant.numeric, paths)))
    return Obstacle("linear" if relaxation.linear else "relaxation")


class Trend:
    """What the iterations so far say of the chance of closing the gap."""

    def __init__(self, run: Run) -> None:
        self.run = run
        random = bool(run.model.noises) or any(np.ptp(law.support) for law in run.laws)
        self.idle, self.slow = (8, 12) if random else (6, 20)
        if random and run.relaxation.plan.sparse and not run.relaxation.linear:
            self.slow = (
                4  # it has many states, where single points teach little, and is not refined
            )
        self.costs: list[float] = []  # each iteration's estimate of the policy's cost
        self.residuals: list[float] = []  # the mean on the paths where it made cuts
        self.gains: list[float] = []  # by how much those raised the values there
        self.bounds: list[float] = []
        self.exact = False

    def add(self, evaluation: Evaluation, residual: float, gain: float) -> None:
        self.exact = evaluation.exact
        self.costs.append(evaluation.cost)
        self.residuals.append(residual)
        self.gains.append(gain)
        self.bounds.append(self.run.bound)

    def forget(self) -> None:
        self.gains.clear()
        self.bounds.clear()

    @property
    def loose(self) -> bool:
        """Whether new cuts lately removed little of the residual, so the relaxation is to blame."""
        if len(self.gains) < 2:
            return False
        run, gap = self.run, float(np.mean(self.residuals[-2:]))
        wide = not run.closes(run.bound + gap) and run.resolution < gap < np.inf
        return bool(wide and np.mean(self.gains[-2:]) < 0.3 * gap)

    @property
    def stalled(self) -> bool:
        """Whether many iterations have moved neither the bound nor the policy's cost."""
        gap = float(np.median(self.costs[-min(self.idle, self.slow) :])) - self.run.bound
        if len(self.gains) >= self.idle:
            gains = np.mean(self.gains[-self.idle :])
            futile = (
                gains <= 0 if np.isinf(gap) else gains < 1e-3 * gap or gap < self.run.resolution
            )
            if futile and not self._moving(self.idle - 1, gap):
                return True
        if len(self.bounds) <= self.slow or np.inf in self.gains[-self.slow :]:
            return False
        return not self._moving(self.slow, gap)

    def _moving(self, iterations: int, gap: float) -> bool:
        """A poor policy's gap can dwarf the bound, whose own size is then the yardstick."""
        run, gap = self.run, abs(gap)
        rise = self.bounds[-1] - self.bounds[-1 - iterations]
        if rise > max(0.05 * min(gap, abs(run.bound)), 1e-3 * run.allowed):
            return True
        earlier, later = np.array_split(self.costs[-1 - iterations :], 2)
        before, now = (np.min(part) if self.exact else np.median(part) for part in (earlier, later))
        share = 0.05 if self.exact else 0.5  # of the gap: estimates move by chance too
        return bool(
            now < np.inf and before - now > max(share * abs(now - run.bound), run.allowed / 100)
        )
