"""The split horizon against the multi-cell McCormick MILP, in closed loop and at equal time."""

from functools import partial

import pandas as pd
from split_common import options, show

import momentddp as md

args = options(__doc__, hours=480)
loop = partial(md.solve_split, args.model, control_stages=12, tighten=False)
rows = {}
for exact in (6, 12):
    split = loop(exact_stages=exact)
    cells = loop(exact_stages=0, cells=2, time_limit=split.seconds / len(split.steps))
    rows[exact] = split.cost, cells.cost
    print(f"{exact} exact hours: {split.seconds:.1f} s, and {cells.seconds:.1f} s for the MILP")
table = pd.DataFrame(rows, ["split horizon", "2 × 2 cells, in the same time"]).T
show(table.rename_axis("exact hours"), args, "cost [EUR]")
