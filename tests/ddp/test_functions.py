"""Quotients, powers and elementary functions, against closed forms and brute force."""

import pickle

import numpy as np
import pytest
import sympy
from brute import brute_force, distance_at_start, random_model, worst_excess
from sympy import Abs, Eq, Max, Piecewise, Rational, cos, exp, log, sin, sqrt, tanh

import momentddp as md


def solve(m, **options):
    return md.solve(m, progress=False, **options)


def static(cost, lower, upper, constraint=None, integer=False):
    m = md.Model(1)
    u = m.control("u", lower, upper, integer=integer)
    m.minimize(cost(u))
    if constraint:
        m.constraint(constraint(u))
    return m


def assert_solved(m, optimum, tol=1e-4, **options):
    result = solve(m, tol=tol, **options)
    size = max(abs(optimum), 0.1)
    assert -1e-13 <= m.sense * (optimum - result.bound) / size <= tol
    assert result.history.policy_cost.iloc[-1] == pytest.approx(optimum, abs=2 * tol * size)
    return result


OPTIMA = {
    "quotient": (static(lambda u: u + 4 / u, 0.5, 9), 4),
    "negative denominator": (static(lambda u: u**-2 - 2 * u, -5, -0.1), 3),
    "root at its foot": (static(lambda u: 1 + sqrt(u - 0.3) - u / 9, 0.3, 4), 1 - 0.3 / 9),
    "rational power": (static(lambda u: u ** Rational(3, 2) - 3 * u, 0, 9), -4),
    "real power": (static(lambda u: 0.37 * u - u**0.37, 0, 5), -0.63),
    "variable exponent": (static(lambda u: u**u, 0.05, 2), np.exp(-1 / np.e)),
    "exp": (static(lambda u: exp(u) - 2 * u, -3, 3), 2 - 2 * np.log(2)),
    "many valleys": (static(lambda u: sin(u) + cos(u), -9, 9), -np.sqrt(2)),
    "tanh": (static(lambda u: u / 2 - tanh(u), 0, 6), np.arcsinh(1) / 2 - np.sqrt(0.5)),
    "nested": (static(lambda u: log(exp(u) + exp(-u)), -1, 2), np.log(2)),
    "of a kink": (static(lambda u: exp(Abs(u - 1)), -1, 2), 1),
    "in a kink": (static(lambda u: Max(1 / u, u / 4), 0.1, 7), 0.5),
    "equality": (static(lambda u: u, 0, 3, lambda u: Eq(exp(u), 2)), np.log(2)),
    "listed": (static(lambda u: 1 / (2 * u - 1), -5, 5, integer=True), -1),
    "a square as written": (static(lambda u: -1 / (1 + (u - 3) ** 2), 0, 7), -1),
    "a square expanded": (static(lambda u: log(u**2 - u + 1), 0, 2), np.log(0.75)),
    "guarded by a piece": (
        static(lambda u: Piecewise((-log(u), u > 1), (1, True)), -2, 3),
        -np.log(3),
    ),
    "guarded by a bound": (static(lambda u: u - log(u), -1, 3, lambda u: u >= 0.1), 1),
    "either side of a pole": (static(lambda u: 1 / u, -1, 1, lambda u: u**2 >= 0.04), -5),
}


@pytest.mark.parametrize("name", OPTIMA)
def test_known_optima(name):
    assert_solved(*OPTIMA[name])


BRANCHES_ONLY = ("listed", "guarded by a piece", "either side of a pole")


@pytest.mark.parametrize("name", OPTIMA)
def test_programs_take_the_same_terms(name):
    m, optimum = OPTIMA[name]
    if name in BRANCHES_ONLY:
        with pytest.raises(md.ModelError, match="may range over"):
            md.solve_direct(m, progress=False)
        return
    result = md.solve_direct(m, progress=False)
    assert result.status == "converged"
    assert [result.bound, result.cost] == pytest.approx([optimum] * 2, rel=2e-4)


@pytest.mark.parametrize("cells", [1, 3])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_a_linear_tail_bounds_the_true_model(seed, cells):
    m = random_model(seed, ("calls",))
    start = np.array([[m.states[0].initial.support[0]]])
    best = brute_force(m, 0, start)[0]
    result = md.solve_split(m, exact_stages=1, cells=cells, progress=False)
    assert m.sense * (best - result.bound) >= -1e-6 * abs(best)
    assert m.sense * (result.cost - result.bound) >= -1e-6 * abs(best)


def test_a_constraint_across_variables_guards_a_root():
    m = md.Model(1)
    u, v = m.control("u", -1, 1), m.control("v", -1, 1)
    m.constraint(u**2 + v**2 <= 1)
    m.maximize(u + v + sqrt(1 - u**2 - v**2))
    assert_solved(m, np.sqrt(3))


def test_a_plan_may_rest_on_the_foot_of_a_guarded_root():
    m = md.Model(2)
    x, u = m.state("x", 0, 3, initial=1.7), m.control("u", 0, 3)
    m.dynamics(x, x)
    m.constraint(u <= x)
    m.minimize(sqrt(x - u) - u)
    assert solve(m, max_iterations=2).simulate().mean == pytest.approx(-3.4, abs=1e-3)


def test_an_exponent_may_be_data():
    m = md.Model(5)
    u = m.control("u", 0, 4)
    m.minimize(u ** m.parameter("p", [2, 1.5, 3, 0, 1]) - 3 * u)
    assert_solved(m, -2.25 - 4 - 2 - 11 - 8)
    assert md.solve_direct(m, progress=False).cost == pytest.approx(-27.25)


def test_cake_eating_with_a_terminal_utility():
    m = md.Model(3)
    cake, bite = m.state("cake", 0.1, 2, initial=2), m.control("bite", 0.1, 2)
    m.dynamics(cake, cake - bite)
    m.maximize(log(bite), terminal=log(cake))
    result = assert_solved(m, 4 * np.log(0.5), tol=1e-3)
    text = str(result.certificate(0).identities[0].polynomial)
    assert "log(bite)" in text and "kink" not in text
    assert pickle.loads(pickle.dumps(result)).bound == result.bound


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("law", [md.Discrete([-1, 0, 1]), md.Uniform(-1, 1)], ids=["few", "range"])
def test_functions_of_noise(law, observed):
    """E exp(u + w) - 2u is least where exp(u) E exp(w) = 2, or where exp(u + w) = 2."""
    m = md.Model(1)
    u, w = m.control("u", -1, 2), m.noise("w", law, observed=observed)
    m.minimize(exp(u + w) - 2 * u)
    mean = (1 + 2 * np.cosh(1)) / 3 if isinstance(law, md.Discrete) else np.sinh(1)
    optimum = 2 - 2 * np.log(2 / (1 if observed else mean))
    assert 0 <= optimum - solve(m, tol=1e-3, max_iterations=6).bound <= 2e-3


def test_a_piece_guards_a_function_of_unobserved_noise():
    m = md.Model(1)
    u, w = m.control("u", 0, 1), m.noise("w", md.Discrete([0, 2]), observed=False)
    m.minimize(Piecewise((log(w), w > u + 0.5), (0, True)) + u)
    assert_solved(m, np.log(2) / 2)


def test_growth_without_end():
    """Brock and Mirman's model, whose value is affine in log(k)."""
    alpha, beta, shocks = 1 / 3, 0.5, np.array([0.9, 1.1])
    m = md.Model(None, discount=beta)
    k, c = m.state("k", 0, 0.5, initial=0.1), m.control("c", 0.1, 0.9)
    m.dynamics(k, m.noise("z", md.Discrete(shocks), observed=True) * sympy.cbrt(k) - c)
    m.maximize(log(c))
    b = alpha * beta / (1 - alpha * beta)
    level = (b * np.log(b) - (1 + b) * (np.log(1 + b) - np.log(shocks).mean())) / (1 - beta)
    exact = level + b / beta * np.log(0.1)
    assert 0 <= solve(m, method="horizon").bound - exact <= 2e-3 * abs(exact)


@pytest.mark.parametrize("seed", range(12))
def test_rounding_cannot_falsify_a_bound(seed):
    """f less its least value to 30 digits, magnified, on a range that is narrow or far out."""
    rng, u = np.random.default_rng(seed), sympy.Symbol("u")
    rising = [log(u), sqrt(u), -1 / u, u ** Rational(7, 10), tanh(u / 2**20), exp(u / 2**20)][
        seed % 6
    ]
    lower = Rational(int(rng.choice([1, 1000, 2**19])))
    upper = lower + Rational(1, int(rng.choice([1, 1024])))
    m = md.Model(1)
    own = m.control("u", float(lower), float(upper))
    m.minimize(10**6 * (rising.subs(u, own) - Rational(str(rising.subs(u, lower).evalf(30)))))
    size = 10**6 * abs(float(rising.subs(u, upper)))
    assert -1e-6 * size - 1e-6 <= solve(m, method="horizon").bound <= 1e-20


def test_regimes_and_risk():
    """Each regime's u + w/u is least at sqrt(w), and the worse half of the regimes counts."""
    m = md.Model(2)
    m.regime("dear", [[0.5, 0.5], [0.5, 0.5]], initial=[1, 0])
    u = m.control("u", 0.5, 4)
    m.minimize(u + m.parameter("w", md.ByRegime([1, 4])) / u, risk=md.AVaR(0.5))
    assert 6 - 1e-3 < solve(m).bound <= 6


FEATURES = [(), ("noise",), ("integer", "noise"), ("kinks",)]


@pytest.mark.parametrize("features", FEATURES, ids="+".join)
@pytest.mark.parametrize("seed, method, order", [(1, "horizon", 2), (2, "auto", 1)])
def test_no_cut_lies_above_the_value_function(seed, method, order, features):
    m = random_model(seed, (*features, "calls"))
    result = solve(m, method=method, order=order, max_iterations=2)
    assert worst_excess(m, result) <= 1e-12
    assert distance_at_start(m, result) < 0.5


@pytest.mark.parametrize(
    "m, words",
    [
        (static(lambda u: 1 / (u - 1), 0, 3), r"1/\(u - 1\) in the stage cost.*\[-1, 2\].*vanish"),
        (static(log, 0, 3), r"log\(u\).*\[0, 3\].*positive"),
        (
            static(lambda u: u, -1, 3, lambda u: Abs(sqrt(u)) <= 1),
            r"sqrt\(u\).*constraint.*\[-1, 3\]",
        ),
        (static(lambda u: 1 / u, -2, 2, integer=True), r"1/u.*\[0, 0\].*vanish"),
        (static(exp, 0, 1000), r"exp\(u\).*overflow"),
        (static(lambda u: sin(sympy.erf(u)), 0, 1), r"erf\(u\).*is not a polynomial"),
    ],
)
def test_refusals_name_the_term(m, words):
    with pytest.raises(md.ModelError, match=words):
        solve(m)


def test_infeasibility_is_explained_where_a_constraint_guards_a_domain():
    m = md.Model(2)
    x, u = m.state("x", 0, 9, initial=1), m.control("u", -1, 2)
    m.dynamics(x, x + log(u))
    m.constraint(u >= 0.5, name="least")
    m.terminal_constraint(x >= 5, name="goal")
    m.minimize(u)
    with pytest.raises(md.InfeasibleError, match="goal"):
        solve(m)
