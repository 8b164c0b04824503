"""The progress display of every method, on standard error."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from time import perf_counter
from typing import Any

from momentddp import watch

QUIET = 5.0  # seconds without a line, after which one stands in for a terminal's spinner
BRISK = 100.0  # seconds; from then on that pause grows, up to twelvefold, to keep a log short
TICK = 0.5  # seconds between looks at the clock

Report = Callable[[str], None]


class Display:
    def __init__(self, shown: Any) -> None:
        self.shown = bool(shown) and sys.stderr is not None
        self._began = self._spoke = perf_counter()
        self._title = self._doing = ""
        self._spinner: Any = None

    def say(self, text: str) -> None:
        """A line that stays."""
        if self.shown:
            self._spoke = perf_counter()
            self._console.print(text, soft_wrap=True)

    def report(self, text: str) -> None:
        """How far the work is. On a terminal, that line is gone afterwards."""
        self._doing = text
        self._refresh()

    @contextmanager
    def working(self, title: str) -> Iterator[Report]:
        """Never silent for long, even if nothing reports. Lower layers report through `watch`."""
        self._title, self._doing = title, ""
        if not self.shown:
            yield self.report
            return
        with watch.shown_by(self), self._spinning(), self._ticking():
            yield self.report

    def activity(self) -> str:
        return f"{self._title}: {self._doing}" if self._doing else self._title

    def _refresh(self) -> None:
        now = perf_counter()
        pause = QUIET * max(1, min((now - self._began) / BRISK, 12))
        if spinner := self._spinner:
            spinner.update(self.activity())
        elif self.shown and now - self._spoke > pause:
            self.say(f"{self.activity()} ({now - self._began:.0f} s)")

    @contextmanager
    def _spinning(self) -> Iterator[None]:
        if not sys.stderr.isatty():
            yield
            return
        try:
            with self._console.status(self._title) as self._spinner:
                yield
        finally:
            self._spinner = None

    @contextmanager
    def _ticking(self) -> Iterator[None]:
        done = threading.Event()

        def tick() -> None:
            while not done.wait(TICK):
                self._refresh()

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield
        finally:
            done.set()
            clock.join()

    @cached_property
    def _console(self) -> Any:
        from rich.console import Console

        return Console(stderr=True, markup=False, highlight=False, emoji=False, force_jupyter=False)
