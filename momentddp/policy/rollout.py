"""Run a policy on the true model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from momentddp.model import Model
from momentddp.policy.feasibility import Move, advance, finish, repair
from momentddp.policy.sampling import Scenarios
from momentddp.reductions.numeric import Numeric, unobserved
from momentddp.reductions.unroll import regimes_of
from polynomials import Array, Indices

Policy = Callable[[int, Array, Array], Array]
"""From a node, states (paths, states) and noise (paths, noises; NaN where it is unobserved) to
controls (paths, controls), with NaN where there is no feasible move."""


class Plan(NamedTuple):
    """A feasible path of a model without chance."""

    states: Array  # (stages + 1, states)
    controls: Array  # (stages, controls)


@dataclass(frozen=True)
class Trajectories:
    """Paths in the user's units and sense. One that fails is NaN from there on."""

    states: Array  # (paths, stages + 1, states)
    controls: Array  # (paths, stages, controls)
    noise: Array  # (paths, stages, noises)
    costs: Array  # (paths, stages + 1), undiscounted, with the terminal cost last
    failed_at: Indices  # the stage without a feasible move, or -1

    def totals(self, model: Model) -> Array:
        """Each path's discounted cost, which is infinitely bad where it failed."""
        total = self.costs @ model.discount ** np.arange(self.costs.shape[1])
        return np.where(self.failed_at < 0, total, model.sense * np.inf)

    @staticmethod
    def blank(model: Model, noise: Array) -> Trajectories:
        """To be filled in."""
        n, stages, _ = noise.shape
        states = np.full((n, stages + 1, len(model.states)), np.nan)
        controls = np.full((n, stages, len(model.controls)), np.nan)
        return Trajectories(
            states, controls, noise, np.full((n, stages + 1), np.nan), np.full(n, -1)
        )

    @staticmethod
    def join(parts: Sequence[Trajectories]) -> Trajectories:
        names = [field.name for field in fields(Trajectories)]
        return Trajectories(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def rollout(
    numeric: Numeric,
    policy: Policy,
    scenarios: Scenarios,
    *,
    first: int = 0,
    apply: Callable[[Numeric, int, Array, Array, Array], Move] = advance,
    misses: list[Array] | None = None,
) -> Trajectories:
    """Apply the policy from stage `first` on, checking every bound and constraint.

    Given a list, each move's `misses` are added to it, and the paths go on past them.
    """
    model, stages = numeric.model, scenarios.noise.shape[1]
    hidden, paths = unobserved(model), Trajectories.blank(model, scenarios.noise)
    states, controls, costs, failed_at = paths.states, paths.controls, paths.costs, paths.failed_at
    states[:, 0], graph = scenarios.starts, numeric.graph

    def passes(move: Move) -> Indices:
        if misses is None:
            return move.feasible
        misses.append(move.misses)
        return np.ones(len(move.cost), bool)

    for t in range(stages):
        regimes = regimes_of(model, scenarios.noise[:, t])
        for regime in np.unique(regimes[failed_at < 0]).tolist():
            live = np.flatnonzero((failed_at < 0) & (regimes == regime))
            node, noise = graph.node(first + t, regime), scenarios.noise[live, t]
            control = policy(node, states[live, t], np.where(hidden, np.nan, noise))
            move = apply(numeric, node, states[live, t], control, noise)
            good = passes(move)
            failed_at[live[~good]] = t
            live = live[good]
            controls[live, t], costs[live, t] = move.control[good], move.cost[good]
            states[live, t + 1] = move.state[good]
    live = np.flatnonzero(failed_at < 0)
    costs[live, -1] = 0
    if first + stages == graph.horizon:
        end = finish(numeric, states[live, -1])
        costs[live, -1], failed_at[live[~passes(end)]] = end.cost, stages
    return paths


def advance_planned(
    numeric: Numeric,
    stage: int,
    states: Array,
    controls: Array,
    noise: Array,
    reach: Array | None = None,
) -> Move:
    """`advance` for one path under a solver's own controls, which are repaired if they need it."""
    (state,), (control,), (outcome,) = states, controls, noise  # numbers are quicker than arrays
    delicate = numeric.jumps or numeric.graph.is_last(stage)
    move = advance(numeric, stage, state, control, outcome)
    if delicate or not move.feasible:
        found = repair(numeric, stage, state, control, noise, reach)
        if found is not None and not np.array_equal(found, control):
            move = advance(numeric, stage, state, found, outcome)
    return Move(move.control[None], move.cost[None], move.state[None], move.misses[None])
