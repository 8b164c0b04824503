"""What all the adapters share: how a solve can end, and how Ctrl-C reaches compiled code.

Each adapter takes a `time_limit` in seconds, keeps to `threads.thread_limit`, and ends with a
`Status`. After Ctrl-C it returns at once, as "interrupted" and with whatever it has.
"""

from __future__ import annotations

import signal
import threading
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from polynomials import Array

Status = Literal[
    "optimal", "infeasible", "time_limit", "node_limit", "memory_limit", "interrupted", "failed"
]


@dataclass(frozen=True)
class ProgramSolution:
    """`values` is a `Program`'s best feasible point, or None with an infinite `cost`.

    No point costs less than `bound`, whatever the status. "optimal" is global only if the bound
    says so, and "infeasible" is always proven.
    """

    status: Status
    values: Array | None = None
    cost: float = np.inf
    bound: float = -np.inf


class CtrlC:
    """A block in which Ctrl-C sets `pressed`, for a solver's callback to act on.

    With `unwind` it also raises, for a library that has no callback. Whatever exception the
    library makes of that ends with the block. The program's own handler still runs, and decides
    whether the signal is an interrupt at all. Only the main thread is `listening`.
    """

    def __init__(self, unwind: bool = False) -> None:
        self.pressed = self.listening = False
        self._unwind = unwind

    def __enter__(self) -> CtrlC:
        self.pressed, self._handler = False, signal.getsignal(signal.SIGINT)
        main = threading.current_thread() is threading.main_thread()
        self.listening = main and callable(self._handler)
        if self.listening:
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        if self.listening:
            signal.signal(signal.SIGINT, self._handler)
        return self.pressed and isinstance(error, Exception | KeyboardInterrupt)

    def _note(self, number: int, frame: Any) -> None:
        assert callable(self._handler)
        try:
            self._handler(number, frame)
        except KeyboardInterrupt:
            self.pressed = True
            if self._unwind:
                raise
