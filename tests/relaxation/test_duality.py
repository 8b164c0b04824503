"""An SOS program written from the definition, by matching coefficients, against the moment SDP."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import sympy

import momentddp as md
from momentddp.reductions.stages import Compiler
from momentddp.relaxation import MomentSDP, Relaxation, choose_degrees
from momentddp.relaxation.cuts import CostToGo
from momentddp.relaxation.sos_program import certified_cuts
from momentddp.solvers import Solver

x, u, y = sympy.symbols("x u y")
COST = u**2 * x / 2 - x**2 * u - u / 3 + x**4 / 5
NEXT = x / 2 + x * u / 4 + u / 5
LIMIT = sympy.Rational(5, 4) - u**2 - x * u
CUTS = [x**2 / 4 - x, x - x**2 / 2 - sympy.Rational(1, 5)]


def in_module(terms, generators, variables):
    """Constraints that say: Σ weight × polynomial is σ_0 + Σ σ_j g_j, all of degree at most 4."""
    sides = {}

    def add(weight, polynomial):
        for monomial, coefficient in sympy.Poly(polynomial, *variables).terms():
            sides[monomial] = sides.get(monomial, 0) + weight * float(coefficient)

    for weight, polynomial in terms:
        add(weight, polynomial)
    for g in (sympy.S.One, *generators):
        half = sorted(sympy.itermonomials(variables, (4 - sympy.total_degree(g)) // 2), key=str)
        gram = cp.Variable((len(half), len(half)), PSD=True)
        for i, j in itertools.product(range(len(half)), repeat=2):
            add(-gram[i, j], g * half[i] * half[j])
    return [side == 0 for side in sides.values()]


def sos_value(cuts, reach, heights):
    """The highest mean, under the uniform law, of a quadratic V with the two Putinar identities."""
    v, w = cp.Variable(3), cp.Variable(3)
    bellman = [(1, COST), *((w[j], NEXT**j) for j in range(3)), *((-v[j], x**j) for j in range(3))]
    epigraph = [
        (reach[1] - x) * (x - reach[0]),
        (heights[1] - y) * (y - heights[0]),
        *(y - cut for cut in cuts),
    ]
    constraints = in_module(bellman, [1 - x**2, 1 - u**2, LIMIT], [x, u])
    constraints += in_module([(1, y), *((-w[j], x**j) for j in range(3))], epigraph, [x, y])
    return cp.Problem(cp.Maximize(v[0] + v[2] / 3), constraints).solve(solver="CLARABEL")


@pytest.mark.parametrize("solver", ["clarabel", "schur"])
@pytest.mark.parametrize("count", [1, 2])
def test_the_sos_program_is_the_dual_of_the_moment_sdp(solver, count):
    m = md.Model(2)
    m.state(x, -1, 1, initial=md.Uniform(-1, 1))
    m.control(u, -1, 1)
    m.dynamics(x, NEXT)
    m.constraint(LIMIT >= 0)
    m.minimize(COST)
    compiler = Compiler(m.checked())
    stages = compiler.stages()
    relaxation = Relaxation(compiler, stages, choose_degrees(compiler, stages, 2, 2, False, False))
    cuts = np.array([sympy.Poly(cut, x).all_coeffs()[::-1] for cut in CUTS[:count]], float)
    future = CostToGo(relaxation.degrees.basis, np.zeros(1), np.ones(1), cuts, cuts[:0])
    sdp = MomentSDP(relaxation, 0, [0], [future] * 3).entered(np.array([1, 0, 1 / 3]))
    solution = Solver(solver, tolerance=1e-9).solve(sdp.problem).solution

    # Y's box: the range of NEXT, and that of the first cut on it, with a twentieth to spare.
    low, high = -0.95, 0.95 + 0.95**2 / 4
    spare = (high - low) / 20
    expected = sos_value(CUTS[:count], (-0.95, 0.95), (low - spare, high + spare))
    assert sdp.objective(solution) == pytest.approx(expected, abs=2e-6)
    assert certified_cuts(sdp, solution)[0] @ sdp.incoming == pytest.approx(expected, abs=2e-6)
