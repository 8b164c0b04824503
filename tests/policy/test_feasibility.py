"""A move is judged by its terms at the point: not by a range, a big M or an offset."""

import numpy as np
import pytest
import sympy

import momentddp as md
from momentddp.policy.feasibility import advance, finish, holds, repair
from momentddp.reductions.numeric import Numeric

NONE = np.zeros(0)


def static(relation, cost=lambda u, v, b: u):
    m = md.Model(1)
    variables = m.control("u", 0, 20), m.control("v", -20, 20), m.control("b", 0, 3, integer=True)
    m.constraint(relation(*variables))
    m.minimize(cost(*variables))
    return Numeric(m.checked())


def stock(lower, upper, demand):
    m = md.Model(1)
    x, u = m.state("x", lower, upper, initial=lower), m.control("u", 0, 10)
    m.dynamics(x, x + u - demand)
    m.minimize(u)
    return m, x


def move(numeric, control, state=NONE):
    return advance(numeric, 0, np.array(state, float), np.array(control, float), NONE)


@pytest.mark.parametrize(
    ("relation", "good", "bad"),
    [
        (lambda u, v, b: u <= 1e8 * b, (0, 0, 0), (1e-9, 0, 0)),
        (lambda u, v, b: u <= 1e8 * b, (10, 0, 1 - 1e-7), (10, 0, 1e-7)),
        (lambda u, v, b: u <= 1e12 * (1 - b) + 0.7, (0.7, 0, 1), (0.701, 0, 1)),
        (lambda u, v, b: u <= 10**16 * (1 - b) + sympy.Rational(7, 10), (0.7, 0, 1), (0.701, 0, 1)),
        (lambda u, v, b: u <= sympy.Min(1e12 * v, 1), (1 + 1e-7, 1, 0), (1.001, 1, 0)),
        (lambda u, v, b: u * (0.1 * b - 0.3) <= 0, (10, 0, 3), (np.nan, 0, 3)),
        (lambda u, v, b: sympy.Eq(u, 3 * v), (1 + 1e-7, 1 / 3, 0), (1e-8, 0, 0)),
        (lambda u, v, b: sympy.sin(u) >= 0, (np.pi + 1e-7, 0, 0), (np.pi + 1e-4, 0, 0)),
        (lambda u, v, b: sympy.Piecewise((1e9 * v, b > 0), (v, True)) >= u, (1, 1, 0), (2, 1, 0)),
    ],
)
def test_a_constraint_is_judged_by_its_terms(relation, good, bad):
    assert move(static(relation), [good, bad]).feasible.tolist() == [True, False]


@pytest.mark.parametrize(("lower", "upper"), [(0, 1), (0, 1e12), (1e9, 1e9 + 1)])
def test_a_state_may_miss_its_bound_by_rounding_alone(lower, upper):
    numeric = Numeric(stock(lower, upper, 0.1 + 0.2)[0].checked())
    moved = move(numeric, [[0.3], [0.299]], [lower])
    assert moved.feasible.tolist() == [True, False]
    assert moved.state[0, 0] == lower


def test_a_state_that_cancels_meets_a_constraint_at_zero():
    m, x = stock(-5, 5, 3)
    m.terminal_constraint(sympy.Eq(x, 0))
    numeric = Numeric(m.checked())
    ends = move(numeric, [[2 + 1e-9], [2.001]], [1]).state
    assert finish(numeric, ends).feasible.tolist() == [True, False]


def test_a_big_m_swallows_no_cost():
    numeric = static(lambda u, v, b: u >= 0, lambda u, v, b: u + 10**15 * (1 - b))
    assert move(numeric, (2.1, 0, 1)).cost == 2.1


def test_the_tolerance_does_not_lead_across_a_jump():
    numeric = static(
        lambda u, v, b: u + v <= 1, lambda u, v, b: sympy.Piecewise((0, u + v > 1), (10, True))
    )
    moved = move(numeric, [(0.5, 0.5 + extra, 0) for extra in np.geomspace(1e-16, 1e-5, 60)])
    assert set(moved.cost[moved.feasible]) == {10}


@pytest.mark.parametrize("seed", range(20))
def test_repair_finds_the_feasible_point_next_to_a_solvers(seed):
    rng, m = np.random.default_rng(seed), md.Model(1)
    u = np.array([m.control(f"u{i}", 0, 10) for i in range(5)])
    true = rng.uniform(1, 9, 5) * (rng.random(5) < 0.7)
    for kind in (sympy.Eq, sympy.Le, sympy.Ge):
        row = rng.normal(size=5)
        m.constraint(kind(row @ u + u[0] * u[1], row @ true + true[0] * true[1]))
    m.minimize(0)
    numeric, rough = Numeric(m.checked()), true + 1e-7 * rng.normal(size=5)
    mended = repair(numeric, 0, NONE, rough, NONE[None], share=1e-12)
    assert holds(numeric, 0, NONE, mended, NONE, 1e-12)
    np.testing.assert_allclose(mended, true, atol=1e-5)


def test_repair_removes_dust_and_no_real_miss():
    numeric = static(lambda u, v, b: v <= 1e8 * b)
    assert repair(numeric, 0, NONE, np.array([0, 1e-9, 0]), NONE[None]).tolist() == [0, 0, 0]
    assert repair(numeric, 0, NONE, np.array([0, 1.0, 0]), NONE[None]) is None
