"""Refuse a study that cannot fit, from its flags alone and before any of it is built."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable

from momentddp.errors import ModelError


def check(flag: str, count: float, things: str, most: int, need: Callable[[float], float]) -> None:
    """`flag` asks for `count` of `things`, of which a model may have `most`.

    `need` gives the bytes for a count. It errs low, so that nothing is refused that would fit.
    """
    from momentddp.solvers.memory import USABLE, amount, available_memory

    if count > most:
        raise ModelError(f"{flag} asks for {count:,.0f} {things}, and the limit is {most:,}.")
    free = available_memory()
    if count > 0 and need(count) > USABLE * free:
        fitting = bisect_right(range(1, most), USABLE * free, key=need)
        raise ModelError(
            f"{flag} needs over {amount(need(count))} of memory, and {amount(free)} is free. "
            f"At most {fitting:,} {things} can fit."
        )
