"""Nothing that a run has earned is lost: failures, interruptions, resuming and workers."""

import os
import pickle
import signal
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import cases
import numpy as np
import pytest

import momentddp as md
from momentddp.solvers import choice


def solve(m, **options):
    return md.solve(m, progress=False, **options)


def all_cuts(result):
    return [result.cost_to_go(t).cuts.tolist() for t in range(result.model.horizon + 1)]


def after(monkeypatch, count, fault):
    """From solve number `count` on, every solver's answer passes through `fault`."""
    honest, calls = choice._run, []

    def faulty(*arguments):
        calls.append(None)
        solution = honest(*arguments)
        return fault(solution) if len(calls) > count else solution

    monkeypatch.setattr(choice, "_run", faulty)


def raising(error):
    def fault(solution):
        raise error

    return fault


class Panic(BaseException):
    pass


@pytest.fixture(scope="module")
def two_iterations():
    return solve(md.studies.borehole(), method="moment", max_iterations=2)


@pytest.mark.parametrize(
    "fault, status",
    [
        (raising(Panic()), "stalled"),
        (lambda solution: replace(solution, z=np.nan * solution.z), "stalled"),
        (raising(KeyboardInterrupt()), "interrupted"),
    ],
)
def test_cuts_survive_when_every_solver_stops_working(monkeypatch, two_iterations, fault, status):
    after(monkeypatch, 48, fault)
    result = solve(md.studies.borehole(), method="moment")
    assert (result.status, result.bound) == (status, two_iterations.bound)
    assert all_cuts(result) == all_cuts(two_iterations)
    assert ("Every solver failed" in repr(result)) == (status == "stalled")


def test_a_solver_that_never_works_is_not_called_infeasibility(monkeypatch):
    after(monkeypatch, 0, raising(Panic("overflow")))
    with pytest.raises(md.SolverError, match="clarabel: Panic: overflow"):
        solve(cases.quartic())


@pytest.mark.parametrize("broken", [True, False])
def test_the_log_says_when_a_solver_gives_way(broken, monkeypatch, capsys):
    honest = choice._run

    def run(name, *arguments):
        if name == "schur" and broken:
            raise RuntimeError("no kernels")
        return honest("clarabel", *arguments)

    monkeypatch.setattr(choice, "_run", run)
    md.solve(md.studies.borehole(), method="moment", solver="schur", max_iterations=1)
    told = "Solver schur has given way to clarabel on 24 of 24 subproblem(s)."
    assert capsys.readouterr().err.count(told) == broken


def test_a_real_ctrl_c_that_compiled_code_swallows(monkeypatch):
    def swallowed(solution):
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return solution

    after(monkeypatch, 30, swallowed)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = solve(md.studies.borehole(), method="moment")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert (result.status, result.statistics["solves"]) == ("interrupted", 31)


def test_limits(two_iterations):
    assert (two_iterations.status, len(two_iterations.history)) == ("iteration_limit", 2)
    result = solve(md.studies.borehole(), time_limit=1e-6)
    assert result.status == "time_limit"
    assert -np.inf < result.bound < 41361


def test_a_loaded_result_does_all_that_the_original_did(tmp_path):
    original = solve(cases.binary_steps(), max_iterations=1, cut_degree=8)
    original.save(tmp_path / "first")
    md.load(tmp_path / "first").save(tmp_path / "second")
    for twin in (md.load(tmp_path / "second"), pickle.loads(pickle.dumps(original))):
        assert all_cuts(twin) == all_cuts(original)
        assert (twin.bound, twin.status, repr(twin)) == (
            original.bound,
            original.status,
            repr(original),
        )
        assert twin.history.equals(original.history)
        assert twin.moments(2) == original.moments(2)
        assert twin.simulate(3).paths.equals(original.simulate(3).paths)
        assert len(twin.plot_values().axes) == 8


def test_splits_are_saved_too(tmp_path):
    solve(cases.three_minimisers(), order=1).save(tmp_path / "result")
    certificate = md.load(tmp_path / "result").certificate(0)
    assert len(certificate.identities) > 3
    assert certificate.margin > -1e-6


def test_resuming_continues_the_same_run(tmp_path, two_iterations):
    two_iterations.save(tmp_path / "result")
    resumed = solve(md.studies.borehole(), method="moment", resume=tmp_path / "result")
    assert resumed.bound == solve(md.studies.borehole(), method="moment").bound
    assert list(resumed.history["iteration"]) == list(range(1, len(resumed.history) + 1))
    assert len(two_iterations.history) == 2


def test_resuming_at_a_higher_degree_keeps_the_old_cuts(two_iterations):
    resumed = solve(md.studies.borehole(), cut_degree=4, resume=two_iterations, time_limit=1e-6)
    grid = {"temp": np.linspace(0, 12, 9)}
    np.testing.assert_allclose(resumed.value(3, grid), two_iterations.value(3, grid), rtol=1e-12)
    with pytest.raises(md.ModelError, match="Keep or raise cut_degree"):
        solve(md.studies.borehole(), cut_degree=1, resume=two_iterations)


def test_resuming_another_model_is_refused(two_iterations):
    with pytest.raises(md.ModelError, match="different model.*parameters"):
        solve(md.studies.borehole(1, [9] * 12), resume=two_iterations)


@pytest.fixture(scope="module")
def alone():
    return noisy()


def noisy(executor=None, seed=3):
    result = solve(cases.stock(4), tol=0, seed=seed, max_iterations=2, executor=executor)
    return all_cuts(result), result.simulate(20, executor=executor).costs.tolist()


def test_the_seed_decides_the_result(alone):
    assert noisy() == alone
    assert noisy(seed=4)[0] != alone[0]


def test_threads_and_processes_do_not(alone):
    with (
        ThreadPoolExecutor(3) as threads,
        ProcessPoolExecutor(2, get_context("spawn")) as processes,
    ):
        assert noisy(threads) == alone
        assert noisy(processes) == alone


def test_a_broken_executor_costs_only_time(alone):
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    with pytest.warns(UserWarning, match="working without it"):
        assert noisy(executor) == alone


def test_a_dask_cluster_with_a_worker_that_dies(alone, tmp_path):
    distributed = pytest.importorskip("distributed")

    class DiesOnce(distributed.WorkerPlugin):
        def __init__(self, mark):
            self.mark, self.tasks = mark, 0

        def transition(self, key, start, finish, **_):
            self.tasks += finish == "executing"
            if self.tasks == 3 and not os.path.exists(self.mark):
                Path(self.mark).touch()
                os._exit(1)

    import cloudpickle

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    options = {
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        client.register_plugin(DiesOnce(str(tmp_path / "died")))
        assert noisy(client) == alone
    assert (tmp_path / "died").exists()
