"""What the benchmarks share: warm timings, and a fresh process for each memory figure."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import momentddp as md
from momentddp.solvers import Solver


def timed(function, *arguments, repeats=1, **options):
    """The result, and the least of the wall-clock times."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - began)
    return result, min(times)


def warm_up(*solvers):
    """Load the packages and the compiled kernels, so that no timing pays for that."""
    for solver in solvers:
        md.solve(md.studies.borehole(), order=1, method="horizon", solver=solver, progress=False)


def problems_of(model, **options):
    """The conic problems that a run solves."""
    with mock.patch.object(Solver, "solve", autospec=True, side_effect=Solver.solve) as spy:
        md.solve(model, progress=False, **options)
    return [call.args[1] for call in spy.call_args_list]


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
