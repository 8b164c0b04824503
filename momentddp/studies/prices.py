"""Hourly electricity prices for the storage studies."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentddp.errors import ModelError
from momentddp.model import checks
from polynomials import Array


def synthetic_prices(hours: int, seed: int = 0) -> Array:
    """A synthetic series in EUR/MWh, from a Monday in January. It describes no real market.

    Daily, weekly and yearly cycles carry slow random swings, evening spikes and a few negative
    hours at weekends. A longer series with the same seed extends a shorter one.
    """
    from scipy.signal import lfilter

    t = np.arange(checks.count(hours, "The number of hours"))
    draws = np.random.default_rng(checks.count(seed, "The seed", 0)).normal(size=(len(t), 3)).T
    slow, quick, stress = (
        lfilter([np.sqrt(1 - keep**2)], [1, -keep], draw)
        for keep, draw in zip((0.995, 0.8, 0.98), draws, strict=True)
    )
    hour, weekend = t % 24, t // 24 % 7 >= 5
    peaks = np.exp(-(((hour - 8.5) / 2.5) ** 2)) + np.exp(-(((hour - 18.5) / 2.5) ** 2))
    base = 38 + 10 * np.cos(2 * np.pi * t / 8760) - 12 * weekend + 9 * slow + 3 * quick
    scarcity = peaks * (14 + 30 * np.maximum(stress - 0.5, 0))
    surplus = 30 * weekend * (1 - peaks) * np.maximum(-stress - 0.5, 0)
    return np.round(base + scarcity - surplus, 2)


def hourly(prices: Any) -> Array:
    series = checks.numbers(prices, "The prices")
    if series.ndim != 1 or not len(series):
        raise ModelError("The prices must be a series, with one number for each hour.")
    return series
