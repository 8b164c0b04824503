"""How the controller learns the state: exactly, or through a Kalman filter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.hierarchy.information import Information, moments
from momentddp.model import Model, checks
from momentddp.reductions.affine import evaluator, linear_parts
from momentddp.reductions.numeric import unobserved, vectorised
from polynomials import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """The mean and covariance of the state, given all that has been measured."""

    mean: Array
    covariance: Array

    def gain(self, c: Array, noise: Array) -> Array:
        """K = P C' (C P C' + R)⁺, for measurements y = C x + v with v of covariance R."""
        spread = c @ self.covariance @ c.T + noise
        # Equilibrated, so that the pseudo-inverse keeps a sensor whose unit is small.
        size = np.sqrt(np.maximum(np.diag(spread), 0))
        scale = np.divide(1, size, out=np.zeros_like(size), where=size > 0)
        inverse = np.linalg.pinv(spread * scale * scale[:, None], 1e-12, hermitian=True)
        return self.covariance @ c.T @ (inverse * scale * scale[:, None])

    def corrected(self, c: Array, noise: Array, surprise: Array) -> Estimate:
        """After a measurement that exceeds its prediction by `surprise`; in Joseph's form."""
        gain = self.gain(c, noise)
        kept = np.eye(len(self.mean)) - gain @ c
        return Estimate(
            self.mean + gain @ surprise, kept @ self.covariance @ kept.T + gain @ noise @ gain.T
        )

    def advanced(self, mean: Array, a: Array, noise: Array) -> Estimate:
        """A stage later, when x' = A x + known terms + w, with w of covariance `noise`."""
        return Estimate(mean, a @ self.covariance @ a.T + noise)


class Observer:
    """Reads the state exactly."""

    def measure(self, stage: int, state: Array, data: Array) -> Array:
        """The estimate of the true `state`, when the controller takes `data` for this stage's."""
        return state

    def advance(self, stage: int, control: Array) -> None:
        """Learn which control was applied."""


class KalmanFilter(Observer):
    """Sees the state only through noisy `sensors`: a dict from outputs to standard deviations.

    The prior is the law of the start, and the process noise is the model's unobserved noise.
    """

    def __init__(
        self, model: Model, sensors: Any, information: Information, rng: np.random.Generator
    ) -> None:
        self._model, self._actual, self._rng = model, information.actual, rng
        hidden = np.pad(unobserved(model), (0, len(model.parameters)))
        self._hindsight = np.where(hidden, information.expected, information.actual)
        outputs, self._deviations = _sensors(model, sensors)
        states, moves = list(model.transitions), list(model.transitions.values())
        self._outputs = vectorised(outputs, model.symbols)
        self._c = evaluator([y.diff(x) for y in outputs for x in states], model.symbols)
        self._moves = vectorised(moves, model.symbols)
        self._slopes = evaluator(
            [f.diff(v) for f in moves for v in (*states, *model.noise_symbols)], model.symbols
        )
        prior = [moments(law) for law in information.laws]
        self.estimate = Estimate(
            np.array([mean[0] for mean, _ in prior]), np.diag([var[0, 0] for _, var in prior])
        )

    def measure(self, stage: int, state: Array, data: Array) -> Array:
        unused = np.zeros(len(self._model.controls))
        measured = self._outputs(np.concatenate([state, unused, self._actual[stage]]))
        measured += self._rng.normal(0, self._deviations)
        point = np.concatenate([self.estimate.mean, unused, data])
        c = self._c(point).reshape(len(measured), len(state))
        surprise = measured - self._outputs(point)
        self.estimate = self.estimate.corrected(c, np.diag(self._deviations**2), surprise)
        return self.estimate.mean

    def advance(self, stage: int, control: Array) -> None:
        point = np.concatenate([self.estimate.mean, control, self._hindsight[stage]])
        count, noises = len(self.estimate.mean), len(self._model.noise_symbols)
        a, g = np.hsplit(self._slopes(point).reshape(count, count + noises), [count])
        covariance, first = np.zeros((noises, noises)), 0
        for noise in self._model.noises:
            own = slice(first, first + len(noise.symbols))
            covariance[own, own] = 0 if noise.observed else moments(noise.laws[stage])[1]
            first = own.stop
        self.estimate = self.estimate.advanced(self._moves(point), a, g @ covariance @ g.T)


def _sensors(model: Model, sensors: Any) -> tuple[list[sympy.Expr], Array]:
    if not hasattr(sensors, "items"):
        raise ModelError(
            "`sensors` must be a dict from each measured expression or state name to the "
            f"standard deviation of its noise, not {sensors!r:.80}."
        )
    states = {state.name: state.symbol for state in model.states}
    known = {part.symbol for part in (*model.states, *model.parameters)}
    outputs, deviations = [], []
    for key, deviation in sensors.items():
        named = states[checks.choice(key, "A sensor", states)] if isinstance(key, str) else key
        output = checks.expression(named, "A sensor")
        for symbol in sorted(output.free_symbols - known, key=str):
            raise ModelError(f"'{symbol}' in sensor {key} is neither a state nor a parameter.")
        linear_parts(output, list(states.values()), f"sensor {key}")
        outputs.append(output)
        deviations.append(checks.number(deviation, f"The deviation of sensor {key}"))
        if deviations[-1] < 0:
            raise ModelError(f"The deviation of sensor {key} cannot be negative.")
    return outputs, np.array(deviations)
