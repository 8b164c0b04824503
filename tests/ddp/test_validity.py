"""No cut lies beyond the value function, whatever the solver does."""

from dataclasses import replace

import numpy as np
import pytest
from brute import distance_at_start, random_model, worst_excess

import momentddp as md
from momentddp.relaxation import sos_program
from momentddp.solvers import choice

ROUNDING = 1e-12  # of the brute force itself
FEATURES = [
    (),
    ("plane",),
    ("noise",),
    ("integer", "noise"),
    ("kinks",),
    ("kinks", "noise", "integer"),
]
METHODS = ["horizon", "moment", "auto"]


def solve(m, seed, **options):
    return md.solve(m, method=METHODS[seed % 3], max_iterations=3, progress=False, **options)


@pytest.mark.parametrize("features", FEATURES, ids="+".join)
@pytest.mark.parametrize("seed", range(3))
def test_cuts_are_valid_and_close(seed, features):
    m = random_model(seed, features)
    result = solve(m, seed)
    assert worst_excess(m, result) <= ROUNDING
    assert distance_at_start(m, result) < 0.5  # a cut far below everything would be valid too


@pytest.mark.parametrize("features", FEATURES, ids="+".join)
@pytest.mark.parametrize("seed, solver", [(3, "clarabel"), (4, "schur")])
def test_a_loose_tolerance_cannot_falsify_a_cut(seed, solver, features):
    m = random_model(seed, features)
    assert worst_excess(m, solve(m, seed, solver=solver, solver_tol=1e-2)) <= ROUNDING


@pytest.fixture
def perturb(monkeypatch):
    """Makes the solver lie: its answers are disturbed, and their constant terms raised."""

    def install(size):
        rng, honest = np.random.default_rng(0), choice.Solver.solve

        def lying(self, problem):
            answer = honest(self, problem)
            y, z = (
                v + size * rng.normal(size=len(v)) for v in (answer.solution.y, answer.solution.z)
            )
            y[0] += 10 * size
            return replace(answer, solution=replace(answer.solution, y=y, z=z))

        monkeypatch.setattr(choice.Solver, "solve", lying)

    return install


@pytest.mark.parametrize("features", FEATURES, ids="+".join)
@pytest.mark.parametrize("seed, size", [(6, 1e-4), (7, 1e-2), (8, 1e-3)])
def test_a_perturbed_answer_cannot_falsify_a_cut(perturb, seed, size, features):
    perturb(size)
    m = random_model(seed, features)
    assert worst_excess(m, solve(m, seed)) <= ROUNDING


def test_without_the_residual_those_answers_would(perturb, monkeypatch):
    perturb(1e-2)
    monkeypatch.setattr(sos_program, "shortfall", lambda *arguments: 0.0)
    m = random_model(7)
    assert worst_excess(m, solve(m, 7)) > 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"convex_cuts": True},
        {"cone": "dsos"},
        {"cone": "sdsos"},
        {"sparse": True},
        {"cut_degree": 4},
    ],
    ids=str,
)
@pytest.mark.parametrize("seed", [9, 10])
def test_every_option_keeps_cuts_valid(perturb, seed, options):
    perturb(1e-4)
    m = random_model(seed, ("plane",) if "sparse" in options else ("noise",))
    assert worst_excess(m, solve(m, seed, **options)) <= ROUNDING
