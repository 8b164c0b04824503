"""How long work in a lower layer is seen, and stopped, by the method that asked for it.

Outside a `shown_by` or a `limited` block, and in other threads, these functions do nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Protocol, TypeVar

from momentddp.errors import OutOfTime

INTERVAL = 0.1  # seconds between the reports of a loop: short loops make none, and pay nothing

T = TypeVar("T")


class Viewer(Protocol):
    def say(self, text: str) -> None: ...
    def report(self, text: str) -> None: ...


_viewer: ContextVar[Viewer | None] = ContextVar("viewer", default=None)
_late: ContextVar[Callable[[], bool]] = ContextVar("late", default=lambda: False)


def shown_by(viewer: Viewer) -> AbstractContextManager[None]:
    return _holding(_viewer, viewer)


def limited(late: Callable[[], bool]) -> AbstractContextManager[None]:
    """Once `late()` is true, the next `report` raises `OutOfTime`."""
    return _holding(_late, late)


def say(text: str) -> None:
    """A line that stays."""
    if viewer := _viewer.get():
        viewer.say(text)


def report(text: str) -> None:
    """What is being done now. Call it only where the work can be abandoned."""
    if _late.get()():
        raise OutOfTime(text)
    if viewer := _viewer.get():
        viewer.report(text)


def finished() -> None:
    """What was last reported is over."""
    if viewer := _viewer.get():
        viewer.report("")


def counted(items: Collection[T], doing: str) -> Iterator[T]:
    """The items, with reports such as "building stages, 1,200 of 8,760"."""
    first = due = monotonic() + INTERVAL
    for done, item in enumerate(items):
        if monotonic() >= due:
            report(f"{doing}, {done:,} of {len(items):,}")
            due = monotonic() + INTERVAL
        yield item
    if due != first:
        finished()


@contextmanager
def _holding(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
