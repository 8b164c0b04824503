import pytest
import sympy

import momentddp as md
from momentddp.hierarchy import change, hold

x, u, on, p = sympy.symbols("x u on p")


def model(cost=u, move=x + u, rule=u <= 1, integer=False, horizon=12):
    m = md.Model(horizon)
    m.state(x, 0, 20, initial=0, integer=integer)
    m.control(u, 0, 1)
    m.control(on, 0, 1, integer=True)
    m.parameter(p, [1] * 7 + [0, -1, 1, 1, 1] if horizon else 1)
    m.dynamics(x, move)
    m.constraint(rule, name="rule")
    m.minimize(cost)
    return m


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"move": x + u * on}, r"on\*u in the dynamics of 'x' is not linear"),
        ({"rule": x**2 <= 1}, r"x\*\*2 in constraint 'rule'"),
        ({"cost": sympy.sin(u)}, r"sin\(u\) in the stage cost"),
        ({"cost": u * sympy.Abs(x - 1) ** 2}, r"Abs\(x - 1\)"),
        ({"cost": x * u}, r"u\*x in the stage cost is not convex"),
        ({"cost": -(u**2)}, "not convex"),
        ({"cost": p * (u - x) ** 2}, r"\(u - x\)\*\*2 in .* stage 8 non-convex"),
        ({"cost": p * sympy.Abs(u - x)}, r"Abs\(u - x\) in .* stage 8 non-convex"),
        ({"rule": sympy.Max(x, u) >= 1}, "non-convex"),
        ({"move": sympy.Max(x - u, 0)}, "dynamics of 'x'"),
        ({"cost": sympy.Piecewise((1, u > 0), (0, True))}, "may jump"),
        ({"cost": u / p}, "inf at stage 7"),
        ({"integer": True}, "Integer state 'x' depends on 'u'"),
        ({"horizon": None}, "finite horizon"),
    ],
)
def test_models_that_are_not_linear(parts, message):
    with pytest.raises(md.ModelError, match=message):
        md.solve_hierarchy(model(**parts), block=4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 6, "upper_step": 4}, "does not divide .* upper_step=2 or 3"),
        ({"block": 4, "upper_step": 8}, "does not divide"),
        ({"block": 2.5}, "`block`, in stages, must be a whole number"),
        ({"block": 4, "lower_horizon": 0}, "lower_horizon"),
        ({"block": 4, "gap": -1}, "gap"),
        ({"block": 4, "time_limit": 0}, "time_limit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(md.ModelError, match=message):
        md.solve_hierarchy(model(), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forecasts": {4: {"p": [1] * 7}}}, "'p' issued at stage 4 is too short.* Give 8"),
        ({"forecasts": {4: {"p": [1] * 9}}}, "does not fit"),
        ({"forecasts": {12: {"p": 1}}}, "the last is 11"),
        ({"forecasts": {"p": [1] * 12}}, "stage of issue"),
        ({"forecasts": {0: {"q": 1}}}, "'q' is no parameter"),
        ({"actual": {"p": [1, 2]}}, "2 values"),
        ({"reschedule_at": [5]}, "multiples of 4"),
        ({"reschedule_if": {"p": -1}}, "negative"),
        ({"sensors": {u: 1}}, "neither a state nor a parameter"),
        ({"sensors": {x**2: 1}}, "not linear"),
        ({"sensors": {"y": 1}}, "'x'"),
        ({"sensors": {x: -1}}, "negative"),
        ({"sensors": [x]}, "must be a dict"),
        ({"preview": -1}, "preview"),
    ],
)
def test_bad_closed_loops(options, message):
    with pytest.raises(md.ModelError, match=message):
        md.solve_hierarchy(model(), block=4).closed_loop(**options)


def test_infeasible_models():
    with pytest.raises(md.InfeasibleError, match="constraint 'rule'.* stage"):
        md.solve_hierarchy(model(rule=u >= 1 - p), block=4)
    with pytest.raises(md.InfeasibleError, match="held for 4"):
        md.solve_hierarchy(model(rule=sympy.Eq(on, p**2)), block=4)
    assert md.solve_hierarchy(model(rule=sympy.Eq(on, p**2)), block=1).feasible


def test_bad_rates_and_holds():
    m = model()
    with pytest.raises(md.ModelError, match="not the symbol of a control"):
        change(m, x)
    with pytest.raises(md.ModelError, match="rate limit of 'u'"):
        change(m, u, limit=-1)
    hold(m, on, 4)
    with pytest.raises(md.ModelError, match="before hold"):
        change(m, on, initial=1)
