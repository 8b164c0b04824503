import numpy as np
import pandas as pd
import pytest
import sympy
from scipy import stats

import momentddp as md
from momentddp.reductions.numeric import Numeric
from momentddp.reductions.stages.region import Region, Rule
from momentddp.reductions.table import tabulate
from polynomials import Ball, Basis, Enclosure, Interval

STRANGER = sympy.Symbol("stranger")


def finish(m, x, cost=0):
    m.dynamics(x, x)
    m.minimize(cost)
    md.solve(m, progress=False)


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda m, x, u: m.constraint(x == u), "sympy.Eq"),
        (lambda m, x, u: m.constraint(x < u), "must use <=, >= or sympy.Eq"),
        (lambda m, x, u: m.constraint(x - u, name="c"), "'c' must use <="),
        (lambda m, x, u: m.constraint(x <= u, stages=[12]), "0..11.*terminal_constraint"),
        (lambda m, x, u: finish(m, x, STRANGER), "'stranger' in the stage cost is not declared"),
        (lambda m, x, u: finish(m, x, sympy.Symbol("x", real=True)), "other assumptions"),
        (lambda m, x, u: (m.minimize(u), md.solve(m)), "State 'x' has no dynamics"),
        (lambda m, x, u: (m.dynamics(x, x), md.solve(m)), "no objective"),
        (
            lambda m, x, u: (m.terminal_constraint(u <= 1), finish(m, x)),
            "'u' in terminal.*neither a state",
        ),
        (lambda m, x, u: m.dynamics(u, x), r"symbol of a state \(x\)"),
        (lambda m, x, u: (m.dynamics(x, x), m.dynamics(x, u)), "already has dynamics"),
        (lambda m, x, u: m.control("v", 0, -np.inf), "upper bound of control 'v' must be finite"),
        (lambda m, x, u: m.control("v", 0.2, 0.8, integer=True), "No integer lies between"),
        (lambda m, x, u: m.control("x", 0, 1), "'x' is already in use"),
        (
            lambda m, x, u: m.state("s", 0, 1, initial=md.Normal(0.5, 1)),
            r"'s' ranges over \[-2.5, 3.5\]",
        ),
        (lambda m, x, u: m.state("s", 0, 3, initial=1.5, integer=True), "must be an integer"),
        (lambda m, x, u: m.parameter("p", range(11)), "'p' has 11 values, but the model has 12"),
        (lambda m, x, u: m.parameter("p", pd.Series([1] * 11 + [None])), "'p'.*nan at position 11"),
        (lambda m, x, u: m.minimize(x * float("nan")), "stage cost contains nan"),
        (lambda m, x, u: m.minimize("x**2"), "must be a number or a scalar sympy expression"),
        (
            lambda m, x, u: finish(m, x, u / m.parameter("p", range(12))),
            "1/p in the stage cost.*stage 0",
        ),
        (lambda m, x, u: finish(m, x, (x + u) ** 500), "degree above the limit of 64"),
        (lambda m, x, u: m.noise(["a", "b"], md.Uniform(0, 1), observed=True), "2 name.*over 1"),
        (
            lambda m, x, u: m.noise("w", md.PerStage([md.Uniform(0, 1)]), observed=True),
            "1 laws.*12 stages",
        ),
        (lambda m, x, u: md.Discrete([1, 2], [0.5, 0.6]), "sum to 1"),
        (lambda m, x, u: md.solve(x), "must be a momentddp.Model"),
    ],
)
def test_mistakes_are_named(mistake, message):
    m = md.Model(12)
    with pytest.raises(md.ModelError, match=message):
        mistake(m, m.state("x", 0, 1, initial=0), m.control("u", 0, 1))


def test_observed_has_no_default():
    with pytest.raises(TypeError, match="observed"):
        md.Model(1).noise("w", md.Uniform(0, 1))


def test_a_result_keeps_its_own_model():
    m = md.Model(1)
    u = m.control(sympy.Symbol("u", positive=True), 1, 2)
    m.minimize(u)
    result = md.solve(m, progress=False)
    m.constraint(u >= 1.5)
    assert result.simulate().mean == pytest.approx(1)


def test_the_truncated_normal_against_scipy():
    law, theirs = md.Normal(2, 0.5, truncate=1.5), stats.truncnorm(-1.5, 1.5, 2, 0.5)
    assert (law.mean, law.variance) == pytest.approx((theirs.mean(), theirs.var()), rel=1e-12)
    np.testing.assert_allclose(law.quantile(np.array([0.1, 0.7])), theirs.ppf([0.1, 0.7]))
    nodes, weights = law.quadrature(3)
    assert weights @ nodes**5 == pytest.approx(theirs.moment(5))


def test_the_table_agrees_with_the_true_model():
    m, rng = md.studies.borehole(2, uncertainty=0.2).checked(), np.random.default_rng(0)
    table, numeric = tabulate(m), Numeric(m)
    for t in (0, 7):
        z = rng.uniform(table.lower[t], table.upper[t], (5, 7))
        step = numeric.step(t, *np.split(z + table.anchor, [2, 6], axis=1))
        np.testing.assert_allclose(table.at(t)(z)[:, :3], np.c_[step.cost, step.state])


@pytest.mark.parametrize("seed", range(30))
def test_narrowing_keeps_every_feasible_point(seed):
    rng, basis = np.random.default_rng(seed), Basis.full(3, 2)
    rows = basis.polynomial(rng.integers(-3, 4, (3, 10)) * (rng.random((3, 10)) < 0.35) * 1.0)
    kinds = rng.choice([">=", ">", "=="], 3, p=[0.6, 0.3, 0.1])
    box = Interval(np.array([-2.0, 0, -1]), np.array([3.0, 4, 2]))
    region = Region.of(box, np.zeros(3), np.array([True, False, False])).where(
        [Enclosure(rows.exponents, Ball.of(rows.coefficients))],
        [Rule("row", kind) for kind in kinds],
    )
    points = np.mgrid[-2:3:6j, 0:4:17j, -1:2:13j].reshape(3, -1).T
    values = rows(points)
    feasible = points[
        np.where(values == 0, kinds != ">", (values > 0) & (kinds != "==")).all(axis=1)
    ]
    if region is None:
        assert not len(feasible)
    else:
        assert np.all((region.box.lower <= feasible) & (feasible <= region.box.upper))


def test_a_month_without_demand_pins_its_control():
    from momentddp.reductions.stages import Compiler

    stages = Compiler(md.studies.borehole().checked()).stages()
    columns = [stages[t].shape.outcomes[0].branches[0].columns.tolist() for t in (0, 2, 7)]
    assert columns == [[0, 1, 2], [0, 1], [0, 2]]
