"""How finely each axis is cut, and the refusal of grids that are too large."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from math import prod
from typing import Any

import numpy as np

from momentddp.errors import ModelError
from momentddp.grid.axes import Axis, Grid, cartesian
from momentddp.grid.stage import GridStage
from momentddp.model import Discrete, Law, checks
from momentddp.model.parts import Control, Noise, State
from momentddp.reductions.numeric import by_name
from momentddp.solvers.memory import amount, available_memory, fits
from polynomials import Array

MAX_NOISE_POINTS = 500
HALVINGS, MAX_HALVINGS = 16, 24
ROUGH_POINTS = 24
MAX_NODES = 2**31  # the search indexes with 32 bits
END_CHANCE = 1e-30  # of a continuous law's ends under risk, so that the worst case sees them
SEARCHES = 10  # what an infinite horizon is assumed to need


@dataclass(frozen=True)
class Resolution:
    """Points by name: for each state, searched control and continuous noise."""

    states: dict[str, int]
    controls: dict[str, int]
    noise: dict[str, int]
    halvings: int  # of the controls' step, around the best move of their lattice
    skipped: int = 0  # doublings of that step, which further halvings make up for

    def grid(self, states: Sequence[State]) -> Grid:
        return Grid(tuple(Axis(state, self.states[state.name]) for state in states))

    def lattice(self, stage: GridStage) -> list[int]:
        """The most values that each searched control takes."""
        counts = [(self.controls.get(c.name, 1), c.integer) for c in stage.searched]
        return [n if whole or not self.skipped else (n >> self.skipped) + 2 for n, whole in counts]

    def steps(self, control: Control) -> Array:
        """The lattice's step at each stage."""
        width, cells = control.upper - control.lower, self.controls.get(control.name, 1) - 1
        return np.where(control.integer | (width == 0), 1, width / max(cells, 1) * 2**self.skipped)

    def rough(self, stage: GridStage) -> Resolution:
        """A far shorter search, which finds the same move where the cost has a single valley."""
        counts = [self.controls[c.name] for c in stage.searched if not c.integer]
        skipped = (min(counts, default=0) // ROUGH_POINTS).bit_length() - 1
        return (
            replace(self, halvings=self.halvings + skipped, skipped=skipped)
            if skipped > 1
            else self
        )

    def moves(self, stage: GridStage) -> int:
        """The most that one search tries."""
        continuous = sum(not control.integer for control in stage.searched)
        return prod(self.lattice(stage)) + (self.halvings * 3**continuous if continuous else 0)

    def options(self) -> dict[str, Any]:
        """The arguments of `resolve` that give this again."""
        points = {"states": self.states, "controls": self.controls, "noise": self.noise}
        return {**points, "refine": self.halvings}

    def outcomes(self, noises: Sequence[Noise], t: int, averse: bool) -> tuple[Array, Array]:
        """The joint outcomes at stage t, as (outcomes, symbols), and their probabilities."""
        rules = [_rule(n.laws[t], self.noise.get(n.symbols[0].name, 0), averse) for n in noises]
        values = cartesian([values.reshape(len(values), -1) for values, _ in rules])
        return values, cartesian([chances[:, None] for _, chances in rules]).prod(axis=1)

    def outcome_count(self, noises: Sequence[Noise]) -> int:
        """The most that any stage has."""
        return prod(
            max(
                len(law.values) if isinstance(law, Discrete) else self.noise[n.symbols[0].name] + 2
                for law in n.laws
            )
            for n in noises
        )


def _rule(law: Law, count: int, averse: bool) -> tuple[Array, Array]:
    """A Gauss rule, and the law's ends with no weight: constraints must hold there too."""
    values, chances = law.quadrature(count)
    if isinstance(law, Discrete):
        return values, chances
    return np.append(values, law.support), np.append(chances, [END_CHANCE * averse] * 2)


def resolve(stage: GridStage, states: Any, controls: Any, noise: Any, refine: Any) -> Resolution:
    """From the user's options, each a number or a dict by name."""
    model = stage.model
    searched = [control for control in model.controls if control in stage.searched]
    names = [symbol.name for symbol in model.noise_symbols]
    smooth = [n for n in model.noises if not all(isinstance(law, Discrete) for law in n.laws)]
    wanted = _by_name(noise, names, "noise", "noise")
    nodes = {n.symbols[0].name: _count(wanted, n.symbols[0].name, "noise", 1) for n in smooth}
    if max(nodes.values(), default=0) > MAX_NOISE_POINTS:
        raise ModelError(f"A continuous noise can have at most {MAX_NOISE_POINTS} points.")
    default = HALVINGS if model.horizon else 0
    halvings = default if refine is None else checks.count(refine, "`refine`", 0)
    if halvings > MAX_HALVINGS:
        raise ModelError(f"`refine` halves the controls' step, at most {MAX_HALVINGS} times.")
    return Resolution(
        _counts(states, model.states, model.states, "state"),
        _counts(controls, model.controls, searched, "control"),
        nodes,
        halvings,
    )


def _by_name(option: Any, names: Sequence[str], kind: str, keyword: str) -> dict[str, Any]:
    if hasattr(option, "items"):
        return by_name(option, names, kind)
    return dict.fromkeys(names, checks.count(option, f"`{keyword}`, unless a dict by name,"))


def _count(wanted: dict[str, Any], name: str, kind: str, least: int) -> int:
    if name not in wanted:
        raise ModelError(f"The number of points for {kind} '{name}' is missing.")
    return checks.count(wanted[name], f"The number of points for {kind} '{name}'", least)


def _counts(
    option: Any, declared: Sequence[State | Control], parts: Sequence[State | Control], kind: str
) -> dict[str, int]:
    wanted = _by_name(option, [part.name for part in declared], kind, f"{kind}s")
    counts = {}
    for part in parts:
        width = np.max(part.upper - part.lower)
        if part.integer or not width:
            counts[part.name] = int(width) + 1
            named = hasattr(option, "items") and part.name in wanted
            if named and _count(wanted, part.name, kind, 1) < counts[part.name]:
                raise ModelError(
                    f"Integer {kind} '{part.name}' takes all of its {counts[part.name]} values, "
                    f"not {wanted[part.name]}. For fewer points, declare it continuous."
                )
        else:
            counts[part.name] = _count(wanted, part.name, kind, 2)
    return counts


def corner_count(grid: Grid) -> int:
    return int(2 ** sum(axis.interpolates for axis in grid.axes))


def fits_in_memory(numbers: int) -> bool:
    return fits(8 * numbers)


def transition_size(stage: GridStage, resolution: Resolution) -> int:
    """The numbers that policy iteration holds, beyond those of value iteration."""
    outcomes = resolution.outcome_count(stage.observed + stage.unobserved)
    corners = corner_count(resolution.grid(stage.steered))
    graph = stage.model.graph
    mixed = 3 * graph.regimes * (resolution.outcome_count(stage.observed) if graph.risks else 1)
    each = 4 * outcomes * corners + mixed * (graph.regimes > 1)
    return resolution.grid(stage.states).size * (graph.final * each + 55 * len(graph.valued_at(0)))


def refuse_if_too_large(
    stage: GridStage, resolution: Resolution, max_evaluations: float, transitions: bool
) -> None:
    """Count in whole numbers, before anything is allocated."""
    graph, count = stage.model.graph, resolution.outcome_count
    searches, seen = SEARCHES if graph.cyclic else 1, count(stage.observed)
    nodes, lattice = resolution.grid(stage.states).size, resolution.lattice(stage)
    outcomes, drivers = count(stage.observed + stage.unobserved), count(stage.drivers)
    chain, corners = resolution.grid(stage.exogenous), corner_count(resolution.grid(stage.steered))
    evaluations = nodes * (resolution.moves(stage) * outcomes + drivers) * graph.final * searches
    numbers = (
        nodes * (2 * len(graph) + 3 * len(stage.states) + 8)
        + (2 * nodes * graph.final * seen * (len(lattice) + 1) if graph.cyclic else 0)
        + (8 * nodes * graph.regimes * seen if graph.risks else 0)
        + (transition_size(stage, resolution) if transitions else 0)
        + 6 * chain.size * drivers * corner_count(chain)
        + 4 * outcomes * len(stage.symbols)
        + 4 * lattice[-1] * (corners + 2 * len(stage.steered) + 7 + outcomes * bool(graph.risks))
    )
    if evaluations > max_evaluations:
        excess = f"above max_evaluations={max_evaluations:.3g}"
    elif max(nodes, lattice[-1]) >= MAX_NODES or not fits_in_memory(numbers):
        excess = f"with {amount(available_memory())} free"
    else:
        return
    sizes = [(nodes, "states"), (prod(lattice), "moves"), (outcomes, "outcomes")]
    sizes += [(graph.regimes, "regimes"), (graph.stages, "stages"), (searches, "searches")]
    size = " × ".join(f"{Decimal(n):.3g} {what}" for n, what in sizes if n > 1)
    raise ModelError(
        f"The grid is too large: {size} need {Decimal(evaluations):.3g} evaluations and "
        f"{Decimal(8 * numbers) / 10**9:.3g} GB, {excess}. Use fewer points in `states` and "
        "`controls`, or momentddp.solve, which needs no grid."
    )
