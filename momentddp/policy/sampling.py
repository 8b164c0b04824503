"""Starts, regimes and noise for some paths: drawn, or as the user recorded them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentddp.errors import ModelError
from momentddp.model import ByRegime, Law, Model, PerStage, checks
from momentddp.model.declarations import start_law
from momentddp.model.laws import simplest
from momentddp.model.parts import State
from momentddp.model.varying import law_table, start_chances
from momentddp.reductions.implied import check_reach
from momentddp.reductions.numeric import by_name
from momentddp.reductions.unroll import nodes_of, regimes_in
from polynomials import Array, Indices


@dataclass(frozen=True)
class Scenarios:
    starts: Array  # (paths, states)
    noise: Array  # (paths, stages, noises)

    def __getitem__(self, paths: Any) -> Scenarios:
        return Scenarios(self.starts[paths], self.noise[paths])


def start_laws(model: Model, initial: Any = None) -> list[Law]:
    """Each state's law at stage 0, with the numbers or laws in the dict `initial` put in."""
    given = _starts(model, initial)
    laws = [_start(s, given[s.name]) if s.name in given else s.initial for s in model.states]
    if given and model.reach is not None:
        check_reach(model, 0, np.transpose([law.support for law in laws]))
    return laws


def _start(state: State, given: Any) -> Law:
    return start_law(given, state.lower, state.upper, state.integer, f"state '{state.name}'")


def checked_state(model: Model, state: Array) -> Array:
    """A point that the user gave, held to the states' bounds as a start is."""
    return np.array([law.support[0] for law in map(_start, model.states, state.tolist())])


def start_regime(model: Model, initial: Any) -> Array | None:
    """The probabilities of stage 0's regime, if `initial` replaces them."""
    chain, given = model.chain, _starts(model, initial)
    if chain is None or chain.name not in given:
        return None
    return start_chances(given[chain.name], chain.name, len(chain.initial))


def _starts(model: Model, initial: Any) -> dict[str, Any]:
    names = [state.name for state in model.states]
    if len(names) == 1 and initial is not None and not hasattr(initial, "items"):
        initial = {names[0]: initial}
    names += [model.chain.name] if model.chain else []
    return by_name({} if initial is None else initial, names, "state")


def draw(
    model: Model,
    n: int,
    rng: np.random.Generator,
    *,
    initial: Any = None,
    stages: int | None = None,
    recorded: Any = None,
    usual: int = 0,
) -> Scenarios:
    """`n` scenarios, as a Latin hypercube: each is a fair draw, and together they cover each law.

    `recorded` replaces the draws of some noise, by name: with one series, with a series for each
    path, which then says how many there are, or with other laws. An infinite horizon runs for
    `stages`, or else the length of those series, or else the `usual` number.
    """
    names = [symbol.name for symbol in model.noise_symbols]
    given = by_name({} if recorded is None else recorded, names, "noise")
    others = {
        name: law for name, law in given.items() if isinstance(law, Law | PerStage | ByRegime)
    }
    series = {name: _series(name, given[name]) for name in given if name not in others}
    stages = (
        stages or model.graph.horizon or min((s.shape[1] for s in series.values()), default=usual)
    )
    if not stages:
        raise ModelError("The horizon is infinite: say how many stages to simulate.")
    n = checks.count(n, "The number of paths")
    n = next((len(values) for values in series.values() if len(values) > 1), n)
    for name, values in series.items():
        if values.shape[1] < stages or len(values) not in (1, n):
            size = f"{values.size} values" if len(values) == 1 else f"shape {values.shape}"
            raise ModelError(f"The series '{name}' has {size}, for {stages} stages of {n} path(s).")

    def levels(count: int) -> Array:
        """As scipy.stats.qmc does, which takes longer to import than a small model to solve."""
        strata = rng.permuted(np.tile(np.arange(n), (count, 1)), axis=1)
        return (strata + rng.random((count, n))).T / n

    starts = [law.quantile(levels(1)[:, 0]) for law in start_laws(model, initial)]
    draws = np.zeros((n, stages, len(names)))
    if model.chain and model.chain.name in series:
        draws[..., -1] = regimes_in(model, series[model.chain.name][:, :stages])
    elif model.chain:
        draws[..., -1] = _regimes(model, levels(stages), start_regime(model, initial))
    nodes, first = nodes_of(model, draws), 0
    for noise in model.noises:
        own = slice(first, first := first + len(noise.symbols))
        draws[..., own] = _drawn(noise.laws, nodes, levels(stages))
    for name, law in others.items():
        draws[..., [names.index(name)]] = _drawn(
            _other_laws(model, name, law), nodes, levels(stages)
        )
    for name, values in series.items():
        draws[..., names.index(name)] = values[:, :stages]
    return Scenarios(np.array(starts).reshape(len(starts), n).T, draws)


def _series(name: str, given: Any) -> Array:
    values = checks.numbers(given, f"The series '{name}'")
    if values.ndim not in (1, 2):
        raise ModelError(
            f"The series '{name}' must be a list by stage, or a table of paths × stages."
        )
    return np.atleast_2d(values)


def _regimes(model: Model, levels: Array, initial: Array | None) -> Indices:
    assert model.chain is not None
    regimes, transitions = np.zeros(levels.shape, int), model.chain.transitions
    chances = model.chain.initial if initial is None else initial
    for t, level in enumerate(levels.T):
        sums = np.cumsum(chances, axis=-1)
        regimes[:, t] = np.sum(level[:, None] * sums[..., -1:] >= sums[..., :-1], axis=1)
        chances = transitions[t % len(transitions), regimes[:, t]]
    return regimes


def _drawn(laws: Sequence[Law], nodes: Indices, levels: Array) -> Array:
    draws = np.empty((*nodes.shape, np.size(laws[0].support[0])))
    for t, own in enumerate(nodes.T):
        for node in np.unique(own):
            draws[own == node, t] = (
                laws[node].quantile(levels[own == node, t]).reshape(-1, draws.shape[2])
            )
    return draws


def _other_laws(model: Model, name: str, law: Any) -> list[Law]:
    """For each node."""
    graph, what = model.graph, f"Noise '{name}'"
    table = law_table(law, what, graph.horizon, graph.stages)
    if (model.chain and name == model.chain.name) or len(table[0]) not in (1, graph.regimes):
        raise ModelError(f"{what} cannot be drawn from {law!r:.80}. Give a series for it.")
    if any(np.size(own.support[0]) != 1 for row in table for own in row):
        raise ModelError(f"{what} needs a law over numbers. Give joint noise as recorded series.")
    rows = table * (graph.stages // len(table))
    return [simplest(own) for row in rows for own in row * (graph.regimes // len(row))]
