"""The true system under control. It goes on past a broken constraint, and records the miss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.hierarchy.information import Information
from momentddp.model import Model
from momentddp.policy.rollout import FEASIBILITY
from momentddp.reductions.numeric import Numeric
from polynomials import Array


@dataclass(frozen=True, eq=False)
class Record:
    """One path, in the user's units and sense.

    A row of `breaches` is a stage, a place in `requirements`, and by how much that was missed.
    """

    states: Array  # (stages + 1, states)
    controls: Array  # (stages, controls)
    data: Array  # (stages, noises + parameters)
    costs: Array  # (stages + 1,), undiscounted, with the terminal cost last
    breaches: Array


def requirements(model: Model) -> list[str]:
    return [
        *(f"bounds of {state.name}" for state in model.states),
        *(constraint.name for constraint in (*model.constraints, *model.terminal_constraints)),
    ]


class Plant:
    def __init__(self, model: Model, information: Information) -> None:
        self._numeric, self._data = Numeric(model), information.actual
        self._noises, self._count = len(model.noise_symbols), len(model.states)
        self._numeric.parameters = self._data[:, self._noises :]
        self.state = information.start
        self._states, self._controls = [self.state], list[Array]()
        self._costs, self._violations = list[float](), list[Array]()

    def apply(self, stage: int, wanted: Array) -> Array:
        """Move on by a stage. Returns the control as applied, within its bounds."""
        numeric, own = self._numeric, slice(self._count, self._count + len(wanted))
        control = np.clip(wanted, numeric.lower[stage, own], numeric.upper[stage, own])
        step = numeric.step(stage, self.state, control, self._data[stage, : self._noises])
        self.state = step.state
        self._states.append(step.state)
        self._controls.append(control)
        self._costs.append(float(step.cost))
        self._violations.append(step.violations)
        return control

    def finish(self) -> Record:
        numeric, count, states = self._numeric, self._count, np.array(self._states)
        end = numeric.finish(self.state)
        lower, upper = numeric.lower[0, :count], numeric.upper[0, :count]
        misses = np.hstack(
            [
                np.maximum(lower - states, states - upper),
                np.pad(self._violations, ((0, 1), (0, 0))),
                np.pad([end.violations], ((len(self._costs), 0), (0, 0))),
            ]
        )
        widths = np.where(upper > lower, upper - lower, np.maximum(np.abs(upper), 1))
        sizes = np.concatenate([widths, numeric.scales[0][1 + count :], numeric.scales[1][1:]])
        broken = ~(misses <= FEASIBILITY * sizes)
        breaches = np.column_stack([*np.nonzero(broken), misses[broken]])
        costs = np.append(self._costs, end.cost)
        return Record(states, np.array(self._controls), self._data, costs, breaches)
