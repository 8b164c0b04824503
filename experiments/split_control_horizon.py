"""Closed-loop cost against the exact horizon, for several control horizons."""

import pandas as pd
from split_common import options, show

import momentddp as md

args = options(__doc__, hours=480)
lengths = pd.Index((0, 12, 24, 48, 72), name="exact hours")
costs = {
    f"solved every {applied} h": [
        md.solve_split(
            args.model, exact_stages=n, control_stages=applied, head="local", tighten=False
        ).cost
        for n in lengths
    ]
    for applied in (12, 24, 48)
}
show(pd.DataFrame(costs, lengths), args, "cost [EUR]")
