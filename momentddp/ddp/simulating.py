"""The policy of a run's cuts, on the true model."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from momentddp.ddp.bound import certified_mean, estimated_mean
from momentddp.ddp.diagnosis import explain
from momentddp.ddp.run import Infeasible, Run
from momentddp.errors import ModelError, SolverError
from momentddp.model import Model, checks
from momentddp.parallel import spread
from momentddp.policy.lookahead import LookAhead
from momentddp.policy.rollout import Scenarios, Trajectories, draw, rollout, start_laws
from momentddp.reductions.numeric import by_name
from momentddp.results.simulation import Simulation
from polynomials import Array

CHUNK = 8  # paths in one task
LESSONS = 50  # rounds of feasibility cuts that a simulation may add


def simulate(
    run: Run, n: int, seed: int, initial: Any, lookahead: int, recorded: Any
) -> Simulation:
    model, first = run.model, run.known.values[0]
    laws = start_laws(model, initial)
    scenarios = draw(model, n, np.random.default_rng(seed), initial=initial, recorded=recorded)
    for _ in range(LESSONS):
        # A dead end teaches the policy a feasibility cut. All paths then start again, so that one
        # policy has made them all.
        paths = _rollout(run, scenarios, lookahead)
        failed = np.flatnonzero(paths.failed_at >= 0)[:CHUNK]
        try:
            learned = [run.fence_path(paths.states[i], paths.failed_at[i]) for i in failed]
        except Infeasible as proof:
            raise explain(
                run.relaxation.compiler, run.relaxation.plan, proof.start, initial is not None
            ) from None
        if not any(learned):
            break
    if len(failed):
        warnings.warn(
            f"The policy found no feasible move at stage {paths.failed_at[failed].min()} on some "
            "paths, whose cost is infinite. Raise lookahead or the order. If a constraint is not "
            "affine in continuous unobserved noise, it is imposed on a grid: give it a margin.",
            stacklevel=3,
        )
    bound = run.bound if initial is None else certified_mean(first, laws)
    random = any(law.support[0] < law.support[1] for law in laws)
    luck = first(scenarios.starts) - estimated_mean(first, laws) if random else 0.0
    return Simulation(model, paths, model.sense * bound, model.sense * luck, run.floor)


def _rollout(run: Run, scenarios: Scenarios, lookahead: int) -> Trajectories:
    policy, count = LookAhead(run.plant, list(run.known.values), lookahead), len(scenarios.starts)
    size = (
        count
        if run.executor is None or not (np.ptp(scenarios.starts, axis=0).any() or run.model.noises)
        else CHUNK
    )
    tasks = [(run.plant.numeric, policy, scenarios[i : i + size]) for i in range(0, count, size)]
    return Trajectories.join(spread(run.executor, rollout, tasks))


def situation(model: Model, stage: Any, at: Any) -> tuple[int, Array, Array]:
    """A stage, with the states and the noise (NaN if unobserved) from the user's dict."""
    if checks.stage(stage, model.horizon) == model.horizon:
        raise ModelError(f"Nothing is decided at stage {stage}, which is the final state.")
    seen = [symbol.name for noise in model.noises if noise.observed for symbol in noise.symbols]
    names = [state.name for state in model.states] + seen
    fixed = {
        s.name: s.initial.support[0]
        for s in model.states
        if stage == 0 and np.ptp(s.initial.support) == 0
    }
    for noise in model.noises:
        low, high = (np.ravel(end) for end in noise.laws[stage].support)
        fixed |= {s.name: a for s, a, b in zip(noise.symbols, low, high, strict=True) if a == b}
    given = fixed | by_name({} if at is None else at, names, "state or observed noise")
    for name in names:
        if name not in given:
            raise ModelError(
                f"The decision at stage {stage} depends on '{name}'. Give its value in `at`."
            )
    states = {
        state.name: checks.number(given[state.name], f"'{state.name}'") for state in model.states
    }
    state = np.array([law.support[0] for law in start_laws(model, states)])
    values = [
        checks.number(given[s.name], f"'{s.name}'") if s.name in seen else np.nan
        for s in model.noise_symbols
    ]
    return stage, state, np.array(values)


def decide(run: Run, stage: int, at: Any, lookahead: int) -> dict[str, float]:
    decision = LookAhead(run.plant, run.known.values, lookahead).decide(
        *situation(run.model, stage, at)
    )
    if np.isinf(decision.value):
        raise SolverError(
            f"The policy found no feasible move at stage {stage} from {at}; there may be none."
        )
    return {
        control.name: float(value)
        for control, value in zip(run.model.controls, decision.controls, strict=True)
    }
