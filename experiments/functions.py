"""Models with quotients, roots, logarithms and sines, against their references."""

import argparse
import time

import numpy as np
import sympy

import momentddp as md


def carnot():
    """The reference is grid DP's estimate."""
    return md.studies.borehole(cop="carnot"), 41369.8871


def growth(horizon):
    """Brock and Mirman's stochastic growth. Its value is level + slope × log(capital)."""
    share, discount, start, shocks = sympy.Rational(1, 3), 0.95, 0.1, [0.9, 1.0, 1.1]
    m = md.Model(horizon, discount=discount)
    capital, eaten = m.state("k", 0, 0.5, initial=start), m.control("c", 0.1, 0.9)
    m.dynamics(capital, m.noise("z", md.Discrete(shocks), observed=True) * capital**share - eaten)
    m.maximize(sympy.log(eaten))
    level = slope = 0.0
    for _ in range(horizon or 1000):
        b = discount * slope
        saved = b * np.log(b) if b else 0
        level = discount * level + saved - (1 + b) * (np.log(1 + b) - np.log(shocks).mean())
        slope = float(share) * (1 + b)
    return m, level + slope * np.log(start)


def swing():
    """A pendulum's swing-up, in its angle. The reference is the best of many local plans."""
    m, step = md.Model(20), 0.15
    angle, rate = m.state("angle", -4, 4, initial=0.1), m.state("rate", -8, 8, initial=0)
    torque = m.control("u", -1, 1)
    faster = rate + step * (5 * torque - 9.8 * sympy.sin(angle) - 0.1 * rate)
    m.dynamics(rate, faster)
    m.dynamics(angle, angle + step * faster)
    loss = 2 + 2 * sympy.cos(angle) + 0.01 * rate**2
    m.minimize(loss + torque**2, terminal=loss)
    return m, 52.841045


MODELS = {
    "carnot": carnot,
    "growth": lambda: growth(10),
    "endless-growth": lambda: growth(None),
    "swing": swing,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=MODELS)
    only = parser.parse_args().only
    print("model, status, bound, its distance from the reference, the policy's, CPU seconds")
    for name in [only] if only else MODELS:
        (model, reference), began = MODELS[name](), time.process_time()
        result = md.solve(model, time_limit=60, progress=False)
        distances = (f"{abs(own / reference - 1):.1e}" for own in (result.bound, result.cost))
        seconds = f"{time.process_time() - began:.0f}"
        print(name, result.status, f"{result.bound:.7g}", *distances, seconds, flush=True)


if __name__ == "__main__":
    main()
