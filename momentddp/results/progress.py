"""The progress display of every method, on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from time import perf_counter
from typing import Any

QUIET = 10.0  # seconds between the lines that stand in for a spinner, where there is no terminal

Report = Callable[[str], None]


class Display:
    def __init__(self, shown: Any) -> None:
        self.shown, self._spoke = bool(shown) and sys.stderr is not None, perf_counter()

    def say(self, text: str) -> None:
        """A line that stays."""
        if self.shown:
            self._console.print(text, soft_wrap=True)
            self._spoke = perf_counter()

    @contextmanager
    def working(self, title: str) -> Iterator[Report]:
        """Yields a way to say how far the work is. On a terminal, that line is gone afterwards."""

        def now_and_then(text: str) -> None:
            if perf_counter() - self._spoke > QUIET:
                self.say(f"{title}: {text}")

        if self.shown and sys.stderr.isatty():
            with self._console.status(title) as spinner:
                yield lambda text: spinner.update(f"{title}: {text}")
        else:
            yield now_and_then

    @cached_property
    def _console(self) -> Any:
        from rich.console import Console

        return Console(stderr=True, markup=False, highlight=False, emoji=False, force_jupyter=False)
