import numpy as np
import pytest
from scipy import signal

import momentddp as md
from momentddp.hierarchy import add_system, discretize

LAG = [1], (np.poly1d([40, 1]) ** 3).coeffs


def step_response(system, step, count):
    a, b, c, d = discretize(system, step)
    return signal.dlsim((a, b, c, d, step), np.ones(count))[1][:, 0]


@pytest.mark.parametrize("step", [0.5, 5, 60, 900])
@pytest.mark.parametrize(
    "system",
    [LAG, ([], [-1 / 40] * 3, 40.0**-3), signal.lti(*LAG), signal.lti(*LAG).to_ss()],
    ids=["fraction", "poles", "lti", "matrices"],
)
def test_samples_of_the_step_response_are_exact(system, step):
    t = np.arange(30) * step / 40
    exact = 1 - np.exp(-t) * (1 + t + t**2 / 2)
    assert step_response(system, step, 30) == pytest.approx(exact, abs=1e-10)


def test_integrators_gains_and_feedthrough():
    t = 0.5 * np.arange(6)
    assert step_response(([1], [1, 0, 0]), 0.5, 6) == pytest.approx(t**2 / 2)
    assert step_response(([2, 1], [1, 1]), 0.5, 6) == pytest.approx(1 + np.exp(-t))
    m = md.Model(3)
    u = m.control("u", 0, 1)
    assert add_system(m, "gain", ([3], [2]), u, step=1) == (1.5 * u,) and not m.states


def test_added_states_start_at_rest_and_their_bounds_never_bind():
    m = md.Model(60)
    u, d = m.control("u", -1, 2), m.parameter("d", 0.5)
    system = [[0, 1], [-1, -0.1]], [[0, 0], [1, 2]], np.eye(2), np.zeros((2, 2))
    position, speed = add_system(m, "spring", system, [u, d], step=0.4, steady=[1, 0.5])
    m.maximize(0, terminal=position)
    result = md.solve_hierarchy(m, block=1)
    assert (result.evaluate(position)[0], result.evaluate(speed)[0]) == pytest.approx((2, 0))
    pulses = np.diff(step_response((system[0], [[0], [1]], [[1, 0]], 0), 0.4, 61))
    assert result.cost == pytest.approx(2 + np.maximum(pulses, -2 * pulses).sum())


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ("1/(s+1)", {}, "A system is"),
        (signal.dlti([1], [1, 0.5]), {}, "continuous"),
        (([1, 0, 0], [1, 1]), {}, "malformed"),
        (([1], [0]), {}, "malformed"),
        (([1], [1, np.nan]), {}, "finite"),
        (([1], [1, -9]), {}, "unstable"),
        (([1], [1, 0]), {"steady": 1}, "never comes to rest"),
        (LAG, {"initial": [1]}, "needs 3"),
        (LAG, {"initial": [1, 1, 1], "steady": 1}, "not both"),
        (LAG, {"step": 0}, "positive"),
        ((-1, [[1, 1]], 1, [[0, 0]]), {}, "has 2 input"),
    ],
)
def test_bad_systems(system, options, message):
    m = md.Model(10)
    with pytest.raises(md.ModelError, match=message):
        add_system(m, "g", system, m.control("u", 0, 1), **{"step": 1} | options)
    assert not m.states
