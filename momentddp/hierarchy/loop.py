"""The closed loop: Algorithm 1 of Sokoler, Dinesen and Jørgensen, "A Hierarchical Algorithm for
Integrated Scheduling and Control with Applications to Power Systems"."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from momentddp.hierarchy.information import Information, nominal
from momentddp.hierarchy.kalman import Observer
from momentddp.hierarchy.levels import Design, LowerLevel, Solve, schedule
from momentddp.hierarchy.plant import Plant, Record
from momentddp.hierarchy.stages import Stages
from polynomials import Array


@dataclass(frozen=True, eq=False)
class Rules:
    """When to reschedule, and how many seconds each level may take.

    `thresholds` says how far the forecast of each column of the data may move unheeded.
    """

    times: Set[int] = frozenset()
    thresholds: Array | float = np.inf
    upper_deadline: float = np.inf
    lower_deadline: float = np.inf


@dataclass(frozen=True, eq=False)
class Run:
    record: Record
    estimates: Array  # (stages, states)
    solves: tuple[Solve, ...]


def run_loop(
    stages: Stages,
    design: Design,
    plan: Array,
    information: Information,
    observer: Observer,
    rules: Rules,
) -> Run:
    """Control the plant over the horizon. `plan` is the upper level's, for the nominal case."""
    plant, lower, plan = Plant(stages.model, information), LowerLevel(stages, design), plan.copy()
    estimates, solves = np.empty((stages.horizon, stages.states)), []
    scheduled_for = steered_for = nominal(stages.model).expected
    for k, data in enumerate(information.beliefs()):
        began = perf_counter()
        state = estimates[k] = observer.measure(k, plant.state, data[k])
        as_planned = np.all(np.abs(state - plan[k, : stages.states]) <= 1e-8 * stages.state_units)

        if k % design.block == 0:
            moved = np.abs(data - scheduled_for)[k:]
            outdated = k == 0 and (moved.any() or not as_planned)
            if outdated or (k and k in rules.times) or (moved > rules.thresholds).any():
                solves.append(schedule(stages, design, k, state, data, plan, rules.upper_deadline))
                began += solves[-1].seconds
                if solves[-1].status == "optimal":
                    scheduled_for, lower.reached = data, -1

        # What is left of an optimal plan for the whole horizon is still optimal.
        complete = lower.reached == stages.horizon and np.array_equal(data[k:], steered_for[k:])
        if not (complete and as_planned):
            solve, steered_for = lower.control(k, state, data, plan, rules.lower_deadline), data
            solves.append(replace(solve, seconds=perf_counter() - began))

        control = plant.apply(k, plan[k, stages.states :])
        observer.advance(k, control)
    return Run(plant.finish(), estimates, tuple(solves))
