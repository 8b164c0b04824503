"""Work out a structure once, for all the stages that differ only in their numbers.

Which terms a product has, or where a matrix is nonzero, depends on exponents and on masks alone.
On small polynomials, finding that out costs many times the arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

BUDGET = 2**24  # bytes that each function may hold on to

Function = TypeVar("Function", bound=Callable[..., Any])


def by_content(function: Function) -> Function:
    """Like `lru_cache`, for arguments that may be arrays. The arrays it returns are read-only."""
    known: dict[tuple[Any, ...], Any] = {}
    held = 0

    @wraps(function)
    def cached(*arguments: Any) -> Any:
        nonlocal held
        key = tuple(
            [(a.dtype, a.shape, a.tobytes()) if type(a) is np.ndarray else a for a in arguments]
        )
        result = known.get(key)
        if result is None:
            own = [a.copy() if type(a) is np.ndarray else a for a in arguments]
            result = function(*own)
            size = 1000 + _frozen(own) + _frozen(result)
            if held + size > BUDGET:
                known.clear()
                held = 0
            if size <= BUDGET:
                known[key] = result
                held += size
        return result

    return cast(Function, cached)


def _frozen(value: Any) -> int:
    """Make the arrays in nested tuples and lists read-only, and count their bytes."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
        return value.nbytes
    return sum(map(_frozen, value)) if isinstance(value, tuple | list) else 8
