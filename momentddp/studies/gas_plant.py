"""An electrolyser, a hydrogen store and a fuel cell that trade on the spot market.

After Flamm, Eichler, Warrington and Lygeros, "Dual Dynamic Programming for Nonlinear Control
Problems over Long Horizons". The paper's conversion curves are proprietary. These, and the size of
the store, are ours, chosen to give its round trip of 35%.
"""

from __future__ import annotations

from typing import Any

from momentddp.model import Model
from momentddp.studies.prices import hourly

RATING = 100  # kW, of each device
STANDBY = 5  # kW more, while a device is on
CAPACITY = 6000  # kWh


def power_to_gas(prices: Any) -> Model:
    """One stage for each hourly price, in EUR/MWh. The store starts half full.

    The change in the stored energy is valued at the mean price.
    """
    series = hourly(prices)
    m = Model(horizon=len(series))
    price = m.parameter("price", series)
    energy = m.state("energy", 0, CAPACITY, initial=CAPACITY / 2, unit="kWh")
    charge = m.control("charge", 0, RATING, unit="kW")
    discharge = m.control("discharge", 0, RATING, unit="kW")
    charging = m.control("charging", 0, 1, integer=True)
    discharging = m.control("discharging", 0, 1, integer=True)

    stored = 0.76 * charge - 0.0012 * charge**2
    withdrawn = 1.55 * discharge + 0.003 * discharge**2
    m.dynamics(energy, energy + stored - withdrawn)
    m.constraint(charge <= RATING * charging, name="electrolyser on")
    m.constraint(discharge <= RATING * discharging, name="fuel cell on")
    bought = charge - discharge + STANDBY * (charging + discharging)
    m.minimize(price * bought / 1000, terminal=-series.mean() * (energy - CAPACITY / 2) / 1000)
    return m
