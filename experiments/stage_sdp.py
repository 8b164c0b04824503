"""One stage SDP of three boreholes on each solver, and the whole horizon on ours.

Needs the `benchmarks` extra, for QICS.
"""

import numpy as np
import qics_solver
from measuring import in_fresh_process, peak_gigabytes, timed, warm_up, watched
from scipy.linalg import lapack

import momentddp as md
from momentddp.conic import clarabel, cvxpy, schur
from momentddp.conic.problem import Settings
from momentddp.conic.threads import own_threads


def whole_horizon():
    warm_up("schur")
    result, seconds, _ = watched(md.studies.borehole(3), method="horizon", solver="schur")
    return result.bound, seconds, peak_gigabytes()


def main():
    warm_up("schur", "clarabel", "scs")
    small = watched(md.studies.borehole(), method="horizon")[2][0][0]
    qics_solver.solve(small, Settings(1e-3))  # it compiles kernels too
    # November, in the second backward pass: every control is free, and the epigraph has two cuts.
    seen = watched(md.studies.borehole(3), method="moment", max_iterations=2)[2]
    problem = seen[24 + 5][0]
    print(f"{len(problem.c)} variables; blocks {sorted(problem.blocks.tolist(), reverse=True)}")

    solvers = {
        "schur": schur.solve,
        "Clarabel": clarabel.solve,
        "QICS": qics_solver.solve,
        "SCS": lambda problem, settings: cvxpy.solve(problem, settings, "SCS"),
    }
    times, iterations = {}, {}
    print("solver    seconds  iterations  error    objective    slower")
    for name, solve in solvers.items():
        repeats = 1 if name == "SCS" else 2
        found, times[name] = timed(solve, problem, Settings(1e-7, seconds=20), repeats=repeats)
        iterations[name] = found.iterations
        print(
            f"{name:9} {times[name]:7.2f} {found.iterations:11}  {found.error(problem):.1e}  "
            f"{problem.c @ found.x:<11.7f}  {times[name] / times['schur']:6.1f}"
        )

    matrix = np.asfortranarray(np.eye(np.diff(problem.groups).max()) + 1)
    with own_threads():
        once = timed(lapack.dpotrf, matrix, clean=False, repeats=20)[1]
    print(f"Cholesky alone: {iterations['schur'] * once / times['schur']:.0%} of schur's time")
    bound, seconds, memory = in_fresh_process(whole_horizon)
    print(
        f"Whole horizon: bound {bound:.1f} in {seconds:.1f} s and {memory:.2f} GB, "
        f"the time of {seconds / times['Clarabel']:.1f} stages on Clarabel"
    )


if __name__ == "__main__":
    main()
