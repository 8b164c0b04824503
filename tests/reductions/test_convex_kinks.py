"""Which kinks are convex where they stand, against brute force and across the methods."""

import itertools
import random

import numpy as np
import pytest
import sympy

import momentddp as md
from momentddp.reductions.scaled import Expanded

u, v = sympy.symbols("u v")


def nested(rng, depth):
    linear = rng.choice([-1, 1, 2]) * u + rng.choice([-1, 0, 1]) * v + rng.choice([-1, 0, 2])
    if not depth:
        return linear
    kink = rng.choice([sympy.Max, sympy.Max, sympy.Min])(nested(rng, depth - 1), nested(rng, 0))
    return rng.choice([1, 1, -1]) * kink + rng.choice([0, 1]) * linear


@pytest.mark.parametrize("seed", range(24))
def test_the_hierarchy_takes_just_what_needs_no_binaries(seed):
    rng = random.Random(seed)
    cost, limit = nested(rng, rng.choice([1, 2])), nested(rng, seed % 2)
    m = md.Model(1)
    for symbol in (u, v):
        m.control(symbol, -3, 3, integer=True)
    m.constraint(limit <= limit.subs({u: 0, v: 0}))
    (m.minimize if seed % 3 else m.maximize)(cost)
    at = sympy.lambdify([u, v], [cost, limit], "math")
    values = np.array([at(*point) for point in itertools.product(range(-3, 4), repeat=2)])
    best = m.sense * np.min(m.sense * values[values[:, 1] <= at(0, 0)[1], 0])

    assert md.solve_direct(m).cost == pytest.approx(best, abs=1e-6)
    if Expanded.of(m.checked()).running.nonconvex_kinks:
        with pytest.raises(md.ModelError, match="non-convex"):
            md.solve_hierarchy(m, block=1)
    else:
        assert md.solve_hierarchy(m, block=1).cost == pytest.approx(best, abs=1e-6)
