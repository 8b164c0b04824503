"""Live progress, on standard error."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from momentddp.ddp.options import Options
from momentddp.ddp.training import Iteration
from momentddp.relaxation import Relaxation
from momentddp.relaxation.size import Size, amount
from momentddp.relaxation.span import runs
from momentddp.results.progress import Display
from momentddp.solvers import Solver


class Log(Display):
    def __init__(self, shown: bool, sense: int) -> None:
        super().__init__(shown)
        self.sense = sense

    def relaxation(
        self,
        relaxation: Relaxation,
        options: Options,
        asked: bool | None,
        stage: Size,
        held: Size,
        solver: Solver,
    ) -> None:
        """What was chosen, and how large it is. `asked` is the user's `sparse`."""
        degrees, form = relaxation.degrees, "dense"
        if degrees.sparse:
            largest = max(map(len, degrees.cliques))
            form = f"sparse: {len(degrees.cliques)} cliques of up to {largest} state(s)"
        if asked != degrees.sparse:
            form += " (chosen by size)" if asked is None else " (for kinks in unobserved noise)"
        basis = " in a Chebyshev basis" * degrees.chebyshev
        self.say(
            f"Moment DDP, method '{options.method}': order {degrees.order}, "
            f"cuts of degree {degrees.cut_degree}{basis}, {form}.\n"
            f"Largest stage: {stage.describe()}. "
            f"Solver {held.solver(solver)}, about {amount(held.bytes(solver))} of memory."
        )
        if options.span > 1:
            count = len(list(runs(relaxation, 0, relaxation.graph.stages, options.span)))
            self.say(f"The {relaxation.graph.stages} steps make {count} stages of equal data.")

    @contextmanager
    def table(self) -> Iterator[None]:
        self.say(
            f"{'iteration':>9} {'certified bound':>16} {'relaxed cost':>15} "
            f"{'policy estimate':>16} {'gap':>9} {'seconds':>8}"
        )
        with self.working("solving; Ctrl-C keeps what has been found"):
            yield

    def row(self, row: Iteration) -> None:
        bound, relaxed, policy = (
            "-" if np.isnan(x) else f"{self.sense * x:.9g}"
            for x in (row.bound, row.relaxed_cost, row.policy_cost)
        )
        gap = "-" if np.isnan(row.gap) else f"{row.gap:.1e}"
        self.say(
            f"{row.iteration:9} {bound:>16} {relaxed:>15} {policy:>16} {gap:>9} {row.seconds:8.2f}"
        )
