"""True cost against the exact horizon: in closed loop, and for the first plan once projected."""

import pandas as pd
from split_common import STUDIES, options, show

import momentddp as md

args = options(__doc__, hours=480, studies=tuple(STUDIES))
if args.study == "hydro":
    lengths, applied = (0, 6, 12, 24, 48, 96), 12
    tails = {"bounds as given": {"tighten": False}, "tightened": {}}
    bound = md.solve(args.model, method="horizon", order=1, cut_degree=2, progress=False).bound
else:
    lengths, applied = (0, 24, 72, 144), 24
    tails = {"plain tangents": {"perspective": False}, "perspective": {}}
    bound = md.solve_direct(args.model, method="linear", tangents=33).bound

costs = {
    f"{name}, {loop}": [
        md.solve_split(args.model, exact_stages=n, control_stages=h, head="local", **tail).cost
        for n in lengths
    ]
    for name, tail in tails.items()
    for loop, h in (("closed loop", applied), ("projected", None))
}
print(f"bound: {bound:.3f}")
show(pd.DataFrame(costs, pd.Index(lengths, name="exact hours")), args, "cost [EUR]", bound)
