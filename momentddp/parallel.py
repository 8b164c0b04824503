"""Independent tasks on a `concurrent.futures` executor or a Dask client."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from momentddp.errors import ModelError, MomentDDPError

T = TypeVar("T")


def checked_executor(executor: Any) -> Any:
    if executor is None:
        return None
    if hasattr(executor, "get_executor"):  # Dask would otherwise hash the arguments, and cache
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit") or isinstance(executor, type):
        raise ModelError(
            f"`executor` must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    return executor


def spread(executor: Any, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> list[T]:
    """`function(*task)` for each task, in order. A task that the executor loses is run here."""
    if executor is None or len(tasks) < 2:
        return [function(*task) for task in tasks]
    futures, results = [], []
    try:
        for task in tasks:
            futures.append(executor.submit(_alone, function, *task))
        for future in futures:
            results.append(future.result())
    except MomentDDPError:
        raise
    except Exception as error:
        warnings.warn(f"The executor failed ({error!r}); working without it.", stacklevel=2)
    finally:
        for future in futures[len(results) :]:
            future.cancel()
    return results + [function(*task) for task in tasks[len(results) :]]


def _alone(function: Callable[..., T], *arguments: Any) -> T:
    """The executor has shared out the cores already."""
    from momentddp.solvers.threads import own_threads

    with own_threads(1):
        return function(*arguments)
