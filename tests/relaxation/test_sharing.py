"""What is built once and used again must not show in the results."""

import numpy as np
import pytest
from scipy.optimize import linprog

import momentddp as md
from momentddp.ddp import moment_solver


def battery(load, sun, price):
    m = md.Model(len(load))
    level = m.state("level", 0, 4, initial=1)
    charge, draw = m.control("charge", 0, 3), m.control("draw", 0, 3)
    m.dynamics(level, level + m.parameter("sun", sun) * charge - draw)
    m.constraint(draw <= m.parameter("load", load))
    m.minimize(m.parameter("price", price) * (0.3 * charge - draw))
    return m


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_stages_whose_data_vanish_in_turn(seed, order):
    rng, count = np.random.default_rng(seed), 12
    load, sun, price = rng.uniform(0.2, 2, (3, count)) * (rng.random((3, count)) < 0.7)
    moved = np.tril(np.ones((count, count))) @ np.hstack([np.diag(sun), -np.eye(count)])
    optimum = linprog(
        np.r_[0.3 * price, -price],
        np.vstack([moved, -moved]),
        np.repeat([3, 1], count),
        bounds=[(0, 3)] * count + [(0, most) for most in load],
    ).fun
    bound = md.solve(battery(load, sun, price), order=order, method="horizon", progress=False).bound
    assert optimum - 1e-4 * abs(optimum) <= bound <= optimum


def test_the_forward_pass_finds_the_same_in_kept_and_in_fresh_sdps(monkeypatch):
    def history():
        model = md.studies.borehole(uncertainty=0.2)
        result = md.solve(model, order=1, method="moment", max_iterations=3, progress=False)
        return result.history[["bound", "relaxed_cost"]].to_numpy()

    kept = history()
    monkeypatch.setattr(moment_solver, "KEPT", 0)
    np.testing.assert_array_equal(history(), kept)
