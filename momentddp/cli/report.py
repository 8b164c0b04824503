"""What a run found, and how the terminal shows it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from momentddp.model import Model


@dataclass(frozen=True)
class Report:
    """`findings` are rows of a name, a value and what it means. Keys name the files."""

    title: str
    model: Model | None
    findings: Sequence[tuple[str, str, str]]
    notes: Sequence[str] = ()
    figures: Mapping[str, Callable[[], Figure]] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    result: Any = None
    interrupted: bool = False
    simulation: Any = None


def show(report: Report) -> None:
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False)
    table = Table(box=None, show_header=False, pad_edge=False)
    table.add_column(style="bold", no_wrap=True)
    table.add_column(justify="right", no_wrap=True)
    table.add_column()
    for row in report.findings:
        table.add_row(*row)
    console.print(f"\n{report.title}\n", style="bold")
    console.print(table)
    for note in report.notes:
        console.print(f"\n{note}")
    console.print()
