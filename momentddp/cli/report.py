"""What a run found: on the terminal, and in the folder of `--out`."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from momentddp.errors import DataError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from momentddp.model import Model

RESULT_FILE = "result.mddp"


@dataclass(frozen=True)
class Report:
    """`findings` are rows of a name, a value and what it means. Keys name the files."""

    title: str
    model: Model
    findings: Sequence[tuple[str, str, str]]
    notes: Sequence[str] = ()
    figures: Mapping[str, Callable[[], Figure]] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    result: Any = None
    interrupted: bool = False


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


def prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Cannot write to the folder {folder}: {error.strerror}.") from None


def write(report: Report, folder: Path, command: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    for name, table in report.tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    for name, draw in report.figures.items():
        figure = draw()
        figure.savefig(folder / f"{name}.png", dpi=160)
        figure.savefig(folder / f"{name}.pdf")
        plt.close(figure)
    print(f"Wrote to {folder}: {', '.join([*report.figures, *report.tables])}.")
