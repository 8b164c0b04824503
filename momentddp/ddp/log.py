"""Live progress, on standard error."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from momentddp.ddp.knowledge import Row
from momentddp.ddp.options import Options
from momentddp.relaxation import Relaxation
from momentddp.relaxation.size import Size, amount
from momentddp.relaxation.span import runs
from momentddp.solvers import Solver


class Log:
    def __init__(self, enabled: bool, sense: int) -> None:
        self.sense, self.console = sense, None
        if enabled:
            from rich.console import Console

            self.console = Console(
                stderr=True, markup=False, highlight=False, emoji=False, force_jupyter=False
            )

    def say(self, text: str) -> None:
        if self.console:
            self.console.print(text, soft_wrap=True)

    def plan(
        self,
        relaxation: Relaxation,
        options: Options,
        asked: bool | None,
        stage: Size,
        held: Size,
        solver: Solver,
    ) -> None:
        """What was chosen, and how large it is. `asked` is the user's `sparse`."""
        plan, form = relaxation.plan, "dense"
        if plan.sparse:
            largest = max(map(len, plan.cliques))
            form = f"sparse: {len(plan.cliques)} cliques of up to {largest} state(s)"
        if asked != plan.sparse:
            form += " (chosen by size)" if asked is None else " (for kinks in unobserved noise)"
        basis = " in a Chebyshev basis" * plan.chebyshev
        self.say(
            f"Moment DDP, method '{options.method}': order {plan.order}, "
            f"cuts of degree {plan.cut_degree}{basis}, {form}.\n"
            f"Largest stage: {stage.describe()}. "
            f"Solver {held.solver(solver)}, about {amount(held.bytes(solver))} of memory."
        )
        if options.span > 1:
            count = len(list(runs(relaxation, 0, relaxation.horizon, options.span)))
            self.say(f"The {relaxation.horizon} steps make {count} stages of equal data.")

    @contextmanager
    def table(self) -> Iterator[None]:
        self.say(
            f"{'iteration':>9} {'certified bound':>16} {'relaxed cost':>15} "
            f"{'policy estimate':>16} {'gap':>9} {'seconds':>8}"
        )
        if self.console and self.console.is_terminal:
            with self.console.status("solving; Ctrl-C keeps what has been found"):
                yield
        else:
            yield

    def row(self, row: Row) -> None:
        bound, relaxed, policy = (
            "-" if np.isnan(x) else f"{self.sense * x:.9g}"
            for x in (row.bound, row.relaxed_cost, row.policy_cost)
        )
        gap = "-" if np.isnan(row.gap) else f"{row.gap:.1e}"
        self.say(
            f"{row.iteration:9} {bound:>16} {relaxed:>15} {policy:>16} {gap:>9} {row.seconds:8.2f}"
        )
