"""Time to the published method's bound, against that method on general tools.

The baseline for three boreholes takes twenty to forty minutes, so it needs --baseline.
"""

import argparse

from measuring import timed, warm_up

import momentddp as md

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--baseline", action="store_true", help="also run it for three boreholes")
slow = parser.parse_args().baseline

warm_up("clarabel", "schur", "cvxpy:CLARABEL")
print("boreholes  method   solver          bound       iterations  seconds  faster  retried")
for n in (1, 3):
    runs = [("horizon", "auto"), ("moment", "auto")] + [("moment", "cvxpy:CLARABEL")] * (
        n == 1 or slow
    )
    model, rows = md.studies.borehole(n), []
    for method, solver in runs:
        options = {"order": 2, "cut_degree": 2, "sparse": False, "method": method, "solver": solver}
        rows.append(timed(md.solve, model, progress=False, repeats=3 if n == 1 else 1, **options))
    for (method, solver), (result, seconds) in zip(runs, rows, strict=True):
        ratio = f"{rows[2][1] / seconds:.1f}" if len(rows) > 2 else "-"
        counts = result.statistics
        print(
            f"{n:9}  {method:8} {solver:15} {result.bound:<11.2f} {len(result.history):10} "
            f"{seconds:8.2f} {ratio:>7}  "
            f"{counts['retries']} of {counts['solves']}, {result.status}",
            flush=True,
        )
