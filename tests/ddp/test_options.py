"""Sparsity, cheaper cones, convex cuts, spans, certificates and the policy's look-ahead."""

import cases
import numpy as np
import pytest
import sympy

import momentddp as md
from momentddp.ddp.bound import certified_mean
from momentddp.relaxation.cuts import CostToGo
from polynomials import Basis


def solve(m, **options):
    return md.solve(m, progress=False, **options)


def chain(count=5):
    m = md.Model(3)
    x = [m.state(f"x{i}", -3, 3, initial=(-1) ** i) for i in range(count)]
    u = [m.control(f"u{i}", -3, 3) for i in range(count)]
    for i in range(count):
        m.dynamics(x[i], 0.8 * x[i] + 0.2 * x[max(i - 1, 0)] + u[i])
    m.constraint(sum(u) >= -0.1, name="shared")
    m.minimize(sum(a**2 + b**2 for a, b in zip(x, u, strict=True)), terminal=sum(a**2 for a in x))
    return m


def test_overlapping_cliques_bound_a_chain(capsys):
    optimum = md.solve_direct(chain(), method="local").cost  # the problem is convex
    dense = solve(chain(), method="horizon", sparse=False)
    sparse = md.solve(chain(), method="horizon", sparse=True)
    assert "4 cliques of up to 2 state(s)" in capsys.readouterr().err
    assert dense.bound == pytest.approx(optimum, rel=1e-5)
    assert optimum * (1 - 1e-3) <= sparse.bound <= optimum
    assert not sympy.Poly(sparse.cuts(1)[-1]).coeff_monomial(sympy.Mul(*sympy.symbols("x0 x4")))


def test_cheaper_cones_are_weaker_in_order():
    bounds = [
        solve(cases.quartic(), order=3, method="horizon", cone=c).bound
        for c in ("dsos", "sdsos", "sos")
    ]
    assert bounds[0] <= bounds[1] + 1e-6 < bounds[2] - 0.01


@pytest.mark.parametrize("degree", [2, 4])
def test_convex_cuts_find_the_convex_envelope(degree):
    m = md.Model(1)
    x = m.state("x", -1, 1, initial=md.Uniform(-1, 1))
    m.dynamics(x, x)
    m.minimize(x / 2 - x**2)
    assert solve(m, cut_degree=degree, method="horizon").bound == pytest.approx(-1 / 3, abs=1e-6)
    result = solve(m, cut_degree=degree, convex_cuts=True, max_iterations=3)
    assert result.bound == pytest.approx(-1, abs=1e-5)
    for cut in result.cuts(0):
        assert min(cut.diff(x, 2).subs(x, v) for v in np.linspace(-1, 1, 21)) >= 0


@pytest.mark.parametrize("method", ["horizon", "moment"])
@pytest.mark.parametrize("discount", [1, 0.9])
def test_a_span_has_one_polynomial_in_state_and_time(method, discount):
    m = md.Model(12, discount=discount)
    x, u = m.state("x", -3, 3, initial=1), m.control("u", -3, 3)
    w = m.noise("w", md.Discrete([-0.2, 0.2]), observed=False)
    m.dynamics(x, x + u + w)
    m.minimize(x**2 + u**2)
    exact = [(0.0, 0.0)]
    for _ in range(12):
        P, c = discount * np.array(exact[0])
        exact.insert(0, (1 + P / (1 + P), c + 0.04 * P))
    result = solve(m, span=6, method=method, cut_degree=4)
    assert sum(exact[0]) * 0.93 <= result.bound <= sum(exact[0])
    grid = np.linspace(-3, 3, 25)
    for t, (P, c) in enumerate(exact):
        assert np.all(result.value(t, {"x": grid}) <= P * grid**2 + c + 1e-12)
    if method == "moment":
        assert result.statistics["solves"] == 4 * len(result.history)
    else:  # the cuts of a span's steps are one quartic in time
        inner = [result.cuts(t)[-1].coeff(x, 2) for t in range(5)]
        assert abs(np.diff(np.array(inner, float), 3)).max() < 1e-6


def assert_proves(certificate, size):
    assert certificate.identities and 0 <= certificate.residual < 1e-6 * size
    assert certificate.margin > -1e-6 * size
    for identity in certificate.identities:
        left = identity.polynomial - sum(m.polynomial * m.constraint for m in identity.multipliers)
        assert abs(left.subs(dict.fromkeys(left.free_symbols, 1.25))) < 1e-6 * size
    for multiplier in certificate.multipliers:
        if multiplier.gram is not None:
            assert np.linalg.eigvalsh(multiplier.gram).min() >= 0
            square = np.array(multiplier.basis) @ multiplier.gram @ np.array(multiplier.basis)
            left = square - multiplier.polynomial
            assert abs(left.subs(dict.fromkeys(left.free_symbols, 1.25))) < 1e-9 * size


def test_a_static_certificate_is_putinars_identity():
    m = md.Model(1)
    a, b = m.control("a", -2, 2), m.control("b", -2, 2)
    m.constraint(sympy.Eq(a**2 + b**2, 1), name="circle")
    m.minimize(a * b + 3)
    certificate = solve(m).certificate(0, 0)
    assert_proves(certificate, 1)
    (identity,) = certificate.identities
    assert abs((identity.polynomial - (a * b + 0.5)).subs({a: 0.3, b: -2})) < 1e-6
    (circle,) = (each for each in identity.multipliers if "circle" in each.name)
    assert (circle.polynomial * circle.constraint).subs({a: 0, b: 0}) == pytest.approx(
        0.5, abs=1e-5
    )


@pytest.mark.parametrize("order", [1, 2])
def test_a_stages_certificate_is_in_the_users_symbols(order):
    result = solve(md.studies.borehole(), order=order, method="moment", max_iterations=2)
    certificate = result.certificate(6)
    assert_proves(certificate, 4e4)
    assert certificate.cut == result.cuts(6)[-1]
    names = {str(s) for each in certificate.identities for s in each.polynomial.free_symbols}
    assert {"temp", "pump", "charge"} <= names <= {"temp", "pump", "charge", "y"}


def test_moments_are_in_the_users_units():
    result, temp = solve(md.studies.borehole(), method="horizon"), sympy.Symbol("temp")
    assert result.moments(0) == pytest.approx({1: 1, temp: 6, temp**2: 48})
    assert result.moments(9)[temp] == pytest.approx(0, abs=0.01)  # empty in February


def test_looking_to_the_end_is_optimal_whatever_the_cuts():
    result = solve(cases.linear_quadratic(), time_limit=1e-6)  # no cut is made
    optimum = cases.START @ cases.riccati()[0][0] @ cases.START
    assert result.simulate().mean > 1.01 * optimum
    assert result.simulate(lookahead=6).mean == pytest.approx(optimum, rel=1e-7)


def test_looking_ahead_through_noise_sees_no_outcome_early():
    result = solve(cases.hydro_thermal(), cut_degree=1, method="horizon")
    paths = [[a, b, c] for a in (0, 50, 100) for b in (0, 50, 100) for c in (0, 50, 100)]
    costs = [result.simulate(1, noise={"w": path}, lookahead=3).mean for path in paths]
    assert np.mean(costs) == pytest.approx(25000 / 3, rel=1e-6)


def test_the_policy_finds_the_deeper_of_two_valleys():
    m = md.Model(2)
    x, u = m.state("x", -2, 2, initial=0.4), m.control("u", [-3, 0], [3, 0])
    m.dynamics(x, x + u)
    m.minimize(m.parameter("late", [0, 1]) * ((x**2 - 1) ** 2 + 0.01 * x))
    assert solve(m, cut_degree=4, method="horizon").decide(0)["u"] == pytest.approx(
        -1.4012, abs=1e-3
    )


@pytest.mark.parametrize(
    "laws, exact",
    [
        ([md.Uniform(-1, 2)], 5 / 6),
        ([md.Normal(0, 0.3, 6)], 0.3 * np.sqrt(2 / np.pi)),
        ([md.Discrete([1, -1, 0.5], [0.2, 0.3, 0.5])], 0.75),
        ([md.Uniform(-1, 1), md.Uniform(-1, 1)], 2 / 3),
    ],
)
def test_the_mean_of_the_largest_cut_is_approached_from_below(laws, exact):
    count = len(laws)
    cuts = np.outer([1, -1], [0] + [1] * count).astype(float)
    absolute = CostToGo(Basis.full(count, 1), np.zeros(count), np.ones(count), cuts, cuts[:0])
    assert exact - 1e-6 < certified_mean(absolute, laws) <= exact


def test_dominated_cuts_are_dropped():
    result = solve(cases.hydro_thermal(), tol=0, max_iterations=8)
    assert result.statistics["solves"] > 25
    assert max(len(result.cuts(t)) for t in range(3)) <= 8
