"""Ctrl-C, limits and threads, which each library handles in a way of its own."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import casadi
import cases
import clarabel as library
import highspy
import numpy as np
import pytest
import sympy
from conic_cases import planted
from scipy.optimize import linprog

import momentddp as md
from momentddp.reductions.program.form import Draft
from momentddp.solvers import Solver, choice, clarabel, ipopt, schur, scip
from momentddp.solvers.conic import Settings
from momentddp.solvers.dominance import simplify
from momentddp.solvers.highs import LinearSolver
from momentddp.solvers.threads import own_threads

SENDER = "import os, sys, time; time.sleep(float(sys.argv[2])); os.kill(int(sys.argv[1]), 2)"


@pytest.fixture(autouse=True)
def usual_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@contextmanager
def ctrl_c(after=0.5):
    """A real signal. It comes from a process, since some solvers let no Python thread run."""
    sender = subprocess.Popen([sys.executable, "-S", "-c", SENDER, str(os.getpid()), str(after)])
    try:
        yield
    finally:
        sender.kill()
        sender.wait()


def weights_and_targets():
    """Cornuéjols and Dawande's market split, which takes branch and bound hours."""
    weights = np.random.default_rng(0).integers(100, size=(6, 50))
    return weights, weights.sum(axis=1) // 2


def market_split():
    draft, (weights, targets) = Draft(), weights_and_targets()
    chosen = draft.columns(np.zeros(50), 1, integer=True)
    over, under = draft.columns(np.zeros((2, 6)), 5000, cost=1.0)
    draft.rows([*zip(chosen, weights.T, strict=True), (over, -1), (under, 1)], targets, targets)
    return draft.program()


@pytest.mark.parametrize(
    "solve", [lambda p, **limit: LinearSolver(p).solve(**limit), scip.solve_global]
)
def test_ctrl_c_ends_a_search_with_its_best_point(solve):
    program = market_split()
    with ctrl_c():
        found = solve(program, time_limit=60)
    assert found.status == "interrupted"
    assert found.bound <= found.cost == pytest.approx(program.cost @ found.values)


@pytest.mark.parametrize(
    "solve, options", [(md.solve_direct, {}), (md.solve_hierarchy, {"block": 1})]
)
def test_ctrl_c_in_highs_leaves_a_method_its_plan(solve, options, monkeypatch):
    m, (weights, targets) = md.Model(1), weights_and_targets()
    chosen = [m.control(f"chosen {i}", 0, 1, integer=True) for i in range(50)]
    m.minimize(sum(abs(miss) for miss in weights @ chosen - targets))
    search = LinearSolver.solve

    def pressed(self, **limits):
        with ctrl_c(0.3 if self.program.integer.any() else 60):
            return search(self, **limits)

    monkeypatch.setattr(LinearSolver, "solve", pressed)
    result = solve(m, time_limit=60, **options)
    taken = result.paths.filter(like="chosen").iloc[0]
    assert result.status == "interrupted"
    assert result.cost == pytest.approx(np.abs(weights @ taken - targets).sum())


def test_highs_solves_again_after_ctrl_c():
    solver = LinearSolver(market_split())
    with ctrl_c(0.2):
        assert solver.solve(time_limit=60).status == "interrupted"
    solver.update(replace(solver.program, integer=solver.program.integer & False))
    assert solver.solve().status == "optimal"


def test_ctrl_c_stops_clarabel_at_the_next_iteration(monkeypatch):
    real = library.DefaultSolver

    class Pressed:
        def __init__(self, *arguments):
            self.inner = real(*arguments)
            self.solve = self.inner.solve

        def set_termination_callback(self, stop):
            def press(info):
                if info.iterations == 2:
                    signal.raise_signal(signal.SIGINT)
                return stop(info)

            self.inner.set_termination_callback(press)

    monkeypatch.setattr(library, "DefaultSolver", Pressed)
    solution = clarabel.solve(planted(0)[0], Settings())
    assert (solution.status, solution.iterations) == ("interrupted", 2)


def test_ctrl_c_stops_schur(monkeypatch):
    monkeypatch.setattr(
        schur.method.Cones, "rescale", lambda *_: signal.raise_signal(signal.SIGINT)
    )
    assert schur.solve(planted(0)[0], Settings()).status == "interrupted"


def test_an_interrupt_that_scs_caught_is_not_retried(monkeypatch):
    import scs

    real, honest, tried = scs.solve, choice._run, []

    def endless(*problem, **options):
        with ctrl_c(0.2):
            never = {"eps_abs": 1e-300, "eps_rel": 1e-300, "max_iters": 10**9}
            return real(*problem, **options | never | {"time_limit_secs": 60})

    monkeypatch.setattr(scs, "solve", endless)
    monkeypatch.setattr(
        choice, "_run", lambda name, *rest: tried.append(name) or honest(name, *rest)
    )
    with pytest.raises(KeyboardInterrupt):
        Solver("cvxpy:SCS").solve(planted(0)[0])
    assert tried == ["cvxpy:SCS"]


class Disturbed(casadi.Callback):
    """Calls `act` from inside IPOPT."""

    def __init__(self, act):
        super().__init__()
        self.act = act
        self.construct("disturbed", {"enable_fd": True})

    def eval(self, arguments):
        self.act()
        return [(arguments[0] - 1) ** 4]


@pytest.mark.parametrize(
    "act, status",
    [(lambda: signal.raise_signal(signal.SIGINT), "interrupted"), (lambda: 1 / 0, "failed")],
)
def test_ipopt_tells_ctrl_c_from_an_exception(act, status):
    x, cost, none = casadi.MX.sym("x"), Disturbed(act), np.empty(0)
    solver = ipopt.LocalSolver({"x": x, "f": cost(x)})
    assert solver.solve(np.zeros(1), (-np.ones(1), 2 * np.ones(1)), (none, none)).status == status


def test_a_policy_meets_redundant_equalities_without_room():
    m = md.Model(1)
    u, v = m.control("u", -2, 2), m.control("v", -2, 2)
    for scale in (1, 2, 3):
        m.constraint(sympy.Eq(scale * u**2 + scale * v**2, scale))
    m.minimize(3 * u + 4 * v)
    chosen = md.solve(m, method="horizon", progress=False).decide(0)
    assert np.hypot(chosen["u"], chosen["v"]) == pytest.approx(1, abs=1e-9)
    assert (chosen["u"], chosen["v"]) == pytest.approx((-0.6, -0.8), abs=1e-5)


def test_an_exception_of_casadi_is_no_ctrl_c(monkeypatch):
    monkeypatch.setattr(
        casadi.Function, "stats", lambda _: {"return_status": "NonIpopt_Exception_Thrown"}
    )
    assert ipopt.solve_local(on_a_circle(1)).status == "failed"


def on_a_circle(copies):
    draft = Draft()
    x = draft.columns([-2.0, -2.0], 2, cost=[3, 4])
    first, second = draft.power(x, 2)
    scales = np.arange(1.0, copies + 1)
    draft.rows([(first, scales), (second, scales)], scales, scales)
    return draft.program()


@pytest.mark.parametrize("copies", [1, 2, 3, 6])
def test_redundant_equalities_hold_exactly(copies):
    found = ipopt.solve_local(on_a_circle(copies), np.array([-0.5, -0.5, 0, 0]))
    assert found.status == "optimal"
    assert (np.hypot(*found.values[:2]), found.cost) == pytest.approx((1, -5), abs=1e-9)


def test_equalities_that_contradict_each_other_are_not_dropped():
    program = on_a_circle(3)
    sides = program.row_lower * [1, 1, 1.1]
    assert ipopt.solve_local(replace(program, row_lower=sides, row_upper=sides)).values is None


def test_scip_keeps_its_bound_when_memory_runs_out(monkeypatch):
    program = market_split()
    program = replace(program, cost=program.cost + program.integer)
    sides = {"A_eq": program.matrix, "b_eq": program.row_lower}
    relaxed = linprog(program.cost, **sides, bounds=np.c_[program.lower, program.upper]).fun
    monkeypatch.setattr(scip, "available_memory", lambda: 16 * 2**20)
    found = scip.solve_global(program, time_limit=60)
    assert found.status == "memory_limit"
    assert relaxed - 1e-6 <= found.bound < found.cost


def test_clarabel_keeps_to_the_limit_on_threads(monkeypatch):
    real, seen = library.DefaultSolver, []

    def watched(*arguments):
        seen.append(arguments[-1].max_threads)
        return real(*arguments)

    monkeypatch.setattr(library, "DefaultSolver", watched)
    with own_threads(1):
        for name in ("clarabel", "cvxpy:CLARABEL"):
            choice._run(name, planted(0)[0], Settings())
    assert seen == [1, 1]


def test_highs_keeps_to_the_limit_whatever_ran_before():
    other = highspy.Highs()
    other.resetThreadScheduler(True)
    other.setOptionValue("output_flag", False)
    other.setOptionValue("threads", 2)
    other.addVariable(0, 1)
    other.run()
    program = market_split()
    with own_threads(1):
        found = LinearSolver(replace(program, integer=program.integer & False)).solve()
    assert (found.status, other.getThreadSchedulerNumThreads()) == ("optimal", 1)


def test_cvxpy_neither_warns_nor_touches_the_filters(monkeypatch):
    import scs

    real, seen = scs.solve, []

    def hurried(*problem, **options):
        seen.append(list(warnings.filters))
        return real(*problem, **options | {"max_iters": 30})

    monkeypatch.setattr(scs, "solve", hurried)
    choice._run("cvxpy:CLARABEL", planted(0)[0], Settings())  # imports may add filters
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        thread = threading.Thread(target=choice._run, args=("cvxpy:SCS", planted(0)[0], Settings()))
        thread.start()
        thread.join()
        assert seen == [warnings.filters]
    assert not any("inaccurate" in str(warning.message) for warning in raised)


@pytest.mark.parametrize("name", ["clarabel", "cvxpy:CLARABEL"])
def test_sdsos_is_solved_on_second_order_cones(name, monkeypatch):
    seen = []
    monkeypatch.setattr(Solver, "solve", lambda _, problem: seen.append(problem) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        md.solve(cases.linear_quadratic(limit=3), method="horizon", progress=False)
    problem = simplify(seen[0], "sdsos")[0]
    on_matrices = schur.solve(problem, Settings())
    monkeypatch.delattr(library, "PSDTriangleConeT")
    solution = choice._run(name, problem, Settings())
    assert solution.error(problem) < 1e-6
    assert problem.c @ solution.x == pytest.approx(problem.c @ on_matrices.x, abs=1e-6)
    np.testing.assert_allclose(problem.project(solution.z), solution.z, atol=1e-6)


def test_a_solver_is_asked_only_for_the_cone_in_use():
    options = {"method": "horizon", "cone": "dsos", "progress": False}
    on_an_lp = md.solve(cases.inventory(), solver="cvxpy:HIGHS", **options)
    assert on_an_lp.statistics["cvxpy:HIGHS"] == on_an_lp.statistics["solves"]
    assert on_an_lp.bound == pytest.approx(md.solve(cases.inventory(), **options).bound, rel=1e-5)
    with pytest.raises(md.SolverError, match="HIGHS cannot solve second-order.*cone='dsos'"):
        Solver.named("cvxpy:HIGHS", "sdsos")


KERNEL = """
import momentddp.grid
from momentddp.solvers.schur import dense
assert len(dense.workspace()[0]) == 6
print(dense.workspace.stats.cache_path)
"""


@pytest.mark.parametrize("private", [True, False])
def test_kernels_compile_where_numba_can_write_nowhere(tmp_path, private):
    root, site = Path(md.__file__).parents[1], tmp_path / "site"
    for package in ("momentddp", "polynomials"):
        shutil.copytree(
            root / package, site / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    # Permissions do not bind every user, but nobody can make a folder where a file is.
    for place in [tmp_path / "home", *(f.parent / "__pycache__" for f in site.rglob("*.py"))]:
        place.touch()
    if not private:
        (tmp_path / f"momentddp-kernels-{os.getuid()}").mkdir(mode=0o755)
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "PYTHONPATH": str(site)}
    done = subprocess.run(
        [sys.executable, "-c", KERNEL], cwd=site, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert ("momentddp-kernels" in done.stdout) == private
