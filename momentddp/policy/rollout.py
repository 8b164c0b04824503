"""Run a policy on the true model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from momentddp.errors import ModelError
from momentddp.model import Law, Model, checks
from momentddp.model.model import start_law
from momentddp.policy.feasibility import Move, advance, finish, repair
from momentddp.reductions.numeric import Numeric, by_name, unobserved
from polynomials import Array, Indices

Policy = Callable[[int, Array, Array], Array]
"""From a stage, states (paths, states) and noise (paths, noises; NaN where it is unobserved) to
controls (paths, controls), with NaN where there is no feasible move."""


@dataclass(frozen=True)
class Scenarios:
    starts: Array  # (paths, states)
    noise: Array  # (paths, stages, noises)

    def __getitem__(self, paths: Any) -> Scenarios:
        return Scenarios(self.starts[paths], self.noise[paths])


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
    def join(parts: Sequence[Trajectories]) -> Trajectories:
        names = [field.name for field in fields(Trajectories)]
        return Trajectories(*(np.concatenate([getattr(p, name) for p in parts]) for name in names))


def start_laws(model: Model, initial: Any = None) -> list[Law]:
    """Each state's law at stage 0, with the numbers or laws in the dict `initial` put in."""
    names = [state.name for state in model.states]
    if len(names) == 1 and initial is not None and not hasattr(initial, "items"):
        initial = {names[0]: initial}
    given = by_name({} if initial is None else initial, names, "state")
    return [
        start_law(given[s.name], s.lower, s.upper, s.integer, f"state '{s.name}'")
        if s.name in given
        else s.initial
        for s in model.states
    ]


def draw(
    model: Model,
    n: int,
    rng: np.random.Generator,
    *,
    initial: Any = None,
    stages: int | None = None,
    recorded: Any = None,
) -> Scenarios:
    """`n` scenarios, as a Latin hypercube: each is a fair draw, and together they cover each law.

    `recorded` maps names of noise to series that replace its draws. An infinite horizon needs
    `stages`, or takes the length of those series.
    """
    n = checks.count(n, "The number of paths")
    names = [symbol.name for symbol in model.noise_symbols]
    given = by_name({} if recorded is None else recorded, names, "noise")
    series = {
        name: checks.numbers(values, f"The series '{name}'") for name, values in given.items()
    }
    stages = stages or model.horizon or min((values.size for values in series.values()), default=0)
    if not stages:
        raise ModelError("The horizon is infinite: say how many stages to simulate.")

    def levels(count: int) -> Array:
        return (
            rng.permuted(np.tile(np.arange(n), (count, 1)), axis=1) + rng.random((count, n))
        ) / n

    starts = [law.quantile(levels(1)[0]) for law in start_laws(model, initial)]
    columns = [np.empty((stages, n, 0))]
    for noise in model.noises:
        level = levels(stages)
        if model.horizon is None:
            values = noise.laws[0].quantile(level)
        else:
            values = np.array([noise.laws[t].quantile(level[t]) for t in range(stages)])
        columns.append(values.reshape(stages, n, -1))
    draws = np.concatenate(columns, axis=2).transpose(1, 0, 2).copy()
    for name, values in series.items():
        if values.ndim != 1 or len(values) < stages:
            raise ModelError(f"The series '{name}' has {values.size} values, for {stages} stages.")
        draws[:, :, names.index(name)] = values[:stages]
    return Scenarios(np.array(starts).reshape(len(starts), n).T, draws)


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
    model, (n, stages, _) = numeric.model, scenarios.noise.shape
    hidden = unobserved(model)
    states = np.full((n, stages + 1, len(model.states)), np.nan)
    controls = np.full((n, stages, len(model.controls)), np.nan)
    costs, failed_at = np.full((n, stages + 1), np.nan), np.full(n, -1)
    states[:, 0], live = scenarios.starts, np.arange(n)

    def passes(move: Move) -> Indices:
        if misses is None:
            return move.feasible
        misses.append(move.misses)
        return np.ones(n, bool)

    for t in range(stages):
        if not len(live):
            break
        noise = scenarios.noise[live, t]
        control = policy(first + t, states[live, t], np.where(hidden, np.nan, noise))
        move = apply(numeric, first + t, states[live, t], control, noise)
        good = passes(move)
        failed_at[live[~good]] = t
        live = live[good]
        controls[live, t], costs[live, t] = move.control[good], move.cost[good]
        states[live, t + 1] = move.state[good]
    costs[live, -1] = 0
    if first + stages == model.horizon:
        end = finish(numeric, states[live, -1])
        costs[live, -1], failed_at[live[~passes(end)]] = end.cost, stages
    return Trajectories(states, controls, scenarios.noise, costs, failed_at)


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
    delicate = numeric.jumps or stage + 1 == numeric.model.horizon
    move = advance(numeric, stage, state, control, outcome)
    if delicate or not move.feasible:
        found = repair(numeric, stage, state, control, noise, reach)
        if found is not None and not np.array_equal(found, control):
            move = advance(numeric, stage, state, found, outcome)
    return Move(move.control[None], move.cost[None], move.state[None], move.misses[None])
