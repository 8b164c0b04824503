"""A stage's noise as weighted points, for the policy and for its evaluation.

Each rule is a pair of weights and points (nodes, noises), which are NaN for the kind of noise that
was not asked for. Finite laws are listed, and continuous ones are cut into cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from math import prod

import numpy as np

from momentddp.model import Continuous, Law, Model
from momentddp.reductions.numeric import unobserved
from polynomials import Array

Rule = tuple[Array, Array]

GRADED = 16  # from this many cells on, they shrink toward the ends, where a rare cost can hide
KNOTS = np.array([-1.0, 0.0, 1.0])  # of a cell's parabola; with the ends, no tail goes unseen


def gauss_nodes(model: Model, stage: int, observed: bool, cells: int) -> Rule:
    """Two nodes a cell, exact to degree 3. The continuous laws share `cells` between them."""
    laws = _laws(model, stage, observed)
    each = _share(cells, laws)
    rules = [_gauss(law, each) if isinstance(law, Continuous) else _listed(law) for law in laws]
    return _placed(model, observed, _product(rules))


def random_nodes(
    model: Model, stage: int, observed: bool, nodes: int, most: int, rng: np.random.Generator
) -> Rule:
    """An unbiased rule for any integrand, which is exact for finite laws and for parabolas.

    The continuous laws share about `nodes`. If all laws together need more than `most`, it is a
    Latin hypercube of `nodes` draws.
    """
    laws = _laws(model, stage, observed)
    each = max((_share(nodes, laws) - 1) // 3, 1)
    rules = [
        _corrected(law, each, rng) if isinstance(law, Continuous) else _listed(law) for law in laws
    ]
    if prod(len(weights) for weights, _ in rules) <= most:
        return _placed(model, observed, _product(rules))
    draws = [law.quantile((rng.permutation(nodes) + rng.random(nodes)) / nodes) for law in laws]
    return _placed(model, observed, (np.full(nodes, 1 / nodes), np.column_stack(draws)))


def joint(laws: Sequence[Law]) -> Rule:
    """Every outcome of independent finite laws, with their values side by side."""
    return _product([_listed(law) for law in laws])


def is_continuous(model: Model, stage: int, observed: bool) -> bool:
    return any(isinstance(law, Continuous) for law in _laws(model, stage, observed))


def _laws(model: Model, stage: int, observed: bool) -> list[Law]:
    return [noise.laws[stage] for noise in model.noises if noise.observed == observed]


def _share(total: int, laws: Sequence[Law]) -> int:
    continuous = sum(isinstance(law, Continuous) for law in laws)
    return int(total ** (1 / max(continuous, 1)) + 1e-9)


def _listed(law: Law) -> Rule:
    values, weights = law.quadrature(1)
    return weights, values.reshape(len(values), -1)


def _cells(law: Continuous, count: int) -> tuple[Array, Array, Array, Array]:
    """Each cell's centre and radius; and a rule of degree 3 on it, with nodes scaled to [-1, 1]."""
    shares = np.linspace(0, 1, count + 1)
    if count >= GRADED:
        shares = np.sin(np.pi / 2 * shares) ** 2
    edges = np.interp(shares, [0, 1], law.support)
    edges = np.unique(edges)  # far from 0, the narrowest cells vanish
    nodes, weights = law.rule(edges[:-1], edges[1:], 3)
    center, radius = (edges[1:] + edges[:-1])[:, None] / 2, np.diff(edges)[:, None] / 2
    return center, radius, (nodes - center) / radius, weights


def _gauss(law: Continuous, count: int) -> Rule:
    center, radius, z, weights = _cells(law, count)
    mass = weights.sum(axis=1, keepdims=True)
    mean = np.sum(weights * z, axis=1, keepdims=True) / mass
    second, third = (
        np.sum(weights * (z - mean) ** k, axis=1, keepdims=True) / mass for k in (2, 3)
    )
    second = np.maximum(second, 1e-300)
    lean = third / (2 * second)
    spread = np.sqrt(second + lean**2) * [-1, 1]
    nodes = center + radius * (mean + lean + spread)
    return (mass * (1 - lean / spread) / 2).ravel(), nodes.reshape(-1, 1)


def _corrected(law: Continuous, count: int, rng: np.random.Generator) -> Rule:
    """In each cell: the integral of a parabola through three knots, plus its error at one draw."""
    center, radius, z, weights = _cells(law, count)
    mass = weights.sum(axis=1, keepdims=True)
    drawn = law.quantile(np.clip(np.cumsum(mass)[:, None] - mass * rng.random(mass.shape), 0, 1))
    lagrange, powers = np.linalg.inv(np.vander(KNOTS, increasing=True)), np.arange(3)
    moments = np.sum(weights[..., None] * z[..., None] ** powers, axis=1)
    at_knots = (moments - mass * ((drawn - center) / radius) ** powers) @ lagrange
    shared = np.bincount((2 * np.arange(len(mass))[:, None] + powers).ravel(), at_knots.ravel())
    knots = np.r_[law.support[0], (center + radius * KNOTS[1:]).ravel()[:-1], law.support[1]]
    return np.r_[shared, mass.ravel()], np.r_[knots, drawn.ravel()][:, None]


def _product(rules: Sequence[Rule]) -> Rule:
    weights, points = np.ones(1), np.zeros((1, 0))
    for own, values in rules:
        points = np.hstack([points.repeat(len(own), axis=0), np.tile(values, (len(weights), 1))])
        weights = np.outer(weights, own).ravel()
    return weights, points


def _placed(model: Model, observed: bool, rule: Rule) -> Rule:
    points = np.full((len(rule[0]), len(model.noise_symbols)), np.nan)
    points[:, unobserved(model) != observed] = rule[1]
    return rule[0], points
