"""One set of problems, on every installed solver."""

from importlib.util import find_spec

import cases
import numpy as np
import pytest
from conic_cases import planted

import momentddp as md
from momentddp.solvers import Solution, Solver, choice
from momentddp.solvers.conic import Settings, unpack
from momentddp.solvers.schur import method, small

NAMES = ["schur", "clarabel", "cvxpy:CLARABEL", "cvxpy:SCS"] + ["cvxpy:MOSEK"] * bool(
    find_spec("mosek")
)


@pytest.fixture(params=NAMES)
def name(request):
    try:
        return Solver.named(request.param).name
    except md.SolverError as error:
        if "licence" not in str(error):
            raise
        pytest.skip(str(error))


@pytest.mark.parametrize("seed", range(3))
def test_a_planted_optimum_with_its_duals(name, seed):
    problem, optimum = planted(seed)
    solution = choice._run(name, problem, Settings())
    assert problem.c @ solution.x == pytest.approx(optimum, abs=1e-4)
    assert solution.error(problem) < 1e-5
    np.testing.assert_allclose(problem.project(solution.z), solution.z, atol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_compiled_loop_agrees_with_the_method_on_threads(seed):
    problem, optimum = planted(seed, (2 + seed, 5, 8))
    for solution in small.solve(problem, 1e-9), method._on_threads(problem, Settings(1e-9)):
        assert problem.c @ solution.x == pytest.approx(optimum, abs=1e-6)
        assert solution.error(problem) < 1e-7


@pytest.mark.parametrize(
    "model, options, optimum",
    [
        (cases.three_minimisers, {"order": 2, "method": "moment"}, -2),
        (lambda: cases.hydro_thermal([50]), {"method": "moment", "cut_degree": 1}, 5000),
        (
            lambda: cases.linear_quadratic(limit=3),
            {"method": "horizon"},
            cases.START @ cases.riccati()[0][0] @ cases.START,
        ),
        (cases.inventory, {"method": "horizon"}, 3.7),
    ],
)
def test_models(name, model, options, optimum):
    result = md.solve(model(), solver=name, progress=False, **options)
    assert optimum - 1e-4 * abs(optimum) <= result.bound <= optimum
    assert result.statistics[name] == result.statistics["solves"]


def test_projection_lands_in_the_cone():
    problem, _ = planted(0)
    z = problem.project(np.random.default_rng(0).normal(size=problem.G.shape[0]))
    assert z[:2].min() >= 0
    assert all(
        np.linalg.eigvalsh(unpack(z[rows], size)).min() > 0 for size, rows in problem.by_size
    )


class Panic(BaseException):
    """As pyo3 raises."""


def panic(problem, solution):
    raise Panic("index out of bounds")


def not_a_number(problem, solution):
    return Solution(solution.x, np.nan * solution.y, solution.z)


def poor(problem, solution):
    return Solution(solution.x, 1.01 * solution.y, solution.z)


@pytest.mark.parametrize("fault", [panic, not_a_number, poor])
def test_a_failure_is_retried_and_then_replaced(monkeypatch, fault):
    honest, calls = choice._run, []

    def faulty(name, problem, settings):
        calls.append((name, settings.careful))
        solution = honest(name, problem, settings)
        return fault(problem, solution) if name == "clarabel" else solution

    monkeypatch.setattr(choice, "_run", faulty)
    problem, optimum = planted(1)
    answer = Solver().solve(problem)
    assert calls == [("clarabel", False), ("clarabel", True), ("schur", False)]
    assert problem.b @ answer.solution.y == pytest.approx(optimum, abs=1e-5)


@pytest.mark.skipif(bool(find_spec("mosek")), reason="MOSEK is installed")
def test_a_missing_solver_says_how_to_get_it():
    with pytest.raises(md.SolverError, match="pip install mosek.*licence"):
        md.solve(cases.quartic(), solver="mosek")


def test_a_missing_licence_is_named(monkeypatch):
    import cvxpy

    def unlicensed(*arguments, **options):
        raise RuntimeError("rescode.err_missing_license_file(1008): License cannot be located.")

    monkeypatch.setattr(cvxpy, "installed_solvers", lambda: ["MOSEK"])
    monkeypatch.setattr(cvxpy.Problem, "solve", unlicensed)
    with pytest.raises(md.SolverError, match="MOSEK has no valid licence"):
        Solver.named("mosek")
