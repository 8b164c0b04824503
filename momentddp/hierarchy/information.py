"""What happens in a run, and what the controller knows of it at each stage."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from momentddp.errors import ModelError
from momentddp.model import Law, Model, checks
from momentddp.model.parts import Parameter
from momentddp.policy.sampling import draw, start_laws
from momentddp.reductions.numeric import by_name, parameter_table
from polynomials import Array, Indices


@dataclass(frozen=True, eq=False)
class Information:
    """Data has the shape (stages, noises + parameters); noise is forecast by its mean.

    `updates` holds, by the stage of issue, new forecasts of some columns from that stage on.
    Column j is known exactly for `sight[j]` stages, counting the present one.
    """

    start: Array
    laws: list[Law]
    actual: Array
    expected: Array
    updates: Mapping[int, Mapping[int, Array]]
    sight: Indices

    def beliefs(self) -> Iterator[Array]:
        """The data that the controller takes for true, at each stage in turn."""
        forecast = self.expected.copy()
        stages = np.arange(len(forecast))[:, None]
        for stage in range(len(forecast)):
            for column, values in self.updates.get(stage, {}).items():
                forecast[stage:, column] = values
            yield np.where(stages < stage + self.sight, self.actual, forecast)


@lru_cache(maxsize=256)
def moments(law: Law) -> tuple[Array, Array]:
    """The mean vector and the covariance matrix."""
    nodes, weights = law.quadrature(2)
    nodes = nodes.reshape(len(weights), -1)
    mean = weights @ nodes
    return mean, (nodes - mean).T * weights @ (nodes - mean)


def nominal(model: Model) -> Information:
    """The mean start and the mean noise, and the parameters as they are: nothing surprises."""
    means = [np.array([moments(law)[0] for law in noise.laws]) for noise in model.noises]
    data = np.hstack([*means, parameter_table(model)])
    laws = start_laws(model)
    start = np.array([moments(law)[0][0] for law in laws])
    start = np.where([state.integer for state in model.states], start.round(), start)
    return Information(start, laws, data, data, {}, np.zeros(data.shape[1], int))


def at_mean_noise(model: Model) -> Model:
    """The model that the nominal run plans for: each noise is a parameter, at its mean."""
    certain, means = copy.copy(model), nominal(model).expected.T
    certain.noises = ()
    certain.parameters += tuple(map(Parameter, model.noise_symbols, means))
    return certain


def realised(
    model: Model, rng: np.random.Generator, initial: Any, actual: Any, forecasts: Any, preview: int
) -> Information:
    """A draw of the start and the noise, with the user's actual series and forecasts."""
    expected = nominal(model).expected
    horizon, noises = len(expected), len(model.noise_symbols)
    names = [symbol.name for symbol in model.symbols[len(model.variables) :]]
    scenario = draw(model, 1, rng, initial=initial)
    truth = np.hstack([scenario.noise[0], expected[:, noises:]])
    given = by_name({} if actual is None else actual, names, "parameter or noise")
    for name, values in given.items():
        truth[:, names.index(name)] = checks.per_stage(values, f"The actual '{name}'", horizon)
    if forecasts is not None and not hasattr(forecasts, "items"):
        raise ModelError(f"`forecasts` must be a dict by stage of issue, not {forecasts!r:.80}.")
    updates = {}
    for key, issued in ({} if forecasts is None else forecasts).items():
        stage = checks.count(key, "Each key of `forecasts`, as a stage of issue,", 0)
        if stage >= horizon:
            raise ModelError(f"A forecast is issued at stage {stage}; the last is {horizon - 1}.")
        updates[stage] = {
            names.index(name): _forecast(values, name, stage, horizon)
            for name, values in by_name(issued, names[noises:], "parameter").items()
        }
    sight = [int(noise.observed) for noise in model.noises for _ in noise.symbols]
    sight += [min(checks.count(preview, "`preview`", 0), horizon)] * len(model.parameters)
    laws = start_laws(model, initial)
    return Information(scenario.starts[0], laws, truth, expected, updates, np.array(sight, int))


def _forecast(values: Any, name: str, stage: int, horizon: int) -> Array:
    what = f"The forecast of '{name}' issued at stage {stage}"
    series, left = checks.numbers(values, what), horizon - stage
    if series.shape in ((), (left,)):
        return series
    if series.shape == (horizon,):
        return series[stage:]
    fault = "is too short" if series.size < left else "does not fit the horizon"
    whole = f", or {horizon} from stage 0" if stage else ""
    raise ModelError(
        f"{what} {fault}: it has {series.size} values. Give {left}, one for each stage from "
        f"{stage} to {horizon - 1}{whole}."
    )
