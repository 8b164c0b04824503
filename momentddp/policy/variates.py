"""The value functions as control variates.

At each stage, a path's noise makes its cost plus the next value larger or smaller than was to be
expected from its state. That surprise has mean zero, however poor the values are, so taking it off
adds no bias. With exact values it leaves no variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.policy.lookahead import LookAhead
from momentddp.policy.quadrature import gauss_nodes, random_nodes
from momentddp.reductions.numeric import unobserved
from polynomials import Array

UNOBSERVED_NODES, MOST_UNOBSERVED = 256, 4096  # these cost only an evaluation
RISK_NODES = 8  # of continuous observed noise, for a figure that only steers


@dataclass(frozen=True)
class Effort:
    """Up to `outcomes` of the observed noise are all decided, and continuous noise gets about
    `nodes`. Each costs a decision; `quick` is as for `responses`."""

    outcomes: int
    quick: bool = True
    nodes: int = 16


def surprise(
    policy: LookAhead,
    start: int,
    stage: int,
    state: Array,
    control: Array,
    noise: Array,
    effort: Effort,
    rng: np.random.Generator,
) -> float:
    """Minimising, in the stage's money. It is -inf if some outcome has no feasible move here.

    `stage` is the subproblem that was drawn from the node `start`.
    """
    model, hidden = policy.model, unobserved(policy.model)
    rule = random_nodes(model, stage, False, UNOBSERVED_NODES, MOST_UNOBSERVED, rng)
    total = 0.0
    if start != stage:
        regimes = policy.graph.subproblems(start)
        total += float(policy.values[stage](state))
        total -= sum(chance * float(policy.values[node](state)) for node, chance in regimes)
    if len(rule[0]) > 1:
        total += float(policy.cost_ahead(stage, state, control, noise))
        total -= float(policy.mean_cost(stage, state, control, noise, rule))
    weights, outcomes = random_nodes(model, stage, True, effort.nodes, effort.outcomes, rng)
    if len(weights) > 1:
        drawn = (outcomes == noise)[:, ~hidden].all(axis=1)
        if not drawn.any():
            outcomes = np.vstack([outcomes, np.where(hidden, np.nan, noise)])
            weights, drawn = np.r_[weights, 0], np.r_[drawn, True]
        controls = policy.responses(stage, state, outcomes, effort.quick)
        if controls is None:
            return -np.inf
        values = policy.mean_cost(stage, state, controls, outcomes, rule)
        total += values[drawn.argmax()] - weights @ values
    return total if np.isfinite(total) else 0.0  # a rule may reach where the model has no value


def risk_ahead(policy: LookAhead, start: int, state: Array) -> float:
    """The risk of the policy's next decision from a node, with the cuts after it; minimising."""
    chances, losses = [], []
    for node, chance in policy.graph.subproblems(start):
        weights, outcomes = gauss_nodes(policy.model, node, True, RISK_NODES)
        chances.append(chance * weights)
        losses += [policy.decide(node, state, seen, 1).value for seen in outcomes]
    return float(policy.graph.risk(start).of(np.concatenate(chances), np.array(losses)))
