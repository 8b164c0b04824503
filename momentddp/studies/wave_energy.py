"""Smoothing the power of the SEAREV wave energy converter with a store.

After Haessig, Kovaltchouk, Multon, Ben Ahmed and Lascaud, "Computing an Optimal Control Policy for
an Energy Storage", with the ratings of the example that comes with their StoDynProg.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from momentddp.errors import ModelError
from momentddp.model import Discrete, Model, checks
from momentddp.reductions.numeric import vectorised
from momentddp.studies.autoregression import Autoregression
from polynomials import Array

STEP = 0.1  # s
DAMPING, TORQUE, RATING = 4, 2, 1.1  # MN·m·s/rad, MN·m, MW
LAGS = 150  # 15 s, about as long as the store lasts
PUBLISHED = Autoregression((1.9799, -0.9879), 0.00347)  # of the speed, in rad/s
RANGES = 1.016, 0.908  # four deviations of the speed and of the acceleration, under that fit


@dataclass(frozen=True)
class Smoothed:
    """At each step, the power sent to the grid in MW, and the stored energy in MJ."""

    power: Array
    energy: Array


def wave(fit: Autoregression | None = None, *, capacity: float = 10) -> Model:
    """The least mean square of the power sent to the grid, with a store of `capacity` MJ.

    The pendulum's speed follows `fit`, an AR(2) model at steps of 0.1 s, by default the paper's.
    It swings about zero, so the fit's mean is not used.
    """
    capacity = checks.positive(capacity, "The capacity")
    if not isinstance(fit, Autoregression | None) or (fit and len(fit.coefficients) != 2):
        raise ModelError(f"The wave study needs an AR(2) model, from fit_ar, not {fit!r:.80}.")
    fastest, sharpest = RANGES if fit is None else _ranges(fit)
    fit = fit or PUBLISHED

    m = Model(horizon=None)
    energy = m.state("energy", 0, capacity, initial=capacity / 3, unit="MJ")
    free: dict[str, Any] = {"initial": 0, "outside": "extrapolate"}
    speed = m.state("speed", -fastest, fastest, unit="rad/s", **free)
    acceleration = m.state("acceleration", -sharpest, sharpest, unit="rad/s²", **free)
    charge = m.control("charge", -RATING, RATING, unit="MW")
    z = np.linspace(-3, 3, 9)
    density = np.exp(-(z**2) / 2)
    shock = m.noise("innovation", Discrete(fit.std * z, density / density.sum()), observed=False)

    first, second = fit.coefficients
    following = first * speed + second * (speed - STEP * acceleration) + shock
    m.dynamics(energy, energy + STEP * charge)
    m.dynamics(speed, following)
    m.dynamics(acceleration, (following - speed) / STEP)
    m.minimize(((_production(speed) - charge) / RATING) ** 2)
    return m


def linear_law(model: Model) -> dict[str, sympy.Expr]:
    """The paper's heuristic: send the grid a power in proportion to the stored energy.

    Below 0.11 MJ that would empty the store within a step, so it is slowed to doing just that.
    """
    energy, speed, _ = model.states
    rate = min(RATING / energy.upper, 1 / STEP)
    charge = _production(speed.symbol) - rate * energy.symbol
    room = (energy.upper - energy.symbol) / STEP
    return {"charge": charge if rate < 1 / STEP else sympy.Min(charge, room)}


def production(speed: Any) -> Array:
    """The converter's power in MW, at speeds in rad/s."""
    symbol = sympy.Symbol("speed")
    speeds = checks.numbers(speed, "The speed")
    return vectorised([_production(symbol)], [symbol])(speeds[..., None])[..., 0]


def replay(speed: Any, fit: Autoregression | None = None) -> dict[str, Any]:
    """The arguments of `simulate` under which the model's speed is a recorded one.

    The start is the first value, at rest, and the noise is whatever leads to each next value.
    """
    x = checks.numbers(speed, "The speed")
    model = Autoregression((fit or PUBLISHED).coefficients, 0)
    if x.ndim != 1 or len(x) < 2:
        raise ModelError("The recorded speed must be one column of at least two values.")
    # The last value is held, so that every record has its stage.
    noise = model.innovations(np.concatenate([x[:1], x, x[-1:]]))
    return {"n": 1, "initial": {"speed": x[0]}, "noise": {"innovation": noise}}


def smooth(model: Model, policy: Any, speeds: Sequence[Array]) -> list[Smoothed]:
    """Run a policy on several recorded speeds side by side, which `replay` does for one.

    `policy` is a result of `solve_grid`, or a dict such as `linear_law(model)`.
    """
    names, longest = [state.name for state in model.states], max(map(len, speeds))
    speed = np.array([np.pad(x, (0, longest - len(x)), mode="edge") for x in speeds]).T
    acceleration = np.diff(speed, axis=0, prepend=speed[:1]) / STEP
    if isinstance(policy, Mapping):
        law = vectorised([policy["charge"]], [state.symbol for state in model.states])
    energy, charge = np.empty((longest + 1, len(speeds))), np.empty_like(speed)
    energy[0] = model.states[0].initial.support[0]
    for k in range(longest):
        state = energy[k], speed[k], acceleration[k]
        if isinstance(policy, Mapping):
            charge[k] = law(np.column_stack(state))[:, 0]
        else:
            charge[k] = policy.decide(k, dict(zip(names, state, strict=True)))["charge"]
        energy[k + 1] = energy[k] + STEP * charge[k]
    power = production(speed) - charge
    return [Smoothed(power[: len(x), i], energy[: len(x), i]) for i, x in enumerate(speeds)]


def _production(speed: sympy.Symbol) -> sympy.Expr:
    return sympy.Min(DAMPING * speed**2, TORQUE * sympy.Abs(speed), RATING)


def _ranges(fit: Autoregression) -> tuple[float, float]:
    deviation = np.sqrt(fit.variance)
    if not deviation:
        raise ModelError("The fit has no noise, so the sea is calm and there is nothing to smooth.")
    return 4 * deviation, 4 * deviation * np.sqrt(2 - 2 * fit.autocorrelation(1)[1]) / STEP
