"""A model with regimes, as one whose data has a row for each stage and regime."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model import Discrete, Model, checks
from momentddp.model.parts import Noise
from polynomials import Array, Indices


def unrolled(model: Model) -> Model:
    """Its "stages" are the subproblems of the same `graph`, which alone says what follows what.

    Expressions see the regime as a parameter. Paths and decisions see it as the last noise, which
    is observed, and has one value at each node. A model without regimes is returned as it is.
    """
    if model.chain is None or model.unrolled_from is not None:
        return model
    flat, graph = copy.copy(model), model.graph
    flat.unrolled_from, count = model, graph.regimes
    flat.horizon, flat.period = (None, graph.final) if graph.cyclic else (graph.final, 1)
    flat.controls = tuple(
        replace(c, lower=c.lower.repeat(count), upper=c.upper.repeat(count)) for c in model.controls
    )
    flat.parameters = tuple(
        replace(p, values=p.values.repeat(count // p.regimes), regimes=1) for p in model.parameters
    )
    noises = [
        replace(w, laws=tuple(law for law in w.laws for _ in range(count // w.regimes)), regimes=1)
        for w in model.noises
    ]
    points = tuple(Discrete([regime]) for regime in range(count))
    flat.noises = (*noises, Noise((sympy.Dummy(model.chain.name),), points * graph.stages, True))
    flat.constraints = tuple(
        c if c.stages is None else replace(c, stages=frozenset(graph.during(c.stages)))
        for c in model.constraints
    )
    return flat


def along(model: Model, nodes: Sequence[int]) -> Model:
    """The finite chain of an unrolled model's subproblems on one path. It has no risk measure."""
    chain, picked = copy.copy(model), list(nodes)
    chain.horizon, chain.period = len(picked), 1
    chain.chain, chain.risks, chain.unrolled_from = None, (), None
    chain.controls = tuple(
        replace(c, lower=c.lower[picked], upper=c.upper[picked]) for c in model.controls
    )
    chain.parameters = tuple(replace(p, values=p.values[picked]) for p in model.parameters)
    noises = model.noises[:-1] if model.chain else model.noises
    chain.noises = tuple(replace(w, laws=tuple(w.laws[node] for node in picked)) for w in noises)
    chain.constraints = tuple(
        c
        if c.stages is None
        else replace(c, stages=frozenset(t for t, node in enumerate(picked) if node in c.stages))
        for c in model.constraints
    )
    return chain


def regimes_in(model: Model, given: Any) -> Indices:
    """The user's regimes, checked."""
    assert model.chain is not None
    name, count = model.chain.name, len(model.chain.initial)
    values = checks.numbers(given, f"The regime '{name}'")
    for wrong in values[~np.isin(values, np.arange(count))][:1]:
        raise ModelError(f"'{name}' has the regimes 0..{count - 1}, and no regime {wrong:g}.")
    return values.astype(int)


def regimes_of(model: Model, noise: Array) -> Indices:
    """From an unrolled model's noise (..., noises)."""
    return noise[..., -1].astype(int) if model.chain else np.zeros(noise.shape[:-1], int)


def nodes_of(model: Model, noise: Array) -> Indices:
    """The subproblems that paths meet, from their noise (paths, stages, noises)."""
    graph = model.graph
    return np.arange(noise.shape[-2]) % graph.stages * graph.regimes + regimes_of(model, noise)
