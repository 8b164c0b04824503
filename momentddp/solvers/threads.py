"""Keep BLAS on one thread, and share the cores out ourselves.

Our matrices are too small for BLAS threads to pay, its idle threads spin against ours, and its
rounding depends on their number, which would make results depend on the machine's load.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 - loads scipy's BLAS, so that the controller finds it
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[tuple[Any, int]] = []  # the limit is for the whole process, so it is counted
_local = threading.local()


@cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


def thread_limit() -> int:
    """How many threads a solver may run: as `own_threads` would yield, without touching BLAS."""
    if most := getattr(_local, "most", None):
        return int(most)
    with _lock:
        return _holders[0][1] if _holders else _blas_threads()


def _blas_threads() -> int:
    return max((library.num_threads for library in _controller().lib_controllers), default=1)


@contextmanager
def own_threads(most: int | None = None) -> Iterator[int]:
    """Yields how many threads we may run: as many as BLAS was allowed, and at most `most`."""
    with _lock:
        if _holders:
            _holders.append(_holders[0])
        else:
            allowed = _blas_threads()
            _holders.append((_controller().limit(limits=1), allowed))
        outer = getattr(_local, "most", None)
        _local.most = min(limit for limit in (most, outer, _holders[0][1]) if limit)
    try:
        yield _local.most
    finally:
        _local.most = outer
        with _lock:
            limiter, _ = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()
