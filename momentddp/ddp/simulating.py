"""The policy of a run's cuts, on the true model."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from momentddp.ddp.bound import certified_mean
from momentddp.ddp.diagnosis import explain
from momentddp.ddp.evaluation import SMALL_TREE, Evaluation, Sample, policy_cost
from momentddp.ddp.magnitudes import cost_size
from momentddp.ddp.run import Infeasible, Run
from momentddp.errors import ModelError, SolverError
from momentddp.model import Model, checks
from momentddp.policy.rollout import draw, rollout, start_laws
from momentddp.policy.variates import Effort
from momentddp.reductions.numeric import by_name
from momentddp.results.simulation import Simulation
from polynomials import Array

OUTCOMES = 32  # of observed noise, up to which a state's control variate decides them all
DEAD_ENDS = 8  # that one round learns from
LESSONS = 50  # rounds of feasibility cuts that a simulation may add


def simulate(
    run: Run, n: int, seed: int, initial: Any, lookahead: int, recorded: Any
) -> Simulation:
    model, rng = run.model, np.random.default_rng(seed)
    laws = start_laws(model, initial)
    scenarios = draw(model, n, rng, initial=initial, recorded=recorded)
    sample = Sample(scenarios, np.ones(n), rng.integers(2**62, size=n))
    names = [symbol.name for symbol in model.noise_symbols]
    replayed = tuple(by_name({} if recorded is None else recorded, names, "noise"))
    # A recorded series follows no law, so neither the tree nor the bound says anything of it.
    effort = None if replayed else Effort(OUTCOMES)
    decisions = 0 if replayed else max(SMALL_TREE, 2 * n * run.graph.stages)
    for _ in range(LESSONS):
        # A dead end teaches the policy a feasibility cut. All paths then start again, so that one
        # policy has made them all.
        policy = run.policy(lookahead)
        found = policy_cost(run, policy, laws, sample, effort, decisions)
        if not _learn(run, found, initial is not None):
            break
    if np.isinf(found.cost):
        first = found.dead_ends[found.dead_ends >= 0].min()
        warnings.warn(
            f"The policy found no feasible move at stage {first} on some "
            "paths, whose cost is infinite. Raise lookahead or the order. If a constraint is not "
            "affine in continuous unobserved noise, it is imposed on a grid: give it a margin.",
            stacklevel=3,
        )
    if initial is not None:
        run.training.bound = certified_mean(run.training.values[0], laws)
    run.size = cost_size(run.stage_solver.numeric, found.paths, found.weights)
    bound = np.nan if replayed else model.sense * run.bound
    facts: dict[str, Any] = {
        "floor": run.floor(found.cost),
        "certified": True,
        "replayed": replayed,
    }
    if found.exact:
        paths = rollout(run.stage_solver.numeric, policy, scenarios)
        return Simulation(model, paths, bound, expected=model.sense * found.cost + 0.0, **facts)
    totals = np.where(found.paths.failed_at < 0, found.paths.totals(model), 0)
    luck = totals - model.sense * found.costs
    if replayed and not np.ptp(scenarios.starts, axis=0).any():
        luck = np.zeros(n)  # and not rounding errors
    return Simulation(model, found.paths, bound, luck, **facts)


def _learn(run: Run, found: Evaluation, moved_start: bool) -> bool:
    """Cut off some dead ends. Returns whether that taught the policy anything."""
    stuck = np.flatnonzero(found.dead_ends >= 0)
    ends = {found.paths.states[i, found.dead_ends[i]].tobytes(): i for i in stuck}
    try:
        chosen = list(ends.values())[:DEAD_ENDS]
        learned = [run.cut_off(found.paths.states[i], found.dead_ends[i]) for i in chosen]
        return any(learned)
    except Infeasible as proof:
        raise explain(
            run.model, run.stage_solver.relaxation.degrees, proof.start, moved_start
        ) from None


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
    decision = run.policy(lookahead).decide(*situation(run.model, stage, at))
    if np.isinf(decision.value):
        raise SolverError(
            f"The policy found no feasible move at stage {stage} from {at}; there may be none."
        )
    return {
        control.name: float(value)
        for control, value in zip(run.model.controls, decision.controls, strict=True)
    }
