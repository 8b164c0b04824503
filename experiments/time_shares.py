"""Where a solve's time goes, and how often the first solver's answer is not good enough."""

from collections import Counter
from functools import wraps

from measuring import timed, warm_up

import momentddp as md
from momentddp.conic import Solver
from momentddp.ddp import horizon, run, sampled
from momentddp.model.stages import Compiler
from momentddp.relaxation import Relaxation, Window

PARTS = {
    "stages": [(Compiler, "__init__"), (Compiler, "stages"), (Relaxation, "__init__")],
    "SDPs": [(Window, "__init__")],
    "solver": [(Solver, "solve")],
    "certify": [(run, "certified_cuts"), (horizon, "certified_cuts")],
    "policy": [(sampled, "follow")],
}
spent = Counter()


def counted(part, function):
    @wraps(function)
    def wrapper(*arguments, **options):
        result, seconds = timed(function, *arguments, **options)
        spent[part] += seconds
        return result

    return wrapper


for part, places in PARTS.items():
    for owner, name in places:
        setattr(owner, name, counted(part, getattr(owner, name)))

warm_up("schur", "clarabel")
borehole, prices = md.studies.borehole, md.studies.synthetic_prices(480)
RUNS = {
    "1 borehole, moment": (borehole(), "moment"),
    "1 borehole, auto": (borehole(), "auto"),
    "1 uncertain, auto": (borehole(uncertainty=0.2), "auto"),
    "3 boreholes, horizon": (borehole(3), "horizon"),
    "30 boreholes, horizon": (borehole(30), "horizon"),
    "hydro 480 h, horizon": (md.studies.hydro(prices), "horizon"),
}
print(f"{'run':22} seconds " + "".join(f"{part:>8}" for part in PARTS) + "  retried")
for name, (model, method) in RUNS.items():
    spent.clear()
    result, seconds = timed(md.solve, model, method=method, progress=False)
    shares = "".join(f"{spent[part] / seconds:8.0%}" for part in PARTS)
    counts = result.statistics
    print(f"{name:22} {seconds:7.2f} {shares}  {counts['retries']} of {counts['solves']}")
