"""Linear problems from the literature on SDDP, and synthetic ones."""

import numpy as np
import pandas as pd
from sympy import Eq, Max

import momentddp as md

REGIONS, HUB = range(4), 4


def brazil(folder, months, years, head=0, envelope=False):
    """Brazil's hydro-thermal system (Shapiro, Tekaya, da Costa and Soares), from MSPPy's files.

    After a known January, a month's inflows are those of that month in one of the first `years`.
    An empty reservoir yields the share `head` less power, which makes the model nonconvex,
    unless McCormick's `envelope` stands in for that product.
    """

    def table(name, sep=","):
        return pd.read_csv(folder / f"{name}.csv", index_col=0, sep=sep)

    storage, inflow, turbines = np.split(table("hydro").to_numpy(), 3)
    records = np.dstack([table(f"hist_{r}", ";").drop(1983).to_numpy()[:years] for r in REGIONS])
    laws = [md.Discrete([inflow[:, 1]])] + [
        md.Discrete(records[:, t % 12]) for t in range(1, months)
    ]
    m = md.Model(months, discount=0.9906)
    inflows = m.noise([f"inflow{r}" for r in REGIONS], md.PerStage(laws), observed=True)

    costs, supply = [], {region: [] for region in (*REGIONS, HUB)}
    capacity, fare = table("exchange").to_numpy(), table("exchange_cost").to_numpy()
    for source, sink in zip(*capacity.nonzero(), strict=True):
        line = m.control(f"line{source}{sink}", 0, min(capacity[source, sink], 20_000))
        costs.append(fare[source, sink] * line)
        supply[source].append(-line)
        supply[sink].append(line)
    m.constraint(Eq(sum(supply[HUB]), 0), name="hub")
    for r in REGIONS:
        stored = m.state(f"stored{r}", 0, storage[r, 0], initial=storage[r, 1])
        used, spilled = m.control(f"used{r}", 0, turbines[r, 0]), m.control(f"spilled{r}", 0, 1e5)
        m.dynamics(stored, stored + inflows[r] - used - spilled)
        demand = np.resize(table("demand").to_numpy()[:, r], months)
        offers = [*table(f"thermal_{r}").to_numpy()]
        offers += [(0, share * demand, price) for price, share in table("deficit").to_numpy()]
        for k, (least, most, price) in enumerate(offers):
            supply[r].append(m.control(f"offer{r}_{k}", least, most))
            costs.append(price * supply[r][-1])
        costs.append(0.001 * spilled)
        full, most = stored / storage[r, 0], turbines[r, 0]
        product = m.control(f"product{r}", 0, most) if envelope else used * full
        if envelope:
            for side in (used - product, most * full - product, product - used + most * (1 - full)):
                m.constraint(side >= 0)
        power = (1 - head) * used + head * product if head else used
        m.constraint(Eq(power + sum(supply[r]), m.parameter(f"demand{r}", demand)))
    m.minimize(sum(costs))
    return m


def capacity_expansion():
    """After Birge and Louveaux: build four kinds of plant, and then meet three blocks of load."""
    m, hours = md.Model(2), np.array([8760, 7000, 1500]) / 8760
    loads = md.Discrete([(3919, 3410, 2986), (7086, 1918, 2165)], [0.9, 0.1])
    load = m.noise(
        ["base", "mid", "peak"], md.PerStage([md.Discrete([(0, 0, 0)]), loads]), observed=True
    )
    served = unserved = m.control("unserved", 0, 7086)
    cost = 1e6 * unserved
    for kind, (outlay, fuel) in enumerate([(16, 25), (5, 80), (32, 6.5), (2, 160)]):
        built, new = (
            m.state(f"built{kind}", 0, 12e3, initial=0),
            m.control(f"new{kind}", 0, [12e3, 0]),
        )
        output = np.array([m.control(f"output{kind}{block}", 0, 7086) for block in range(3)])
        m.dynamics(built, built + new)
        m.constraint(output.sum() <= built)
        served, cost = served + output, cost + outlay * new + fuel * (output @ hours)
    for block in range(3):
        m.constraint(served[block] >= load[block])
    m.minimize(cost)
    return m


def merit_order(plants=50):
    """One dam beside many small thermal plants."""
    m = md.Model(3)
    level, rain = (
        m.state("level", 0, 200, initial=100),
        m.noise("rain", md.Discrete([0, 50, 100]), observed=True),
    )
    flow, spill = m.control("flow", 0, 150), m.control("spill", 0, 300)
    outputs = np.array([m.control(f"plant{k}", 0, 150 / plants) for k in range(plants)])
    m.dynamics(level, level + rain - flow - spill)
    m.constraint(Eq(flow + outputs.sum(), 150))
    m.minimize(np.linspace(20, 300, plants) @ outputs)
    return m


def inventory(horizon=4, risk=None):
    """Order before the demand is seen, and pay for stock and for backlog."""
    m = md.Model(horizon, discount=0.9)
    stock, order = m.state("stock", -30, 30, initial=2), m.control("order", 0, 12)
    left = stock + order - m.noise("demand", md.Discrete([2, 5, 9]), observed=False)
    m.dynamics(stock, left)
    m.minimize(order + Max(0.3 * left, -4 * left), risk=risk)
    return m


def batteries(hours=96, count=5):
    """Batteries behind one connection, with a synthetic price and load."""
    rng, m, net = np.random.default_rng(0), md.Model(hours), 0
    price = m.parameter("price", 50 + 20 * np.sin(np.arange(hours) / 4) + rng.normal(0, 8, hours))
    for k in range(count):
        energy = m.state(f"energy{k}", 0, 10 + 7 * k, initial=5)
        charge, drain = m.control(f"charge{k}", 0, 3), m.control(f"drain{k}", 0, 3)
        m.dynamics(energy, 0.999 * energy + (0.9 - 0.02 * k) * charge - drain)
        net += charge - drain
    net += m.parameter("load", rng.uniform(1, 4, hours))
    m.constraint(net >= 0)
    m.constraint(net <= 6)
    m.minimize(price * net)
    return m
