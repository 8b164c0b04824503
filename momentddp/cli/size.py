"""Refuse a study that cannot fit, from its flags alone and before any of it is built."""

from __future__ import annotations

from contextlib import suppress

from momentddp.errors import ModelError


def check(flag: str, count: float, things: str, most: int, bytes_each: float) -> None:
    """`flag` asks for `count` of `things`, of which a model may have `most`.

    `bytes_each` is below what a run takes for each, so that nothing is refused that would fit.
    """
    if count > most:
        raise ModelError(f"{flag} asks for {count:,.0f} {things}, and the limit is {most:,}.")
    if count * bytes_each > (free := free_memory()):
        raise ModelError(
            f"{flag} needs over {count * bytes_each / 1e9:.3g} GB of memory, and "
            f"{free / 1e9:.3g} GB is free. At most {int(free / bytes_each):,} {things} can fit."
        )


def free_memory() -> float:
    """Within a container's limit, and that of `ulimit -v`."""
    import psutil

    from momentddp.solvers.choice import available_memory

    free = available_memory()
    with suppress(ImportError):  # Windows has no such limit
        import resource

        cap, _ = resource.getrlimit(resource.RLIMIT_AS)
        if cap != resource.RLIM_INFINITY:
            free = min(free, max(cap - psutil.Process().memory_info().vms, 0))
    return free
