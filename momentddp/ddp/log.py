"""Live progress, on standard error."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from momentddp.ddp.knowledge import Row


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

    @contextmanager
    def table(self) -> Iterator[None]:
        self.say(
            f"{'iteration':>9} {'certified bound':>16} {'relaxed cost':>15} {'policy estimate':>16} {'gap':>9} {'seconds':>8}"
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
