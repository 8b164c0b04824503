"""The true system under control. It goes on past a broken constraint, and records the miss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentddp.hierarchy.information import Information
from momentddp.model import Model
from momentddp.policy.feasibility import advance, finish, repair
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
        self._costs, self._misses = list[float](), list[Array]()

    def apply(self, stage: int, wanted: Array) -> Array:
        """Move on by a stage. Returns the control as applied, within its bounds."""
        numeric, noise = self._numeric, self._data[stage, : self._noises]
        control = np.clip(wanted, *numeric.control_bounds(stage))
        repaired = repair(numeric, stage, self.state, control, noise[None])
        move = advance(numeric, stage, self.state, control if repaired is None else repaired, noise)
        self.state = move.state
        self._states.append(move.state)
        self._controls.append(move.control)
        self._costs.append(float(move.cost))
        self._misses.append(move.misses)
        return move.control

    def finish(self) -> Record:
        end, moves = finish(self._numeric, self.state), np.array(self._misses)
        # A state misses its bounds at the stage after the move that took it there.
        misses = np.hstack(
            [
                np.pad(moves[:, : self._count], ((1, 0), (0, 0))),
                np.pad(moves[:, len(self._numeric.integer) :], ((0, 1), (0, 0))),
                np.pad([end.misses], ((len(moves), 0), (0, 0))),
            ]
        )
        breaches = np.column_stack([*np.nonzero(misses), misses[misses != 0]])
        costs = np.append(self._costs, end.cost)
        return Record(np.array(self._states), np.array(self._controls), self._data, costs, breaches)
