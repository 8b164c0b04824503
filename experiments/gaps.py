"""Default options on problems from the literature, beside SCIP in the same time.

    python experiments/gaps.py [NAME ...]

Distances are relative to the best known cost of a policy. See docs/performance.md.
"""

import sys
from pathlib import Path

from measuring import warm_up

import momentddp as md

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import literature

NAMES = ("epidemic", "pendulum", "unicycle", "fishing", "rosenbrock", "two_dams", "ambulances")
SECONDS = 60


def main():
    warm_up("schur")
    print("| problem | status | seconds | bound | policy | SCIP's bound |\n" + "|---" * 6 + "|")
    for name in sys.argv[1:] or NAMES:
        model, best = getattr(literature, name)()

        def behind(figure, model=model, best=best):
            return "none" if figure is None else f"{model.sense * (figure - best) / best:+.1e}"

        ours, scip = md.solve(model, time_limit=SECONDS, progress=False), ""
        if not model.noises:
            scip = behind(md.solve_direct(model, time_limit=SECONDS, progress=False).bound)
        row = [
            name,
            ours.status,
            f"{ours.seconds:.1f}",
            behind(ours.bound),
            behind(ours.cost),
            scip,
        ]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
