"""One stage SDP of three boreholes on each solver, and the whole horizon on ours.

Needs the `benchmarks` extra, for QICS.
"""

import numpy as np
import qics_solver
from measuring import in_fresh_process, peak_gigabytes, problems_of, timed, warm_up
from scipy.linalg import lapack

import momentddp as md
from momentddp.solvers import clarabel, cvxpy, schur
from momentddp.solvers.conic import Settings
from momentddp.solvers.schur import dense
from momentddp.solvers.threads import own_threads


def whole_horizon():
    warm_up("schur")
    model = md.studies.borehole(3)
    result, seconds = timed(md.solve, model, method="horizon", solver="schur", progress=False)
    return result.bound, seconds, peak_gigabytes()


def main():
    warm_up("schur", "clarabel", "scs")
    small = problems_of(md.studies.borehole(), method="horizon")[0]
    qics_solver.solve(small, Settings(1e-3))  # it compiles kernels too
    # Of the first two iterations' SDPs, take the one with the most nonzeros.
    seen = problems_of(md.studies.borehole(3), method="moment", max_iterations=2)
    problem = max(seen, key=lambda problem: problem.G.nnz)
    print(f"{len(problem.c)} variables; blocks {sorted(problem.blocks.tolist(), reverse=True)}")

    solvers = {
        "schur": schur.solve,
        "Clarabel": clarabel.solve,
        "QICS": qics_solver.solve,
        "SCS": lambda problem, settings: cvxpy.solve(problem, settings, "SCS"),
    }
    # Clarabel and QICS scale their tolerances, so they need a tighter one for the same error.
    tolerances, times, found = {"schur": 1e-6}, dict.fromkeys(solvers, np.inf), {}
    for name in ["SCS", *["schur", "Clarabel", "QICS", "schur"] * 3]:  # in turn, against drift
        settings = Settings(tolerances.get(name, 1e-7), time_limit=20)
        found[name], seconds = timed(solvers[name], problem, settings)
        times[name] = min(times[name], seconds)
    print("solver    seconds  iterations  error    objective    slower")
    for name in solvers:
        print(
            f"{name:9} {times[name]:7.2f} {found[name].iterations:11}  "
            f"{found[name].error(problem):.1e}  {problem.c @ found[name].x:<11.7f}  "
            f"{times[name] / times['schur']:6.1f}"
        )

    matrix, count = np.eye(np.diff(problem.groups).max()) + 1, found["schur"].iterations
    factorisations = {
        "ours": lambda: dense.cholesky(matrix.copy(), dense.workspace()),
        "LAPACK's": lambda: lapack.dpotrf(matrix.copy().T, lower=1, clean=0, overwrite_a=1),
    }
    for name, factor in factorisations.items():
        with own_threads():
            once = timed(factor, repeats=20)[1] - timed(matrix.copy, repeats=20)[1]
        share = count * once / times["schur"]
        print(f"Cholesky alone, {name}, on one core: {share:.0%} of schur's time")
    bound, seconds, memory = in_fresh_process(whole_horizon)
    print(
        f"Whole horizon: bound {bound:.1f} in {seconds:.1f} s and {memory:.2f} GB, "
        f"the time of {seconds / times['Clarabel']:.1f} stages on Clarabel"
    )


if __name__ == "__main__":
    main()
