"""Scenarios with weights: a whole finite tree, or a sample in which rare outcomes occur."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from momentddp.model import Discrete, Law, Model
from momentddp.policy.quadrature import joint
from momentddp.policy.sampling import Scenarios, draw
from polynomials import Array

MAX_LEAVES = 20_000
RARE = 1 / 32  # a less likely outcome can escape a sample of the usual size


def whole_tree(model: Model, starts: Sequence[Law], most: int) -> tuple[Scenarios, Array] | None:
    """Every scenario, with its probability; None if they need more than `most` decisions."""
    if not model.graph.is_plain:  # see closure.py
        return None
    horizon, laws = model.graph.stages, list(starts)
    leaves, decisions = np.prod([_count(law) for law in starts]), 0.0
    for t in range(horizon):
        counts = np.array([_count(noise.laws[t]) for noise in model.noises])
        decisions += leaves * counts[[noise.observed for noise in model.noises]].prod()
        leaves *= counts.prod()
        if decisions > max(most, horizon) or leaves > MAX_LEAVES:
            return None
        laws += [noise.laws[t] for noise in model.noises]
    weights, points = joint(laws)
    noise = points[:, len(starts) :].reshape(len(points), horizon, len(model.noise_symbols))
    return Scenarios(points[:, : len(starts)], noise), weights


def _count(law: Law) -> float:
    return float(len(law.outcomes[1])) if isinstance(law, Discrete) else np.inf


def with_rare_outcomes(
    model: Model, n: int, stages: int, rng: np.random.Generator
) -> tuple[Scenarios, Array]:
    """Importance sampling: scenarios with about one rare outcome each, and likelihood ratios."""
    if not model.graph.is_chain:
        return draw(model, n, rng, stages=stages), np.ones(n)
    starts = [state.initial for state in model.states]
    laws = [*starts, *(law for noise in model.noises for law in noise.laws)]
    rare = [law for law in laws if isinstance(law, Discrete) and _rare(law).any()]
    tilted: dict[Law, Discrete] = {law: _tilted(law, min(0.25, 1 / len(rare))) for law in set(rare)}
    other = copy.copy(model)
    other.states = tuple(replace(s, initial=tilted.get(s.initial, s.initial)) for s in model.states)
    other.noises = tuple(
        replace(noise, laws=tuple(tilted.get(law, law) for law in noise.laws))
        for noise in model.noises
    )
    scenarios, ratios, first = draw(other, n, rng), np.ones(n), 0
    drawn = [scenarios.starts[:, [i]] for i in range(len(starts))]
    for noise in model.noises:
        drawn += list(scenarios.noise[..., first : first + len(noise.symbols)].swapaxes(0, 1))
        first += len(noise.symbols)
    for law, values in zip(laws, drawn, strict=True):
        if isinstance(law, Discrete) and law in tilted:
            ratios *= _chances(law, values) / _chances(tilted[law], values)
    return scenarios, ratios


def _rare(law: Discrete) -> Array:
    chances = law.outcomes[1]
    return chances < min(RARE, 0.25 / len(chances))


def _tilted(law: Discrete, share: float) -> Discrete:
    values, chances = law.outcomes
    return Discrete(values, (1 - share) * chances + share * _rare(law) / _rare(law).sum())


def _chances(law: Discrete, drawn: Array) -> Array:
    values, chances = law.outcomes
    return np.asarray((drawn[:, None] == values.reshape(len(values), -1)).all(axis=2) @ chances)
